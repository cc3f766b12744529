"""A sweep's request and result."""

from collections.abc import Mapping
from typing import Annotated, Literal, Self

from pydantic import Discriminator, Field, Tag, model_validator

from stochstab.errors import quote
from stochstab.schema.base import Answer, Number, Request, Result, WarningCodes, integer
from stochstab.schema.distribution import Distribution
from stochstab.schema.problem import Problem
from stochstab.schema.routes.reduction import ReductionReport
from stochstab.schema.routes.simulation import Proportion, Seed

TARGETS = (
    "parameters.NAME, noise.sigma.STATE, noise.half_variance.STATE, noise.jumps.STATE.rate, "
    "noise.jumps.STATE.size, noise.delay, noise.proportional.STATE, noise.parameters.NAME.sigma, "
    "noise.parameters.NAME.reversion or noise.demographic.size"
)
QUANTITIES = "r0, second_moment_rate, exponent, state.NAME, std.NAME or outbreak.NAME"


class RangeAxis(Request):
    """Evenly spaced values, both ends included."""

    target: str = Field(description=TARGETS)
    start: Number
    stop: Number
    points: Annotated[int, integer(ge=1)]
    scale: Literal["linear", "log"] = "linear"


class ListAxis(Request):
    """Values given one by one."""

    target: str = Field(description=TARGETS)
    values: list[Number] = Field(min_length=1)


class TableAxis(Request):
    """Rows of values that move together, such as draws from a fitted posterior."""

    table: dict[str, Annotated[list[Number], Field(min_length=1)]] = Field(min_length=1, max_length=1000)
    """By target, a column of values."""

    @model_validator(mode="before")
    @classmethod
    def _is_no_path(cls, data: object) -> object:
        if isinstance(data, Mapping) and isinstance(data.get("table"), str):
            raise ValueError("Give `table` as {target: [values]}. Only `stochstab run` reads a file for it.")
        return data

    @model_validator(mode="after")
    def _is_rectangular(self) -> Self:
        (first, column), *others = self.table.items()
        for target, values in others:
            if len(values) != len(column):
                lengths = f"{quote(first)} has {len(column)} values and {quote(target)} has {len(values)}"
                raise ValueError(f"{lengths}. Give every target a value in each row.")
        return self


class SampleAxis(Request):
    """Rows drawn from independent distributions, by a scrambled Sobol sequence."""

    sample: dict[str, Distribution] = Field(min_length=1, max_length=1000)
    """By target, its distribution."""
    points: Annotated[int, integer(ge=1)] = 1024
    """A power of 2 is the most even."""
    seed: Seed | None = None
    """When absent it follows from the request's `seed`, and is returned."""


def _axis_form(axis: object) -> str:
    given = axis if isinstance(axis, Mapping) else getattr(type(axis), "model_fields", ())
    forms = {"table": "<table>", "sample": "<sample>", "values": "<list>"}
    return next((form for field, form in forms.items() if field in given), "<range>")


Axis = Annotated[
    Annotated[RangeAxis, Tag("<range>")]
    | Annotated[ListAxis, Tag("<list>")]
    | Annotated[TableAxis, Tag("<table>")]
    | Annotated[SampleAxis, Tag("<sample>")],
    Discriminator(_axis_form),
]


class SweepRequest(Problem):
    """A problem, and one to three axes along which its numbers vary."""

    axes: list[Axis] = Field(min_length=1, max_length=3)
    quantities: list[str] = Field([], max_length=1000, description=f"More grids. Each is {QUANTITIES}.")
    seed: Seed | None = None
    """For `exponent`, and for samples that have none of their own. Drawn and returned when absent."""


class AxisValues(Result):
    """An axis as it was swept."""

    target: str
    """`row` for a table or a sample, whose `values` are the row numbers from 1."""
    values: list[float]
    scale: Literal["linear", "log"]
    table: dict[str, list[float]] | None = None
    """For a table or a sample, the values by target."""
    seed: int | None = None
    """For a sample."""


FlagGrid = list[bool | list[bool | list[bool]]]
VerdictGrid = list[bool | list[bool | list[bool | None] | None] | None]
NumberGrid = list[float | list[float | list[float | None] | None] | None]


class SweepCounts(Result):
    """How many cells there are of each sort."""

    cells: int
    exists: int
    holds: dict[str, int]
    """By criterion, the cells in which it holds."""
    no_answer: dict[str, int]
    """By criterion, the cells in which the equilibrium exists and the criterion gave no answer."""


class BorderRoots(Result):
    """The rightmost root in the cells on both sides of the border where the drift loses stability."""

    cells: list[int]
    """Places in the flattened grid."""
    real_parts: list[float]


class SweepResult(Answer):
    """Where each criterion holds. Grids are nested lists, first axis outermost."""

    axes: list[AxisValues]
    exists: FlagGrid
    """False where the equilibrium does not exist or a value is out of range."""
    noise_gain: NumberGrid
    """Null where the equilibrium does not exist or the drift is not stable."""
    holds: dict[str, VerdictGrid]
    """`exact` and each criterion. Null where the equilibrium does not exist or there is no answer."""
    counts: SweepCounts
    boundaries: dict[str, list[list[list[float]]]] | None
    """With two axes: by criterion, polylines of [first axis, second axis] points. Null with a table."""
    border_roots: BorderRoots | None = None
    quantities: dict[str, NumberGrid] = {}
    """Those asked for, by name. Null where one has no value."""
    share: dict[str, Proportion] | None = None
    """With a table or a sample: by criterion, the share of all rows in which it holds."""
    prcc: dict[str, dict[str, float | None]] | None = None
    """With a table or a sample: by quantity, `noise_gain` too, and target, the partial rank correlation."""
    seed: int | None = None
    noise_terms: dict[str, str] = {}
    """By state, the noise that was used. A swept level has a name, such as `sigma_S`."""
    reduction: ReductionReport | None = None
    warnings: list[str]
    warning_codes: WarningCodes = []
