"""The states that stay where they start, and so need no stepping."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress

import numpy as np

from stochstab.arrays import Floats, Mask
from stochstab.errors import InvalidProblemError, quote
from stochstab.expressions.graph import ONE, TIME, ZERO, Expr, apply, constant, leaf, substitute
from stochstab.model.equation import Model
from stochstab.model.events.event import Event
from stochstab.model.premises.rest import vanish_at
from stochstab.model.premises.triggers import sides
from stochstab.runtime import checkpoint
from stochstab.stepping.graphs.equation import acting_channels

_OTHER_WAYS = (
    "To ask whether some states die out, name them in `invaders`. For the exponent along the paths, give "
    "`initial` and no `equilibrium`."
)


def with_acting_channels(model: Model, parameters: Floats) -> Model:
    """Return the model without the channels that have no effect."""
    return replace(model, channels=tuple(model.channels[j] for j, _, _ in acting_channels(model, parameters)))


def values_held(model: Model, start: Floats, held: Sequence[int], centre: Floats) -> dict[Expr, Expr]:
    """Return the value of each `held` state, of each x*, and of each memory that reads nothing else."""
    values = {leaf("state", i): constant(start[i]) for i in held}
    values |= {leaf("equilibrium", i): constant(x) for i, x in enumerate(centre.tolist())}
    remembered = substitute([memory.expression for memory in model.memories], values)
    return values | {leaf("memory", j): e for j, e in enumerate(remembered) if e.leaves <= {"parameter"}}


def resting_states(model: Model, parameters: Floats, start: Floats, centre: Floats) -> list[int]:
    """Return the invaders, and each state whose drift, noise and events are 0 and read nothing that moves."""
    model = with_acting_channels(model, parameters)
    causes = [*enumerate(model.drift)]
    causes += [(i, c.rate * g) for c in model.channels for i, g in c.coefficients.items()]
    centres = {leaf("equilibrium", i): constant(x) for i, x in enumerate(centre.tolist())}
    resting = substitute(
        [e for _, e in causes], {leaf("memory", j): m.expression for j, m in enumerate(model.memories)}
    )
    is_zero = _vanish(model, substitute(resting, centres), parameters, start)
    moving = {i for (i, _), vanishes in zip(causes, is_zero, strict=True) if not vanishes}
    while True:
        checkpoint()
        held = [i for i in range(len(start)) if i not in moving or i in model.invaders]
        left = substitute([e for _, e in causes], values_held(model, start, held, centre))
        moved = {i for (i, _), e in zip(causes, left, strict=True) if not e.leaves <= {"parameter"}}
        added = _increments(model, firing(model, parameters, start, held), {})
        left = substitute([e for *_, e in added], values_held(model, start, held, centre))
        is_zero = _vanish(model, model.at_rest([e for *_, e in added] or [ZERO]), parameters, start)
        for (_, i, _), rest, vanishes in zip(added, left, is_zero, strict=False):
            moved |= set() if vanishes and rest.leaves.isdisjoint({"state", "memory"}) else {i}
        if moved <= moving:
            return held
        moving |= moved


def firing(model: Model, parameters: Floats, start: Floats, held: Sequence[int]) -> tuple[Event, ...]:
    """Return the events that may happen on or near paths that keep the `held` states at their start."""
    if not (watched := [event for event in model.events if event.condition]):
        return model.events
    is_held = np.isin(np.arange(len(start)), held)
    low, high = (np.where(is_held, start, far)[None] for far in (-np.inf, np.inf))
    (fails,), (holds,) = sides(model, watched, low, high, parameters[None])
    idle = {
        e
        for e, never, always in zip(watched, fails, holds, strict=True)
        if never or (always and not e.at_start)
    }
    return tuple(event for event in model.events if event not in idle)


def held_by_events(model: Model, parameters: Floats, state: Floats) -> list[int]:
    """Return all states but the parameters that events set, or refuse events that move an equilibrium."""
    held, loose = list(range(len(state))), set[int]()
    while True:
        events = firing(model, parameters, state, held)
        if (changed := {x.index for e in events for x in e.changes} & model.settings.keys()) == loose:
            break
        held, loose = [i for i in held if i not in changed], changed
    free = {leaf("state", i): _any_value(-1 - i) for i in loose}
    drift = substitute(model.at_rest(model.drift), free)
    causes = [("/model", i, f) for i, f in enumerate(drift)]
    causes += [(e.pointer, i, h) for e, i, h in _increments(model, events, free) if i not in loose]
    is_zero = _vanish(model, [e for *_, e in causes], parameters, state)
    for pointer, i, _ in compress(causes, ~is_zero):
        raise InvalidProblemError(
            f"Events or the changing environment move {quote(model.states[i])} off this equilibrium. "
            f"{_OTHER_WAYS}",
            pointer,
            code="moving_equilibrium",
        )
    require_quiet(model.substituted(free), parameters, state)
    return held


def _increments(
    model: Model, events: Sequence[Event], free: dict[Expr, Expr]
) -> list[tuple[Event, int, Expr]]:
    """Return what each event adds to each state that it sets, with any value for a draw."""
    found = []
    for event in events:
        draws = {leaf("local", k): _any_value(k) for k in range(len(event.draws))}
        added = substitute(model.at_rest([h - x for x, h in event.inlined_changes.items()]), free | draws)
        found += [(event, x.index, e) for x, e in zip(event.changes, added, strict=True)]
    return found


def _any_value(number: int) -> Expr:
    """Return a function of time that takes every value, out of step with those of other numbers."""
    return apply("tan", constant(np.cbrt(number + 0.3)) * TIME + ONE)


def require_quiet(model: Model, parameters: Floats, state: Floats) -> None:
    """Refuse noise that does not vanish at an equilibrium, at some time or in some regime."""
    terms = [
        (c, i, g) for c in with_acting_channels(model, parameters).channels for i, g in c.coefficients.items()
    ]
    is_zero = _vanish(model, model.at_rest([g for *_, g in terms] or [ZERO]), parameters, state)
    for (channel, i, _), vanishes in zip(terms, is_zero, strict=False):
        if not vanishes:
            raise InvalidProblemError(
                f"This noise is not 0 on {quote(model.states[i])} at the equilibrium, so paths do not stay "
                f"there. {_OTHER_WAYS}",
                channel.pointer,
                code="noise_does_not_vanish",
            )


def _vanish(model: Model, expressions: list[Expr], parameters: Floats, state: Floats) -> Mask:
    """Return whether each expression is proved to be 0 at a point, at all times and in every regime."""
    return np.asarray(vanish_at(model, expressions, state[None], parameters[None])[0])
