"""Noise, in each of the ways that it may be written."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Literal

from pydantic import BaseModel, Discriminator, Field, Tag

from stochstab.schema.arrays import Expressions, NonNegatives, Numbers, one_or_list
from stochstab.schema.base import Expression, NonNegative, Number, Positive, Request, by_shape
from stochstab.schema.distribution import Distribution

_BY_STATE = by_shape("Expected an object by state, or a list in state order")
_FIXED_OR_RANDOM = Discriminator(
    lambda size: "<random>" if isinstance(size, Mapping | BaseModel) else "<fixed>"
)

ByState = Annotated[
    Annotated[dict[str, Numbers], Tag("<object>")] | Annotated[list[Number], Tag("<list>")], _BY_STATE
]


class Jump(Request):
    """Compensated Poisson jumps size·(x − x*)·(dν − rate·dt)."""

    rate: NonNegative
    size: Annotated[
        Annotated[Number, Tag("<fixed>")] | Annotated[Distribution, Tag("<random>")], _FIXED_OR_RANDOM
    ]
    """A number, or a distribution that is drawn afresh for each jump."""


class ChannelSpec(Request):
    """One Wiener or Poisson process, and how it drives each state."""

    kind: Literal["wiener", "poisson"] = "wiener"
    rate: Expression | None = None
    """Jumps per unit time of a Poisson process. It may read the states."""
    coefficients: dict[str, Expressions] = Field(min_length=1)
    size: Annotated[
        Annotated[Expression, Tag("<fixed>")] | Annotated[Distribution, Tag("<random>")], _FIXED_OR_RANDOM
    ] = 1.0
    """Multiplies the coefficients of a Poisson process. A distribution is drawn afresh for each jump."""
    compensated: bool = True
    """False gives plain jumps, whose mean then counts as drift."""
    each: list[str] = Field([], max_length=8)
    """Indices. There is then one independent process for each of their labels."""


class WhiteParameter(Request):
    """White noise on a parameter p: p·dt becomes p·dt + sigma·dw."""

    kind: Literal["white"]
    sigma: Number


class RevertingParameter(Request):
    """p becomes p + ξ (`ou`) or p·exp(ξ) (`log_ou`), for a stationary dξ = −reversion·ξ·dt + sigma·dw."""

    kind: Literal["ou", "log_ou"]
    sigma: Number
    reversion: Positive


class Demographic(Request):
    """The noise of discrete events: for each reaction, change·√(rate/size)·dw, or the events themselves."""

    kind: Literal["langevin", "counts"] = "langevin"
    """With `counts`, each reaction happens as whole events."""
    size: Positive = 1.0
    """The number of individuals in one unit of a state: 1 when states are head counts."""


Fluctuation = Annotated[WhiteParameter | RevertingParameter, Field(discriminator="kind")]
if TYPE_CHECKING:
    Jumps = Jump
    Fluctuations = Fluctuation
else:
    Jumps, Fluctuations = one_or_list(Jump), one_or_list(Fluctuation)


class Noise(Request):
    """Noise. All its processes are independent."""

    sigma: ByState = {}
    """White noise σ·(x − x*)·dw: an object by state (missing: 0) or a list in state order."""
    half_variance: Annotated[
        Annotated[dict[str, NonNegatives], Tag("<object>")] | Annotated[list[NonNegative], Tag("<list>")],
        _BY_STATE,
    ] = {}
    """The same noise, given as σ²/2."""
    jumps: dict[str, Jumps] = {}
    delay: NonNegative = 0.0
    """`sigma`, `half_variance` and `jumps` read the state this long ago."""
    channels: list[ChannelSpec] = []
    """Any other noise, one process a channel."""
    proportional: ByState = {}
    """White noise σ·x·dw: an object by state (missing: 0) or a list in state order."""
    parameters: dict[str, Fluctuations] = {}
    """By parameter, how it fluctuates."""
    demographic: Demographic | None = None
    """Needs the model's `reactions`."""
    calculus: Literal["ito", "stratonovich"] = "ito"
    """How white noise is read. Jumps and demographic noise are Itô's either way."""
