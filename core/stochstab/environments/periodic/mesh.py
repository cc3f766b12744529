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
from stochstab.model.events.schedule import SLACK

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
class Resets:
    """By cell, the `times` of events in order, and the place of each among the model's `events`.

    Rows are filled up with NaN and −1.
    """

    times: Floats
    events: Indices

    def take(self, cells: Indices | Mask) -> Resets:
        """Return some of the cells."""
        return Resets(self.times[cells], self.events[cells])


@dataclass(frozen=True)
class Mesh:
    """The `edges` (cells, panels + 1) run from 0 to each cell's period.

    A panel of no length is an event, whose place is in `events`. The others have −1 there. Its last node is
    just after the event, and the rest are just before. `level` is that of the quadrature over draws.
    """

    edges: Floats
    events: Indices
    level: int = 0

    @property
    def is_reset(self) -> Mask:
        """By cell and panel, whether it is an event."""
        return self.events >= 0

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
        # As on a path, an event reads each switch in time as it is just after.
        nodes[self.is_reset] = (self.edges[:, 1:] + SLACK * self.periods[:, None])[self.is_reset, None]
        return nodes

    def take(self, cells: Indices | Mask) -> Mesh:
        """Return some of the cells."""
        return Mesh(self.edges[cells], self.events[cells], self.level)

    def matching(self, other: Mesh) -> tuple[Floats, Indices | None]:
        """Return for one cell the times here that match another mesh's nodes, and the panels of its events.

        Time is stretched so that the events meet. If they are not the same ones in turn, there are no panels.
        """
        panels, period = np.flatnonzero(self.is_reset[0]), self.periods[0]
        wanted, times = other.events[other.is_reset], other.times * (period / other.periods[0])
        turns = [k for k in range(len(panels)) if np.array_equal(np.roll(self.events[0, panels], -k), wanted)]
        if not turns:
            return times, None
        ours = self.edges[0, panels]
        theirs = other.edges[0, 1:][other.is_reset[0]] * (period / other.periods[0])
        turn = min(turns, key=lambda k: abs((ours[k] - theirs[0] + period / 2) % period - period / 2))
        ours = np.append(ours, ours + period)[turn : turn + len(ours)]
        theirs, ours = (np.r_[each[-1] - period, each, each[0] + period] for each in (theirs, ours))
        return np.interp(times, theirs, ours), np.roll(panels, -turn)

    def locate(self, times: Floats) -> tuple[Indices, Floats]:
        """Return the panel of each of a cell's `times`, and weights that interpolate its nodes there.

        Panels are numbered on through later periods, and below 0 through earlier ones.
        """
        turns, phases = np.divmod(times.reshape(len(times), -1), self.periods[:, None])
        panels = np.array(
            [np.searchsorted(e[1:-1], p, "right") for e, p in zip(self.edges, phases, strict=True)]
        )
        starts, widths = (np.take_along_axis(a, panels, axis=1) for a in (self.edges, self.widths))
        weights = interpolation((phases - starts) / np.where(widths > 0, widths, 1))
        numbers = panels + turns.astype(np.intp) * self.widths.shape[1]
        return numbers.reshape(times.shape), weights.reshape(*times.shape, STAGES)


def panel_counts(corners: Floats, density: Floats, extra: int = 0) -> Indices:
    """Return how many panels to put between consecutive `corners`: `density` in unit time, and `extra`."""
    lengths = np.diff(corners)
    wanted = np.ceil(np.minimum(lengths * density, 2**31)).clip(1) + extra
    return np.where(lengths > 0, wanted, 0).astype(np.intp)


def meshes(corners: Floats, counts: Indices, resets: Resets | None = None) -> Iterator[tuple[Indices, Mesh]]:
    """Yield the cells that have equally many panels and events, with their mesh. Events lie on corners."""
    totals = counts.sum(axis=1)
    if resets is not None:
        totals = totals * (resets.events.shape[1] + 1) + (resets.events >= 0).sum(axis=1)
    for panels in np.unique(totals):
        cells = np.flatnonzero(totals == panels)
        repeats = counts[cells].ravel()
        starts = np.repeat(corners[cells, :-1].ravel(), repeats)
        widths = np.repeat(np.diff(corners[cells]).ravel() / repeats.clip(1), repeats)
        ranks = np.arange(len(starts)) - np.repeat(np.cumsum(repeats) - repeats, repeats)
        edges = (starts + ranks * widths).reshape(len(cells), -1)
        mesh = Mesh(np.column_stack([edges, corners[cells, -1]]), np.full(edges.shape, -1))
        yield cells, mesh if resets is None else _with_resets(mesh, resets.take(cells))


def _with_resets(mesh: Mesh, resets: Resets) -> Mesh:
    is_given = resets.events >= 0
    times = resets.times[is_given].reshape(len(is_given), -1)
    nearest = abs(times[:, :, None] - mesh.edges[:, None]).argmin(axis=2)
    edges = np.sort(np.hstack([mesh.edges, np.take_along_axis(mesh.edges, nearest, axis=1)]), axis=1)
    events = np.full((len(edges), edges.shape[1] - 1), -1)
    events[np.diff(edges) == 0] = resets.events[is_given]
    return Mesh(edges, events)
