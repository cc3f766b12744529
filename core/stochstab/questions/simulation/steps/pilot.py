"""Choosing the scheme and the steps of a run that has no `dt`.

A survey with local error control says where the steps must be short. It is repeated, under stricter demands,
while a path on its grid shows growth that the steps do not follow. That grid is then compared with a finer
one until the finer meets `accuracy`, and that one is run. All of it depends on the request alone, so every
chunk that does it finds the same.
"""

from dataclasses import dataclass, replace
from itertools import count
from math import ceil, inf

import numpy as np

from stochstab.arrays import Floats
from stochstab.errors import LimitExceededError
from stochstab.questions.simulation.run import Run
from stochstab.questions.simulation.steps.bias import Bias, measure_bias
from stochstab.questions.simulation.steps.inspection import Inspection, inspect_steps
from stochstab.questions.simulation.steps.surveys import Surveyor, check_size, grid_of, steps_alone
from stochstab.questions.simulation.steps.verdict import Verdict
from stochstab.questions.turns import Turn
from stochstab.runtime import checkpoint
from stochstab.stepping.control.growth import Demands
from stochstab.stepping.grid import Grid
from stochstab.stepping.layout import LANES
from stochstab.stepping.schemes import SCHEMES
from stochstab.stepping.system import System

# One path is checked at this many times at least, so that two grids cannot agree by chance at a few.
_LEAST_CHECKS = 100
# A survey that erased a mode finds another path when it is repeated, and that may have modes of its own.
_MOST_SURVEYS = 5
# A repeated survey may take this many times the steps of the last, and the second number besides.
_MORE_WORK, _SPARE_STEPS = 16, 2**19
# A tighter survey divides the tolerances by the first of these, which about halves the steps, or by the
# second while the error is over `_FAR` times `accuracy`.
_TIGHTER, _FAR = (10.0, 100.0), 5
# Tighter tolerances would be below rounding.
_TIGHTEST = 1e8
# One path of fewer steps is refined whether or not that has helped so far.
_FEW_STEPS = 10**5
# The comparison starts with few paths, and takes more while their noise hides the answer: up to this share
# of the run, and up to all of it if `accuracy` could not be confirmed otherwise.
_FIRST_PATHS, _MORE_PATHS, _MOST_PATHS, _SHARE_OF_PATHS = 256, 4, 2**14, 6
# A refinement aims this far within `accuracy`, and multiplies the steps by a factor in this range.
_AIM, _REFINEMENT = 0.7, (1.5, 8.0)
# Steps do not land on a switch in the states. Where a path circles one, its chatter shrinks as this power.
_ORDER_IF_SLIDING = 0.75
# It gives up when this many rounds have left more than this share of the error, as in chaos or at a
# pole.
_MOST_STALLS, _STALLS_IF_UNSURE, _STALLED = 4, 2, 0.7
# A bias that may be only noise is worth refining for if the run takes less than this, in nanoseconds.
_CHEAP = 5e8


@dataclass(frozen=True)
class Choice:
    """A system, its grid, and what is known of their error."""

    system: System
    grid: Grid
    verdict: Verdict


def choose_steps(run: Run, turn: Turn) -> Choice:
    """Return steps that meet the request's `accuracy`, or the best that refining could do."""
    intervals = len(run.times) - 1
    each = 1 if run.system("splitting").is_random else ceil(_LEAST_CHECKS / intervals)
    outputs = np.interp(np.arange(intervals * each + 1) / each, np.arange(intervals + 1), run.times)
    surveyor, system, first, inspection = _following_growth(
        Surveyor(run, outputs, turn, Demands.none(len(run.initial)))
    )
    grid, bias = (_tightened if steps_alone(system) else _refined)(surveyor, system, first)
    if inspection.warnings:
        inspection = inspect_steps(run, system, grid, turn)
    missed = float(bias.times[bias.low > run.request.accuracy].min(initial=inf))
    verdict = Verdict(
        bias.error(run.request.accuracy), run.request.span, missed, warnings=tuple(inspection.warnings)
    )
    return Choice(system, grid.with_every_mark(each), verdict)


def _following_growth(surveyor: Surveyor) -> tuple[Surveyor, System, Grid, Inspection]:
    """Survey until a path on the grid makes no new demands, or meeting them would cost too much."""
    found = surveyor.quickest()
    assert found is not None
    for surveys in count(1):
        system, grid = found
        traced = grid if steps_alone(system) else grid.halved()
        inspection = inspect_steps(surveyor.run, system, traced, surveyor.turn)
        old, new = surveyor.demands, inspection.demands
        if surveys == _MOST_SURVEYS or (new.too_long_from == inf and not (new.regrows & ~old.regrows).any()):
            break
        stricter = replace(surveyor, demands=old | new)
        try:
            again = stricter.quickest(_MORE_WORK * grid.steps + _SPARE_STEPS)
        except LimitExceededError:
            checkpoint()
            again = None
        if again is None:
            return surveyor, system, grid, inspection
        surveyor, found = stricter, again
    return surveyor, system, grid, inspection


def _tightened(surveyor: Surveyor, system: System, grid: Grid) -> tuple[Grid, Bias]:
    """Compare one path under ever tighter error control. Return the last grid and its bias.

    Halved steps would not do. Their path comes to a sudden change at another time, where they are still long.
    """
    run, turn, accuracy = surveyor.run, surveyor.turn, surveyor.run.request.accuracy
    bias, best, stalls = None, inf, 0
    while surveyor.tightness < _TIGHTEST and stalls < _MOST_STALLS:
        factor = _TIGHTER[bias is not None and bool(bias.high.max() > _FAR * accuracy)]
        try:
            found = surveyor.tighter(system, factor, _MORE_WORK * grid.steps + _SPARE_STEPS)
        except LimitExceededError:
            checkpoint()
            break
        if found is None:
            break
        surveyor, finer = found
        bias = measure_bias(run, system, grid, 1, turn, finer)
        # At order 2, steps r times shorter have 1/(r² − 1) of the difference. Halved ones are charged all of
        # it.
        shorter = min(finer.steps / grid.steps, factor**0.25)
        bias, grid = bias.scaled(3 / max(shorter**2 - 1, 3)), finer
        if (error := float(bias.high.max())) <= accuracy:
            break
        best, stalls = min(best, error), stalls + (error > _STALLED * best and grid.steps > _FEW_STEPS)
    return (grid, bias) if bias is not None else _refined(surveyor, system, grid)


def _refined(surveyor: Surveyor, system: System, grid: Grid) -> tuple[Grid, Bias]:
    """Refine a grid until its halved one meets `accuracy`. Return the last halved one and its bias."""
    run, outputs, turn, request = surveyor.run, surveyor.outputs, surveyor.turn, surveyor.run.request
    all_paths = -(-request.paths // LANES) * LANES
    paths = min(_FIRST_PATHS, all_paths) if system.is_random else 1
    most_paths = min(all_paths, _MOST_PATHS) if system.is_random else 1
    usual_paths = min(all_paths // _SHARE_OF_PATHS // LANES * LANES, most_paths)
    best, stalls = inf, 0
    while True:
        bias = measure_bias(run, system, grid, paths, turn)
        error, is_sure = float(bias.high.max()), bool(bias.low.max() > request.accuracy)
        if error <= request.accuracy:
            break
        is_met = bias.estimate.max() <= request.accuracy
        if not is_sure and paths < (wanted := usual_paths if is_met else most_paths):
            paths = min(_MORE_PATHS * paths, wanted)
            continue
        is_small = not system.is_random and grid.steps <= _FEW_STEPS
        best, stalls = min(best, error), stalls + (error > _STALLED * best and not is_small)
        is_cheap = 2 * grid.steps * all_paths * system.cost(grid) < _CHEAP
        if (stalls or not is_cheap) if is_met else stalls >= (_MOST_STALLS if is_sure else _STALLS_IF_UNSURE):
            break
        try:
            finer = _finer(system, grid, outputs, bias, request.accuracy, is_sure)
            check_size(run, finer)
            system.memories(finer.tick / 2, [])
        except LimitExceededError:
            break
        grid = finer
    return grid.halved(), bias


def _finer(system: System, grid: Grid, outputs: Floats, bias: Bias, accuracy: float, is_sure: bool) -> Grid:
    """Refine the steps before each time at which the bias is too large: only they can have caused it."""
    excess = np.maximum.accumulate(bias.high[::-1])[::-1] / accuracy
    order = _ORDER_IF_SLIDING if system.may_slide else SCHEMES[system.scheme].weak_order
    factors = np.where(excess > _AIM, np.clip((excess / _AIM) ** (1 / order), *_REFINEMENT), 1)
    if not is_sure:
        factors = np.minimum(factors, 2)
    segments, tick = grid.segments, grid.tick
    if system.step.recalls:
        factors[:] = ceil(factors.max())
        tick /= factors[0]
    middles = segments["start"] + segments["count"] * segments["dt"] / 2
    own = factors[np.minimum(np.searchsorted(bias.times, middles), len(factors) - 1)]
    counts = np.concatenate([[0], np.cumsum(segments["count"] * own)])
    return grid_of(system, outputs, np.append(segments["start"], system.t_end), counts, tick)
