"""The mean-square verdict, in a constant, a periodic or a switching environment."""
