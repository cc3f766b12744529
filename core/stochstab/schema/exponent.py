"""A Lyapunov exponent's request and result."""

from typing import Annotated, Literal, TypeAlias

from stochstab.schema.answers import EquilibriumPoint
from stochstab.schema.base import Positive, Result, integer
from stochstab.schema.problem import Problem
from stochstab.schema.simulation import Seed

AlmostSure: TypeAlias = Literal["stable", "unstable", "undecided"]


class ExponentRequest(Problem):
    """A problem. What is left out is chosen from the time scales of its linear part."""

    t_end: Positive | None = None
    """The length of each path, its discarded transient included."""
    dt: Positive | None = None
    """The step. The same paths are also run at half of it, to measure the step's bias."""
    paths: Annotated[int, integer(ge=2)] | None = None
    seed: Seed | None = None
    """Drawn and returned when absent."""


class RunningEstimate(Result):
    """The estimate from the end of the transient up to each time, with a band for sampling error alone."""

    times: list[float]
    exponent: list[float | None]
    low: list[float | None]
    high: list[float | None]


class ExponentResult(Result):
    """A Monte-Carlo estimate of the top Lyapunov exponent of the linear part. It is not a certificate."""

    states: list[str]
    equilibrium: EquilibriumPoint
    exponent: float | None
    """Null when it is −∞, because jumps put every path exactly on the equilibrium."""
    low: float | None
    """The 95 % interval covers the step's bias as well as sampling error. Null: unbounded below."""
    high: float | None
    """Null when the exponent is."""
    almost_sure: AlmostSure
    """`undecided` when the interval contains 0, or the run was too short or too coarse to trust."""
    running: RunningEstimate
    t_end: float
    dt: float
    paths: int
    seed: int
    warnings: list[str]
