"""The bias that a grid's steps cause, from the same paths on it and on the grid with every step halved.

The two runs share their noise, so their difference has little variance, and a few hundred paths measure it.

References
----------
Talay and Tubaro (1990), Expansion of the global error for numerical schemes solving stochastic differential
equations, Stochastic Anal. Appl. 8, 483.
"""

from dataclasses import dataclass, replace

import numpy as np

from stochstab.arrays import Floats
from stochstab.questions.chunked import Part, under, within
from stochstab.questions.simulation.run import Run
from stochstab.questions.turns import Turn
from stochstab.stepping.grid import Grid
from stochstab.stepping.layout import LANES
from stochstab.stepping.paths import Paths
from stochstab.stepping.system import System
from stochstab.stepping.watchers.extremes import FARTHEST
from stochstab.stepping.watchers.passages import first_rows

# At order 1 the difference is the finer grid's bias, and at order 2 three times it. This is a margin on top.
# About a switch in the states the error is in the phase of a quick turning, where two grids may well agree.
_MARGIN, _MARGIN_IF_SLIDING = 1.25, 3.0
# Among hundreds of statistics, a difference of fewer standard errors than this may well be chance.
_SIGNIFICANT = 3.5
# The statistics are compared at the first few output times, and at about this many more, evenly spread. One
# path without noise is cheap to compare at more.
_FIRST_TIMES, _MOST_TIMES, _MOST_TIMES_OF_ONE = 8, 128, 4096
_BATCH_VALUES, _BATCH_PATHS = 2**20, 16 * LANES
# The share of paths past a passage is held to `accuracy` times this, whatever the share is.
_SHARE_SCALE = 0.5
# A spread below this share of the mean is rounding.
_LEAST_SPREAD = 1e-9
# Paths that slide along a switch chatter by as much as their mean may be off. A spread below this many times
# that is held to the error of the mean.
_CHATTER = 2
# A state may peak and die between two times, so its amplitude counts as at least this share of the largest.
_LEAST_AMPLITUDE = 1e-10
# The error of a grid on which paths diverge that do not on the finer one.
_UNSTABLE = 1e3


@dataclass(frozen=True)
class Bias:
    """The finer grid's bias at some `times`, on the scale of `accuracy`, in the worst mean or spread.

    The bias is surely above `low`, and is taken to be at most `high`, which chance inflates. The `estimate`
    has the part of the difference that is beyond chance, and one standard error. On the coarser grid, the
    share `diverged` of the paths had diverged.
    """

    times: Floats
    low: Floats
    estimate: Floats
    high: Floats
    diverged: Floats

    def scaled(self, share: float) -> Bias:
        """Return a share of the bias."""
        return replace(self, low=share * self.low, estimate=share * self.estimate, high=share * self.high)

    def error(self, accuracy: float) -> float:
        """Return the bias to report: `high` if even that meets `accuracy`, or else the `estimate`."""
        return float(self.high.max() if self.high.max() <= accuracy else self.estimate.max())


def measure_bias(
    run: Run, system: System, grid: Grid, paths: int, turn: Turn, finer: Grid | None = None
) -> Bias:
    """Compare a grid with its halved one, on the first `paths` paths. Without noise, any `finer` one will
    do."""

    def compare() -> Part:
        most = _MOST_TIMES if system.is_random else _MOST_TIMES_OF_ONE
        grids = _thinned(grid, most), _thinned(finer or grid.halved(), most)
        comparison = _Comparison(system, *grids, run.request.seed or 0, paths)
        turn.finish(comparison)
        return comparison.bias(run.request.accuracy, run.request.paths)

    return Bias(**turn.once(compare))


def _thinned(grid: Grid, most: int) -> Grid:
    segments = grid.segments.copy()
    marked = np.flatnonzero(segments["mark"])
    segments["mark"][marked[_FIRST_TIMES:]] = False
    segments["mark"][marked[:: -(len(marked) // most + 1)]] = True
    return Grid(segments, grid.tick)


class _Comparison:
    """A task that sums what `bias` needs, by time: for each state, then for each passage or event."""

    def __init__(self, system: System, grid: Grid, finer: Grid, seed: int, paths: int) -> None:
        extremes, passages = system.step.watched[0], first_rows(system)
        self._states, self._paths, self._slack = len(system.initial), paths, system.agenda.slack
        self._negligible, self._may_slide = system.negligible, system.may_slide
        marked = grid.segments[grid.segments["mark"] != 0]
        self._times = np.concatenate([[0], marked["start"] + marked["count"] * marked["dt"]])
        fitting = _BATCH_VALUES // (self._states * grid.marks) // LANES * LANES
        self._batch = min(paths, max(LANES, min(fitting, _BATCH_PATHS)))
        rows = (range(self._states), passages, extremes[FARTHEST])
        self._coarse = Paths(system, grid, seed, self._batch, *rows, merge=2)
        self._fine = Paths(system, finer, seed, self._batch, *rows)
        self._sums = np.zeros((10, self._states + len(passages), grid.marks))
        self._first = np.zeros(1, np.intp)

    def advance(self) -> bool:
        if not (self._coarse.advance() and self._fine.advance()):
            return False
        self._add(self._series(self._coarse), self._series(self._fine))
        self._first += self._batch
        if self._first[0] < self._paths:
            self._start()
        return bool(self._first[0] >= self._paths)

    def save(self) -> Part:
        own: Part = {"sums": self._sums, "first": self._first}
        return own | under("coarse", self._coarse.save()) | under("fine", self._fine.save())

    def restore(self, saved: Part) -> None:
        self._sums[...], self._first[...] = saved["sums"], saved["first"]
        self._start()
        self._coarse.restore(within("coarse", saved))
        self._fine.restore(within("fine", saved))

    def _start(self) -> None:
        first = int(self._first[0])
        for paths in (self._coarse, self._fine):
            paths.start(first, min(self._batch, self._paths - first))

    def _series(self, paths: Paths) -> Floats:
        when = paths.ends[:, None, :]
        return np.concatenate([paths.values, (when >= 0) & (when <= self._times[:, None] + self._slack)])

    def _add(self, coarse: Floats, fine: Floats) -> None:
        lost = np.isnan(coarse) * 1.0 - np.isnan(fine)
        is_paired = ~np.isnan(coarse + fine)
        count = is_paired.sum(axis=2)
        coarse, fine = np.where(is_paired, coarse, 0), np.where(is_paired, fine, 0)
        coarse_squares, squares = (
            ((x - (x.sum(axis=2) / np.maximum(count, 1))[..., None]) * is_paired) ** 2 for x in (coarse, fine)
        )
        gap, square_gap = coarse - fine, coarse_squares - squares
        terms = (
            gap,
            gap * gap,
            square_gap,
            square_gap * square_gap,
            fine,
            squares,
            squares * squares,
            lost,
            lost * lost,
        )
        self._sums += [count, *(term.sum(axis=2) for term in terms)]

    @np.errstate(all="ignore")
    def bias(self, accuracy: float, all_paths: int) -> Part:
        """Return the fields of a `Bias`, for a run of `all_paths` paths."""
        n, count, (lost, unlike) = self._states, np.maximum(self._sums[0], 1), self._sums[-2:]
        gap, gap_square, variance_gap, variance_gap_square, mean, variance, fourth = self._sums[1:-2] / count
        std = np.sqrt(variance)
        both_stds = std + np.sqrt(np.maximum(variance + variance_gap, 0))

        def deviation(mean_square: Floats, of: Floats) -> Floats:
            return np.sqrt(np.maximum(mean_square - of * of, 0))

        amplitude = abs(mean).max(axis=1, keepdims=True)
        floor = self._negligible * np.maximum(amplitude, _LEAST_AMPLITUDE * amplitude[:n].max())
        changes_sign = ((mean > floor).any(axis=1) & (mean < -floor).any(axis=1))[:, None]
        size = np.where(changes_sign, amplitude, np.maximum(abs(mean), floor))
        size[n:] = _SHARE_SCALE
        spread = np.maximum(
            np.maximum(std, self._negligible * std.max(axis=1, keepdims=True)),
            _LEAST_SPREAD * size,
        )
        spread = np.where(
            self._may_slide & (std < _CHATTER * accuracy * size), np.maximum(size, spread), spread
        )
        sampling = np.concatenate([std, np.nan_to_num(deviation(fourth, variance) / (2 * std))[:n]])
        scale = np.maximum(np.concatenate([size, spread[:n]]), sampling / (accuracy * np.sqrt(all_paths)))

        gaps = abs(np.concatenate([gap, (variance_gap / both_stds)[:n]]))
        scatter = deviation(variance_gap_square, variance_gap) / both_stds
        scatters = np.concatenate([deviation(gap_square, gap), scatter[:n]])
        errors = scatters / np.sqrt(count[0])
        # A gap that a few paths make, such as the last survivor on one grid, is as much sampling error.
        by_chance = np.where(gaps < _SIGNIFICANT * errors, scatters / (accuracy * np.sqrt(all_paths)), 0)
        scale = np.maximum(scale, by_chance)
        beyond_chance = np.maximum(gaps - _SIGNIFICANT * errors, 0)
        margin = _MARGIN_IF_SLIDING if self._may_slide else _MARGIN
        bounds = {
            "low": beyond_chance,
            "estimate": margin * beyond_chance + errors,
            "high": margin * gaps + errors,
        }
        is_unstable = lost[0] >= np.maximum(np.minimum(_SIGNIFICANT * np.sqrt(unlike[0]), self._paths), 1)
        return {
            name: np.where(
                is_unstable, _UNSTABLE, np.minimum(np.nan_to_num(bound / scale).max(axis=0), _UNSTABLE)
            )
            for name, bound in bounds.items()
        } | {
            "times": self._times,
            "diverged": 1 - (self._sums[0, 0] + (unlike[0] - lost[0]) / 2) / self._paths,
        }
