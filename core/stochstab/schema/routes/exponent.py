"""A Lyapunov exponent's request and result."""

from typing import Annotated, Literal

from stochstab.schema.arrays import Numbers
from stochstab.schema.base import Answer, Positive, Result, WarningCodes, integer
from stochstab.schema.problem import Problem
from stochstab.schema.routes.answers import EquilibriumPoint
from stochstab.schema.routes.reduction import ReductionReport
from stochstab.schema.routes.simulation import Seed

AlmostSure = Literal["stable", "unstable", "undecided"]
ExponentOf = Literal["equilibrium", "invaders", "attractor"]


class ExponentRequest(Problem):
    """A problem. What is left out is chosen from the time scales of its linear part."""

    initial: dict[str, Numbers] | None = None
    """By state, where the paths start; `{}` for the model's own `initial`. With no `equilibrium` and no
    `invaders`, it asks for the exponent along those paths."""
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


class ExponentResult(Answer):
    """A Monte-Carlo estimate of a top Lyapunov exponent. It is not a certificate."""

    states: list[str]
    """The states that the exponent belongs to."""
    exponent_of: ExponentOf = "equilibrium"
    """The linear part at the equilibrium, rare invaders, or small changes along the paths from `initial`."""
    equilibrium: EquilibriumPoint | None
    """Null when the paths start from `initial`, and nothing names or reads an equilibrium."""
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
    noise_terms: dict[str, str] = {}
    """By state, the noise that was used."""
    reduction: ReductionReport | None = None
    """What `reduce` did."""
    summary: str = ""
    warnings: list[str]
    warning_codes: WarningCodes = []
