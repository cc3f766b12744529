"""The steps that all paths share."""

from dataclasses import dataclass
from math import ceil

import numpy as np

from stochstab.arrays import Floats, Indices, Mask
from stochstab.proofs.pieces import RESOLUTION
from stochstab.stepping.layout import SEGMENT, Table

# t_end/dt counts as a whole number within this share of itself.
_WHOLE = 1e-12
# A grid has about this many segments at most, besides its stops. Past that, a segment has several steps.
_MOST_SEGMENTS = 2**17
_NO_TIMES = np.empty(0)


@dataclass(frozen=True)
class Grid:
    """Steps from time 0, in segments. A delay's history is written at each multiple of `tick`."""

    segments: Table
    tick: float

    @classmethod
    def of(cls, starts: Floats, counts: Indices, lengths: Floats, marks: Mask, tick: float) -> Grid:
        """Return the grid whose segments have these fields."""
        segments = np.empty(len(starts), SEGMENT)
        segments["start"], segments["count"], segments["dt"], segments["mark"] = (
            starts,
            counts,
            lengths,
            marks,
        )
        return cls(segments, tick)

    @classmethod
    def uniform(cls, dt: float, t_end: float, marks: Indices, switches: Floats = _NO_TIMES) -> Grid:
        """Return steps of `dt`, the last one shorter, marked after the numbers of steps in `marks`.

        A step with one of `switches` inside it is cut in two there.
        """
        steps = uniform_steps(dt, t_end)
        places = switches / dt
        places = places[abs(places - np.rint(places)) > RESOLUTION * steps]
        edges = np.unique(
            np.concatenate([[0, steps - 1, steps], marks, places, np.floor(places), np.ceil(places)])
        )
        spans = np.diff(edges)
        lengths = np.minimum(spans, 1) * dt
        last = t_end - edges[-2] * dt
        lengths[-1] = dt if last > dt - 2 * _WHOLE * t_end and spans[-1] == 1 else last
        return cls.of(edges[:-1] * dt, np.ceil(spans).astype(np.intp), lengths, np.isin(edges[1:], marks), dt)

    @classmethod
    def following(cls, times: Floats, counts: Floats, stops: Floats, marks: Floats, tick: float) -> Grid:
        """Return steps that land on `stops`, of which about `counts` lie before each of `times`.

        The stops run from 0 to the end. Those that are also in `marks` are marked.
        """
        at_stops = np.interp(stops, times, counts)
        between = np.diff(at_stops)
        stride = max(1, ceil(at_stops[-1] / _MOST_SEGMENTS))
        steps = np.maximum(np.ceil(between - 1e-6), 1)
        pieces = np.ceil(steps / stride).astype(np.intp)
        interval = np.repeat(np.arange(len(pieces)), pieces)
        piece = np.arange(len(interval)) - np.repeat(np.cumsum(pieces) - pieces, pieces)
        inner = np.interp(at_stops[interval] + between[interval] * piece / pieces[interval], counts, times)
        starts = np.where(piece == 0, stops[interval], np.clip(inner, stops[interval], stops[interval + 1]))
        each = np.ceil(steps / pieces).astype(np.intp)[interval]
        is_marked = (piece == pieces[interval] - 1) & np.isin(stops[interval + 1], marks)
        return cls.of(starts, each, np.diff(starts, append=stops[-1]) / each, is_marked, tick)

    @property
    def steps(self) -> int:
        """The number of steps."""
        return int(self.segments["count"].sum())

    @property
    def marks(self) -> int:
        """The number of times at which paths are recorded, time 0 included."""
        return 1 + int(self.segments["mark"].sum())

    @property
    def longest(self) -> float:
        """The length of the longest step."""
        return float(self.segments["dt"].max())

    def times(self, counts: Indices) -> Floats:
        """Return the times after these numbers of steps."""
        own, offsets = self._located(counts)
        return np.asarray(own["start"] + offsets * own["dt"])

    def lengths(self, counts: Indices) -> Floats:
        """Return the lengths of the steps that follow these numbers of steps. At the end, it is the last."""
        return np.asarray(self._located(counts)[0]["dt"])

    def marked_after(self, counts: Indices) -> Grid:
        """Return the same steps, marked after these numbers of them and nowhere else."""
        edges = np.union1d(np.append(0, np.cumsum(self.segments["count"])), counts)
        starts, is_marked = edges[:-1], np.isin(edges[1:], counts)
        return Grid.of(self.times(starts), np.diff(edges), self.lengths(starts), is_marked, self.tick)

    def with_every_mark(self, stride: int) -> Grid:
        """Return the grid with only the last of each `stride` marks."""
        segments = self.segments.copy()
        segments["mark"] &= np.cumsum(segments["mark"]) % stride == 0
        return Grid(segments, self.tick)

    def _located(self, counts: Indices) -> tuple[Table, Indices]:
        """Return the segment in which each number of steps ends, and how many of them lie in it."""
        firsts = np.cumsum(self.segments["count"]) - self.segments["count"]
        at = np.searchsorted(firsts, counts, side="right") - 1
        return self.segments[at], counts - firsts[at]

    def halved(self) -> Grid:
        """Return the grid with every step and every tick cut in two."""
        segments = self.segments.copy()
        segments["count"] *= 2
        segments["dt"] /= 2
        return Grid(segments, self.tick / 2)


def uniform_steps(dt: float, t_end: float) -> int:
    """Return how many steps of `dt` reach `t_end`."""
    return ceil(t_end / dt * (1 - _WHOLE))


def joined(times: Floats, others: Floats, gap: float) -> Floats:
    """Return `times`, which are in order, with those of `others` that are over `gap` from them all."""
    after = np.clip(np.searchsorted(times, others), 1, len(times) - 1)
    nearest = np.minimum(abs(others - times[after - 1]), abs(others - times[after]))
    return np.union1d(times, others[nearest > gap])
