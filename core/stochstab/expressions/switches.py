"""Terms that jump at set times, such as `t > 10`, and smooth ones that may be almost as sudden.

Even samples or steps can pass over a brief one, so the times are found from the expressions' structure.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from stochstab.arrays import Floats, batches
from stochstab.errors import LimitExceededError
from stochstab.expressions.calculus import jacobian
from stochstab.expressions.graph import REGIME, TIME, Expr, apply, constant, substitute, walk
from stochstab.expressions.program import Program, values_at
from stochstab.expressions.pulses import around_pulses, sharp_arguments
from stochstab.runtime import checkpoint

_STEPWISE = frozenset({"lt", "le", "eq", "ne", "sign", "floor", "ceil"})
# A pulse is sought within this share of the way to the next centre, at about so many times.
_REACH, _VALUES_A_CENTRE = 0.25, 64
# The horizon is sampled at the first of these numbers of times that gives an expression several to each turn.
_SAMPLES, _SAMPLES_A_TURN = (2**14, 2**17, 2**20), 4
# Each switch costs a segment of the grid, which is kept in memory.
_MOST_SWITCHES = 200_000
GENERIC_PHASE = (3 - 5**0.5) / 2
"""A share of a period, or of a piece of one, that no harmonic or season is likely to single out."""
RESOLUTION = 1e-13
"""Times closer than this share of the horizon are the same time."""


def _reads_time_alone(node: Expr) -> bool:
    return "time" in node.leaves and node.leaves <= {"time", "parameter"}


def jumps_with_states(expressions: Sequence[Expr]) -> bool:
    """Return whether some expression has a switch that reads a state."""
    return any(node.op in _STEPWISE and "state" in node.leaves for node in walk(expressions))


def held_at(expressions: Sequence[Expr], time: Expr) -> list[Expr]:
    """Return `expressions` with every switch read at `time`."""
    timed = [e for e in expressions if "time" in e.leaves]
    steps = (node for node in walk(timed) if node.op in _STEPWISE and "time" in node.leaves)
    switches = [node for node in steps if node.leaves <= {"time", "parameter", "regime"}]
    return substitute(expressions, dict(zip(switches, substitute(switches, {TIME: time}), strict=True)))


def in_each_regime(expressions: Sequence[Expr], regimes: int) -> list[Expr]:
    """Return `expressions` as they are in each regime, since that may set when they switch."""
    return [e for k in range(regimes) for e in substitute(expressions, {REGIME: constant(k)})]


def switching_times(expressions: Sequence[Expr], parameters: Floats, t_end: float) -> Floats:
    """Return the times in (0, t_end), in order, at which some expression has a jump or a corner."""
    found = np.empty(0)
    gap = RESOLUTION * t_end
    for node in _in_time_alone(expressions):
        if node.op in ("min", "max"):
            node = apply("lt", *node.args)
        elif node.op == "abs":
            node = apply("sign", *node.args)
        if node.op in _STEPWISE:
            # A brief pulse lies around a turning point, as sin(t) > 0.999 does, or starts at an inner switch,
            # as t − floor(t) < 0.001 does. Inner switches come first.
            argument = node.args[0] - node.args[1] if len(node.args) == 2 else node.args[0]
            samples = np.concatenate([*_resolved(argument, parameters, t_end), found - gap, found + gap])
            found = np.union1d(found, _changes(Program([node]), parameters, np.sort(samples), gap / 8))
    return _distinct(found, t_end)


def pulse_centres(expressions: Sequence[Expr], parameters: Floats, t_end: float) -> Floats:
    """Return the times in (0, t_end), in order, at which a smooth pulse may have its peak or an edge."""
    found = [np.empty(0)]
    for argument in dict.fromkeys(sharp_arguments(_in_time_alone(expressions)).values()):
        samples, turns = _resolved(argument, parameters, t_end)
        zeros = _changes(Program([apply("sign", argument)]), parameters, samples, RESOLUTION * t_end / 8)
        found += [turns, zeros]
    return _distinct(np.unique(np.concatenate(found)), t_end)


def pulse_times(expressions: Sequence[Expr], parameters: Floats, t_end: float) -> Floats:
    """Return times in (0, t_end), in order, that cut each brief and smooth pulse into gentle pieces."""
    sharp = sharp_arguments(_in_time_alone(expressions))
    centres = pulse_centres(expressions, parameters, t_end)
    gaps = np.diff(centres, prepend=0, append=t_end)
    reach, found = _REACH * np.maximum(gaps[:-1], gaps[1:]), [np.empty(0)]
    program = Program(list(sharp))
    for at in batches(len(centres), _VALUES_A_CENTRE * len(sharp)):
        checkpoint()
        around = around_pulses(partial(values_at, program, parameters[None]), centres[at], reach[at])
        found.append(around[~np.isnan(around)])
        _require_few(sum(map(len, found)))
    return _distinct(np.unique(np.concatenate(found)), t_end)


def telling_times(expressions: Sequence[Expr], parameters: Floats, t_end: float) -> Floats:
    """Return times in (0, t_end) at each pulse and inside each piece between switches, if there are any.

    There are none if there would be too many.
    """
    try:
        centres = pulse_centres(expressions, parameters, t_end)
        found = np.union1d(switching_times(expressions, parameters, t_end), centres)
    except LimitExceededError:
        checkpoint()
        return np.empty(0)
    edges = np.concatenate([[0], found, [t_end]])
    return np.union1d(centres, edges[:-1] + GENERIC_PHASE * np.diff(edges)) if len(found) else found


def finer_than(pulses: Floats, dt: float) -> Floats:
    """Return those of `pulse_times` that steps of `dt` do not resolve anyway."""
    is_close = np.diff(pulses, prepend=-np.inf, append=np.inf) < dt
    return np.asarray(pulses[is_close[:-1] | is_close[1:]])


def _require_few(switches: int) -> None:
    if switches > _MOST_SWITCHES:
        detail = (
            f"The model switches or turns over {_MOST_SWITCHES:,} times before `t_end`. Use a smaller one."
        )
        raise LimitExceededError(detail, "/t_end")


def _in_time_alone(expressions: Sequence[Expr]) -> list[Expr]:
    return [node for node in walk(e for e in expressions if "time" in e.leaves) if _reads_time_alone(node)]


def _distinct(times: Floats, t_end: float) -> Floats:
    gap = RESOLUTION * t_end
    times = times[(times > gap) & (times < t_end - gap)]
    return times[np.diff(times, prepend=0.0) > gap]


def _resolved(expression: Expr, parameters: Floats, t_end: float) -> tuple[Floats, Floats]:
    """Return samples of the horizon that resolve an expression, and the times at which it turns."""
    ((slope,),) = jacobian([expression], [TIME])
    trend = Program([apply("sign", slope)])
    for count in _SAMPLES:
        # Even samples could all fall on one phase of a period.
        places = np.arange(count + 1) + np.random.default_rng(0).uniform(-0.5, 0.5, count + 1)
        samples = np.concatenate([[0], places[1:-1] * (t_end / count), [t_end]])
        turns = _changes(trend, parameters, samples, RESOLUTION * t_end / 8)
        if _SAMPLES_A_TURN * len(turns) <= count:
            break
    return samples, turns


def _changes(switch: Program, parameters: Floats, samples: Floats, width: float) -> Floats:
    """Halve each interval whose ends differ, and keep the halves whose ends still do."""

    def at(times: Floats) -> Floats:
        return np.nan_to_num(values_at(switch, parameters[None], times[None])[0, :, 0])

    starts, ends = samples[:-1], samples[1:]
    while True:
        checkpoint()
        differs = at(starts) != at(ends)
        starts, ends = starts[differs], ends[differs]
        _require_few(len(starts))
        middles = (starts + ends) / 2
        if not ((ends - starts > width) & (starts < middles) & (middles < ends)).any():
            return np.asarray(ends)
        starts, ends = np.concatenate([starts, middles]), np.concatenate([middles, ends])
