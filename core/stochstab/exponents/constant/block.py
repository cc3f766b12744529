"""A block with constant coefficients: its schedule, and what its interval allows for.

References
----------
Derrida and Hilhorst (1983), Singular behaviour of certain infinite products of random 2 × 2 matrices,
J. Phys. A 16, 2641, for what a tiny coupling adds to two equal exponents.
"""

from dataclasses import dataclass
from functools import cached_property
from math import log

from stochstab.arrays import EPSILON, Mask
from stochstab.exponents import schedule as rules
from stochstab.exponents.block import STEPS_TAKEN, Allowances, Stepper, interpolation_floor
from stochstab.exponents.constant.rates import Rates, jumps_of, wipes_out
from stochstab.exponents.constant.splitting import Memories, cost
from stochstab.exponents.jumps import unseen_effects
from stochstab.exponents.schedule import Schedule
from stochstab.linear.system import LinearSystem
from stochstab.model.kernels import Lags
from stochstab.schema.routes.exponent import ExponentRequest
from stochstab.stepping.delays.history import History
from stochstab.stepping.layout import LANES
from stochstab.stepping.linear_part import past_terms

# The step times the rate that it resolves: when it is chosen here, and at the most.
_RESOLVED, _COARSEST = 0.04, 0.25
# In so many of its slowest times, noise has averaged out what turning does to a path's length.
_MIXING_TIMES = 100


@dataclass(frozen=True)
class ConstantBlock:
    """A `block.Block` of the linear part at an equilibrium."""

    request: ExponentRequest
    system: LinearSystem

    @cached_property
    def _rates(self) -> Rates:
        return Rates.of(self.system)

    @property
    def has_direction(self) -> bool:
        """Whether its state is more than one number, counting its history."""
        return self.system.size > 1 or bool(past_terms(self.system))

    @property
    def may_reach_zero(self) -> bool:
        """Whether a jump can put a path exactly on 0."""
        return any(map(wipes_out, self.system.channels))

    def is_wiped_out(self, ends_at_zero: Mask) -> bool:
        """Return whether any path ended on 0.

        From a random start, that takes jumps whose product is the zero matrix. What has a chance of happening
        in a given time happens sooner or later on almost every path.
        """
        return bool(ends_at_zero.any())

    def forecast(self, allowed: int) -> tuple[Schedule, float]:
        """Return the schedule, and a rough time for a group of paths in nanoseconds.

        The cost of a step depends on its filters, and those on the step, so the choice is made twice.
        """
        memories = Memories.of(self.system)
        a_step = STEPS_TAKEN * LANES * cost(self.system, memories, History.of([]))
        for _ in range(2 if memories.reads else 1):
            schedule = self._schedule(rules.affordable_steps(a_step, allowed))
            a_step = STEPS_TAKEN * LANES * cost(self.system, memories, memories.history(schedule.dt / 2))
        return schedule, a_step * schedule.steps

    def design(self, allowed: int, paths: int) -> tuple[Schedule, Allowances]:
        """Return the schedule, and what an estimate from so many paths must allow for."""
        system, rates, (schedule, _) = self.system, self._rates, self.forecast(allowed)
        jumps = (jumps_of(channel) for channel in system.channels if channel.kind == "poisson")
        is_averaged = system.channels and schedule.window * rates.slow >= _MIXING_TIMES
        return schedule, Allowances(
            self._floor(schedule),
            *unseen_effects(jumps, paths * schedule.window),
            # Turning alone changes a path's length by about a factor of e.
            turning=1 / schedule.window if self.has_direction and not is_averaged else 0.0,
            rounded_coupling=rates.noise / -log(EPSILON) if system.coupling_channels else 0.0,
        )

    def stepper(self, schedule: Schedule, halved: bool) -> Stepper:
        """Return a stepper at the schedule's step, or at half of it."""
        # This loads Numba, which the API process does without.
        from stochstab.exponents.constant.paths import MatrixStepper

        return MatrixStepper(self.system, schedule, self.request.seed or 0, halved, self._is_stiff(schedule))

    def _schedule(self, affordable: int) -> Schedule:
        """Return the request's step and horizon, or choose them to take no more than `affordable` steps."""
        request, rates = self.request, self._rates
        lags = [float(t.kernel.mean[0]) for t in past_terms(self.system) if t.kernel is not None]
        rules.check_times(request, max(lags, default=0.0), "the longest mean lag")
        horizon = request.t_end or rules.usual_horizon(rates.fast, rates.slow)
        delayed_noise = rules.DELAYED_NOISE_REFINEMENT * rates.noise * self._has_delayed_noise
        coarsest = rules.rounded_down(_COARSEST / max(rates.essential, delayed_noise))
        if request.dt is not None:
            dt = min(request.dt, coarsest)
        else:
            wanted = min(max(_RESOLVED / rates.fast, horizon / affordable), _RESOLVED / rates.essential)
            dt = rules.fitted_to_lags(rules.rounded_down(wanted), self._discrete_lags)
        dt = min(dt, horizon / rules.FEWEST_STEPS)
        steps = horizon / dt if request.t_end else min(horizon / dt, affordable)
        return Schedule(dt, rules.counted_steps(steps, coarsest))

    def _is_stiff(self, schedule: Schedule) -> bool:
        """Return whether the step is too long to follow the fastest mode."""
        return self._rates.fast * schedule.dt > 2 * _COARSEST

    @property
    def _has_delayed_noise(self) -> bool:
        return len(past_terms(self.system)) > len(self.system.delayed)

    @property
    def _discrete_lags(self) -> list[float]:
        """The discrete lags of the noise or, if it has none, of the drift."""
        terms = past_terms(self.system)
        kernels = [term.kernel for term in terms[len(self.system.delayed) :] or terms]
        return [lag for kernel in kernels if isinstance(kernel, Lags) for lag in kernel.lags[0].tolist()]

    def _floor(self, schedule: Schedule) -> float:
        """The allowance for rounding, and for bias that two steps can share and so not reveal."""
        rates, half = self._rates, schedule.dt / 2
        floor = rates.rounding + 4 * EPSILON / half
        if self.system.channels or self.system.delayed:
            # The leading errors of holding a term for a step, and of the midpoint rule.
            resolution = rates.essential * half
            floor += rates.essential * (resolution / 8 if self._is_stiff(schedule) else resolution**2 / 24)
        if self._has_delayed_noise:
            floor += interpolation_floor(rates.noise, self._discrete_lags, half)
        return floor
