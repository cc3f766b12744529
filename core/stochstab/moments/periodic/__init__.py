"""Coefficients that repeat in time: Floquet exponents, and the second moment over one period."""
