"""An event's map h, and its slope, at points of a path."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from stochstab.arrays import EPSILON, Floats, Mask
from stochstab.environments.periodic.slopes import lifted
from stochstab.expressions.graph import leaf, substitute
from stochstab.linear.derivatives import derivatives_of
from stochstab.model.equation import Model


class Reset:
    """The event at some place among a model's. `model` has h for its drift, on the model's own states.

    Its parameters are those of the `lifted` model, and then the draws.
    """

    def __init__(self, model: Model, place: int) -> None:
        flat = lifted(model)
        self.event, count = flat.events[place], len(flat.parameters)
        self.draws = [leaf("parameter", count + k) for k in range(len(self.event.draws))]
        values = [self.event.changes.get(x, x) for x in model.state_leaves]
        self.model = replace(
            flat,
            states=model.states,
            parameters=(*flat.parameters, *(f".draw{k}" for k in range(len(self.draws)))),
            drift=tuple(substitute(values, {leaf("local", k): p for k, p in enumerate(self.draws)})),
            channels=(),
            events=(),
        )

    def at_means(self, parameters: Floats) -> Floats:
        """Return rows of the lifted model's parameters, with each draw at its mean."""
        means = [law.moments()[0] for law in self.event.draws]
        return np.hstack([parameters, np.tile(means, (len(parameters), 1))])

    def slopes(self, states: Floats, rows: Floats) -> tuple[Floats, Mask]:
        """Return J at each point, and where it does not exist."""
        table = derivatives_of(self.model)
        values = table.slopes(states, rows)
        _, rough = table.settle(values, states, rows, EPSILON * abs(states))
        return table.blocks[0].matrix(values), np.asarray(rough.any(axis=1))


@lru_cache(maxsize=256)
def reset_of(model: Model, place: int) -> Reset:
    """Return the map of one of a model's events."""
    return Reset(model, place)


def after_event(model: Model, parameters: Floats, place: int, time: float, state: Floats) -> Floats:
    """Return where an event takes a state, with each draw at its mean."""
    reset = reset_of(model, place)
    return reset.model.residual(state, reset.at_means(np.append(parameters, [time, 0.0])[None])[0])
