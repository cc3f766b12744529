"""The problem: the body that every computing route takes."""

from collections.abc import Mapping
from typing import Annotated, Literal, TypeAlias

from pydantic import BaseModel, Discriminator, Field, Tag

from stochstab.schema.base import Expression, NonNegative, Number, Request

CriterionName: TypeAlias = Literal["lyapunov", "delay_independent", "neutral", "augmented", "closed_form"]
LmiName: TypeAlias = Literal["lyapunov", "delay_independent", "neutral", "augmented"]
Label: TypeAlias = Literal["disease_free", "endemic"]


def _shape(value: object) -> str | None:
    if isinstance(value, str):
        return "<text>"
    if isinstance(value, Mapping | BaseModel):
        return "<object>"
    return "<list>" if isinstance(value, list | tuple) else None


def _by_shape(message: str) -> Discriminator:
    """Pick a union's branch by the JSON type, so that an error speaks of that branch alone."""
    return Discriminator(_shape, custom_error_type="shape", custom_error_message=message)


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


KernelSpec: TypeAlias = Annotated[
    DiscreteKernel | UniformKernel | GammaKernel | MixtureKernel, Field(discriminator="kind")
]


class ModelSpec(Request):
    """A model written as equations."""

    equations: dict[str, Expression] = Field(min_length=1)
    """The right-hand side of x' = f(x), by state. Its order is the state order."""
    definitions: dict[str, Expression] = {}
    """Named subexpressions, in any order."""
    parameters: dict[str, Number] = {}
    delays: dict[str, KernelSpec] = {}
    """Named kernels, for `delayed(x, K)`. Their numbers may be expressions in parameters."""
    infected: list[str] = []
    """The states that are 0 when there is no disease."""
    new_infections: dict[str, Expression] = {}
    """By infected state, the part of its equation that is new infection. Inferred when left out."""
    initial: dict[str, Number] = {}
    """A starting point, which also fixes any conserved totals."""
    domain: Literal["nonnegative", "real"] = "nonnegative"


class Near(Request):
    """The equilibrium nearest to a point."""

    near: dict[str, Number] = Field(min_length=1)


class Jump(Request):
    """Compensated Poisson jumps size·(x − x*)·(dν − rate·dt)."""

    rate: NonNegative
    size: Number


class ChannelSpec(Request):
    """One Wiener or compensated Poisson process, and how it drives each state."""

    kind: Literal["wiener", "poisson"] = "wiener"
    rate: Expression | None = None
    """Jumps per unit time of a Poisson process: a number or an expression in parameters."""
    coefficients: dict[str, Expression] = Field(min_length=1)


_BY_STATE = _by_shape("Expected an object by state, or a list in state order")


class Noise(Request):
    """Itô noise. All its processes are independent."""

    sigma: Annotated[
        Annotated[dict[str, Number], Tag("<object>")] | Annotated[list[Number], Tag("<list>")], _BY_STATE
    ] = {}
    """White noise σ·(x − x*)·dw: an object by state (missing: 0) or a list in state order."""
    half_variance: Annotated[
        Annotated[dict[str, NonNegative], Tag("<object>")] | Annotated[list[NonNegative], Tag("<list>")],
        _BY_STATE,
    ] = {}
    """The same noise, given as σ²/2."""
    jumps: dict[str, Jump] = {}
    delay: NonNegative = 0.0
    """`sigma`, `half_variance` and `jumps` read the state this long ago."""
    channels: list[ChannelSpec] = []
    """Any other noise, one process a channel."""


class Problem(Request):
    """A model, one of its equilibria, and the noise on it."""

    model: Annotated[
        Annotated[str, Tag("<text>")] | Annotated[ModelSpec, Tag("<object>")],
        _by_shape("Expected a catalogue name, or a model object with `equations`"),
    ]
    """A catalogue name or a model object."""
    parameters: dict[str, Number] = {}
    """Every parameter of a catalogue model, or overrides for a model object's own."""
    delays: dict[str, KernelSpec] = {}
    """Replacements for the model's named kernels."""
    equilibrium: (
        Annotated[
            Annotated[Label, Tag("<text>")] | Annotated[Near, Tag("<object>")],
            _by_shape('Expected "disease_free", "endemic" or {"near": {state: value}}'),
        ]
        | None
    ) = None
    """May be left out when the model has just one."""
    noise: Noise = Noise()
    criteria: list[CriterionName] | None = None
    """The sufficient conditions to try. Default: all that apply. `[]`: the exact test alone."""


class CertificateProblem(Problem):
    """A problem, and matrices claimed to satisfy one of its LMIs."""

    criterion: LmiName
    certificate: dict[str, list[list[Number]]]
