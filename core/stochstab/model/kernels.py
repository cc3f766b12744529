"""Delay kernels: probability distributions K over lags, for ∫ x(t − s) dK(s).

Every field has a leading axis of cells, so one kernel object serves a whole sweep. A single problem has one.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np
from scipy.special import log1p

from stochstab.arrays import Complexes, Floats, Indices, Mask
from stochstab.schema.model import DiscreteKernel, GammaKernel, KernelSpec, MixtureKernel, UniformKernel


@dataclass(frozen=True)
class Kernel(ABC):
    """A distribution of lags for each cell. Methods on frequencies take one a cell, or many for one cell."""

    def take(self, cells: Indices | Mask) -> Self:
        """Return the kernel of some cells."""
        return replace(self, **{f.name: getattr(self, f.name)[cells] for f in fields(self)})

    @property
    @abstractmethod
    def mean(self) -> Floats:
        """The mean lag, k₁ in the SIR paper. It is 0 exactly when there is no delay."""

    @property
    @abstractmethod
    def edges(self) -> Floats:
        """The lags τ whose factors exp(−sτ) keep K̂ oscillating at high frequency: (cells, any)."""

    @abstractmethod
    def transform(self, s: Complexes) -> Complexes:
        """Return the Laplace transform K̂(s)."""

    @abstractmethod
    def derivative(self, s: Complexes) -> Complexes:
        """Return K̂′(s)."""

    @abstractmethod
    def rephased(self, s: Complexes, factors: Complexes) -> Complexes:
        """Return K̂(s) with `factors`, one column an edge, in place of the exp(−sτ)."""

    @abstractmethod
    def envelope(self, frequency: Floats) -> Floats:
        """Return e such that |K̂(iω)| ≤ e and |K̂′(iω)| ≤ e·mean for every ω from `frequency` on."""

    @abstractmethod
    def requirements(self) -> list[tuple[Mask, str]]:
        """Return each condition on the kernel's numbers: where it is met, and its wording."""

    @abstractmethod
    def describe(self) -> KernelSpec:
        """Return the first cell's kernel as a user would write it."""


@dataclass(frozen=True)
class Lags(Kernel):
    """One discrete lag, or a mixture of several. Both fields are (cells, lags)."""

    lags: Floats
    weights: Floats

    @classmethod
    def single(cls, lag: Floats) -> Lags:
        """Return the kernel of one discrete lag a cell."""
        return cls(lag[:, None], np.ones((len(lag), 1)))

    @property
    def shares(self) -> Floats:
        """The weights, scaled to sum to 1 beyond the digits that were typed."""
        return np.asarray(self.weights / self.weights.sum(axis=1, keepdims=True))

    @property
    def mean(self) -> Floats:
        return np.asarray((self.lags * self.shares).sum(axis=1))

    @property
    def edges(self) -> Floats:
        return self.lags

    def transform(self, s: Complexes) -> Complexes:
        return self.rephased(s, np.exp(-s[:, None] * self.lags))

    def derivative(self, s: Complexes) -> Complexes:
        return self.rephased(s, np.asarray(-self.lags * np.exp(-s[:, None] * self.lags), np.complex128))

    def rephased(self, s: Complexes, factors: Complexes) -> Complexes:
        return np.asarray((self.shares * factors).sum(axis=1))

    def envelope(self, frequency: Floats) -> Floats:
        return np.ones_like(frequency)

    def requirements(self) -> list[tuple[Mask, str]]:
        return [
            (np.asarray((self.lags >= 0).all(axis=1)), "A lag cannot be negative"),
            (np.asarray((self.weights >= 0).all(axis=1)), "A weight cannot be negative"),
            (abs(self.weights.sum(axis=1) - 1) <= 1e-5, "The weights must sum to 1"),
        ]

    def describe(self) -> KernelSpec:
        if self.lags.shape[1] == 1:
            return DiscreteKernel(kind="discrete", lag=float(self.lags[0, 0]))
        return MixtureKernel(kind="mixture", lags=self.lags[0].tolist(), weights=self.shares[0].tolist())


@dataclass(frozen=True)
class Uniform(Kernel):
    """Every lag between `low` and `high` alike. They may be equal."""

    low: Floats
    high: Floats

    @property
    def mean(self) -> Floats:
        return (self.low + self.high) / 2

    @property
    def edges(self) -> Floats:
        return np.column_stack([self.low, self.high])

    def transform(self, s: Complexes) -> Complexes:
        return np.asarray(np.exp(-s * self.low) * _unit_moments(s * (self.high - self.low))[0])

    def derivative(self, s: Complexes) -> Complexes:
        width = self.high - self.low
        zeroth, first = _unit_moments(s * width)
        return np.asarray(-np.exp(-s * self.low) * (self.low * zeroth + width * first))

    def rephased(self, s: Complexes, factors: Complexes) -> Complexes:
        z = s * (self.high - self.low)
        narrow = abs(z) < 1
        wide = (factors[:, 0] - factors[:, 1]) / np.where(narrow, 1, z)
        return np.where(narrow, factors[:, 0] * _unit_moments(z)[0], wide)

    def envelope(self, frequency: Floats) -> Floats:
        return np.asarray(4 / np.maximum(4, frequency * (self.high - self.low)))

    def requirements(self) -> list[tuple[Mask, str]]:
        return [(self.low >= 0, "`low` cannot be negative"), (self.high >= self.low, "`high` is below `low`")]

    def describe(self) -> KernelSpec:
        return UniformKernel(kind="uniform", low=float(self.low[0]), high=float(self.high[0]))


def _unit_moments(z: Complexes) -> tuple[Complexes, Complexes]:
    """Return ∫₀¹ exp(−zu) du and ∫₀¹ u·exp(−zu) du, without cancellation at small z."""
    small = abs(z) < 1e-4
    safe = np.where(small, 1, z)
    zeroth = np.where(small, 1 - z / 2 + z * z / 6 - z**3 / 24, -np.expm1(-safe) / safe)
    return zeroth, np.where(small, 1 / 2 - z / 3 + z * z / 8, (zeroth - np.exp(-safe)) / safe)


@dataclass(frozen=True)
class Gamma(Kernel):
    """The gamma density with mean `average`. A whole shape is a chain of that many equal stages."""

    shape: Floats
    average: Floats

    @property
    def scale(self) -> Floats:
        """The mean time in one stage."""
        return self.average / self.shape

    @property
    def mean(self) -> Floats:
        return self.average

    @property
    def edges(self) -> Floats:
        return np.empty((len(self.shape), 0))

    def transform(self, s: Complexes) -> Complexes:
        return np.asarray(np.exp(-self.shape * log1p(s * self.scale)))

    def derivative(self, s: Complexes) -> Complexes:
        return np.asarray(-self.average * self.transform(s) / (1 + s * self.scale))

    def rephased(self, s: Complexes, factors: Complexes) -> Complexes:
        return self.transform(s)

    def envelope(self, frequency: Floats) -> Floats:
        return np.exp(-self.shape / 2 * np.log1p((frequency * self.scale) ** 2))

    def requirements(self) -> list[tuple[Mask, str]]:
        return [
            (self.shape > 0, "`shape` must be positive"),
            (self.average >= 0, "`mean` cannot be negative"),
        ]

    def describe(self) -> KernelSpec:
        return GammaKernel(kind="gamma", shape=float(self.shape[0]), mean=float(self.average[0]))
