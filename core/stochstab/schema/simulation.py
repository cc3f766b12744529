"""A simulation's request and result."""

from typing import Annotated, Literal, TypeAlias

from pydantic import Field

from stochstab.schema.answers import EquilibriumPoint
from stochstab.schema.base import Number, Positive, Result, integer, number
from stochstab.schema.problem import Problem

SchemeName: TypeAlias = Literal["euler_maruyama", "milstein"]
JumpSampling: TypeAlias = Literal["poisson", "bernoulli"]
Seed: TypeAlias = Annotated[int, integer(ge=0, le=2**63 - 1)]
Series: TypeAlias = list[float | None]
"""A value at each of `times`. Null where it is not a finite number."""


class SimulationRequest(Problem):
    """A problem, a starting point, and how to step its paths."""

    initial: dict[str, Number] = {}
    """By state, the start and the constant history before it. Default: the model's own `initial`."""
    t_end: Positive
    dt: Positive
    """The step. The last one is shorter when `t_end` is not a multiple of it."""
    paths: Annotated[int, integer(ge=1)]
    seed: Seed | None = None
    """Drawn and returned when absent."""
    scheme: SchemeName = "euler_maruyama"
    jump_sampling: JumpSampling = "poisson"
    """`bernoulli` is the paper's: at most one jump a step, with probability rate·dt."""
    output_points: Annotated[int, integer(ge=2)] = 101
    """How many times to report, both ends included. Each falls on a step."""
    quantiles: list[Annotated[float, number(ge=0, le=1)]] = Field([0.05, 0.5, 0.95], max_length=101)
    keep_paths: Annotated[int, integer(ge=0)] = 50
    """How many paths to return whole."""
    tolerance: Positive | None = None
    """The Euclidean distance from the equilibrium for `converged` and `stayed_within`. Default: 1 % of the
    starting distance."""


class Proportion(Result):
    """A share of all paths, with its 95 % Wilson interval."""

    fraction: float
    low: float
    high: float


class SimulationResult(Result):
    """Statistics of the paths over time. At each time they cover the paths that have not yet diverged."""

    states: list[str]
    equilibrium: EquilibriumPoint | None
    """Null when the run names none and needs none. The fields that refer to it are then null too."""
    times: list[float]
    mean: dict[str, Series]
    std: dict[str, Series]
    quantiles: dict[str, dict[str, Series]]
    """By level, written as "0.05", then by state."""
    sample_paths: dict[str, list[Series]]
    """By state, the first `keep_paths` paths. A path is null from when it diverged."""
    mean_square_deviation: Series | None
    """The mean of |x − x*|²."""
    mean_square_deviation_error: Series | None
    """Its standard error."""
    tolerance: float | None
    converged: Proportion | None
    """The paths within `tolerance` of the equilibrium at the end."""
    stayed_within: Proportion | None
    """The paths within `tolerance` of the equilibrium at every step."""
    paths: int
    negative_paths: int
    """The paths on which some state was below 0 at some step."""
    diverged_paths: int
    """The paths on which some state passed 1e60 in size or stopped being a number."""
    seed: int
    warnings: list[str]
