"""Whole individuals, with no sampling: `branching` processes and finite `chains`."""
