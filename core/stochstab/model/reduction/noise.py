"""Which state each total removes. That state also takes up the noise that would change the total."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np

from stochstab.arrays import Floats
from stochstab.errors import InvalidProblemError, listing, pointer_to, quote
from stochstab.expressions.environment import in_each_regime
from stochstab.expressions.graph import ZERO, Expr, constant, total
from stochstab.model.equation import Channel, Model
from stochstab.model.reduction.laws import solved_for, wording
from stochstab.proofs.zero import are_zero, with_values


def noise_on_totals(model: Model, laws: Floats) -> dict[tuple[int, int], Expr]:
    """Return what each channel adds to each total that it touches, by the numbers of the two."""
    return {
        (j, k): channel.size * total(constant(laws[k, i]) * g for i, g in channel.coefficients.items())
        for j, channel in enumerate(model.channels)
        for k in np.flatnonzero(laws[:, list(channel.coefficients)].any(axis=1)).tolist()
    }


def noisy_states(
    model: Model, parameters: Floats, laws: Floats, varied: Collection[int]
) -> dict[int, set[int]]:
    """Return, for each channel not proved to keep every total, the states through which it changes one.

    The parameters numbered in `varied` will move, so they turn no noise off by being 0.
    """
    changes = noise_on_totals(model, laws)
    forms = in_each_regime(with_values(list(changes.values()), parameters, varied), model.regime_count)
    found: dict[int, set[int]] = {}
    for (j, k), is_zero in zip(
        list(changes) * model.regime_count, are_zero(forms, model.domain), strict=True
    ):
        if not is_zero:
            found.setdefault(j, set()).update(i for i in model.channels[j].coefficients if laws[k, i])
    return found


def choose_removed(
    model: Model, laws: Floats, noisy: Collection[int], invaders: Collection[int], named: Sequence[int]
) -> dict[int, Floats]:
    """Return the laws by the state that each removes: those `named`, then the last healthy and quiet ones."""
    for place, state in enumerate(named):
        if state in noisy or state in invaders:
            fault = "has noise of its own" if state in noisy else "is an invader"
            detail = f"{quote(model.states[state])} {fault}, so it cannot be removed. Name another state."
            raise InvalidProblemError(detail, pointer_to("reduce", place), code="cannot_reduce")
    quiet = [i for i in reversed(range(len(model.states))) if i not in noisy]
    solved = solved_for(laws, [*named, *sorted(quiet, key=lambda i: (i in invaders, i in model.infected))])
    if (law := solved.get(-1)) is not None:
        raise InvalidProblemError(
            f"The model conserves {wording(model.states, law)}, but every state in that total has "
            "noise of its own, so none can take up the others' and the noise would change it. Take the noise "
            f"off one of {listing(model.states[i] for i in np.flatnonzero(law))}, or write it as a channel "
            "that moves between them.",
            "/noise",
            code="cannot_reduce",
        )
    return solved


def with_noise_balanced(model: Model, solved: Mapping[int, Floats], breaking: Collection[int]) -> Model:
    """Return the model with each channel in `breaking` also driving the removed states, against itself."""

    def balanced(channel: Channel) -> Channel:
        own = channel.coefficients
        taken = {
            state: -total(constant(law[i] / law[state]) * g for i, g in own.items() if i != state)
            for state, law in solved.items()
        }
        merged = {**own, **taken}
        return replace(channel, coefficients={i: merged[i] for i in sorted(merged) if merged[i] is not ZERO})

    return replace(
        model, channels=tuple(balanced(c) if j in breaking else c for j, c in enumerate(model.channels))
    )
