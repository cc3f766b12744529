"""Choosing the steps of a simulation, and checking given ones."""
