"""Blocks with constant coefficients, whose drift and jumps are stepped exactly, as matrices."""
