"""The premise that no event's condition turns true near the point that is judged.

A verdict is local, so it can then leave those events out.
"""

from functools import lru_cache

import numpy as np

from stochstab.arrays import Floats, Mask
from stochstab.errors import Notice, listing, quote
from stochstab.expressions.environment import in_each_regime
from stochstab.expressions.graph import TIME
from stochstab.expressions.intervals import Enclosure
from stochstab.model.equation import Model
from stochstab.model.events.event import Event
from stochstab.model.premises.rest import STATE_ERROR
from stochstab.model.setup import Setup

# A neighbourhood of 0 reaches this far. The square of that is still a normal float.
_BESIDE_ZERO = 1e-150


def triggers_near(
    model: Model, low: Floats, high: Floats, parameters: Floats
) -> tuple[dict[Notice, Mask], dict[Notice, Mask]]:
    """Return the premises that are not proved on some boxes of states, a row each, and other warnings."""
    watched = [event for event in model.deferred if event.condition]
    if not (watched and len(low)):
        return {}, {}
    fails, holds = sides(model, watched, low, high, parameters)
    unproved, warnings = {}, {}
    for k, event in enumerate(watched):
        name, is_past = quote(event.name), holds[:, k] & (not event.at_start)
        text = (
            f"The `when` of {name} may turn true however near a path starts, which a linear part does not "
            "see. Move its level or remove it. /v1/simulations takes it as it is."
        )
        unproved[Notice("unproved_premise", text)] = ~(fails[:, k] | is_past)
        text = (
            f"The `when` of {name} already holds at the equilibrium, and so does not turn true near it. The "
            "answer is for the parameters as they are given, before anything that the event sets."
        )
        warnings[Notice("event_left_out", text)] = is_past
    return {notice: rows for notice, rows in unproved.items() if rows.any()}, warnings


def sides(
    model: Model, events: list[Event], low: Floats, high: Floats, parameters: Floats
) -> tuple[Mask, Mask]:
    """Return by box and event where a condition fails at all times, and where it holds, just outside too."""
    least = np.array([model.domain.get(x, (-np.inf,))[0] for x in model.state_leaves])
    low = np.maximum(low - STATE_ERROR * abs(low) - _BESIDE_ZERO, least)
    high = high + STATE_ERROR * abs(high) + _BESIDE_ZERO
    always, bounds = np.full((len(low), 1), np.inf), _conditions(model, tuple(events))
    found = bounds(np.hstack([0 / always, low]), np.hstack([always, high]), parameters)
    shape = (len(low), model.regime_count, len(events))
    fails, holds = (each.reshape(shape).all(axis=1) for each in (found.high == 0, found.low == 1))
    return fails, holds


@lru_cache(maxsize=32)
def _conditions(model: Model, events: tuple[Event, ...]) -> Enclosure:
    conditions = model.at_rest([event.condition for event in events if event.condition])
    return Enclosure(in_each_regime(conditions, model.regime_count), [TIME, *model.state_leaves])


def on_the_way(setup: Setup) -> list[Notice]:
    """Return a warning if the point depends on the start, and events that are left out may move the path."""
    names = [
        quote(e.name) for e in setup.model.deferred if e.condition or any(x.op == "state" for x in e.changes)
    ]
    if not (names and (setup.reduction is not None or setup.problem.equilibrium == "initial")):
        return []
    text = (
        f"The equilibrium and any totals are those that `initial` gives without {listing(names, 6)}. A path "
        "that meets such an event may end elsewhere, which /v1/simulations shows."
    )
    return [Notice("event_left_out", text)]


def event_warnings(setup: Setup, state: Floats) -> list[Notice]:
    """Return all that a question about one constant equilibrium must say of the events that it leaves out."""
    unproved, others = triggers_near(setup.model, state[None], state[None], setup.parameters[None])
    return [*unproved, *(notice for notice, rows in others.items() if rows[0]), *on_the_way(setup)]
