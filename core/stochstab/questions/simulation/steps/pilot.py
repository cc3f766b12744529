"""Choosing the scheme and the steps of a run that has no `dt`.

A survey with local error control says where the steps must be short. It is repeated, under stricter demands,
while a path on its grid shows growth that the steps do not follow. That grid is then compared with its halved
one, and refined until the halved one meets `accuracy`. That one is run. All of it depends on the request
alone, so every chunk that does it finds the same.
"""

from dataclasses import dataclass
from functools import partial
from itertools import count
from math import ceil, inf

import numpy as np

from stochstab.arrays import Floats
from stochstab.errors import LimitExceededError
from stochstab.model.kernels import Lags
from stochstab.proofs.pieces import RESOLUTION
from stochstab.questions.chunked import Part
from stochstab.questions.simulation.run import Run
from stochstab.questions.simulation.steps.bias import Bias, measure_bias
from stochstab.questions.simulation.steps.inspection import Inspection, inspect_steps
from stochstab.questions.simulation.steps.verdict import Verdict
from stochstab.questions.turns import Turn
from stochstab.runtime import current, enforce
from stochstab.schema.routes.simulation import SchemeName
from stochstab.stepping.control.growth import Demands
from stochstab.stepping.control.survey import Survey
from stochstab.stepping.delays.remembered_time import tick_needed
from stochstab.stepping.grid import Grid, joined
from stochstab.stepping.layout import LANES
from stochstab.stepping.schemes import SCHEMES
from stochstab.stepping.system import System

# The explicit survey gets this many steps beyond its stops before the implicit one has a go. They then take
# turns, with more each time. An implicit step counts as this many explicit ones: it is twice the work,
# and its grid needs far more refining.
_FIRST_STEPS, _MORE_STEPS, _IMPLICIT_WORK = 1000, 8, 8
# A survey that erased a mode finds another path when it is repeated, and that may have modes of its own.
_MOST_SURVEYS = 5
_LEAST_CHECKS = 100
# Noise gets at least this many steps, so that halving them shows the error's leading term.
_LEAST_RANDOM_STEPS = 16
# A history starts with at least this many ticks, and this many in its shortest lag if that makes no more than
# the last number. A lag that is shorter still hardly differs from none.
_LEAST_TICKS, _TICKS_A_LAG, _MOST_FIRST_TICKS = 64, 4, 2**14
# Straight lines between ticks weaken the past of an oscillation. Without noise, one that is small but grows
# would not show that in the comparison. With this many ticks, they weaken it by about 0.02 %.
_TICKS_A_LAG_OF_ONE = 16
# Past this many ticks, the steps do not adapt within them.
_MOST_ADAPTED_TICKS = 2**18
# The comparison starts with few paths, and takes more while their noise hides the answer: up to this share
# of the run, and up to all of it if `accuracy` could not be confirmed otherwise.
_FIRST_PATHS, _MORE_PATHS, _MOST_PATHS, _SHARE_OF_PATHS = 256, 4, 2**14, 6
# A refinement aims this far within `accuracy`, and multiplies the steps by a factor in this range.
_AIM, _REFINEMENT = 0.7, (1.5, 8.0)
# It gives up when this many rounds have left more than this share of the error, as in chaos or at a
# pole.
_MOST_STALLS, _STALLS_IF_UNSURE, _STALLED = 4, 2, 0.7
# A bias that may be only noise is worth refining for if the run takes less than this, in nanoseconds.
_CHEAP = 5e8
_MEND = "Use a larger `accuracy`, a smaller `t_end`, or a `dt` of your own."


@dataclass(frozen=True)
class Choice:
    """A system, its grid, and what is known of their error."""

    system: System
    grid: Grid
    verdict: Verdict


def choose_steps(run: Run, turn: Turn) -> Choice:
    """Return steps that meet the request's `accuracy`, or the best that refining could do."""
    # One path is checked at many times, so that two grids cannot agree by chance at a few.
    intervals = len(run.times) - 1
    each = 1 if run.system("splitting").is_random else ceil(_LEAST_CHECKS / intervals)
    outputs = np.interp(np.arange(intervals * each + 1) / each, np.arange(intervals + 1), run.times)
    system, first, inspection = _following_growth(run, outputs, turn)
    grid, bias = _refined(run, system, first, outputs, turn)
    if grid is not first and inspection.warnings:
        inspection = inspect_steps(run, system, grid.halved(), turn)
    missed = float(bias.times[bias.low > run.request.accuracy].min(initial=inf))
    verdict = Verdict(
        bias.error(run.request.accuracy), run.request.t_end, missed, warnings=tuple(inspection.warnings)
    )
    return Choice(system, grid.halved().with_every_mark(each), verdict)


def _following_growth(run: Run, outputs: Floats, turn: Turn) -> tuple[System, Grid, Inspection]:
    """Survey until the halved grid makes no new demands, or meeting them would pass a limit."""
    demands = Demands.none(len(run.initial))
    system, grid = _surveyed(run, outputs, demands, turn)
    for surveys in count(1):
        inspection = inspect_steps(run, system, grid.halved(), turn)
        new = inspection.demands
        if surveys == _MOST_SURVEYS or (
            new.too_long_from == inf and not (new.regrows & ~demands.regrows).any()
        ):
            break
        demands |= new
        try:
            system, grid = _surveyed(run, outputs, demands, turn)
        except LimitExceededError as error:
            if not error.faults[0].pointer:  # It is the time that has run out.
                raise
            break
    return system, grid, inspection


def _surveyed(run: Run, outputs: Floats, demands: Demands, turn: Turn) -> tuple[System, Grid]:
    system, tick, (times, counts) = _quickest(run, outputs, demands, turn)
    if system.is_random:
        between = np.maximum(np.diff(counts), _LEAST_RANDOM_STEPS * np.diff(times) / system.t_end)
        counts = np.concatenate([[0], np.cumsum(between)])
    grid = _grid(system, outputs, times, counts, tick)
    _check_size(run, grid)
    return system, grid


def _refined(run: Run, system: System, grid: Grid, outputs: Floats, turn: Turn) -> tuple[Grid, Bias]:
    """Return a grid whose halved one meets `accuracy`, if refining finds one, and the bias of that."""
    request = run.request
    all_paths = -(-request.paths // LANES) * LANES
    paths = min(_FIRST_PATHS, all_paths) if system.is_random else 1
    most_paths = min(all_paths, _MOST_PATHS) if system.is_random else 1
    usual_paths = min(all_paths // _SHARE_OF_PATHS // LANES * LANES, most_paths)
    best, stalls = inf, 0
    while True:
        bias = measure_bias(run, system, grid, paths, turn)
        error, is_sure = float(bias.high.max()), bias.low.max() > request.accuracy
        if error <= request.accuracy:
            break
        is_met = bias.estimate.max() <= request.accuracy
        if not is_sure and paths < (wanted := usual_paths if is_met else most_paths):
            paths = min(_MORE_PATHS * paths, wanted)
            continue
        best, stalls = min(best, error), stalls + (error > _STALLED * best)
        is_cheap = 2 * grid.steps * all_paths * system.cost(grid) < _CHEAP
        if (stalls or not is_cheap) if is_met else stalls >= (_MOST_STALLS if is_sure else _STALLS_IF_UNSURE):
            break
        try:
            finer = _finer(system, grid, outputs, bias, request.accuracy, is_sure)
            _check_size(run, finer)
            system.memories(finer.tick / 2, [])
        except LimitExceededError:
            break
        grid = finer
    return grid, bias


def _check_size(run: Run, grid: Grid) -> None:
    enforce("max_steps", 2 * grid.steps, "/accuracy", _MEND)
    enforce("max_path_steps", 2 * grid.steps * run.request.paths, "/paths", f"Use fewer `paths`. {_MEND}")


def _quickest(run: Run, outputs: Floats, demands: Demands, turn: Turn) -> tuple[System, float, Floats]:
    """Return the system whose survey ends with the least work, its tick, and that survey's knots."""
    request = run.request
    names: list[SchemeName] = [request.scheme] if request.scheme else ["splitting", "implicit_splitting"]
    systems = [run.system(name) for name in names]
    tick, stops = _first_tick(systems[0], outputs), _stops(systems[0], outputs)
    landings = len(stops) + ceil(request.t_end / tick)

    def survey(system: System, most: int) -> Part:
        try:
            task = Survey(system, stops, tick, request.seed or 0, request.accuracy, demands, landings + most)
        except LimitExceededError:
            if system is systems[0]:
                raise
            return {"knots": np.empty(0)}
        turn.finish(task)
        # Without stiffness, fewer implicit steps mean that the scheme has stalled, as at a jump in the drift.
        is_usable = task.is_complete and (system is systems[0] or task.is_stiff)
        return {"knots": task.knots if is_usable else np.empty(0)}

    for allowed in (_FIRST_STEPS * _MORE_STEPS**k for k in count()):
        enforce("max_steps", allowed // _MORE_STEPS, "/accuracy", _MEND)
        for place, system in enumerate(systems):
            most = current().limits.max_steps if len(systems) == 1 else allowed
            knots = turn.once(partial(survey, system, most))["knots"]
            if knots.size and place and _IMPLICIT_WORK * knots[1, -1] > landings + allowed:
                explicit = turn.once(partial(survey, systems[0], int(_IMPLICIT_WORK * knots[1, -1])))["knots"]
                system, knots = (systems[0], explicit) if explicit.size else (system, knots)
            if knots.size:
                return system, tick, knots
    raise AssertionError


def _stops(system: System, outputs: Floats) -> Floats:
    return joined(outputs, system.landings(), RESOLUTION * system.t_end)


def _first_tick(system: System, outputs: Floats) -> float:
    """Return a whole fraction of the time between outputs, which also fits the lags if it can."""
    if not system.step.recalls:
        return system.t_end
    kernels = system.model.kernels_at(system.parameters[None])
    shortest = min((float(k.mean[0]) for k in kernels if k.mean[0] > 0), default=inf)
    a_lag = _TICKS_A_LAG if system.is_random else _TICKS_A_LAG_OF_ONE
    longest = min(shortest / a_lag, tick_needed(system.model, system.parameters, system.t_end))
    ticks = min(max(system.t_end / longest, _LEAST_TICKS), _MOST_FIRST_TICKS)
    least = ceil(ticks / (len(outputs) - 1))
    candidates = system.t_end / ((len(outputs) - 1) * np.arange(least, 2 * least + 1))
    lags = np.concatenate([np.zeros(1), *(k.lags[0] for k in kernels if isinstance(k, Lags))])
    multiples = np.minimum(lags, system.t_end) / candidates[:, None]
    return float(candidates[np.argmin(abs(multiples - np.rint(multiples)).sum(axis=1).round(6))])


def _grid(system: System, outputs: Floats, times: Floats, counts: Floats, tick: float) -> Grid:
    """With delays, steps land on the ticks. A tick with several steps has one end at its middle too."""
    stops, ticks = _stops(system, outputs), round(system.t_end / tick)
    if not system.step.recalls:
        return Grid.following(times, counts, stops, outputs, tick)
    if ticks > _MOST_ADAPTED_TICKS:
        each = ceil(max(ticks, counts[-1]) / (len(outputs) - 1) - 1e-6)
        dt = system.t_end / (each * (len(outputs) - 1))
        return Grid.uniform(dt, system.t_end, each * np.arange(len(outputs)), system.landings(dt))
    edges, gap = np.linspace(0, system.t_end, ticks + 1), 2 * RESOLUTION * system.t_end
    stops = joined(stops, edges, gap)
    has_several = np.diff(np.interp(edges, times, counts)) > 1 + 1e-6
    has_several |= np.diff(np.searchsorted(stops, edges - gap)) > 1
    return Grid.following(
        times, counts, joined(stops, edges[:-1][has_several] + tick / 2, gap), outputs, tick
    )


def _finer(system: System, grid: Grid, outputs: Floats, bias: Bias, accuracy: float, is_sure: bool) -> Grid:
    """Refine the steps before each time at which the bias is too large: only they can have caused it."""
    excess = np.maximum.accumulate(bias.high[::-1])[::-1] / accuracy
    order = SCHEMES[system.scheme].weak_order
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
    return _grid(system, outputs, np.append(segments["start"], system.t_end), counts, tick)
