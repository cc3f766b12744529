"""Stepping one group of paths with error control, to learn how long a step may be at each time.

Before each step the drift is tried alone, in one step and in two halves. Their difference e is the local
error, and a step is taken if, for each state x that it changes by Δx,

    |e| ≤ min(tolerance·max(|x|, floor),  of_change·(1 + h·|∂f/∂x|)²·|Δx| + rounding).

The second bound follows a small oscillation about a large value. At a peak, where Δx vanishes, the state's
recent speed stands in for it. The bound spares a state that relaxes within the step h, whose errors do not
add up. The noise then limits the step through the scheme's pace, and through the variance that a step loses
when a state relaxes within it.

References
----------
Hairer, Nørsett and Wanner (1993), Solving Ordinary Differential Equations I, second edition, section II.4.
"""

from math import inf
from typing import NamedTuple

from stochstab.arrays import Floats, Indices
from stochstab.stepping.compiled.driver import ON_A_TICK, begin, look_back, take_step
from stochstab.stepping.compiled.primitives import assign, call_routine, fill, inlined, kernel, routine, row
from stochstab.stepping.layout import (
    ACTED,
    DIVERGED,
    OVERRAN,
    PLAN,
    PROBE,
    SMALLEST,
    STEP,
    STEPS,
    STRETCH,
    SUBSTEP,
    TICKS,
    Machine,
)

TIME, WANTED, TRIED, ALLOWED, COUNT, STIFFNESS = range(6)
"""A controller's `floats`: its time, the next step's length, the present one's, what that one could have
been, the number of such steps that would have reached this time, and the most that a state has decayed in a
step."""
KNOTS, STRIDE, STOP, CAP = range(4)
"""Its `integers`: how many knots it has written, one for each `STRIDE` steps, and the numbers of its next
stop and of the cap in force."""
PEAK, WAS_POSITIVE, WAS_NEGATIVE, SPEED = range(4)
"""The rows of `seen`."""

# A state that has only ever been 0 has no scale of its own. It gets this share of the largest state's.
_UNBORN = 1e-6
# No floor is lower, so that a state which is flushed to 0 has made no error.
_LOWEST_FLOOR = 1e12 * SMALLEST
# Rounding may put this share of a state's peak into e, and the second for each time scale in a stiff step.
_ROUNDING, _STIFF_ROUNDING = 1e-12, 1e-14
# A state's recent speed fades by this factor a step.
_FADING = 0.85
# The terms of a step may be this many times a state, which then keeps ten digits.
_MOST_CANCELLED = 1e6
# The usual margin and bounds of a step controller.
_SAFETY, _MOST_GROWTH, _MOST_SHRINKING = 0.8, 4.0, 0.1
# A step this short beside the time is taken whatever its error, as at a pole.
_SHORTEST = 1e-13
# One path with an enormous pace cuts its own steps up, and counts for no more than this.
_MOST_PACE = 4.0


class Controller(NamedTuple):
    """What steps must meet, then room to work in, then all that changes as the paths move."""

    stops: Floats
    """The times to land on, after 0. Steps land on the history's ticks too."""
    caps: Floats
    """Rows of a time, and the longest step before it. The last time is infinite."""
    tolerance: float
    of_change: float
    """Infinite where there is no such bound."""
    lost_variance: float
    """The share of a state's variance that a step may lose."""
    floors: Floats
    """By state, the floor as a share of its peak so far. At 0, not even a change of sign gives it one."""
    reaches_zero: Floats
    """By state, 1 if the equation can take it to 0. For the others, a step that ends on 0 was clipped."""
    quiet: Floats
    """The routines' numbers without the noise."""
    probes: int
    """The first of the rows that `PROBE` writes."""
    whole: Floats
    halves: Floats
    seen: Floats
    """By state, its largest mean size, whether it has had each sign, and its recent speed."""
    weights: Floats
    """By path: they add up to 1 over the paths that have not diverged."""
    knots: Floats
    """Rows of a time and its `COUNT`."""
    floats: Floats
    integers: Indices


@routine
def _try(m: Machine, quiet: Floats, trial: Floats, times: tuple[float, float, float], parts: int) -> None:
    """Leave in `trial` where the drift alone takes the paths, in `parts` equal steps."""
    for k in range(len(trial)):
        assign(row(trial, k), 1.0, row(m.work, k))
    for j in range(len(m.processes)):
        fill(row(trial, m.processes[j]["target"]), 0.0)
    length = times[0] / parts
    for part in range(parts):
        own = (length, times[1] + part * length, times[2])
        if m.substep >= 0:
            fill(row(trial, m.substep + 1), length)
            call_routine(m.routines[PLAN], trial, quiet, m.lanes, own)
            fill(row(trial, m.substep), length)
            for j in range(len(m.jumps)):
                if m.jumps[j]["leap"] >= 0:
                    fill(row(trial, m.jumps[j]["leap"]), -1.0)
        call_routine(m.routines[STEP], trial, quiet, m.lanes, own)


@inlined
def _mean_size(work: Floats, k: int, weights: Floats) -> float:
    size = 0.0
    for i in range(len(weights)):
        size += weights[i] * abs(work[k, i]) if weights[i] else 0.0
    return size


@routine
def _drift_excess(m: Machine, c: Controller, length: float, stiffness: float) -> float:
    """Return the largest ratio of a state's mean local error, or a clock's, to what it may be."""
    weights, seen, largest, worst = c.weights, c.seen, 0.0, 0.0
    for k in range(len(c.floors)):
        largest = max(largest, seen[PEAK, k], _mean_size(c.halves, k, weights))
    for k in range(len(c.floors)):
        error, change = 0.0, 0.0
        for i in range(len(weights)):
            if weights[i]:
                old, whole, halves = m.work[k, i], c.whole[k, i], c.halves[k, i]
                is_clipped = whole == 0 and halves == 0 and not c.reaches_zero[k]
                error += weights[i] * abs(old if is_clipped else whole - halves)
                change += weights[i] * abs(halves - old)
        if not error < inf:
            return inf
        changes_sign = seen[WAS_POSITIVE, k] and seen[WAS_NEGATIVE, k] and c.floors[k]
        floor = seen[PEAK, k] * (1.0 if changes_sign else c.floors[k]) if seen[PEAK, k] else _UNBORN * largest
        size = max(_mean_size(m.work, k, weights), _mean_size(c.halves, k, weights), floor, _LOWEST_FLOOR)
        relaxation = 1 + length * _mean_size(m.work, c.probes + 1 + k, weights)
        allowed = c.tolerance * size
        if c.of_change < inf and seen[PEAK, k]:
            rounding = (_ROUNDING + _STIFF_ROUNDING * stiffness) * max(size, seen[PEAK, k])
            usual = max(change, length * seen[SPEED, k])
            allowed = min(allowed, c.of_change * relaxation**2 * usual + rounding)
        # A stiff step finds a change as the difference of terms of this size, however small the change is.
        # One step and two halves would lose it to rounding alike.
        terms = length * _mean_size(m.work, c.probes + 1 + 2 * len(c.floors) + k, weights) / relaxation
        kept = max(size if seen[PEAK, k] else change, _LOWEST_FLOOR)
        worst = max(worst, error / allowed, terms / (_MOST_CANCELLED * kept) if terms < inf else 0.0)
    for j in range(len(m.jumps)):
        k, error, hazard = m.jumps[j]["clock"], 0.0, 1.0
        for i in range(len(weights)):
            if weights[i]:
                error += weights[i] * abs(c.whole[k, i] - c.halves[k, i])
                hazard += weights[i] * (m.work[k, i] - c.halves[k, i])
        worst = max(worst, error / (c.tolerance * hazard) if hazard < inf else 0.0)
    return worst


@routine
def _noise_excess(m: Machine, c: Controller, length: float) -> float:
    """Return how far a step is past what the pace and the variance allow, as a factor on its length.

    A state that decays at the rate λ and gains the variance v in unit time holds v/2λ of it. A splitting
    keeps z/sinh z of that, for z = λ·step, and so loses about z²/(6 + z²).
    """
    weights, states, worst = c.weights, len(c.floors), 0.0
    for i in range(len(weights)):
        pace = m.work[c.probes, i] * length
        worst += weights[i] * min(pace, _MOST_PACE) if weights[i] and pace > 0 else 0.0
    for k in range(states):
        mean, variance, lost = 0.0, 0.0, 0.0
        for i in range(len(weights)):
            mean += weights[i] * m.work[k, i] if weights[i] else 0.0
        for i in range(len(weights)):
            z = max(m.work[c.probes + 1 + k, i] * length, 0.0)
            gained = m.work[c.probes + 1 + states + k, i] * length
            if weights[i] and gained < inf:
                variance += weights[i] * ((m.work[k, i] - mean) ** 2 + gained / (1 + 2 * z))
                lost += weights[i] * gained * z / (12 + 2 * z * z)
        if lost > 0:
            worst = max(worst, (2 * lost / (c.lost_variance * variance)) ** 0.5)
    return worst


@routine
def _observe(m: Machine, c: Controller) -> None:
    """Bring `weights` and `seen` up to date."""
    weights, seen, living = c.weights, c.seen, 0.0
    for i in range(len(weights)):
        for k in range(len(c.floors)):
            weights[i] = 1.0 if weights[i] and abs(m.work[k, i]) <= DIVERGED else 0.0
        living += weights[i]
    for i in range(len(weights)):
        weights[i] /= max(living, 1.0)
    for k in range(len(c.floors)):
        seen[PEAK, k] = max(seen[PEAK, k], _mean_size(m.work, k, weights))
        for i in range(len(weights)):
            if weights[i] and abs(m.work[k, i]) > _UNBORN * seen[PEAK, k]:
                seen[WAS_POSITIVE if m.work[k, i] > 0 else WAS_NEGATIVE, k] = 1.0


@routine
def _write_knot(knots: Floats, floats: Floats, integers: Indices) -> None:
    """When the table is full, keep every other knot."""
    if integers[KNOTS] == len(knots):
        integers[KNOTS] //= 2
        integers[STRIDE] *= 2
        for k in range(integers[KNOTS]):
            knots[k, 0], knots[k, 1] = knots[2 * k + 1, 0], knots[2 * k + 1, 1]
    knots[integers[KNOTS], 0], knots[integers[KNOTS], 1] = floats[TIME], floats[COUNT]
    integers[KNOTS] += 1


@inlined
def _longest(c: Controller, time: float) -> float:
    """Return the longest step from `time` that reaches no stretch whose cap it passes."""
    while c.caps[c.integers[CAP], 0] <= time:
        c.integers[CAP] += 1
    k = c.integers[CAP]
    longest = c.caps[k, 1]
    while c.caps[k, 0] - time < longest:
        longest = min(longest, max(c.caps[k, 0] - time, c.caps[k + 1, 1]))
        k += 1
    return float(longest)


@kernel
def control(m: Machine, c: Controller, budget: int) -> bool:
    """Carry on for at most `budget` tries, and return whether the last stop has been reached."""
    floats, integers, stops = c.floats, c.integers, c.stops
    if m.cursor[STRETCH] < 0:
        begin(m, 0)
        _observe(m, c)
    for _ in range(budget):
        time = floats[TIME]
        last_tick, stop = look_back(m, time, False), stops[integers[STOP]]
        if len(m.memories) and (m.cursor[TICKS] + ON_A_TICK) * m.tick < stop:
            stop = m.cursor[TICKS] * m.tick
        if m.cursor[SUBSTEP] == 0:
            shortest = _SHORTEST * max(time, _SHORTEST * min(stops[len(stops) - 1], 1.0))
            floats[WANTED] = max(min(floats[WANTED], _longest(c, time)), shortest)
            length = floats[TRIED] = min(floats[WANTED], stop - time)
            times = (length, time, last_tick)
            _try(m, c.quiet, c.whole, times, 1)
            _try(m, c.quiet, c.halves, times, 2)
            if m.substep >= 0:
                fill(row(m.work, m.substep + 1), length)
            call_routine(m.routines[PROBE], m.work, m.numbers, m.lanes, times)
            stiffness = 0.0
            for k in range(len(c.floors)):
                stiffness = max(stiffness, length * _mean_size(m.work, c.probes + 1 + k, c.weights))
            excess = max(_drift_excess(m, c, length, stiffness) ** (1 / 3), _noise_excess(m, c, length))
            best = length * max(_SAFETY / excess, _MOST_SHRINKING)
            if excess > 1 and length > shortest:
                floats[WANTED] = best
                continue
            for k in range(len(c.floors)):
                c.seen[SPEED, k] = max(
                    _FADING * c.seen[SPEED, k], abs(c.halves[k, 0] - m.work[k, 0]) / length
                )
            floats[STIFFNESS] = max(floats[STIFFNESS], stiffness)
            floats[ALLOWED] = max(length, min(best, floats[WANTED]))
            floats[WANTED] = min(best, _MOST_GROWTH * floats[ALLOWED])
        if not take_step(m, 0, (floats[TRIED], time, last_tick)):
            # One path ends its step at an event, so that what follows is under control too.
            if not (m.cursor[ACTED] and len(c.weights) == 1):
                continue
            floats[TRIED] -= m.work[m.substep + 1, 0]
            m.cursor[SUBSTEP], m.cursor[OVERRAN] = 0, 0
            m.cursor[STEPS] += 1
        _observe(m, c)
        floats[TIME] = stop if floats[TRIED] == stop - time else min(time + floats[TRIED], stop)
        floats[COUNT] += floats[TRIED] / floats[ALLOWED]
        integers[STOP] += floats[TIME] == stops[integers[STOP]]
        if integers[STOP] == len(stops) or m.cursor[STEPS] % integers[STRIDE] == 0:
            _write_knot(c.knots, floats, integers)
        if integers[STOP] == len(stops):
            return True
    return False
