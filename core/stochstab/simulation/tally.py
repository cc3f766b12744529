"""Everything that is kept of the paths. Its size does not grow with their number."""

import numpy as np

from stochstab.arrays import Floats
from stochstab.chunked import Part
from stochstab.runtime import checkpoint
from stochstab.schema.simulation import SimulationRequest
from stochstab.simulation.layout import DIVERGED
from stochstab.simulation.moments import Moments
from stochstab.simulation.quantiles import Pool, Sketch, kept_ranks, width

_IN_CACHE = 2**16


def few(paths: int) -> int:
    """Return how many paths count as a few, when asking whether a few carry most of a mean."""
    return max(1, min(paths // 20, max(10, paths // 1000), 100))


def levels_of(request: SimulationRequest) -> list[float]:
    """Return the quantile levels asked for, each once."""
    return list(dict.fromkeys(level + 0.0 for level in request.quantiles))


class Tally:
    """Running statistics. A series is one state, or the squared distance, at one time.

    `counts` has the paths that went negative, diverged, converged and stayed within the tolerance.
    `largest` has the `few` largest squared distances at each time. `samples` are (times, states, paths).
    """

    def __init__(self, request: SimulationRequest, times: int, states: int) -> None:
        self._shape = (times, states + 1)
        self._levels = np.array(levels_of(request))
        self._few = few(request.paths)
        self._keep = request.keep_paths
        self.moments = Moments(*np.zeros((3, times * (states + 1))))
        self.pool = Pool(self._levels)
        self.counts = np.zeros(4, np.int64)
        self.largest = np.zeros((times, 0))
        self.samples = [np.empty((times, states, 0))]

    def add_paths(self, first_path: int, values: Floats, extremes: Floats, tolerance: float) -> None:
        """Take in what `Stepper.simulate` gave. `values` is left sorted."""
        paths = values.shape[2]
        lowest, farthest = extremes
        alive = farthest <= DIVERGED * DIVERGED
        within = (np.sqrt(values[-1, -1]) <= tolerance, alive & (np.sqrt(farthest) <= tolerance))
        counts = [np.count_nonzero(flags) for flags in (lowest < 0, ~alive, *within)]
        samples = values[:, :-1, : max(self._keep - first_path, 0)].copy()
        living = np.full(len(values), paths) if alive.all() else (~np.isnan(values[:, -1])).sum(axis=1)
        count = np.repeat(living, self._shape[1]).astype(np.float64)

        series = values.reshape(len(count), paths)
        moments = np.empty((3, len(count)))
        stride = max(1, _IN_CACHE // paths)
        for start in range(0, len(count), stride):
            checkpoint()
            block = slice(start, start + stride)
            series[block].sort()
            moments[:, block] = Moments.of(series[block], count[block]).packed()
        kept = series
        if width(len(self._levels), paths) < paths:
            kept = np.take_along_axis(series, kept_ranks(count, self._levels, paths).astype(np.intp), axis=1)
        top = living[:, None] - 1 - np.arange(min(self._few, paths))
        largest = np.where(top >= 0, np.take_along_axis(values[:, -1], top, axis=1), 0)
        self._add(moments, Sketch(kept.copy(), count, paths), np.array(counts), largest, samples)

    def add_part(self, part: Part) -> None:
        """Take in another tally's `part`."""
        sketch = Sketch(part["order_statistics"], part["moments"][0], int(part["paths"][0]))
        self._add(part["moments"], sketch, part["counts"], part["largest"], part["samples"])

    def part(self) -> Part:
        """Return the tally as arrays."""
        sketch = self.pool.sketch()
        return {
            "paths": np.array([sketch.paths]),
            "moments": self.moments.packed(),
            "order_statistics": sketch.values,
            "counts": self.counts,
            "largest": self.largest,
            "samples": np.concatenate(self.samples, axis=2),
        }

    def _add(self, moments: Floats, sketch: Sketch, counts: Floats, largest: Floats, samples: Floats) -> None:
        self.moments += Moments(*moments)
        self.pool.add(sketch)
        self.counts = self.counts + counts.astype(np.int64)
        self.largest = np.sort(np.hstack([self.largest, largest]), axis=1)[:, -self._few :]
        if samples.size:
            self.samples.append(samples)
