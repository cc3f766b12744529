"""Every time at which a smooth function f(t) changes sign, or passes a whole number.

An interval is cut until enclosures show that f keeps its sign there, or that f′ does. On such an interval the
values at the two ends tell how often f crosses, and bisection finds where.

References
----------
Moore, Kearfott and Cloud, Introduction to Interval Analysis, SIAM (2009), chapter 8.
"""

from dataclasses import dataclass

import numpy as np

from stochstab.arrays import EPSILON, Floats, Indices, Mask
from stochstab.expressions.calculus import jacobian
from stochstab.expressions.graph import TIME, ZERO, Expr, apply, leaf, substitute
from stochstab.expressions.intervals import Enclosure
from stochstab.expressions.program import Program
from stochstab.proofs.zero import are_zero
from stochstab.runtime import checkpoint

# An array this short costs no more than one number, so few intervals are each cut into many.
_SHORT_ARRAY, _MOST_PARTS = 512, 32
# An interval this short, as a share of the horizon, is not cut to separate two crossings.
_NARROWEST = 16 * EPSILON
# Where f is below this share of its size elsewhere, or has no value, on so many intervals, that is a plateau.
_ROUNDING, _PLATEAU = 1e-13, 256
# So many intervals may be open for each crossing that is allowed.
_INTERVALS_A_CROSSING = 8


@dataclass(frozen=True)
class Spans:
    """Intervals of time. Each belongs to a cell, and has its own row of the values that f reads."""

    cells: Indices
    starts: Floats
    ends: Floats
    rows: Indices

    def take(self, which: Mask) -> Spans:
        """Return some of the intervals."""
        return Spans(self.cells[which], self.starts[which], self.ends[which], self.rows[which])

    def cut(self) -> Spans:
        """Return each interval in equal parts."""
        parts = int(np.clip(_SHORT_ARRAY // len(self.cells), 2, _MOST_PARTS))
        edges = self.starts[:, None] + (self.ends - self.starts)[:, None] * (np.arange(parts + 1) / parts)
        edges[:, -1] = self.ends
        return Spans(
            self.cells.repeat(parts), edges[:, :-1].ravel(), edges[:, 1:].ravel(), self.rows.repeat(parts)
        )


class Crossings:
    """The steps of `step`(f), which is sign, floor or ceil. `function` reads the time and parameters."""

    def __init__(self, function: Expr, step: str = "sign") -> None:
        ((slope,),) = jacobian([function], [TIME])
        if are_zero([slope])[0]:  # No enclosure of sin² + cos² shows that it is constant.
            function = slope = ZERO
        self._is_sign = step == "sign"
        self._bounds = Enclosure([function, slope, apply(step, function)], [TIME])
        self._side = Program(substitute([apply(step, function)], {TIME: leaf("state", 0)}))

    @np.errstate(all="ignore")
    def __call__(
        self, spans: Spans, values: Floats, horizons: Floats, most: int
    ) -> tuple[Indices, Floats, Mask]:
        """Return the cell and the time of each crossing, and by cell whether those are surely all.

        A time is the first with the new value. A cell with more than `most` crossings gets none.
        """
        simple, is_complete = self._isolate(spans, values, horizons, most)
        found: list[Spans] = []
        counts = np.zeros(len(horizons), dtype=np.intp)
        while True:
            checkpoint()
            before, after = np.nan_to_num(self._at_ends(simple, values))
            simple = simple.take(before != after)
            is_few = counts + np.bincount(simple.cells, minlength=len(horizons)) <= most
            is_complete &= is_few
            is_found = simple.ends - simple.starts <= EPSILON * horizons[simple.cells]
            found.append(simple.take(is_found))
            counts += np.bincount(found[-1].cells, minlength=len(horizons)) + most * ~is_few
            simple = simple.take(~is_found & is_few[simple.cells])
            if not len(simple.cells):
                cells, times = (
                    np.concatenate([s.cells for s in found]),
                    np.concatenate([s.ends for s in found]),
                )
                return cells[counts[cells] <= most], times[counts[cells] <= most], is_complete
            simple = simple.cut()

    def _at_ends(self, spans: Spans, values: Floats) -> Floats:
        """Return the step's values at the starts of intervals, and then at their ends."""
        times, rows = np.concatenate([spans.starts, spans.ends]), np.tile(spans.rows, 2)
        return self._side(times[:, None], _rows(values, rows)).reshape(2, -1)

    def _isolate(self, spans: Spans, values: Floats, horizons: Floats, most: int) -> tuple[Spans, Mask]:
        """Return intervals that cover `spans`, and by cell whether f is shown to be simple on each."""
        count, done = len(horizons), []
        is_complete, sizes = np.ones(count, dtype=np.bool_), np.zeros(count)
        while len(spans.cells):
            checkpoint()
            spans = spans.cut()
            bounds = self._bounds(spans.starts[:, None], spans.ends[:, None], _rows(values, spans.rows))
            (low, slope_low, least), (high, slope_high, greatest) = bounds.low.T, bounds.high.T
            is_continuous = np.isfinite(high - low) & bounds.defined[:, 0]
            is_simple = (least == greatest) | (is_continuous & ((slope_low >= 0) | (slope_high <= 0)))
            is_simple |= spans.ends - spans.starts <= _NARROWEST * horizons[spans.cells]
            is_flat = np.zeros_like(is_simple)
            if self._is_sign:
                is_simple |= (low >= 0) | (high <= 0)
                np.maximum.at(sizes, spans.cells, np.where(is_continuous, np.maximum(low, -high), 0))
                is_flat = np.maximum(-low, high) <= _ROUNDING * sizes[spans.cells]
            if not is_continuous.all():
                is_flat |= np.isnan(self._at_ends(spans, values)).all(axis=0)
            is_flat &= ~is_simple
            is_simple |= (
                is_flat & (np.bincount(spans.cells[is_flat], minlength=count) > _PLATEAU)[spans.cells]
            )
            is_complete &= (
                np.bincount(spans.cells[~is_simple], minlength=count) <= _INTERVALS_A_CROSSING * most
            )
            is_simple |= ~is_complete[spans.cells]
            done.append(spans.take(is_simple))
            spans = spans.take(~is_simple)
        columns = zip(*((s.cells, s.starts, s.ends, s.rows) for s in (spans, *done)), strict=True)
        cells, starts, ends, rows = map(np.concatenate, columns)
        return Spans(cells, starts, ends, rows), is_complete


def _rows(values: Floats, rows: Indices) -> Floats:
    return values[0] if len(values) == 1 else values[rows]
