"""The problem: the body that every computing route takes."""

from typing import Annotated, Literal

from pydantic import Discriminator, Field, StrictBool, Tag

from stochstab.schema.arrays import Expressions, Numbers, ParameterValue
from stochstab.schema.base import Expression, Number, Request, by_shape
from stochstab.schema.model import KernelSpec, ModelSpec
from stochstab.schema.noise import Noise

CriterionName = Literal["lyapunov", "delay_independent", "neutral", "augmented", "closed_form"]
LmiName = Literal["lyapunov", "delay_independent", "neutral", "augmented"]
Label = Literal["disease_free", "endemic"]
LABELS: tuple[Label, ...] = ("disease_free", "endemic")

_LIST_OR_FLAG = Discriminator(lambda value: "<list>" if isinstance(value, list | tuple) else "<flag>")


class Near(Request):
    """The equilibrium nearest to a point."""

    near: dict[str, Numbers] = Field(min_length=1)


class Regime(Request):
    """One state of a switching environment."""

    parameters: dict[str, Expressions] = {}
    """The parameters that differ here: numbers, or expressions in the parameters' own values."""
    to: dict[str, Expression] = {}
    """By regime, the rate of switching to it."""


class Problem(Request):
    """A model, one of its equilibria, and the noise on it."""

    model: Annotated[
        Annotated[str, Tag("<text>")] | Annotated[ModelSpec, Tag("<object>")],
        by_shape("Expected a catalogue name, or a model object with `equations`"),
    ]
    """A catalogue name or a model object."""
    parameters: dict[str, ParameterValue] = {}
    """Every parameter of a catalogue model, or overrides for a model object's own."""
    delays: dict[str, KernelSpec] = {}
    """Replacements for the model's named kernels."""
    equilibrium: (
        Annotated[
            Annotated[Literal["disease_free", "endemic", "initial"], Tag("<text>")]
            | Annotated[Near, Tag("<object>")],
            by_shape('Expected "disease_free", "endemic", "initial" or {"near": {state: value}}'),
        ]
        | None
    ) = None
    """`initial` is the one that the model's `initial` leads to. May be left out when there is just one."""
    noise: Noise = Noise()
    reduce: Annotated[
        Annotated[list[str], Tag("<list>")] | Annotated[StrictBool, Tag("<flag>")], _LIST_OR_FLAG
    ] = False
    """Holds conserved totals fixed, each removing one state, and leaves out counters. A list names the states
    to remove."""
    invaders: (
        Annotated[
            Annotated[Literal["infected"], Tag("<text>")]
            | Annotated[list[str], Field(min_length=1), Tag("<list>")],
            by_shape('Expected "infected", or a list of states'),
        ]
        | None
    ) = None
    """States that are 0 at the equilibrium and stay 0 together. The question is then whether they die out."""
    at_time: Number | None = None
    """Holds `t` at this value, to ask about one phase of a model that changes."""
    regimes: dict[str, Regime] = Field({}, max_length=64)
    """A Markov chain that switches parameters. It starts in the first regime."""
    criteria: list[CriterionName] | None = None
    """The sufficient conditions to try. Default: all that apply. `[]`: the exact test alone."""


class CertificateProblem(Problem):
    """A problem, and matrices claimed to satisfy one of its LMIs."""

    criterion: LmiName
    certificate: dict[str, list[list[Number]]]
