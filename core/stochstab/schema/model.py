"""The model object."""

from typing import Annotated, Literal

from pydantic import BeforeValidator, Discriminator, Field, Tag

from stochstab.schema.arrays import Expressions, Numbers, ParameterValue
from stochstab.schema.base import Expression, Request
from stochstab.schema.distribution import Distribution


class DiscreteKernel(Request):
    """The state exactly `lag` ago."""

    kind: Literal["discrete"]
    lag: Expression


class UniformKernel(Request):
    """The mean of the state between `low` and `high` ago."""

    kind: Literal["uniform"]
    low: Expression
    high: Expression


class GammaKernel(Request):
    """The past, weighted by a gamma density of any positive shape."""

    kind: Literal["gamma"]
    shape: Expression
    mean: Expression


class MixtureKernel(Request):
    """Several discrete lags, with weights that sum to 1."""

    kind: Literal["mixture"]
    lags: list[Expression] = Field(min_length=1)
    weights: list[Expression] = Field(min_length=1)


KernelSpec = Annotated[
    DiscreteKernel | UniformKernel | GammaKernel | MixtureKernel, Field(discriminator="kind")
]


def _form_of_index(index: object) -> str | None:
    forms = {str: "<text>", int: "<count>", list: "<list>", tuple: "<list>"}
    return forms.get(type(index))


def _label(value: object) -> object:
    return str(value) if type(value) is int else value


Index = Annotated[
    Annotated[list[Annotated[str, BeforeValidator(_label, str | int)]], Field(min_length=1), Tag("<list>")]
    | Annotated[int, Field(ge=1), Tag("<count>")]
    | Annotated[str, Tag("<text>")],
    Discriminator(
        _form_of_index,
        custom_error_type="shape",
        custom_error_message="Expected a list of labels, a whole number, or the name of another index",
    ),
]


class Reaction(Request):
    """An event that changes some states by fixed amounts, at a rate."""

    rate: Expression
    change: dict[str, Numbers] = Field(min_length=1)
    """By state, what one event adds."""
    reversible: bool | None = None
    """Whether `rate` is a forward rate less a backward one. Left out, it is read from the rate's form."""


class EventSpec(Request):
    """Something that happens in an instant: at set times, or each time that a condition turns true."""

    at: (
        Annotated[
            Annotated[Expression, Tag("<one>")]
            | Annotated[list[Expression], Field(min_length=1), Tag("<list>")],
            Discriminator(lambda value: "<list>" if isinstance(value, list | tuple) else "<one>"),
        ]
        | None
    ) = None
    """A time, or a list of them. With `every`, the first time, which is 0 if this is left out."""
    every: Expression | None = None
    """The time between repeats."""
    until: Expression | None = None
    """The last time at which it may repeat."""
    when: Expression | None = None
    """A condition, in place of times."""
    set: dict[str, Expressions] = {}
    """By state or parameter, its new value. All are computed from the values just before."""
    draws: dict[str, Distribution] = {}
    """By name, a random number that `set` may read. It is drawn afresh each time."""
    delay: Expression = 0.0
    """The time from the trigger to the effect."""
    at_trigger: dict[str, Expressions] = {}
    """By name, a value that is computed at the trigger, for `set` to read after the `delay`."""
    once: bool = False
    """Only the first trigger counts."""
    stop: bool = False
    """The path keeps its values from then on."""
    priority: Expression | None = None
    """Of events at one instant, the highest goes first. Those without one go last, in the order written."""
    persistent: bool = True
    """False calls the event off if `when` turns false before it takes effect."""
    at_start: bool | None = None
    """Whether a `when` that holds at the start turns true there. Left out, it does not, with a warning."""


class ModelSpec(Request):
    """A model written as equations, as reactions, or as events alone."""

    indices: dict[str, Index] = Field({}, max_length=64)
    """By name: a list of labels, a count n for the labels 1 to n, or another index whose labels it shares."""
    equations: dict[str, Expression] = {}
    """The right-hand side of x' = f(x), by state. Its order is the state order."""
    reactions: dict[str, Reaction] = {}
    """By name. Without `equations` they make the drift; with them, they serve `noise.demographic` alone."""
    definitions: dict[str, Expression] = {}
    """Named subexpressions, in any order."""
    parameters: dict[str, ParameterValue] = {}
    """Numbers, or nested lists. An entry of a list may be an expression in other parameters."""
    delays: dict[str, KernelSpec] = {}
    """Named kernels, for `delayed(x, K)`. Their numbers may be expressions in parameters."""
    infected: list[str] = []
    """The states that are 0 when there is no disease."""
    new_infections: dict[str, Expressions] = {}
    """By infected state, the part of its equation that is new infection. Inferred when left out."""
    initial: dict[str, Numbers] = {}
    """A starting point, which also fixes any conserved totals."""
    domain: Literal["nonnegative", "real"] = "nonnegative"
    period: Expression | None = None
    """The time after which a model that reads `t` repeats."""
    events: dict[str, EventSpec] = {}
    """By name. Without `equations` and `reactions`, the states are what they set."""
