"""The top Lyapunov exponent of the linear part, which says what almost every path does."""

from stochstab.exponent.job import EXPONENT

__all__ = ["EXPONENT"]
