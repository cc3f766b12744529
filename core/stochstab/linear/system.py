"""dz = [A z + Σₖ Bₖ ∫ z(t − s) dKₖ(s)] dt + noise, for each of a stack of cells."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Literal, Self

import numpy as np
from scipy.sparse.csgraph import connected_components

from stochstab.arrays import Complexes, Floats, Indices, Mask, reachable
from stochstab.model.kernels import Kernel, Lags
from stochstab.schema.distribution import Distribution

SAFETY = 4
"""Bounds on the uncertainty of a slope are of first order, so a witness must hold with this many of them."""

_WIDEST_SCALE = 150  # Powers of 2. Wider scales could overflow a product of entries.
# A row and its column are rescaled once their sums differ by this factor, each by its fourth root, since
# all rows move at once. A cycle of n states can take some n sweeps.
_UNEVEN = 16
_MOST_SWEEPS = 200


@dataclass(frozen=True)
class Term:
    """matrix·∫ z(t − s) dK(s), or matrix·z(t) when there is no kernel. The matrix is (cells, n, n)."""

    matrix: Floats
    kernel: Kernel | None

    @property
    def is_sharp(self) -> bool:
        """Whether it reads one moment: the present, or one discrete lag ago."""
        return self.kernel is None or (isinstance(self.kernel, Lags) and self.kernel.lags.shape[1] == 1)

    def take(self, cells: Indices | Mask) -> Self:
        """Return some of the cells."""
        return type(self)(self.matrix[cells], self.kernel and self.kernel.take(cells))


@dataclass(frozen=True)
class Delay(Term):
    """A term that reads the past."""

    kernel: Kernel


@dataclass(frozen=True)
class LinearChannel:
    """The sum of `terms`, times dw or J·dν − rate·E J·dt. A Wiener channel's rate is 1.

    Its matrices are on `states` alone: those that it reads or drives. `uncertainty` bounds the rounding in
    all its terms together. J is drawn from `marks`, or is 1. `number` is its place among the model's
    channels.
    """

    kind: Literal["wiener", "poisson"]
    rate: Floats
    states: Indices
    terms: tuple[Term, ...]
    uncertainty: Floats
    marks: Distribution | None = None
    number: int = -1

    @property
    def intensity(self) -> Floats:
        """The variance of its process in unit time."""
        return self.rate if self.marks is None else self.rate * self.marks.moments()[1]

    @property
    def is_diagonal(self) -> bool:
        """Whether it only feeds one state back to itself, as the papers' noise does."""
        return len(self.states) == 1 and self.is_sharp

    @property
    def is_sharp(self) -> bool:
        """Whether it reads the state at one moment. A single lag then only shifts time."""
        return len(self.terms) == 1 and self.terms[0].is_sharp

    @property
    def magnitude(self) -> Floats:
        """Σ|C| over its terms."""
        return sum((abs(term.matrix) for term in self.terms[1:]), abs(self.terms[0].matrix))

    def mapped(self, change: Callable[[Floats], Floats], states: Indices) -> LinearChannel:
        """Return the channel with `change` applied to each matrix, which then lies on `states`."""
        terms = tuple(Term(change(term.matrix), term.kernel) for term in self.terms)
        return replace(self, states=states, terms=terms, uncertainty=change(self.uncertainty))

    def widened(self, size: int) -> LinearChannel:
        """Return the channel with matrices on all of so many states."""

        def widen(matrix: Floats) -> Floats:
            whole = np.zeros((len(matrix), size, size))
            whole[:, self.states[:, None], self.states] = matrix
            return whole

        return self if len(self.states) == size else self.mapped(widen, np.arange(size))


@dataclass(frozen=True)
class LinearSystem:
    """The drift and the noise.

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

    @cached_property
    def diagonal_intensity(self) -> Floats:
        """By cell and state, the s for which the diagonal channels add s·z² to the variance in unit time."""
        total = np.zeros(self.A.shape[:2])
        for channel in self.channels:
            if channel.is_diagonal:
                total[:, channel.states[0]] += channel.intensity * channel.terms[0].matrix[:, 0, 0] ** 2
        return total

    @cached_property
    def coupling_channels(self) -> tuple[LinearChannel, ...]:
        """The channels that are not diagonal."""
        return tuple(channel for channel in self.channels if not channel.is_diagonal)

    def with_channels(self, channels: Iterable[LinearChannel]) -> LinearSystem:
        """Return the same drift under other noise."""
        return replace(self, channels=tuple(channels))

    @cached_property
    def decoupled(self) -> LinearSystem:
        """The system less the couplings that lie on no cycle through the drift and the noise.

        A block-triangular system has the roots and the noise gain of its diagonal blocks. The couplings
        between them would only make it ill-conditioned: k equal stages in a chain are a Jordan block.
        """
        pattern = np.asarray((self.magnitude + self.uncertainty).any(axis=0))
        for c in self.coupling_channels:
            pattern[c.states[:, None], c.states] |= (c.magnitude + c.uncertainty).any(axis=0)
        paths = reachable(pattern)
        on_cycle = paths & paths.T
        if not (pattern & ~on_cycle).any():
            return self
        channels = (
            c.mapped(partial(np.multiply, on_cycle[c.states[:, None], c.states]), c.states)
            if len(c.states) > 1
            else c
            for c in self.channels
        )
        blocks = self._mapped(partial(np.multiply, on_cycle), channels)
        return replace(blocks, delayed=tuple(term for term in blocks.delayed if term.matrix.any()))

    def widened(self) -> LinearSystem:
        """Return the system with every channel's matrices on all the states."""
        return self.with_channels(channel.widened(self.size) for channel in self.channels)

    def take(self, cells: Indices | Mask) -> LinearSystem:
        """Return some of the cells."""
        if cells.dtype == np.bool_ and cells.all():
            return self
        channels = [
            replace(
                c,
                rate=c.rate[cells],
                terms=tuple(t.take(cells) for t in c.terms),
                uncertainty=c.uncertainty[cells],
            )
            for c in self.channels
        ]
        delayed = tuple(term.take(cells) for term in self.delayed)
        return LinearSystem(self.A[cells], delayed, tuple(channels), self.uncertainty[cells])

    def at(self, owners: Indices) -> LinearSystem:
        """Return a stack that broadcasts against one frequency for each of the cells `owners`."""
        return self if self.cells == 1 else self.take(owners)

    def restricted(self, states: Indices) -> LinearSystem:
        """Return the block of some states, given in rising order, less the terms that vanish in it."""

        def cut(kept: Indices) -> Callable[[Floats], Floats]:
            return lambda matrix: matrix[:, kept[:, None], kept]

        place = np.full(self.size, -1)
        place[states] = np.arange(len(states))
        channels = []
        for channel in self.channels:
            if len(kept := np.flatnonzero(place[channel.states] >= 0)):
                inside = channel.mapped(cut(kept), place[channel.states[kept]])
                if terms := tuple(term for term in inside.terms if term.matrix.any()):
                    channels.append(replace(inside, terms=terms))
        block = self._mapped(cut(states), channels)
        return replace(block, delayed=tuple(term for term in block.delayed if term.matrix.any()))

    def rescaled(self, scale: Floats) -> LinearSystem:
        """Return the system in units z = diag(scale)·z̃, with a row of `scale` a cell."""
        ratios = scale[:, None, :] / scale[:, :, None]
        channels = [
            c
            if len(c.states) == 1
            else c.mapped(partial(np.multiply, ratios[:, c.states[:, None], c.states]), c.states)
            for c in self.channels
        ]
        return self._mapped(partial(np.multiply, ratios), channels)

    def characteristic(self, s: Complexes) -> Complexes:
        """Return Δ(s) = sI − A − Σ Bₖ K̂ₖ(s): one s a cell, or many for a single cell."""
        matrices = s[:, None, None] * np.eye(self.size) - self.A
        for term in self.delayed:
            matrices -= term.kernel.transform(s)[:, None, None] * term.matrix
        return np.asarray(matrices, dtype=np.complex128)

    def balanced(self) -> tuple[LinearSystem, Floats]:
        """Return the system in units z = D z̃ that even out its rows and columns, and the diagonal of D.

        D holds powers of 2, so nothing is rounded. Roots, noise gain and critical σ do not depend on D.
        """
        exponents, weights = np.zeros(self.A.shape[:2]), self.magnitude
        for _ in range(_MOST_SWEEPS):
            rows, columns = weights.sum(axis=2), weights.sum(axis=1)
            smaller = np.minimum(rows, columns)
            uneven = (np.maximum(rows, columns) >= _UNEVEN * smaller) & (smaller > 0)
            if not uneven.any():
                break
            steps = np.trunc((np.log2(np.where(uneven, rows, 1)) - np.log2(np.where(uneven, columns, 1))) / 4)
            exponents = np.clip(exponents + steps, -_WIDEST_SCALE, _WIDEST_SCALE)
            weights = self.magnitude * 2 ** (exponents[:, None, :] - exponents[:, :, None])
        scale = 2**exponents
        return (self if weights is self.magnitude else self.rescaled(scale)), scale

    def _mapped(self, change: Callable[[Floats], Floats], channels: Iterable[LinearChannel]) -> LinearSystem:
        delayed = tuple(Delay(change(term.matrix), term.kernel) for term in self.delayed)
        return LinearSystem(change(self.A), delayed, tuple(channels), change(self.uncertainty))


def feedback_groups(coupled: Mask) -> list[Indices]:
    """Return the groups of states that feed back on each other, given which states drive which."""
    count, labels = connected_components(coupled, connection="strong")
    return [np.flatnonzero(labels == label) for label in range(count)]
