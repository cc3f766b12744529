"""A few paths, recorded at many of a grid's steps, for checks that read the equation along them."""

from dataclasses import dataclass

import numpy as np

from stochstab.arrays import Floats, Indices
from stochstab.stepping.grid import Grid

# A mode that is erased from the start shows in the first steps.
_FIRST_STEPS = 4


@dataclass(frozen=True)
class Trace:
    """`states` (paths, times, states) at `times`, where the grid has steps of the lengths `steps`.

    `counts` has the number of steps before each time. Path k is read as if in regime k of `regimes`.
    """

    times: Floats
    steps: Floats
    counts: Indices
    states: Floats
    regimes: int

    @property
    def paths(self) -> int:
        """The number of paths."""
        return len(self.states)

    @property
    def environments(self) -> Floats:
        """The time and the regime, in a row for each path and time."""
        regimes = np.arange(self.paths) % self.regimes
        return np.column_stack([np.tile(self.times, self.paths), np.repeat(regimes, len(self.times))])

    def thinned(self, most: int) -> Trace:
        """Return the trace at about `most` of its times."""
        at = _spread(np.arange(len(self.times)), self.times, most)
        return Trace(self.times[at], self.steps[at], self.counts[at], self.states[:, at], self.regimes)


def traced_steps(grid: Grid, most: int) -> Indices:
    """Return after how many steps to record: all, or about `most`, from 0 to the last."""
    if grid.steps <= most:
        return np.arange(grid.steps + 1)
    ends = np.concatenate([[0], np.cumsum(grid.segments["count"])])
    return _spread(ends, grid.times(ends), most)


def _spread(counts: Indices, times: Floats, most: int) -> Indices:
    """Return about `most` numbers up to the last of `counts`: half even in those, and half in time."""
    if counts[-1] < most:
        return np.arange(counts[-1] + 1)
    shares = np.linspace(0, 1, most // 2)
    places = [
        np.arange(min(_FIRST_STEPS, most // 4)),
        shares * counts[-1],
        np.interp(shares * times[-1], times, counts),
    ]
    return np.unique(np.rint(np.concatenate(places)).astype(np.intp))
