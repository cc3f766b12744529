"""The request and the answer for fluctuations about an equilibrium."""

from typing import Annotated

from pydantic import Field

from stochstab.schema.base import Answer, Matrix, Result, WarningCodes, number
from stochstab.schema.problem import Problem
from stochstab.schema.routes.answers import EquilibriumPoint
from stochstab.schema.routes.reduction import ReductionReport


class FluctuationsRequest(Problem):
    """A problem whose noise need not vanish at the equilibrium."""

    frequencies: list[Annotated[float, number(ge=0, le=1e100)]] | None = Field(None, min_length=1)
    """Angular frequencies for the spectra. Default: a grid that resolves every time scale and peak."""


class Spectra(Result):
    """Power spectra. A variance is (1/2π)∫ power dω over all ω, the negative ones included."""

    frequencies: list[float]
    power: dict[str, list[float | None]]


class Fluctuations(Answer):
    """The stationary fluctuations of the linear part. The figures are null unless `bounded` is true."""

    states: list[str]
    equilibrium: EquilibriumPoint
    bounded: bool | None
    """Whether the second moment stays bounded. Null on the boundary, and on a continuum of equilibria."""
    noise_gain: float | None
    """That of the noise's linear part. Null when the drift is not stable."""
    covariance: Matrix | None
    std: dict[str, float] | None
    correlation: list[list[float | None]] | None
    """Null for a state that does not fluctuate."""
    spectrum: Spectra | None
    peak_period: dict[str, float | None] | None
    """By state, the period that has the most power. Null where the peak is at frequency 0."""
    noise_terms: dict[str, str]
    """By state, the noise that was used, as text."""
    reduction: ReductionReport | None
    summary: str
    warnings: list[str]
    warning_codes: WarningCodes = []
