"""The answers that are given at once."""

from typing import Any, Literal

from stochstab.schema.base import Answer, Matrix, Result, WarningCodes
from stochstab.schema.distribution import Distribution
from stochstab.schema.model import KernelSpec, ModelSpec
from stochstab.schema.problem import Label
from stochstab.schema.routes.reduction import ConservedTotal, ReductionReport

MeanSquare = Literal["stable", "unstable", "marginal"]
Status = Literal["certified", "not_certified", "not_applicable", "undecided"]


class EquilibriumPoint(Result):
    """An equilibrium."""

    label: Label | None
    """Null when the model names no infected states."""
    state: dict[str, float]


class ListedEquilibrium(EquilibriumPoint):
    """An equilibrium, and whether it is stable without noise."""

    isolated: bool
    """False for a point that stands for a whole line or surface of equilibria."""
    drift_stable: bool | None
    """Null where the drift has no derivative."""


class Equilibria(Answer):
    """The equilibria of a model: disease-free first, then by rising infection."""

    states: list[str]
    r0: float | None
    complete: bool
    """True only where the list is proved whole."""
    equilibria: list[ListedEquilibrium]
    reduction: ReductionReport | None
    """Null without `reduce`."""
    totals: list[ConservedTotal]
    """What the model conserves. It is empty at an isolated equilibrium, unless `reduce` made it so."""
    warnings: list[str]
    warning_codes: WarningCodes = []


class Root(Result):
    """A root of the characteristic equation."""

    re: float
    im: float


class DelayedTerm(Result):
    """A term B ∫ z(t − s) dK(s) of the linear drift."""

    matrix: Matrix
    kernel: KernelSpec


class NoiseTerm(Result):
    """A term C z(t − delay) dw, or C z(t − delay) (dν − rate·dt), of the linear system."""

    kind: Literal["wiener", "poisson"]
    matrix: Matrix
    rate: float | None
    delay: float
    """The lag, or the mean lag of `kernel`."""
    kernel: KernelSpec | None
    """Set where the term reads the past through more than one discrete lag."""
    size: Distribution | None
    """Set where each jump multiplies the matrix by a fresh draw from it."""
    process: int
    """Terms with the same number are driven by the same process."""


class Linearization(Answer):
    """The linear part of the system at an equilibrium."""

    states: list[str]
    equilibrium: EquilibriumPoint
    A: Matrix
    delayed: list[DelayedTerm]
    noise: list[NoiseTerm]
    roots: list[Root]
    """Rightmost first. A delay gives infinitely many, of which these are the leading ones."""
    reduction: ReductionReport | None
    """Null without `reduce`."""
    warnings: list[str]
    warning_codes: WarningCodes = []


class Drift(Result):
    """The stability of the equilibrium without noise."""

    stable: bool
    rightmost_root: Root | None
    """Null where the characteristic equation has no root, as a gamma kernel allows."""


class CriterionOutcome(Result):
    """What one sufficient condition says."""

    status: Status
    margin: float | None = None
    """The relative room left in the tightest inequality."""
    certificate: dict[str, Matrix] | None = None
    reason: str | None = None


class Stability(Answer):
    """The exact mean-square verdict, and the sufficient conditions."""

    states: list[str]
    equilibrium: EquilibriumPoint
    r0: float | None
    mean_square: MeanSquare
    """Of the linear part. `marginal` means that neither verdict could be shown; `summary` says why."""
    stable_in_probability: bool | None
    """True when `mean_square` is `stable` and noise keeps paths where the equation is defined, else null."""
    noise_gain: float | None
    """Below 1 exactly when stable. Null when the drift is not stable."""
    second_moment_rate: float | None = None
    """lim (1/t)·ln E|z|² of the linear part: negative when stable. Null, with a warning, if not found."""
    critical_sigma: dict[str, float | None]
    """By state, the σ at which stability is lost with all else held. Null where even 0 is too much."""
    drift: Drift
    criteria: dict[str, CriterionOutcome]
    noise_terms: dict[str, str]
    """By state, the noise that was used, as text."""
    reduction: ReductionReport | None
    """Null without `reduce`."""
    totals: list[ConservedTotal]
    """What the model conserves. It is empty at an isolated equilibrium, unless `reduce` made it so."""
    summary: str
    warnings: list[str]
    warning_codes: WarningCodes = []


class CertificateCheck(Answer):
    """Whether given matrices satisfy an LMI."""

    holds: bool
    """Decided in exact rational arithmetic on the floating-point matrices."""
    margin: float
    """The relative room left in the tightest inequality; not above 0 when it fails."""
    warnings: list[str] = []
    """Says so where the matrices hold for the rounded linear part, but that may not be the model's."""
    warning_codes: WarningCodes = []


class ImportedModel(Answer):
    """An SBML model as a model object."""

    model: ModelSpec
    warnings: list[str]
    warning_codes: WarningCodes = []


class ParameterInfo(Result):
    """A parameter of a catalogue model."""

    meaning: str
    range: str
    """In interval notation, such as `(0, inf)` or `[0, 1]`."""


class CatalogueModel(Result):
    """A model of the catalogue."""

    name: str
    title: str
    source: str
    states: list[str]
    equations: dict[str, str]
    definitions: dict[str, str]
    delays: dict[str, KernelSpec]
    infected: list[str]
    new_infections: dict[str, str]
    parameters: dict[str, ParameterInfo]
    examples: dict[str, dict[str, Any]]
    """Bodies for `/v1/stability`, by title."""


class Catalogue(Result):
    """The built-in models."""

    models: list[CatalogueModel]
