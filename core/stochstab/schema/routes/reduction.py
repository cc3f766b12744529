"""Conserved totals, and what `reduce` did with them."""

from stochstab.schema.base import Result


class ConservedTotal(Result):
    """A weighted sum of states that the drift does not change."""

    weights: dict[str, float]
    value: float
    """It includes `in_transit`."""
    in_transit: float
    """What is on its way through a delay at the equilibrium, or 0 if the weighted sum alone is conserved."""


class ReductionReport(Result):
    """How the equation was reduced."""

    eliminated: list[str]
    """The states replaced by a total less the others, in the order of `totals`."""
    ignored: list[str]
    """The counters that were left out."""
    totals: list[ConservedTotal]
    references: list[str] = []
    """The eliminated states that others are measured from, where only their differences matter."""
