"""Quantiles of many series, from small summaries that can be merged.

The quantile of all the paths lies within a few standard errors of that of any batch. So a sketch keeps only
the order statistics near each level asked for, half a standard error apart, and each stands for the values
nearest to it in rank. That misplaces a rank by a seventh of a standard error, root mean square, and these
errors average out over batches just as sampling errors do. One sketch alone gives exact quantiles.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from stochstab.arrays import Floats
from stochstab.runtime import checkpoint

_OUTWARDS = np.array([0.5, 1, 1.5, 2, 2.5, 3, 4, 6, 12])
_OFFSETS = np.concatenate([-_OUTWARDS[::-1], [0], _OUTWARDS])
_AT_ONCE = 2**17
# Sketches are merged this many at a time, or as few as this if together they hold this many values.
_MOST_HELD, _LEAST_HELD, _HELD_VALUES = 64, 4, 2**22


def is_full(sketches: int, size: int) -> bool:
    """Return whether it is time to merge this many sketches, each of `size` values."""
    return sketches >= _MOST_HELD or (sketches >= _LEAST_HELD and sketches * size > _HELD_VALUES)


def width(levels: int, paths: int) -> int:
    """Return how many values of each series a sketch of `paths` paths keeps."""
    return min(paths, 2 + levels * (len(_OFFSETS) + 1)) if levels else 0


def kept_ranks(count: Floats, levels: Floats, paths: int) -> Floats:
    """Return the ranks that a sketch keeps, in order, for series with `count` values out of `paths`."""
    top = np.maximum(count - 1, 0)[:, None]
    if width(len(levels), paths) in (0, paths):
        return np.minimum(np.arange(width(len(levels), paths)), top)
    if len(top) > 1 and (top == top[0]).all():
        return np.repeat(kept_ranks(count[:1], levels, paths), len(top), axis=0)
    middle = np.floor(top * levels)
    error = np.maximum(np.sqrt(top * levels * (1 - levels)), 2)
    near = np.rint(middle[..., None] + error[..., None] * _OFFSETS).reshape(
        len(top), len(levels) * len(_OFFSETS)
    )
    return np.asarray(np.sort(np.clip(np.hstack([0 * top, near, middle + 1, top]), 0, top), axis=1))


@dataclass(frozen=True)
class Sketch:
    """The order statistics at `kept_ranks`, a row a series. `count` of the `paths` had a value."""

    values: Floats
    count: Floats
    paths: int


class Pool:
    """Collects sketches. A full tier is merged into one sketch of the next, so few are ever held."""

    def __init__(self, levels: Floats) -> None:
        self._levels = levels
        self._tiers: list[list[Sketch]] = []

    def add(self, sketch: Sketch, tier: int = 0) -> None:
        """Take in a sketch."""
        if tier == len(self._tiers):
            self._tiers.append([])
        held = self._tiers[tier]
        held.append(sketch)
        if is_full(len(held), sketch.values.size):
            self._tiers[tier] = []
            self.add(self._merged(held), tier + 1)

    def sketch(self) -> Sketch:
        """Return one sketch of everything taken in."""
        held = [sketch for tier in self._tiers for sketch in tier]
        return held[0] if len(held) == 1 else self._merged(held)

    def quantiles(self) -> Floats:
        """Return the quantiles (series, levels), interpolated between ranks as NumPy does by default."""
        held = [sketch for tier in self._tiers for sketch in tier]
        count = np.sum([sketch.count for sketch in held], axis=0)
        return self._values_at(held, np.maximum(count - 1, 0)[:, None] * self._levels)

    def _merged(self, sketches: Sequence[Sketch]) -> Sketch:
        count, paths = np.sum([s.count for s in sketches], axis=0), sum(s.paths for s in sketches)
        return Sketch(self._values_at(sketches, kept_ranks(count, self._levels, paths)), count, paths)

    def _values_at(self, sketches: Sequence[Sketch], ranks: Floats) -> Floats:
        found = np.empty(ranks.shape)
        if found.size:
            stride = max(1, _AT_ONCE // sum(sketch.values.shape[1] for sketch in sketches))
            for start in range(0, len(ranks), stride):
                checkpoint()
                series = slice(start, start + stride)
                found[series] = _interpolate(*self._pooled(sketches, series), ranks[series])
        return found

    def _pooled(self, sketches: Sequence[Sketch], series: slice) -> tuple[Floats, Floats]:
        """Return the kept values of some series in order, after their ranks among all the paths."""
        ranks = [kept_ranks(s.count[series], self._levels, s.paths) for s in sketches]
        if len(sketches) == 1:
            return ranks[0], sketches[0].values[series]
        below, masses = [], []
        for sketch, own in zip(sketches, ranks, strict=True):
            count = sketch.count[series, None]
            halves = np.diff(own, prepend=-1, append=count) / 2 * (count > 0)
            halves[:, [0, -1]] = 0.5 * (count > 0)
            below.append(halves[:, :-1])
            masses.append(halves[:, :-1] + halves[:, 1:])
        values = np.hstack([sketch.values[series] for sketch in sketches])
        order = np.argsort(values, axis=1, kind="stable") + values.shape[1] * np.arange(len(values))[:, None]
        mass = np.hstack(masses).take(order)
        return mass.cumsum(axis=1) - mass + np.hstack(below).take(order) - 0.5, values.take(order)


def _interpolate(ranks: Floats, values: Floats, wanted: Floats) -> Floats:
    """Interpolate row by row. Shifting each row's ranks past those of the last makes it one search."""
    row, size = np.arange(len(ranks))[:, None], ranks.shape[1]
    shift = row * (ranks.max() + 2)
    after = np.searchsorted((ranks + shift).ravel(), np.floor(2 * wanted) / 2 + shift, side="right")
    left, right = (np.clip(index, row * size, row * size + size - 1) for index in (after - 1, after))
    low, high, gap = values.take(left), values.take(right), ranks.take(right) - ranks.take(left)
    share = np.clip((wanted - ranks.take(left)) / np.maximum(gap, 0.5), 0, 1)
    return np.asarray(np.where(np.isnan(high), low, low + share * (high - low)))
