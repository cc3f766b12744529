"""Taking states out of an equation: by a total less the other states, or because nothing reads them."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np

from stochstab.arrays import Floats
from stochstab.errors import InvalidProblemError, quote
from stochstab.expressions.calculus import gradients
from stochstab.expressions.graph import ONE, ZERO, Expr, constant, indices, leaf, total
from stochstab.expressions.program import Program
from stochstab.model.equation import KernelForm, Memory, Model
from stochstab.model.reduction.totals import Total

# A total that is held by feedback is restored this many times faster than its mean lag. The root that this
# adds lies well left of those that the delay gives.
_FEEDBACK = 30
# What is in transit through a gamma kernel takes one more kernel for each stage.
_MOST_STAGES = 32


def must_be_held(model: Model, state: int, conserved: Total) -> bool:
    """Return whether a state cannot be written as its total less the rest: that would nest two delays."""
    return bool(conserved.transit) and state in indices([m.expression for m in model.memories], "state")


def with_totals_substituted(
    model: Model, totals: Mapping[int, Total], held: Collection[int], parameters: Floats
) -> Model:
    """Return the model with nothing reading a removed state. They keep their places, and their equations.

    A state that is `held` is still read. Its equation gains a term that is 0 at the right total,
    and that turns the total's zero root into a large negative one.
    """
    read = states_read(model, [i for i in range(len(model.states)) if i not in totals or i in held])
    read |= _watched(model) | indices(
        [flow for each in totals.values() for flow in each.transit.values()], "state"
    )
    drift, replacements = list(model.drift), {}
    for state, conserved in totals.items():
        if state not in read and state not in held:
            continue
        model, transit = _with_transit(model, conserved, parameters, state)
        implied = (conserved.value - conserved.held(skipping=state) - transit) / constant(
            conserved.weights[state]
        )
        if state in held:
            lag = total(model.kernels[k].mean for k in conserved.transit)
            drift[state] += constant(_FEEDBACK) / lag * (implied - leaf("state", state))
        else:
            replacements[leaf("state", state)] = implied
    return replace(model, drift=tuple(drift)).substituted(replacements)


def with_totals_as_equations(model: Model, totals: Mapping[int, Total]) -> Model:
    """Return a model whose equilibria are those with these totals, for the search alone."""
    drift = list(model.drift)
    for state, each in totals.items():
        excess = each.held() + each.in_transit_at_rest(model) - each.value
        drift[state] = -excess / constant(each.weights[state])
    return replace(model, drift=tuple(drift))


def states_read(model: Model, states: Collection[int]) -> set[int]:
    """Return the states that the drift, the noise and the events of some states read."""
    expressions = [model.drift[i] for i in states]
    for event in (*model.events, *model.deferred):
        expressions += [h for x, h in event.inlined_changes.items() if x.op != "state" or x.index in states]
    for channel in model.channels:
        if own := [g for i, g in channel.coefficients.items() if i in states]:
            expressions += [channel.rate, *own]
    return indices(model.with_past(expressions), "state")


def counters_among(model: Model, states: Collection[int]) -> set[int]:
    """Return the states that only counters read, and whose own change does not depend on them."""
    reads = {i: states_read(model, {i}) - {i} for i in states}
    remaining = set(states)
    free = {i for i in states if i not in indices(model.with_past([model.drift[i]]), "state")}
    free -= _watched(model)
    for event in model.events:
        free -= {
            x.index for x, h in event.inlined_changes.items() if gradients([h], [x])[0].get(0) is not ONE
        }
    while unread := (free & remaining) - set().union(*(reads[i] for i in remaining)):
        remaining -= unread
    return set(states) - remaining


def _watched(model: Model) -> set[int]:
    """Return the states that decide when events happen."""
    timing = [e for event in (*model.events, *model.deferred) for e in event.timing]
    return indices(model.with_past(timing), "state")


def restricted(model: Model, kept: Sequence[int]) -> Model:
    """Return the equations of some states, which read no others, renumbered."""
    if len(kept) == len(model.states):
        return model
    place = {old: new for new, old in enumerate(kept)}
    moves: dict[Expr, Expr] = {
        leaf(kind, i): leaf(kind, place[i]) if i in place else ONE
        for i in range(len(model.states))
        for kind in ("state", "equilibrium")
    }
    present = {name: e for name, e in model.names.items() if indices([e], "state") <= place.keys()}
    moved = replace(model, names=present).substituted(moves)
    channels = (
        replace(c, coefficients={place[i]: g for i, g in c.coefficients.items() if i in place})
        for c in moved.channels
    )
    infections = moved.new_infections and zip(model.infected, moved.new_infections, strict=True)
    return replace(
        moved,
        states=tuple(model.states[i] for i in kept),
        drift=tuple(moved.drift[i] for i in kept),
        channels=tuple(channel for channel in channels if channel.coefficients),
        infected=tuple(place[i] for i in model.infected if i in place),
        new_infections=tuple(f for i, f in infections if i in place) if infections else None,
        random_start={place[i]: std for i, std in model.random_start.items() if i in place},
        invaders=tuple(place[i] for i in model.invaders if i in place),
        events=tuple(event.renumbered(place) for event in moved.events),
        deferred=tuple(event.renumbered(place) for event in moved.deferred),
        settings={place[i]: start for i, start in model.settings.items() if i in place},
    )


def _with_transit(model: Model, conserved: Total, parameters: Floats, state: int) -> tuple[Model, Expr]:
    """Return the model with memories of what is in transit, and the expression for it."""
    kernels, memories, amount = list(model.kernels), list(model.memories), ZERO
    for k, flow in conserved.transit.items():
        for weight, form in _survival(model.kernels[k], parameters, model.states[state]):
            if form not in kernels:
                kernels.append(form)
            memories.append(Memory(flow, kernels.index(form)))
            amount += weight * leaf("memory", len(memories) - 1)
    return replace(model, kernels=tuple(kernels), memories=tuple(memories)), amount


def _survival(form: KernelForm, parameters: Floats, state: str) -> list[tuple[Expr, KernelForm]]:
    """Return P(lag > s), the share of a flow still in transit after s, as a weighted sum of densities."""
    numbers = form.numbers
    if form.kind in ("discrete", "mixture"):
        count = max(len(numbers) // 2, 1)
        lags, weights = numbers[:count], numbers[count:] or (ONE,)
        return [
            (weight * lag, KernelForm("uniform", (ZERO, lag), form.pointer))
            for lag, weight in zip(lags, weights, strict=True)
        ]
    shape = float(Program(numbers[:1])(np.empty(0), parameters)[0])
    if form.kind == "gamma" and shape.is_integer() and shape <= _MOST_STAGES:
        stage = numbers[1] / constant(shape)
        stages = (constant(j) for j in range(1, int(shape) + 1))
        return [(stage, KernelForm("gamma", (j, j * stage), form.pointer)) for j in stages]
    raise InvalidProblemError(
        f"The total that removes {quote(state)} includes what is in transit through this kernel. `reduce` "
        f"can follow that for lags, mixtures and gamma kernels of a whole shape up to {_MOST_STAGES}. "
        "Use one of those, or ask without `reduce` for the equilibrium alone.",
        form.pointer,
        code="cannot_reduce",
    )
