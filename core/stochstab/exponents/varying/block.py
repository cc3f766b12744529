"""A block with varying coefficients: its schedule, and what its interval allows for."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from math import ceil, inf
from typing import TYPE_CHECKING

import numpy as np

from stochstab.arrays import EPSILON, Floats, Mask
from stochstab.exponents import schedule as rules
from stochstab.exponents.block import STEPS_TAKEN, Allowances, interpolation_floor
from stochstab.exponents.jumps import ENOUGH_JUMPS, unseen_effects
from stochstab.exponents.schedule import Schedule
from stochstab.exponents.varying.environment import changes_later, period_of
from stochstab.exponents.varying.long_run.tails import far_effects
from stochstab.exponents.varying.long_run.wandering import later_change
from stochstab.exponents.varying.rates import Rates, has_delayed_noise, mean_lags
from stochstab.exponents.varying.system import grid_of, system_of
from stochstab.exponents.varying.variational import Variational
from stochstab.model.kernels import Lags
from stochstab.runtime import checkpoint
from stochstab.schema.routes.exponent import ExponentRequest
from stochstab.stepping.layout import LANES

if TYPE_CHECKING:
    from stochstab.exponents.varying.paths import EngineStepper

# The step times the fastest rate: when it is chosen here, and at the most. A history is read along straight
# lines, which is cruder than the rest of the scheme, so delays halve both.
_RESOLVED, _COARSEST = 0.2, 0.5
# A pilot run of one group finds the states that the residents visit: so many readings, so many steps apart.
_PILOT_READINGS, _PILOT_STEPS = 16, 128
# It runs again, so many times at most, while it finds rates this far from those that set its step.
_MOST_PILOTS, _SURPRISE = 12, 4
# Without noise, paths on an attractor stay together for long and share their error, so they are made longer.
_LONGER_WITHOUT_NOISE = 8
# The start may be this much faster than the long run, since the stepper cuts up steps where paths decay fast.
_FASTER_START = 16
# A run in which the start still has more than this weight says nothing sure about the long run.
_MOST_UNRELAXED = 0.05
# Lengths are read at whole periods: one ends the transient, and two more show a bend.
_FEWEST_PERIODS = 3


@dataclass(frozen=True)
class VaryingBlock:
    """A `block.Block` of the linear equation along a process."""

    request: ExponentRequest
    equation: Variational

    @property
    def has_direction(self) -> bool:
        """Whether its state is more than one number, counting its history."""
        return self.equation.size > 1 or self.equation.is_delayed

    @property
    def may_reach_zero(self) -> bool:
        """Whether it has jumps or events."""
        return bool(self._rates_at_start.jumps or self.equation.model.events)

    def is_wiped_out(self, ends_at_zero: Mask) -> bool:
        """Return False: the conditions under which some paths ended on 0 may never come for the others."""
        return False

    def forecast(self, allowed: int) -> tuple[Schedule, float]:
        """Return the schedule that suits the start, and a rough time for a group of paths in nanoseconds."""
        schedule = self._schedule(self._rates_at_start, allowed)
        grid = grid_of(self.equation, schedule, self.equation.start)
        a_step = system_of(self.equation, schedule.t_end).cost(grid.halved())
        return schedule, STEPS_TAKEN * LANES * a_step * grid.steps

    def design(self, allowed: int, paths: int) -> tuple[Schedule, Allowances]:
        """Return the schedule that suits where the paths go, and what its estimate must allow for."""
        equation, (rates, visited, triggers) = self.equation, _piloted(self.equation, self.request.seed or 0)
        schedule = self._schedule(rates, allowed)
        window, transient = schedule.window, schedule.transient
        weight_of_start = float(schedule.weight_of_start(np.array(rates.relaxation)))
        watched = [(e, own) for e, own in zip(equation.model.events, triggers, strict=True) if e.condition]
        if rates.neutral:
            reset = {x.index for event, own in watched if own.all() for x in event.changes}
            resets = [i for i in reset if i < equation.residents]
            weight_of_start += later_change(
                equation, visited, rates.growth, transient, schedule.t_end, resets
            )
        is_final = not changes_later(equation.model, equation.parameters, transient, schedule.t_end)
        # Nothing bounds what a jump of the residents does to z, so one that is seldom seen leaves no verdict.
        has_met_shocks = rates.rarest * paths * window >= ENOUGH_JUMPS
        # Where chance has a part, so does a trigger that the pilot's paths did not all meet.
        if equation.model.is_noisy or equation.model.regimes is not None:
            has_met_shocks &= all(own.all() or own.sum() >= ENOUGH_JUMPS for _, own in watched)
        far = far_effects(equation, visited, schedule, paths)
        return schedule, Allowances(
            self._floor(rates, schedule.dt / 2),
            *unseen_effects(rates.jumps, paths * window),
            turning=1 / window if self.has_direction and not equation.model.channels else 0.0,
            # A rate of z is within twice its size of its mean.
            unrelaxed=2 * rates.growth * weight_of_start,
            representative=is_final and has_met_shocks and weight_of_start <= _MOST_UNRELAXED,
            needs_ceiling=self.has_direction,
            far_gain=far.gain,
            far_loss=far.loss,
            bounded=far.bounded,
        )

    def stepper(self, schedule: Schedule, halved: bool) -> EngineStepper:
        """Return a stepper at the schedule's step, or at half of it."""
        equation, seed = self.equation, self.request.seed or 0
        typical = _typical(_piloted(equation, seed)[1]) if "time" in equation.model.leaves else equation.start
        return _stepper(equation, schedule, typical, seed, halved)

    @cached_property
    def _rates_at_start(self) -> Rates:
        return Rates.of(self.equation, self.equation.start[None])

    def _schedule(self, rates: Rates, allowed: int) -> Schedule:
        """Return the request's step and horizon, or choose them. The step divides any period."""
        request, equation = self.request, self.equation
        period, lag = period_of(equation.model, equation.parameters), max(mean_lags(equation), default=0.0)
        least, name = max((lag, "the longest mean lag"), (_FEWEST_PERIODS * period, "three periods"))
        rules.check_times(request, least, name)
        delayed_noise = rules.DELAYED_NOISE_REFINEMENT * rates.noise * has_delayed_noise(equation)
        pace = max(rates.fast, delayed_noise) * (2 if lag else 1)
        coarsest = rules.rounded_down(_COARSEST / pace)
        if request.dt is not None:
            dt = min(request.dt, coarsest)
        else:
            dt = rules.fitted_to_lags(rules.rounded_down(_RESOLVED / pace), self._discrete_lags)
        horizon = request.t_end or max(self._horizon(rates, dt, allowed), least)
        dt = min(dt, horizon / rules.FEWEST_STEPS)
        dt = rules.dividing(period, dt) if period else dt
        stride = round(period / dt) if period else 1
        return Schedule(dt, stride * ceil(rules.counted_steps(horizon / dt, coarsest) / stride), stride)

    def _horizon(self, rates: Rates, dt: float, allowed: int) -> float:
        """Return the usual horizon, made longer while the coefficients change after it, within the budget."""
        model, parameters = self.equation.model, self.equation.parameters
        a_step = STEPS_TAKEN * LANES * system_of(self.equation, dt).rough_cost
        horizon, longest = (
            rules.usual_horizon(rates.fast, rates.slow),
            dt * rules.affordable_steps(a_step, allowed),
        )
        if self.equation.residents and not model.channels and model.regimes is None:
            horizon = max(horizon, _LONGER_WITHOUT_NOISE * rules.usual_horizon(rates.fast, inf))
        while horizon < longest and changes_later(model, parameters, rules.TRANSIENT * horizon, horizon):
            horizon *= 2
        return min(horizon, longest)

    @property
    def _discrete_lags(self) -> list[float]:
        model = self.equation.model
        kernels = model.kernels_at(self.equation.parameters[None])
        used = (kernels[memory.kernel] for memory in model.memories)
        return [lag for kernel in used if isinstance(kernel, Lags) for lag in kernel.lags[0].tolist()]

    def _floor(self, rates: Rates, dt: float) -> float:
        """The allowance for rounding, and for bias that two steps can share and so not reveal.

        That is the term after the leading one. With delays it is the leading one, which does not fall
        steadily as a lag's place between two steps changes.
        """
        order = 2 if self.equation.model.memories else 4
        floor = (
            rates.fast * (rules.ROUNDING_IN_ULPS * EPSILON + (rates.fast * dt) ** order / 24)
            + 4 * EPSILON / dt
        )
        if has_delayed_noise(self.equation):
            floor += interpolation_floor(rates.noise, self._discrete_lags, dt)
        return floor


def _stepper(
    equation: Variational, schedule: Schedule, residents: Floats, seed: int, halved: bool
) -> EngineStepper:
    # This loads Numba, which the API process does without.
    from stochstab.exponents.varying.paths import EngineStepper

    return EngineStepper(equation, schedule, residents, seed, halved)


@lru_cache(maxsize=4)
def _piloted(equation: Variational, seed: int) -> tuple[Rates, Floats, Floats]:
    """Return the rates where a pilot run takes the residents, and their states there, a row a point.

    The last result is how often each event was triggered on each of its paths.
    """
    later, triggers = equation.start[None], np.ones((len(equation.model.events), 1))
    rates = Rates.of(equation, later)
    fast, least = rates.fast, rates.fast / _FASTER_START
    for _ in range(_MOST_PILOTS if equation.residents else 0):
        schedule = Schedule(_RESOLVED / fast, _PILOT_READINGS * _PILOT_STEPS)
        pilot = _stepper(equation, schedule, _typical(later), seed, halved=False)
        pilot.start(0, 0)
        visited = []
        for _ in range(_PILOT_READINGS):
            checkpoint()
            pilot.advance(_PILOT_STEPS)
            visited.append(pilot.residents)
        points = np.vstack(visited[_PILOT_READINGS // 2 :])
        found = Rates.of(equation, points) if np.isfinite(points).all() else None
        if found is None or found.fast > _SURPRISE * fast:
            # The step was too long, so the states that it led to may mean nothing.
            least = fast = _SURPRISE * fast
            rates = replace(rates, fast=fast)
            continue
        rates, later, triggers = replace(found, fast=max(found.fast, least)), points, pilot.triggers
        if rates.fast > fast / _SURPRISE:
            break
        fast = rates.fast
    return rates, later, triggers


def _typical(points: Floats) -> Floats:
    """Return each resident's root mean square, with the sign of its mean."""
    return np.asarray(np.copysign(np.sqrt((points**2).mean(axis=0)), points.mean(axis=0)))
