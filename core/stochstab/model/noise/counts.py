"""Whole individuals: the lattice that counts lie on, and what keeps a path on it."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from stochstab.arrays import Floats, Mask
from stochstab.errors import InvalidProblemError, pointer_to, quote
from stochstab.expressions.graph import Expr, apply, constant, leaf
from stochstab.model.equation import Channel, Model
from stochstab.model.events.event import Event
from stochstab.model.noise.streams import form_of
from stochstab.schema.distribution import Uniform

# A number is whole if it is within this share of itself, or of 1, of being so.
_ROUNDING = 1e-9
# Floats hold every whole number up to this.
_MOST = 2.0**53
_CHANCE = Uniform(kind="uniform", low=0, high=1)


def is_counted(channel: Channel) -> bool:
    """Return whether a channel is a reaction that happens as whole events."""
    return channel.kind == "poisson" and form_of(channel.stream) == "demographic"


def is_whole(values: Floats) -> Mask:
    """Return where a number is whole but for rounding."""
    return np.asarray(
        abs(values - np.rint(values)) <= np.minimum(_ROUNDING * np.maximum(abs(values), 1), 1e-3)
    )


@lru_cache(maxsize=32)
def steps_of(model: Model) -> dict[int, float]:
    """Return by state that reactions change the `change` of one individual. It is 1 if all changes are whole.

    Otherwise it is the smallest, as for a concentration. A state with changes that are no multiples of that
    is left out.
    """
    changes: dict[int, list[float]] = {}
    for reaction in model.reactions:
        for i, step in reaction.change.items():
            changes.setdefault(i, []).append(abs(step))
    steps = {i: 1.0 if is_whole(np.array(own)).all() else min(own) for i, own in changes.items()}
    return {i: step for i, step in steps.items() if is_whole(np.array(changes[i]) / step).all()}


def units_of(model: Model) -> dict[int, Expr]:
    """Return one individual's worth of each state that no noise but whole reactions moves."""
    if not (counted := [channel for channel in model.channels if is_counted(channel)]):
        return {}
    moved = {i for channel in model.channels if not is_counted(channel) for i in channel.coefficients}
    return {i: constant(step) * counted[0].size for i, step in steps_of(model).items() if i not in moved}


def require_whole(model: Model, start: Floats, units: dict[int, float]) -> None:
    """Refuse a start that is not a whole number of individuals."""
    for i, unit in units.items():
        count, name = float(start[i] / unit), model.states[i]
        if not (is_whole(np.array(count)) and abs(count) <= _MOST):
            scale = "If states are shares of a population, give its number in `noise.demographic.size`."
            mend = (
                f"Use a whole number, such as {np.ceil(count) * unit:.12g}. {scale}"
                if abs(count) <= _MOST
                else "Use fewer."
            )
            raise InvalidProblemError(
                f"{quote(name)} starts at {count:.12g} individuals, and counts must be whole and below "
                f"9e15. {mend}",
                pointer_to("initial", name),
            )


@lru_cache(maxsize=32)
def with_whole_events(model: Model) -> Model:
    """Return the model with each count that an event sets rounded up or down at random, keeping its mean."""
    units = units_of(model)

    def rounded(event: Event) -> Event:
        counts, first = [x for x in event.changes if x.index in units], len(event.draws)
        later = range(first, first + len(event.captures))
        moved = event.substituted({leaf("local", k): leaf("local", k + len(counts)) for k in later})
        changes = {
            x: apply("floor", moved.changes[x] / units[x.index] + leaf("local", k)) * units[x.index]
            for k, x in enumerate(counts, first)
        }
        return replace(
            moved, changes={**moved.changes, **changes}, draws=(*event.draws, *[_CHANCE] * len(counts))
        )

    return replace(model, events=tuple(map(rounded, model.events))) if units and model.events else model
