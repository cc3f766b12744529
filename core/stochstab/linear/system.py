"""dz = [A z + Σₖ Bₖ ∫ z(t − s) dKₖ(s)] dt + noise, for each of a stack of cells."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np
from scipy.sparse.csgraph import connected_components

from stochstab.arrays import Complexes, Floats, Indices, Mask
from stochstab.model.kernels import Kernel

_WIDEST_SCALE = 150  # Powers of 2. Wider scales could overflow a product of entries.


@dataclass(frozen=True)
class Term:
    """matrix·∫ z(t − s) dK(s), or matrix·z(t) when there is no kernel. The matrix is (cells, n, n)."""

    matrix: Floats
    kernel: Kernel | None


@dataclass(frozen=True)
class Delay(Term):
    """A term that reads the past."""

    kernel: Kernel


@dataclass(frozen=True)
class LinearChannel:
    """The sum of `terms`, times dw or dν − rate·dt. A Wiener channel's rate is 1."""

    kind: Literal["wiener", "poisson"]
    rate: Floats
    terms: tuple[Term, ...]


@dataclass(frozen=True)
class LinearSystem:
    """The drift and `noise.channels`. The papers' noise on each state is kept apart, as intensities.

    Every cell has the same terms: none has a zero lag or a zero matrix where another does not.
    `uncertainty` bounds, entry by entry, what rounding may have changed in A and the Bₖ together.
    """

    A: Floats
    delayed: tuple[Delay, ...]
    channels: tuple[LinearChannel, ...]
    uncertainty: Floats

    @property
    def cells(self) -> int:
        """The number of systems in the stack."""
        return len(self.A)

    @property
    def size(self) -> int:
        """The number of states."""
        return int(self.A.shape[-1])

    @cached_property
    def magnitude(self) -> Floats:
        """|A| + Σ|Bₖ|."""
        return sum((abs(term.matrix) for term in self.delayed), abs(self.A))

    @cached_property
    def speed(self) -> Floats:
        """A bound on |s| for every characteristic root s with Re s ≥ 0."""
        return np.asarray(self.magnitude.sum(axis=-1).max(axis=-1))

    def take(self, cells: Indices | Mask) -> "LinearSystem":
        """Return some of the cells."""
        return self._map(lambda matrix: matrix[cells], cells)

    def at(self, owners: Indices) -> "LinearSystem":
        """Return a stack that broadcasts against one frequency for each of the cells `owners`."""
        return self if self.cells == 1 else self.take(owners)

    def restricted(self, states: Indices, scale: Floats) -> "LinearSystem":
        """Return the block of some states, in units z = diag(scale) z̃, less the terms that vanish in it."""
        block = self._map(lambda matrix: matrix[:, states[:, None], states] * (scale / scale[:, None]), None)
        channels = [replace(c, terms=tuple(t for t in c.terms if t.matrix.any())) for c in block.channels]
        return replace(
            block,
            delayed=tuple(term for term in block.delayed if term.matrix.any()),
            channels=tuple(channel for channel in channels if channel.terms),
        )

    def characteristic(self, s: Complexes) -> Complexes:
        """Return Δ(s) = sI − A − Σ Bₖ K̂ₖ(s): one s a cell, or many for a single cell."""
        matrices = s[:, None, None] * np.eye(self.size) - self.A
        for term in self.delayed:
            matrices -= term.kernel.transform(s)[:, None, None] * term.matrix
        return np.asarray(matrices, dtype=np.complex128)

    def balanced(self) -> tuple["LinearSystem", Floats]:
        """Return the system in units z = D z̃ that even out its rows and columns, and the diagonal of D.

        D holds powers of 2, so nothing is rounded. Roots, noise gain and critical σ do not depend on D.
        """
        exponents, weights = np.zeros(self.A.shape[:2]), self.magnitude
        for _ in range(200):
            rows, columns = weights.sum(axis=2), weights.sum(axis=1)
            uneven = ((rows >= 16 * columns) | (columns >= 16 * rows)) & (rows > 0) & (columns > 0)
            if not uneven.any():
                break
            steps = np.trunc((np.log2(np.where(uneven, rows, 1)) - np.log2(np.where(uneven, columns, 1))) / 4)
            exponents = np.clip(exponents + steps, -_WIDEST_SCALE, _WIDEST_SCALE)
            weights = self.magnitude * 2 ** (exponents[:, None, :] - exponents[:, :, None])
        scale = 2**exponents
        if weights is self.magnitude:
            return self, scale
        ratios = scale[:, None, :] / scale[:, :, None]
        return self._map(lambda matrix: matrix * ratios, None), scale

    def _map(self, change: Callable[[Floats], Floats], cells: Indices | Mask | None) -> "LinearSystem":
        def term(old: Term) -> Term:
            kernel = old.kernel if old.kernel is None or cells is None else old.kernel.take(cells)
            return Term(change(old.matrix), kernel)

        delayed = [
            Delay(change(d.matrix), d.kernel if cells is None else d.kernel.take(cells)) for d in self.delayed
        ]
        channels = [
            replace(c, rate=c.rate if cells is None else c.rate[cells], terms=tuple(map(term, c.terms)))
            for c in self.channels
        ]
        return LinearSystem(change(self.A), tuple(delayed), tuple(channels), change(self.uncertainty))


def feedback_groups(coupled: Mask) -> list[Indices]:
    """Return the groups of states that feed back on each other, given which states drive which."""
    count, labels = connected_components(coupled, connection="strong")
    return [np.flatnonzero(labels == label) for label in range(count)]
