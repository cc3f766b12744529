"""What the judge needs of a linear part, whether its coefficients are constant, periodic or switched."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar, Self

from stochstab.arrays import Complexes, Floats, Indices, Mask
from stochstab.environments.points import Points, Warnings
from stochstab.model.setup import Setup

IMPRECISE_GAIN, SLOW_CONVERGENCE = "imprecise_gain", "slow_convergence"
FIGURE_CODES = (IMPRECISE_GAIN, SLOW_CONVERGENCE)
"""The codes of the warnings about the digits of a figure, and not about the verdict."""


@dataclass(frozen=True)
class Aims:
    """What a caller wants besides the verdicts. No aim changes what a verdict rests on.

    `rate` says that the second moment's rates will be asked for. `tolerance` is the relative error aimed at
    in a periodic gain or rate, and by default suits a chart. Each row of `added` is a level of noise: by
    linear state, a variance in unit time on top of the model's own, for constant coefficients. A `thorough`
    judge also checks the figures that only a single answer shows, and words its warnings for one row.
    """

    rate: bool = False
    tolerance: float | None = None
    added: Floats | None = None
    thorough: bool = False


@dataclass(frozen=True)
class Sigma:
    """The noise σᵢ·(xᵢ − xᵢ*)·dw whose critical size is sought, one state at a time.

    `on` has, by the model's channel, the linear state whose σ it is, if any. Read in Stratonovich's sense, σ
    `moves_drift`: it adds σ²/2 to its state's own slope.
    """

    on: list[int | None]
    moves_drift: bool


class LinearPart(ABC):
    """The linear parts dz = A(t) z dt + delays + noise of a stack of cells, with their verdicts.

    `verdict` and `gain` are by cell and level of noise. `drift` is the verdict without noise, and the gain is
    NaN unless that is stable. A cell is `resolved` unless its discretisation did not converge. `states` are
    those of the equilibria, or of a cycle at t = 0 as the finest mesh had it. `speed` bounds the size of any
    root on the right, where that is known.
    """

    ACCURACY: ClassVar[float]
    """The relative error in a figure that goes without saying."""
    SETTING: ClassVar[str] = ""
    """Where a verdict holds, as a summary says it."""
    GROWTH: ClassVar[str]
    """What makes the drift unstable, as a summary says it."""

    verdict: Indices
    drift: Indices
    gain: Floats
    resolved: Mask
    states: Floats
    speed: Floats
    is_noisy: bool
    warnings: Warnings

    @classmethod
    @abstractmethod
    def at(cls, setup: Setup, points: Points, aims: Aims) -> Iterator[tuple[Indices, Self]]:
        """Judge points that all exist, and yield groups of them. One with no linear part is in no group."""

    @classmethod
    @abstractmethod
    def require(cls, setup: Setup, point: Points) -> None:
        """Refuse one point, with the reason, if it has no linear part."""

    @abstractmethod
    def rates(self) -> Floats:
        """Return lim (1/t)·ln E|z|² by cell, or NaN where it was not found."""

    @abstractmethod
    def roots(self, count: int) -> Complexes:
        """Return by cell up to so many of the drift's exponents with Im ≥ 0, rightmost first."""

    @abstractmethod
    def critical_sigma(self, sigma: Sigma) -> tuple[Floats, Floats]:
        """Return by state the σ at which one cell loses stability, and a bound on its relative error.

        Where even σ = 0 is too much, σ is NaN with an error of 0. Where it could not be found, it is NaN with
        an infinite error.
        """

    @abstractmethod
    def why_marginal(self) -> str:
        """Return why one cell has no verdict, to follow "Marginal: "."""
