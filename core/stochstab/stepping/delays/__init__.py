"""The past that delays read."""
