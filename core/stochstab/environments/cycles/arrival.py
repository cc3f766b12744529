"""Where the path from `initial` arrives under periodic forcing.

The averaged model cannot say: a hard season can take a population below a threshold that its mean clears.
So the forced path is followed, and sampled once a period.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import count as counting
from itertools import pairwise

import numpy as np

from stochstab.arrays import Floats
from stochstab.environments.periodic.forcing import forcing_of
from stochstab.environments.periodic.mesh import Resets
from stochstab.environments.periodic.resets.maps import after_event
from stochstab.equilibria.equilibrium import describe
from stochstab.equilibria.instance import ModelInstance
from stochstab.equilibria.ordinary import OrdinaryForm
from stochstab.equilibria.settling import ABSOLUTE_SHARE, DEEPEST_TROUGH, DIVERGED
from stochstab.errors import InvalidProblemError
from stochstab.model.events.schedule import SLACK, Numbers, last_change
from stochstab.model.premises.period import periods_of
from stochstab.model.setup import Setup
from stochstab.numerics.ode import steps

# The integrator's relative tolerance, and the steps that a path may take: a few seconds.
TOLERANCE, MAX_STEPS = 1e-8, 60_000
# The samples are examined after so many periods, and whenever that number has grown by this factor.
FEWEST_PERIODS, GROWTH = 16, 1.25
# A state has arrived when its last samples lie within this share of its peak. Newton's method does the rest.
ARRIVED = 1e-4
# Samples that differ by this share of their own size differ by the integrator's error alone.
SAME = 1e-6
# Cycles of up to so many periods are recognised.
MOST_PERIODS = 8
# Steps stop this share of a period short of a switch, so that they see one side of it.
CLEARANCE = 1e-12


@dataclass(frozen=True)
class Arrival:
    """A cycle of the model's period that `swings`, or a constant: by state at t = 0, on average, at most."""

    start: dict[str, float]
    mean: dict[str, float]
    peak: dict[str, float]
    swings: bool

    def is_at(self, state: Mapping[str, float]) -> bool:
        """Return whether it rests at a point. A path too slow for the integrator to see may rest at none."""
        names = [name for name in state if name in self.mean]
        points = np.array([[values[name] for name in names] for values in (state, self.mean)])
        return not self.swings and not _differ(points, np.array([self.peak[name] for name in names]))


def arrival_of(setup: Setup) -> Arrival | None:
    """Return where the path settles, or None if it has not in the steps allowed. Refuse any other end."""
    model, start = setup.model, ModelInstance.of(setup).start()
    # It must not be taken for settled before every event has begun.
    waiting = last_change(model, setup.parameters) / periods_of(model, setup.parameters[None])[0]
    samples, peak, next_look = [start], abs(start), FEWEST_PERIODS + 2 * float(waiting)
    for times, path in _periods(setup, start):
        samples.append(path[-1])
        peak = np.maximum(peak, abs(path).max(axis=0))
        if not peak.max() < DIVERGED * max(abs(start).max(), 1):
            raise InvalidProblemError(
                f"The path from `initial` does not settle: it grows, or cannot be followed, beyond "
                f'{describe(model, samples[-2])}. Pick an equilibrium with {{"near": {{state: value}}}}.',
                "/equilibrium",
                code="path_does_not_settle",
            )
        if len(samples) <= next_look:
            continue
        next_look *= GROWTH
        periods = _periods_of_cycle(np.array(samples), peak)
        if periods == 1:
            mean = np.trapezoid(path, times, axis=0) / times[-1]
            named = [dict(zip(model.states, x.tolist(), strict=True)) for x in (path[-1], mean, peak)]
            return Arrival(named[0], named[1], named[2], swings=_differ(path, peak))
        if periods is not None:
            raise InvalidProblemError(
                f"The path from `initial` settles on a cycle of {periods} periods, through "
                f"{describe(model, path[-1])}. To judge it, make the model's `period` {periods} times as "
                "long. For a cycle of one period, name another `equilibrium`.",
                "/equilibrium",
                code="path_does_not_settle",
            )
    return None


def _periods_of_cycle(samples: Floats, peak: Floats) -> int | None:
    """Return the least number of periods after which the samples have come to repeat, if any.

    Each state's spread must be small and also shrinking, or a slow drift would pass for rest.
    """
    for count in range(1, min(MOST_PERIODS, len(samples) // FEWEST_PERIODS) + 1):
        _, _, earlier, later = np.array_split(samples[::-count][::-1], 4)
        spread, earlier_spread = (np.ptp(part[: len(later)], axis=0) for part in (later, earlier))
        is_shrinking = spread <= np.maximum(earlier_spread / 2, SAME * abs(later).min(axis=0))
        has_died_out = (abs(later) <= ABSOLUTE_SHARE * peak).all(axis=0) & (
            abs(later[-1]) <= abs(later).max(axis=0) / 2
        )
        if ((spread <= ARRIVED * peak) & (is_shrinking | has_died_out)).all():
            # A path that alternates as it closes in repeats after two periods well before it does after one.
            return count if count == 1 or _differ(samples[-count:], peak) else None
    return None


def _differ(points: Floats, peak: Floats) -> bool:
    """Return whether points lie much further apart than those of a path that has arrived."""
    return bool((np.ptp(points, axis=0) > np.sqrt(ARRIVED) * peak).any())


class _Events:
    """A period's events by the corner at which each lies. None happens before its own first time."""

    def __init__(self, setup: Setup, corners: Floats, resets: Resets | None) -> None:
        self._setup, self._corners = setup, corners
        numbers = (Numbers(event, setup.parameters[None]) for event in setup.model.events)
        self._numbers, self._at = list(numbers), defaultdict[int, list[int]](list)
        for time, place in zip(resets.times[0], resets.events[0].tolist(), strict=True) if resets else ():
            self._at[int(abs(corners[1:] - time).argmin()) + 1].append(place)

    def after(self, turn: int, corner: int, state: Floats) -> Floats:
        """Return a state after the events at a corner of period `turn`. Period 0 ends at t = 0."""
        period, phase = self._corners[-1], self._corners[corner]
        time, slack = (turn - 1) * period + phase, SLACK * period
        for place in self._at[corner]:
            own = self._numbers[place]
            since = time + slack - (own.times[0] + own.offset[0])
            if ((since >= 0) & (since % own.every[0] <= 4 * slack)).any():
                state = after_event(self._setup.model, self._setup.parameters, place, phase + slack, state)
        return state


def _periods(setup: Setup, start: Floats) -> Iterator[tuple[Floats, Floats]]:
    """Yield the times and states of each period's steps. A path that breaks down ends in NaN."""
    flow, n = OrdinaryForm(setup.model, setup.parameters), len(start)
    forcing = forcing_of(setup.model, setup.parameters[None])
    corners = np.unique(forcing.corners[0])
    gap, longest = CLEARANCE * corners[-1], 1 / max(forcing.density[0], 1 / corners[-1])
    y, count = flow.at_rest(start), 0
    floors = np.full(len(y), ABSOLUTE_SHARE * min(abs(start[start != 0]), default=1.0))
    floors[:n][setup.model.nonnegative & (start > 0)] = DEEPEST_TROUGH
    events = _Events(setup, corners, forcing.resets)
    y[:n] = events.after(0, len(corners) - 1, y[:n])
    for turn in counting(1):
        points = [(0.0, y[:n])]
        for corner, (begin, end) in enumerate(pairwise(corners), 1):
            path = steps(
                flow,
                y,
                begin + gap,
                end - gap,
                rtol=TOLERANCE,
                atol=floors,
                jacobian=flow.jacobian,
                max_step=longest,
            )
            for t, y in path:
                if (count := count + 1) > MAX_STEPS:
                    return
                points.append((t, y[:n]))
            if points[-1][0] != end - gap:
                points.append((end, np.full(n, np.nan)))
                break
            if setup.model.events:
                y = np.concatenate([events.after(turn, corner, y[:n]), y[n:]])
                points.append((end, y[:n]))
        times, states = zip(*points, strict=True)
        yield np.array(times), np.array(states)
