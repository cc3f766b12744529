"""The questions that are answered at once, each from a problem to its answer."""

from stochstab.analysis.certificate import check_certificate
from stochstab.analysis.description import find_equilibria, linearize
from stochstab.analysis.stability import assess_stability

__all__ = ["assess_stability", "check_certificate", "find_equilibria", "linearize"]
