"""The linear part of a system at an equilibrium, and the stability of its drift."""
