"""Do typical paths converge? The job that estimates the top Lyapunov exponent."""

from stochstab.questions.exponent.job import EXPONENT

__all__ = ["EXPONENT"]
