"""Blocks whose coefficients follow other states, the time or the regime, stepped as a simulation is."""
