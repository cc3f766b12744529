"""The requests and answers about whole individuals: outbreaks and passages."""

from typing import Annotated

from pydantic import Field

from stochstab.schema.arrays import Numbers
from stochstab.schema.base import Answer, Expression, Number, Result, WarningCodes, number
from stochstab.schema.problem import Problem
from stochstab.schema.routes.answers import EquilibriumPoint


class OutbreakRequest(Problem):
    """A problem whose model has `reactions`, and `infected` or `invaders`."""

    introduced: dict[str, Numbers] = {}
    """By state, how many individuals arrive together."""
    introduced_at: Number = 0.0
    """When they arrive, in a model with a period."""


class OutbreakByTime(Result):
    """The chances through one period, by the time of arrival."""

    times: list[float]
    probability: dict[str, list[float]]


class Outbreak(Answer):
    """The chance of a major outbreak, in a population so large that the first cases do not deplete it."""

    equilibrium: EquilibriumPoint
    r0: float | None
    probability: dict[str, float]
    """By state, the chance from one individual in it."""
    from_introduced: float | None
    """That from all who are `introduced`."""
    by_time: OutbreakByTime | None
    summary: str
    warnings: list[str]
    warning_codes: WarningCodes = []


class PassageRequest(Problem):
    """A problem whose model has `reactions`, a start, and what ends a path."""

    initial: dict[str, Numbers] = {}
    """By state, the start, in whole individuals. Default: the model's own `initial`."""
    until: Expression | None = None
    """The condition whose first time is asked about. Default: no infected are left."""
    unless: Expression | None = None
    """A condition that ends a path as a failure. Where both hold, `until` counts."""
    times: list[Annotated[float, number(ge=0, le=1e300)]] = Field([], max_length=10_000)
    """The times for `by_time`."""


class Law(Result):
    """The chance of each value. With over 1,000, a bin has those from its value up to the next."""

    values: list[float]
    probabilities: list[float]


class Laws(Result):
    """By state, its mean and its law. A state that only counts has a law only if the others fix it."""

    mean: dict[str, float | None]
    histograms: dict[str, Law]


class QuasiStationary(Laws):
    """Where the paths that have not ended settle."""

    mean_time: float | None
    """The mean time that a path then has left. That time is exponential."""


class FirstPassage(Answer):
    """How likely `until` is, and how soon. What does not exist or is not settled is null, with a warning."""

    states: list[str]
    probability: float | None
    mean_time: float | None
    """Given that it happens. So is `at_passage`."""
    times: list[float]
    by_time: list[float | None]
    """The probability that it has happened by each of `times`."""
    at_passage: Laws | None
    quasi_stationary: QuasiStationary | None
    states_used: int
    error: float
    """A bound on what truncation took from `probability`, or if that is null from `by_time`."""
    summary: str
    warnings: list[str]
    warning_codes: WarningCodes = []
