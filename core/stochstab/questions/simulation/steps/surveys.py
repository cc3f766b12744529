"""A first scheme and grid for a run that has no `dt`, from steps taken under local error control."""

from dataclasses import dataclass, replace
from itertools import count
from math import ceil, inf

import numpy as np

from stochstab.arrays import Floats
from stochstab.errors import LimitExceededError
from stochstab.model.kernels import Lags
from stochstab.proofs.pieces import RESOLUTION
from stochstab.questions.chunked import Part
from stochstab.questions.simulation.run import Run
from stochstab.questions.turns import Turn
from stochstab.runtime import current, enforce
from stochstab.schema.routes.simulation import SchemeName
from stochstab.stepping.control.growth import Demands
from stochstab.stepping.control.survey import Survey
from stochstab.stepping.delays.remembered_time import tick_needed
from stochstab.stepping.grid import Grid, joined
from stochstab.stepping.system import System

# The explicit survey gets this many steps beyond its stops before the implicit one has a go. They then take
# turns, with more each time. An implicit step counts as this many explicit ones: it is twice the work,
# and its grid needs far more refining.
_FIRST_STEPS, _MORE_STEPS, _IMPLICIT_WORK = 1000, 8, 8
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
_MEND = "Use a larger `accuracy`, a smaller `t_end`, or a `dt` of your own."


@dataclass(frozen=True)
class Surveyor:
    """Surveys a run with marks at `outputs`, under some `demands`. A `tightness` divides the tolerances."""

    run: Run
    outputs: Floats
    turn: Turn
    demands: Demands
    tightness: float = 1.0

    def quickest(self, most: float = inf) -> tuple[System, Grid] | None:
        """Return the system whose survey is least work, and its grid, unless that takes `most` steps."""
        request = self.run.request
        names: list[SchemeName] = [request.scheme] if request.scheme else ["splitting", "implicit_splitting"]
        explicit, *others = systems = [self.run.system(name) for name in names]
        tick, stops = _first_tick(explicit, self.outputs), _stops(explicit, self.outputs)
        landings = len(stops) + ceil(request.span / tick)
        for allowed in (_FIRST_STEPS * _MORE_STEPS**k for k in count()):
            enforce("max_steps", allowed // _MORE_STEPS, "/accuracy", _MEND)
            budget = int(min(allowed if others else current().limits.max_steps, most))
            for system in systems:
                knots = self._knots(system, stops, tick, landings + budget, system is not explicit)
                work = _IMPLICIT_WORK * int(knots[1, -1]) if knots.size else 0
                if system is not explicit and work > landings + budget:
                    quicker = self._knots(explicit, stops, tick, landings + work)
                    system, knots = (explicit, quicker) if quicker.size else (system, knots)
                if knots.size:
                    return system, self._following(system, knots, tick)
            if budget >= most:
                break
        return None

    def tighter(self, system: System, factor: float, most: int) -> tuple[Surveyor, Grid] | None:
        """Return a tighter surveyor and its grid, unless that takes `most` steps.

        The system `steps_alone`. Steps that only the stops keep short would stay as they were, so it lands
        between those too.
        """
        tighter, stops = replace(self, tightness=self.tightness * factor), _stops(system, self.outputs)
        stops = np.union1d(stops, (stops[:-1] + stops[1:]) / 2)
        knots = tighter._knots(system, stops, system.t_end, most)
        return (tighter, self._following(system, knots, system.t_end)) if knots.size else None

    def _knots(self, system: System, stops: Floats, tick: float, most: int, is_rival: bool = False) -> Floats:
        """Return a survey's knots, or none if it gave up. The implicit scheme as a rival may be refused."""
        request = self.run.request

        def survey() -> Part:
            seed, accuracy = request.seed or 0, request.accuracy
            try:
                task = Survey(system, stops, tick, seed, accuracy, self.tightness, self.demands, most)
            except LimitExceededError:
                if not is_rival:
                    raise
                return {"knots": np.empty(0)}
            self.turn.finish(task)
            # Without stiffness, fewer implicit steps mean that the scheme has stalled, as at a jump in the
            # drift.
            if not task.is_complete or (is_rival and not task.is_stiff):
                return {"knots": np.empty(0)}
            return {"knots": task.knots(as_taken=steps_alone(system))}

        return self.turn.once(survey)["knots"]

    def _following(self, system: System, knots: Floats, tick: float) -> Grid:
        times, counts = knots
        if system.is_random:
            between = np.maximum(np.diff(counts), _LEAST_RANDOM_STEPS * np.diff(times) / system.t_end)
            counts = np.concatenate([[0], np.cumsum(between)])
        grid = grid_of(system, self.outputs, times, counts, tick)
        check_size(self.run, grid)
        return grid


def steps_alone(system: System) -> bool:
    """Return whether there is one smooth path and no history, so that the survey's own steps can be run.

    At a switch in the states the local error is a poor guide, and a tighter tolerance need not lower the
    bias.
    """
    return not (system.is_random or system.step.recalls or system.may_slide)


def check_size(run: Run, grid: Grid) -> None:
    """Refuse a grid whose halved one would pass a limit."""
    enforce("max_steps", 2 * grid.steps, "/accuracy", _MEND)
    enforce("max_path_steps", 2 * grid.steps * run.request.paths, "/paths", f"Use fewer `paths`. {_MEND}")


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


def grid_of(system: System, outputs: Floats, times: Floats, counts: Floats, tick: float) -> Grid:
    """Return steps of which about `counts` lie before each of `times`.

    With delays, steps land on the ticks. A tick with several steps has one end at its middle too.
    """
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
