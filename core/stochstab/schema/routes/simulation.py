"""A simulation's request and result."""

from math import inf
from typing import Annotated, Literal, Self

from pydantic import Field, ValidationInfo, field_validator, model_validator

from stochstab.schema.arrays import Expressions, Numbers
from stochstab.schema.base import (
    Answer,
    Expression,
    Matrix,
    Number,
    Positive,
    Result,
    WarningCodes,
    integer,
    number,
)
from stochstab.schema.problem import Problem
from stochstab.schema.routes.answers import EquilibriumPoint
from stochstab.schema.routes.reduction import ReductionReport

SchemeName = Literal["euler_maruyama", "milstein", "splitting", "implicit_splitting", "gillespie"]
JumpSampling = Literal["poisson", "bernoulli"]
Seed = Annotated[int, integer(ge=0, le=2**63 - 1)]
Series = list[float | None]
"""A value at each of `times`. Null where it is not a finite number."""

# Times of so many spans are rounded by less than the instant within which events coincide.
_LATEST_START = 1e5


class SimulationRequest(Problem):
    """A problem, a starting point, and how to step its paths."""

    initial: dict[str, Numbers] = {}
    """By state, the start. Default: the model's own `initial`, or else its `history` at the start."""
    history: dict[str, Expressions] = {}
    """By state, the past before the start that delays read, as an expression in `t`. Default: `initial`."""
    t_start: Number = 0.0
    t_end: Number
    """The time at the end, which must be after `t_start`."""
    dt: Positive | None = None
    """The step. The last one is shorter when the run is not a multiple of it. Left out, the steps are chosen
    to meet `accuracy`."""
    accuracy: Annotated[float, number(ge=1e-8, le=0.5)] = 0.01
    """The bias allowed in each mean and spread, relative to its size, or to its amplitude if it changes sign.
    It is never tighter than the sampling error. With `dt`, a larger bias gets a warning."""
    paths: Annotated[int, integer(ge=1)]
    seed: Seed | None = None
    """Drawn and returned when absent."""
    scheme: SchemeName | None = None
    """Default: `euler_maruyama` with `dt`. Without it, whichever splitting needs less work. `gillespie`
    takes every jump one by one, and never leaps."""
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
    passages: dict[str, Expression] = Field({}, max_length=32)
    """By name, a condition such as "I <= 0". The result says how many paths meet it, and when."""
    report: list[str] = Field([], max_length=1000)
    """Definitions, parameters or expressions to give beside the states, in `mean`, `std`, `quantiles` and
    `sample_paths`."""

    @property
    def span(self) -> float:
        """The length of the run."""
        return self.t_end - self.t_start

    @field_validator("t_end")
    @classmethod
    def _after_the_start(cls, t_end: float, info: ValidationInfo) -> float:
        t_start = info.data.get("t_start", 0.0)
        if not t_end > t_start:
            raise ValueError(f"This must be greater than {t_start:g}, the start.")
        if not abs(t_start) / _LATEST_START <= t_end - t_start < inf:
            raise ValueError(
                "The run is too short, or too long, for times near `t_start` to keep their digits."
            )
        return t_end

    @model_validator(mode="after")
    def _euler_with_a_step(self) -> Self:
        if self.dt is not None and self.scheme is None:
            # Written past pydantic, so that it counts as a default and stays out of the request as kept.
            self.__dict__["scheme"] = "euler_maruyama"
        return self


class Proportion(Result):
    """A share of all paths, with its 95 % Wilson interval."""

    fraction: float
    low: float
    high: float


class Passage(Proportion):
    """The paths that ever met a condition."""

    over_time: list[float]
    """The share of all paths that had met it by each of `times`."""
    median_time: float | None
    """When they first met it: the median among those that did."""


class EventReport(Passage):
    """The paths on which an event took effect. `median_time` is that of the first time."""

    mean_count: float
    """How often it did so on a path."""
    sample_times: list[float]
    """When it did so on the first path, up to 1,000 times."""


class Histogram(Result):
    """How many paths lie in each bin, which includes its lower edge, and how many beyond the bins."""

    edges: list[float]
    counts: list[int]
    below: int
    above: int


class Final(Result):
    """The paths at `t_end`, less those that diverged."""

    covariance: Matrix
    """In the order of `states`."""
    histograms: dict[str, Histogram]


class SimulationResult(Answer):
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
    """The paths within `tolerance` of the equilibrium at every time."""
    paths: int
    negative_paths: int
    """The paths on which some state was below 0 at some step."""
    diverged_paths: int
    """The paths on which some state passed 1e60 in size or stopped being a number."""
    seed: int
    # A result that an earlier release stored has none of these.
    scheme: SchemeName | None = None
    dt: float | None = None
    """The longest step."""
    steps: int | None = None
    """The number of steps that all paths share."""
    step_error: float | None = None
    """The estimated bias that the steps cause, on the scale of `accuracy`. Null where it could not be
    found."""
    passages: dict[str, Passage] = {}
    events: dict[str, EventReport] = {}
    final: Final | None = None
    """Null when every path diverged."""
    noise_terms: dict[str, str] = {}
    """By state, the noise that was used."""
    reduction: ReductionReport | None = None
    """Null without `reduce`."""
    warnings: list[str]
    warning_codes: WarningCodes = []
