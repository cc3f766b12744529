"""How the coefficients move over one period: where they jump or kink, and how fast they vary in between."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from stochstab.arrays import Floats, Indices, Mask, batches
from stochstab.environments.coefficients import expressions_of, generic_phases, timed_coefficients
from stochstab.environments.periodic.mesh import BEFORE_THE_END, NODES, Resets
from stochstab.errors import Fault, Notice, quote
from stochstab.expressions.environment import GENERIC_PHASE, in_each_regime
from stochstab.expressions.graph import ONE, TIME, Expr, apply, constant, indices, leaf, substitute, walk
from stochstab.expressions.intervals import Enclosure
from stochstab.expressions.operations import side, switches, traits
from stochstab.expressions.program import Program, values_at
from stochstab.model.equation import Model
from stochstab.model.events.schedule import times_in_period
from stochstab.model.noise.wording import Words
from stochstab.model.premises.period import periods_of
from stochstab.proofs.pieces import Timeline, Times, sharp_part
from stochstab.proofs.zero import are_zero
from stochstab.runtime import checkpoint

# Slopes are measured at so many phases, and at the second number for each half turn of the fastest wave.
SAMPLES, SAMPLES_A_TURN, MAX_TURNS = 1024, 4, 16_384
# A brief pulse is graded within this share of the period around its centre.
REACH = 1 / 16
# Switches within this share of a period are one.
SAME_SWITCH = 1e-10
# A piece under this share of a period is not resolved. It has no area to speak of, unless a coefficient there
# is so many times larger than anywhere else.
BRIEFEST, TALLEST = 1e-9, 100
# A period with more switches than this is not taken.
MAX_SWITCHES = 500
# A coefficient that moves by less than this share of its size is constant.
ROUNDING = 1e-14
# A sinusoid covers its range at its steepest in 1/π of a period, and two panels resolve it.
PANELS_A_SWING = 0.6
UNUSABLE = (
    f"Within one period a coefficient is infinite or undefined, or switches, turns or has events more than "
    f"{MAX_SWITCHES} times, or has a pulse shorter than {BRIEFEST:g} of it. Mend it, or give the shortest "
    f"period."
)
_CELLS_AT_ONCE = 256
# Along a cycle, intervals are halved so often, while no more than so many are in doubt.
_HALVINGS, _MOST_IN_DOUBT = 16, 4096
# The states over an interval lie within this share of their change beyond their values at its ends.
_OVERSHOOT = 0.25
# The arctangent of a sharp function may pass its values at the nodes by their range, and by this.
_UNSEEN = 1e-3


@dataclass(frozen=True)
class Forcing:
    """By cell: `corners` rise from 0 through each switch and brief pulse to the period, and may repeat.

    Those of every regime are among them.

    `density` is the number of panels in unit time that the smooth variation needs. It is NaN where the
    forcing is `UNUSABLE`. A cell is `steady` if it is proved that nothing changes at all. There are
    `resets` if the model has events.
    """

    corners: Floats
    density: Floats
    steady: Mask
    resets: Resets | None = None

    def take(self, cells: Indices | Mask) -> Forcing:
        """Return some of the cells."""
        resets = self.resets and self.resets.take(cells)
        return Forcing(self.corners[cells], self.density[cells], self.steady[cells], resets)


def has_switches(model: Model) -> bool:
    """Return whether a coefficient is written with a jump or a kink, or an event makes one."""
    return bool(model.events or _parts(model, with_states=True).timeline.switching)


def reads_states(model: Model) -> bool:
    """Return whether the states set the time of a switch or a pulse, as in cos(t) − x > 0.9."""
    return bool(_mixed(model))


def forcing_of(model: Model, parameters: Floats, states: Floats | None = None) -> Forcing:
    """Survey one period for each row of parameters. Periods must be usable.

    With a row of `states` for each, that takes in the switches and pulses that read both them and the time.
    """
    found = _of_coefficients(model, parameters, states)
    if not model.events:
        return found
    times, events, is_few = times_in_period(model, parameters, MAX_SWITCHES)
    corners = _packed(with_corners(found.corners, np.nan_to_num(times)))
    return Forcing(
        corners, np.where(is_few, found.density, np.nan), np.zeros_like(is_few), Resets(times, events)
    )


def _of_coefficients(model: Model, parameters: Floats, states: Floats | None) -> Forcing:
    with_states = states is not None and reads_states(model)
    rows = np.hstack([parameters, states]) if states is not None and with_states else parameters
    if len(rows) == 1:
        return _surveyed(model, with_states, rows.tobytes())
    parts = _parts(model, with_states=with_states)
    _, first, repeats = np.unique(rows[:, parts.read], axis=0, return_index=True, return_inverse=True)
    found = [
        _survey(model, parts, rows[first[start : start + _CELLS_AT_ONCE]])
        for start in range(0, len(first), _CELLS_AT_ONCE)
    ]
    width = max(each.corners.shape[1] for each in found)
    corners = [np.pad(each.corners, ((0, 0), (0, width - each.corners.shape[1])), "edge") for each in found]
    density, steady = [each.density for each in found], [each.steady for each in found]
    return Forcing(np.vstack(corners), np.concatenate(density), np.concatenate(steady)).take(repeats.ravel())


def at_states(
    forcing: Forcing, model: Model, parameters: Floats, states: Floats
) -> tuple[Forcing, dict[int, Fault]]:
    """Return a forcing as it is at a constant state in each cell, and by cell why that is unusable."""
    if not reads_states(model):
        return forcing, {}
    found = forcing_of(model, parameters, states)
    is_unusable = np.isnan(found.density)
    faults = dict.fromkeys(np.flatnonzero(is_unusable).tolist(), Fault("/model/period", UNUSABLE))
    corners = np.where(is_unusable[:, None], found.corners[:, -1:] * (found.corners > 0), found.corners)
    return replace(found, corners=corners, density=np.nan_to_num(found.density)), faults


def phases_in(corners: Floats, count: int) -> Floats:
    """Return by cell `count` generic phases of the period, and then one inside each piece of it."""
    return np.hstack(
        [generic_phases(corners[:, -1:], count), corners[:, :-1] + GENERIC_PHASE * np.diff(corners)]
    )


def with_corners(corners: Floats, more: Floats) -> Floats:
    """Return `corners` and `more` in order. Those that all but coincide become equal."""
    periods = corners[:, -1:]
    merged = np.sort(np.hstack([corners, more]), axis=1)
    repeated = np.diff(merged, prepend=0) < SAME_SWITCH * periods
    merged = np.maximum.accumulate(np.where(repeated, 0, merged), axis=1)
    return np.where(merged > (1 - 2 * SAME_SWITCH) * periods, periods, merged)


@dataclass(frozen=True)
class _Parts:
    """What a survey evaluates. `values` gives the `coefficients`, then any functions that the states multiply
    or enter. `phases` bounds the argument of each wave."""

    coefficients: tuple[Expr, ...]
    values: Program
    phases: Enclosure
    timeline: Timeline
    read: list[int]


@lru_cache(maxsize=32)
def _equation(model: Model) -> list[Expr]:
    """Return the parts of the equation that read the time, at rest and in each regime."""
    every = model.at_rest([*expressions_of(model), *(model.new_infections or ())])
    return in_each_regime([e for e in every if "time" in e.leaves], model.regime_count)


def _function(node: Expr) -> Expr | None:
    """Return what is not linear in a node, if anything: the node, or 1/u of a quotient a/u."""
    if part := sharp_part(node):
        return part[0]
    return node if switches(node) or traits(node).half_turn else None


@lru_cache(maxsize=32)
def _mixed(model: Model) -> list[Expr]:
    functions = filter(None, map(_function, walk(_equation(model))))
    return [function for function in functions if {"time", "state"} <= function.leaves]


@lru_cache(maxsize=32)
def _parts(model: Model, *, with_states: bool) -> _Parts:
    assert model.period is not None
    coefficients = timed_coefficients(model)
    # The states are further parameters.
    held = {state: leaf("parameter", len(model.parameters) + i) for i, state in enumerate(model.state_leaves)}
    others = substitute(_mixed(model), held) if with_states else []
    quotients = (
        node for node in walk(_equation(model)) if node.op == "div" and "state" in node.args[0].leaves
    )
    others += [
        f for f in filter(None, map(_function, quotients)) if "time" in f.leaves and "state" not in f.leaves
    ]
    # A divisor counts by its reciprocal, since it may overflow where that is 0.
    coefficients = tuple(ONE / c if ONE / c in others else c for c in coefficients)
    every = [*coefficients, *others]
    waves = [node.args[0] for node in walk(every) if traits(node).half_turn and "time" in node.leaves]
    read = sorted(indices([model.period, *every], "parameter"))
    return _Parts(coefficients, Program(every), Enclosure(waves, [TIME]), Timeline(every), read)


@lru_cache(maxsize=32)
def _surveyed(model: Model, with_states: bool, values: bytes) -> Forcing:
    return _survey(model, _parts(model, with_states=with_states), np.frombuffer(values)[None])


@np.errstate(all="ignore")
def _survey(model: Model, parts: _Parts, rows: Floats) -> Forcing:
    checkpoint()
    periods, count = periods_of(model, rows)[:, None], len(parts.coefficients)
    phases = parts.phases(0 * periods, periods, rows)
    turns = np.nan_to_num((phases.high - phases.low) / np.pi, posinf=0).max(axis=1, initial=0)
    usable = turns <= MAX_TURNS
    samples = max(SAMPLES, int(SAMPLES_A_TURN * turns[usable].max(initial=0)) | 1)
    density, size, swing = np.zeros(len(rows)), *np.zeros((2, len(rows), parts.values.width))
    for at in batches(len(rows), samples):
        values = values_at(
            parts.values, rows[at], periods[at] * np.linspace(SAME_SWITCH, 1 - SAME_SWITCH, samples)
        )
        usable[at] &= np.isfinite(values[..., :count]).all(axis=(1, 2))
        values[~np.isfinite(values)] = 0.0
        steps, swing[at], size[at] = (
            abs(np.diff(values, axis=1)),
            np.ptp(values, axis=1),
            abs(values).max(axis=1),
        )
        # A jump shows in one step alone, and a slope in two that are side by side.
        slope = np.minimum(steps[:, 1:], steps[:, :-1]).max(axis=1) * samples / periods[at]
        density[at] = np.where(swing[at] > ROUNDING * size[at], slope / swing[at], 0).max(axis=1, initial=0)
    corners = periods * [0, 1]
    if parts.timeline.switching or parts.timeline.sharp:
        corners, is_resolved = _corners(parts, rows, periods, size)
        usable &= is_resolved
    steady = usable & ~(swing > ROUNDING * size).any(axis=1) & (not reads_states(model))
    for cell in np.flatnonzero(steady):
        first = substitute(parts.coefficients, {TIME: constant(GENERIC_PHASE * periods[cell, 0])})
        changes = [now - then for now, then in zip(parts.coefficients, first, strict=True)]
        steady[cell] = all(are_zero(changes, {TIME: (0.0, periods[cell, 0])}, rows[cell]))
    return Forcing(corners, np.where(usable, PANELS_A_SWING * density, np.nan), steady)


def _corners(parts: _Parts, rows: Floats, periods: Floats, size: Floats) -> tuple[Floats, Mask]:
    """Return the corners, and by cell whether a mesh on them misses nothing."""
    timeline = parts.timeline
    switched = timeline.switches(rows, periods[:, 0], MAX_SWITCHES)
    every = Times.joined(list(switched.values()), len(rows))
    centres = timeline.centres(switched, rows, periods[:, 0], 2 * MAX_SWITCHES)
    times, is_complete = every.by_cell(), every.is_complete & centres.is_complete
    corners = _packed(with_corners(periods * [0, 1], times))
    is_complete &= np.count_nonzero(np.diff(corners), axis=1) <= MAX_SWITCHES + 1
    for centre in _packed(with_corners(periods * [0, 1], centres.by_cell())).T[:-1] if timeline.sharp else ():
        checkpoint()
        around = timeline.around(rows, periods[:, 0] + centre, REACH * periods[:, 0]) % periods
        corners = _packed(with_corners(corners, np.nan_to_num(around)))

    def largest(at: Floats) -> Floats:
        return np.asarray(np.nan_to_num(abs(values_at(parts.values, rows, at)), posinf=0))

    is_long = np.diff(corners)[..., None] > BRIEFEST * periods[..., None]
    seen = np.maximum(size, (largest(corners[:, :-1] + np.diff(corners) / 2) * is_long).max(axis=1))
    raw = np.sort(np.hstack([0 * periods, times, centres.by_cell()]) % periods, axis=1)
    tallest = largest(np.hstack([raw, raw[:, :-1] + np.diff(raw) / 2])).max(axis=1)
    return corners, is_complete & (tallest <= TALLEST * seen).all(axis=1)


def _packed(corners: Floats) -> Floats:
    """Return corners with no more repeats than it takes to make the rows equally long."""
    is_new = np.diff(corners, prepend=-1) > 0
    return np.sort(np.where(is_new, corners, corners[:, -1:]), axis=1)[:, : is_new.sum(axis=1).max()]


@np.errstate(all="ignore")
def unresolved_along(
    model: Model, parameters: Floats, edges: Floats, states_at: Callable[[Floats], Floats]
) -> Notice | None:
    """Return a warning if a cycle may cross a step or a spike in the states between the nodes of its mesh.

    `edges` are those of the panels, and `states_at` interpolates the cycle.
    """
    functions, bounds, program = _in_states(model)
    if not functions:
        return None
    times = np.append(0, edges[:-1, None] + np.diff(edges)[:, None] * NODES)
    seen = program(states_at(times), parameters, environment=np.column_stack([times, 0 * times]))
    is_step, is_kink = np.array([(traits(f).jumps, traits(f).kinks) for f in functions]).T
    least, most = np.nanmin(seen, axis=0), np.nanmax(seen, axis=0)
    # A step must keep its value. A kink may be crossed, if the nodes are seen to cross it.
    margin = most - least + _UNSEEN
    least = np.select([is_step, is_kink], [seen[0], least.clip(max=0)], least - margin)
    most = np.select([is_step, is_kink], [seen[0], most.clip(min=0)], most + margin)
    # An event may move the states at either end of an interval, so those are read from within.
    starts, ends, inset = times[:-1], times[1:], BEFORE_THE_END * edges[-1] * bool(model.events)
    starts, ends = starts[starts < ends] + inset, ends[starts < ends] - inset
    for _ in range(_HALVINGS):
        checkpoint()
        middles = (starts + ends) / 2
        points = np.stack([states_at(at) for at in (starts, middles, ends)])
        spread = _OVERSHOOT * np.ptp(points, axis=0)
        low = np.maximum(points.min(axis=0) - spread, 0 if model.nonnegative else -np.inf)
        high = np.maximum(points.max(axis=0) + spread, low)
        found = bounds(np.column_stack([starts, low]), np.column_stack([ends, high]), parameters)
        in_doubt = (found.low < least) | (found.high > most)
        if not (is_open := in_doubt.any(axis=1)).any():
            return None
        if is_open.sum() > _MOST_IN_DOUBT:
            break
        starts, ends = (
            np.append(starts[is_open], middles[is_open]),
            np.append(middles[is_open], ends[is_open]),
        )
    function = functions[in_doubt.any(axis=0).argmax()]
    return Notice(
        "unproved_premise",
        f"Near t = {middles[is_open][0]:.6g} the cycle may cross a step or a narrow spike of "
        f"{quote(Words(model, parameters)(function), 120)}, which its mesh does not resolve. /v1/exponents "
        "with `initial` follows the path itself.",
    )


@lru_cache(maxsize=32)
def _in_states(model: Model) -> tuple[list[Expr], Enclosure, Program]:
    """Return the switches and sharp functions of the states, and bounds and values of each, kept finite."""
    nodes = walk(model.at_rest(expressions_of(model)))
    found = (node if switches(node) else (sharp_part(node) or (None,))[0] for node in nodes)
    functions = [f for f in dict.fromkeys(found) if f is not None and "state" in f.leaves]
    roots = [f if traits(f).jumps else side(f) if traits(f).kinks else apply("atan", f) for f in functions]
    return functions, Enclosure(roots, [TIME, *model.state_leaves]), Program(roots)
