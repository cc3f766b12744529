"""The noise loop as a matrix, and the choice between that and applying it."""

from collections.abc import Iterator
from copy import copy
from typing import Self

import numpy as np

from stochstab.arrays import EPSILON, Floats, Indices, Mask, batches, solve_each, spectral_radius
from stochstab.linear.basis import in_basis
from stochstab.linear.symmetric import Pairs, all_pairs, diagonal_pairs
from stochstab.linear.system import LinearSystem
from stochstab.linear.winding import wind
from stochstab.moments.constant.integral.gramian import Gramian, gramians
from stochstab.moments.constant.loop import Errors, Image, Loop
from stochstab.numerics.krylov import ARNOLDI_VECTORS
from stochstab.runtime import checkpoint

# T is tabulated, at one application a source, while it has at most this many sources, or so many a state.
_MOST_SOURCES, _MOST_SOURCES_A_STATE = 210, 3
# Past this many states that takes too long for a verdict, which needs only some dozens of applications.
_MOST_STATES = 256


class TabulatedLoop(Loop):
    """T as a matrix, for a stack of cells: row k of each table belongs to the unit Q of source k."""

    def __init__(
        self, original: LinearSystem, gramian: Gramian, sources: Pairs, basis: Floats | None
    ) -> None:
        super().__init__(original, gramian, sources, basis)
        units, apply = np.eye(len(sources))[None], super().image_with_errors
        parts = [apply(units[:, at]) for at in batches(len(sources), original.cells * sources.size**2)]
        tables = [np.concatenate(part, axis=1) for part in zip(*((*i, *e) for i, e in parts), strict=True)]
        self._table = image = Image(*tables[:2])
        rounding = len(sources) * EPSILON
        self._errors = Errors(
            tables[2] + rounding * sources.row_sums(image.returned),
            tables[3] + rounding * abs(image.variances),
            tables[4],
        )
        self._cells = np.arange(original.cells)
        # As under the papers' noise, T is then diag(intensity) times the table of variances.
        self._is_diagonal = basis is None and not gramian.system.channels and len(sources) == sources.size

    def take(self, cells: Mask) -> Self:
        part = copy(self)
        part.original, part._cells = self.original.take(cells), self._cells[cells]
        part._table = Image(*(table[cells] for table in self._table))
        part._errors = Errors(*(table[cells] for table in self._errors))
        if self.basis is not None and self._inverse is not None:
            part.basis, part._inverse = self.basis[cells], self._inverse[cells]
        return part

    def covariance(self, q: Floats) -> Floats:
        every = np.zeros((self.gramian.system.cells, *q.shape[1:]))
        every[self._cells] = q
        return super().covariance(every)[self._cells]

    def image(self, q: Floats) -> Image:
        return Image(q @ self._table.returned, q @ self._table.variances)

    def image_with_errors(self, q: Floats) -> tuple[Image, Errors]:
        size = abs(q)
        return self.image(q), Errors(*(size @ table for table in self._errors))

    def radius(self, intensity: Floats, rough: bool = False) -> Floats:
        blocks = self._blocks(intensity, self._fed(intensity))
        return np.concatenate([spectral_radius(T) for _, T in blocks], axis=1)

    def solve(self, intensity: Floats, level: Floats, right: Floats, residual: float = 0) -> Floats:
        fed, q = self._fed(intensity), right.copy()
        q[..., fed] = 0
        known = right
        if q.any():
            image = self.image(q)
            known = right + (image.returned + self.injected(intensity * image.variances)) / level[..., None]
        for at, T in self._blocks(intensity, fed):
            pencil = np.eye(len(fed)) - T / level[:, at, None, None]
            q[:, at, fed] = solve_each(pencil, known[:, at, fed, None])[..., 0]
        return q

    def _fed(self, intensity: Floats) -> Indices:
        """Return the sources that noise is put back into. The rows of T for the others are 0."""
        if self.basis is not None:
            return np.arange(len(self.sources))
        if self._is_diagonal:
            return np.flatnonzero(intensity.any(axis=(0, 1)))
        fed = np.asarray(self._table.returned.any(axis=(0, 1)))
        fed[: self.sources.size] |= intensity.any(axis=(0, 1))
        return np.flatnonzero(fed)

    def _blocks(self, intensity: Floats, fed: Indices) -> Iterator[tuple[slice, Floats]]:
        """Yield T on the sources `fed`, for some of the intensities at a time."""
        cells, k, n = intensity.shape
        if self._is_diagonal:
            read = self._table.variances[:, None, fed[:, None], fed].mT
            for at in batches(k, cells * len(fed) ** 2):
                checkpoint()
                yield at, intensity[:, at, fed, None] * read
            return
        noisy = np.flatnonzero(intensity.any(axis=(0, 1)))
        units = self.injected(np.eye(n)[None, noisy])[..., fed]
        returned, read = (
            self._table.returned[:, fed[:, None], fed],
            self._table.variances[:, fed[:, None], noisy],
        )
        for at in batches(k, cells * len(fed) * max(len(fed), len(noisy))):
            checkpoint()
            weighted = intensity[:, at, None, noisy] * read[:, None]
            diagonal = weighted.reshape(cells, weighted.shape[1] * len(fed), len(noisy)) @ units
            yield at, (returned[:, None] + diagonal.reshape(*weighted.shape[:3], len(fed))).mT


def loops(
    system: LinearSystem, sensitivity: Floats, basis: Floats | None = None, tabulate: bool = True
) -> Iterator[tuple[Indices, Loop]]:
    """Yield groups of cells with their loops, for balanced systems whose drift is stable.

    Without `tabulate` a large loop is never formed, which is quicker when it is applied only a few times.
    """
    working = system.with_channels(system.coupling_channels)
    if basis is None:
        sources = _sources(working)
    else:
        working, sources = in_basis(working, basis), all_pairs(system.size)
        sensitivity = wind(working).sensitivity if working.delayed else sensitivity
    for cells, gramian in gramians(working, sensitivity, sources):
        part = system if len(cells) == system.cells else system.take(cells)
        yield cells, loop_of(part, gramian, sources, None if basis is None else basis[cells], tabulate)


def loop_of(
    original: LinearSystem, gramian: Gramian, sources: Pairs, basis: Floats | None, tabulate: bool = True
) -> Loop:
    """Return the loop of a Gramian, tabulated if it is small."""
    most = _most_sources(original) if tabulate and original.size <= _MOST_STATES else ARNOLDI_VECTORS
    kind = TabulatedLoop if len(sources) <= most or original.cells > 1 else Loop
    return kind(original, gramian, sources, basis)


def for_every_state(loop: Loop) -> Loop:
    """Return a loop in its quickest form for a solve on each state."""
    if isinstance(loop, TabulatedLoop) or len(loop.sources) > _most_sources(loop.original):
        return loop
    return TabulatedLoop(loop.original, loop.gramian, loop.sources, loop.basis)


def _most_sources(system: LinearSystem) -> int:
    return max(_MOST_SOURCES, _MOST_SOURCES_A_STATE * system.size)


def _sources(system: LinearSystem) -> Pairs:
    if not system.channels:
        return diagonal_pairs(system.size)
    together = np.zeros((system.size, system.size), dtype=np.bool_)
    for channel in system.channels:
        driven = channel.states[channel.magnitude.any(axis=(0, 2))]
        together[driven[:, None], driven] = True
    return Pairs.of(together)
