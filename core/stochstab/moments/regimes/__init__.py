"""Regimes: a Markov chain that switches parameters."""
