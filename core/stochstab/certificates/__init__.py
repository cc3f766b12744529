"""Proofs of stability that can be checked without trusting the exact test."""
