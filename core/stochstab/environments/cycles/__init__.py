"""Forced cycles: solutions with the period of the model. Finding one, and following it along a parameter."""
