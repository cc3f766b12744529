"""Panels that cover one period, with Radau nodes in each.

References
----------
Hairer and Wanner, Solving Ordinary Differential Equations II, Springer (1996), section IV.5.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre

from stochstab.arrays import Floats, Indices, Mask

# Five nodes give order 9. More would cost their cube, and fewer would need more panels.
STAGES = 5
# The last node of a panel is its end, where a coefficient may jump. It is read this share of a period sooner.
BEFORE_THE_END = 1e-12

NODES = np.sort(legendre.legroots([0] * (STAGES - 1) + [-1, 1]).real + 1) / 2
_TO_SERIES = np.linalg.inv(legendre.legvander(2 * NODES - 1, STAGES - 1))
INTEGRALS: Floats = legendre.legvander(2 * NODES - 1, STAGES) @ legendre.legint(_TO_SERIES, lbnd=-1) / 2
"""Entry (i, j) integrates node j's Lagrange polynomial from 0 to node i: the Radau IIA matrix."""


def interpolation(shares: Floats) -> Floats:
    """Return, along a new last axis, the weights of a panel's nodes at some shares of its width."""
    return np.asarray(legendre.legvander(2 * shares - 1, STAGES - 1) @ _TO_SERIES)


@dataclass(frozen=True)
class Mesh:
    """The `edges` (cells, panels + 1) run from 0 to each cell's period."""

    edges: Floats

    @property
    def periods(self) -> Floats:
        """By cell."""
        return self.edges[:, -1]

    @property
    def widths(self) -> Floats:
        """By cell and panel."""
        return np.diff(self.edges)

    @property
    def times(self) -> Floats:
        """By cell, panel and node."""
        nodes = self.edges[:, :-1, None] + self.widths[:, :, None] * NODES
        nodes[:, :, -1] -= BEFORE_THE_END * self.periods[:, None]
        return nodes

    def take(self, cells: Indices | Mask) -> Mesh:
        """Return some of the cells."""
        return Mesh(self.edges[cells])

    def locate(self, times: Floats) -> tuple[Indices, Floats]:
        """Return the panel of each of a cell's `times`, and weights that interpolate its nodes there.

        Panels are numbered on through later periods, and below 0 through earlier ones.
        """
        turns, phases = np.divmod(times.reshape(len(times), -1), self.periods[:, None])
        panels = np.array(
            [np.searchsorted(e[1:-1], p, "right") for e, p in zip(self.edges, phases, strict=True)]
        )
        starts, widths = (np.take_along_axis(a, panels, axis=1) for a in (self.edges, self.widths))
        weights = interpolation((phases - starts) / widths)
        numbers = panels + turns.astype(np.intp) * self.widths.shape[1]
        return numbers.reshape(times.shape), weights.reshape(*times.shape, STAGES)


def panel_counts(corners: Floats, density: Floats, extra: int = 0) -> Indices:
    """Return how many panels to put between consecutive `corners`: `density` in unit time, and `extra`."""
    lengths = np.diff(corners)
    wanted = np.ceil(np.minimum(lengths * density, 2**31)).clip(1) + extra
    return np.where(lengths > 0, wanted, 0).astype(np.intp)


def meshes(corners: Floats, counts: Indices) -> Iterator[tuple[Indices, Mesh]]:
    """Yield the cells that have equally many panels, with their mesh."""
    totals = counts.sum(axis=1)
    for panels in np.unique(totals):
        cells = np.flatnonzero(totals == panels)
        repeats = counts[cells].ravel()
        starts = np.repeat(corners[cells, :-1].ravel(), repeats)
        widths = np.repeat(np.diff(corners[cells]).ravel() / repeats.clip(1), repeats)
        ranks = np.arange(len(starts)) - np.repeat(np.cumsum(repeats) - repeats, repeats)
        edges = (starts + ranks * widths).reshape(len(cells), -1)
        yield cells, Mesh(np.column_stack([edges, corners[cells, -1]]))
