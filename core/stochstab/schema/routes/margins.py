"""The request for margins, and its answer."""

from typing import Annotated, Literal

from pydantic import Field

from stochstab.schema.base import Answer, Number, Result, WarningCodes
from stochstab.schema.problem import Problem
from stochstab.schema.routes.answers import EquilibriumPoint, MeanSquare
from stochstab.schema.routes.reduction import ReductionReport
from stochstab.schema.routes.sweep import TARGETS

Cause = Literal["noise", "oscillation", "exchange", "fold"]


class MarginsRequest(Problem):
    """A problem, and the numbers in it to move, one at a time."""

    targets: Annotated[list[str], Field(min_length=1, max_length=5000)] | None = Field(
        None, description=f"Each is {TARGETS}. Default: every parameter, and those in `ranges`."
    )
    ranges: dict[str, Annotated[list[Number], Field(min_length=2, max_length=2)]] = Field({}, max_length=5000)
    """By target, the [low, high] to search, which may cross 0. By default a value keeps its sign."""


class Threshold(Result):
    """A value at which the verdict changes."""

    value: float
    cause: Cause
    """`noise`: the noise gain passes 1. `oscillation`: a pair of roots crosses the imaginary axis.
    `exchange`: a real root crosses 0 and the branch goes on. `fold`: the branch ends."""


class Elasticity(Result):
    """d ln|q| / d ln|p| for each quantity q, as the equilibrium moves. Null if q or p is 0 or undefined."""

    r0: float | None
    noise_gain: float | None
    second_moment_rate: float | None


class Margin(Result):
    """How far one number can move, with all the others held."""

    target: str
    value: float
    lower: Threshold | None
    """The nearest change below `value`. Null if there is none in `searched`."""
    upper: Threshold | None
    searched: Annotated[list[float], Field(min_length=2, max_length=2)]
    """[low, high]: the verdict is the same throughout. Nothing is claimed outside."""
    elasticity: Elasticity


class Margins(Answer):
    """The verdict, and how far each target is from changing it."""

    equilibrium: EquilibriumPoint
    mean_square: MeanSquare
    margins: list[Margin]
    """In the order of `targets`."""
    noise_terms: dict[str, str]
    """By state, the noise that was used."""
    reduction: ReductionReport | None
    summary: str
    warnings: list[str]
    warning_codes: WarningCodes = []
