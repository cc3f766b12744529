"""The system that exp(−c·t)·z obeys. Its roots are those of z less c."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from stochstab.arrays import EPSILON, Complexes, Floats, Indices, Mask
from stochstab.linear.system import LinearSystem, Term
from stochstab.model.kernels import Gamma, Kernel, Lags, Uniform
from stochstab.schema.model import KernelSpec


def shifted(system: LinearSystem, shift: Floats) -> LinearSystem:
    """Return the system with one shift c a cell. Each kernel K becomes exp(−cs)·dK(s), rescaled to mass 1."""

    def tilted[T: Term](terms: tuple[T, ...], uncertainty: Floats) -> tuple[tuple[T, ...], Floats]:
        new, largest = [], np.zeros(len(shift))
        for term in terms:
            mass = np.asarray(term.kernel.transform(shift + 0j).real if term.kernel else np.ones(len(shift)))
            kernel = term.kernel and _tilted(term.kernel, shift, mass.astype(np.float64))
            new.append(replace(term, matrix=term.matrix * mass[:, None, None], kernel=kernel))
            largest = np.maximum(largest, abs(mass))
        return tuple(new), uncertainty * largest[:, None, None]

    channels = []
    for channel in system.channels:
        terms, uncertainty = tilted(channel.terms, channel.uncertainty)
        channels.append(replace(channel, terms=terms, uncertainty=uncertainty))
    delayed, uncertainty = tilted(system.delayed, system.uncertainty)
    diagonal = shift[:, None, None] * np.eye(system.size)
    # The uncertainty is that of all the terms together, so it grows only where a delayed term has an entry.
    lagged = sum(abs(term.matrix) for term in system.delayed) != 0
    uncertainty = np.maximum(system.uncertainty, uncertainty * lagged) + EPSILON * abs(diagonal)
    return LinearSystem(system.A - diagonal, delayed, tuple(channels), uncertainty)


def _tilted(kernel: Kernel, shift: Floats, mass: Floats) -> Kernel:
    if isinstance(kernel, Lags):
        return Lags(
            kernel.lags, kernel.weights * np.exp(-shift[:, None] * (kernel.lags - kernel.mean[:, None]))
        )
    if isinstance(kernel, Gamma):
        return Gamma(kernel.shape, kernel.average / (1 + shift * kernel.scale))
    assert isinstance(kernel, Uniform)
    return _TiltedUniform(kernel, shift, mass)


@dataclass(frozen=True)
class _TiltedUniform(Kernel):
    """A density in proportion to exp(−shift·s) on an interval. `mass` is the uniform's transform there."""

    uniform: Uniform
    shift: Floats
    mass: Floats

    def take(self, cells: Indices | Mask) -> Self:
        return type(self)(self.uniform.take(cells), self.shift[cells], self.mass[cells])

    @property
    def mean(self) -> Floats:
        return np.asarray(-self.derivative(np.zeros(len(self.shift), dtype=np.complex128)).real)

    @property
    def edges(self) -> Floats:
        return self.uniform.edges

    def transform(self, s: Complexes) -> Complexes:
        return self.uniform.transform(s + self.shift) / self.mass

    def derivative(self, s: Complexes) -> Complexes:
        return self.uniform.derivative(s + self.shift) / self.mass

    def rephased(self, s: Complexes, factors: Complexes) -> Complexes:
        decay = np.exp(-self.shift[:, None] * self.edges)
        return self.uniform.rephased(s + self.shift, factors * decay) / self.mass

    def envelope(self, frequency: Floats) -> Floats:
        # The transform of a function with one peak is at most twice that peak over ω.
        peak = np.exp(-self.shift[:, None] * self.edges).max(axis=1) / self.mass
        bound = 2 * peak * self.uniform.high / self.mean
        return np.asarray(bound / np.maximum(bound, frequency * (self.uniform.high - self.uniform.low)))

    def requirements(self) -> list[tuple[Mask, str]]:
        return self.uniform.requirements()

    def describe(self) -> KernelSpec:
        raise TypeError("No request can give this kernel.")
