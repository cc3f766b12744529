"""Demographic noise: each reaction adds change·√(rate/Ω)·dw, as in the chemical Langevin equation.

As `counts`, it is a jump of change/Ω instead, which comes Ω·rate times in unit time.

A reversible reaction has the noise of both its directions, so its variance is the sum of their rates.

References
----------
Gillespie (2000), The chemical Langevin equation, J. Chem. Phys. 113, 297.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

from stochstab.errors import Fault, InvalidProblemError, quote, raise_faults
from stochstab.expressions.graph import ONE, TWO, Expr, apply, constant
from stochstab.model.equation import Channel, Model, Reaction
from stochstab.model.noise.directions import Form, RateLaw
from stochstab.model.noise.streams import stream
from stochstab.schema.noise import Noise

READ_UNAIDED = frozenset({Form.PLAIN, Form.ONE_WAY, Form.CAPACITY, Form.TWO_WAY})
"""The forms of rate that need no `reversible`."""
SPLIT_IF_REVERSIBLE = frozenset({Form.PLAIN, Form.TWO_WAY, Form.GAP, Form.NET_FACTOR})
"""The forms that give the events of a reaction marked reversible. A plain rate has no way back to add."""


def demographic_channels(model: Model, noise: Noise) -> list[Channel]:
    """Return the channels of the reactions, if the request asks for demographic noise."""
    population = model.parameter("noise.demographic.size")
    if population is None:
        return []
    require_reactions(model, "Demographic noise", "/noise/demographic")
    if noise.demographic is not None and noise.demographic.kind == "counts":
        return [
            Channel(
                "poisson",
                {i: constant(step) for i, step in sorted(reaction.change.items())},
                stream("demographic", number),
                reaction.pointer,
                size=ONE / population,
                rate=population * reaction.rate,
            )
            for number, reaction in enumerate(one_way_reactions(model))
        ]
    size, channels = ONE / apply("sqrt", population), []
    for number, events in _rates_of_events(model).items():
        reaction, spread = model.reactions[number], apply("sqrt", events)
        coefficients = {i: constant(step) * spread for i, step in sorted(reaction.change.items())}
        channels.append(
            Channel("wiener", coefficients, stream("demographic", number), reaction.pointer, size)
        )
    return channels


def require_reactions(model: Model, subject: str, pointer: str) -> None:
    """Refuse a model that has only equations."""
    if not model.reactions:
        raise InvalidProblemError(
            f"{subject} comes from the events behind the equations, which the drift alone does not show. "
            "Give the model `reactions`.",
            pointer,
        )


@lru_cache(maxsize=32)
def one_way_reactions(model: Model) -> list[Reaction]:
    """Return the reactions that change something, with each direction of a reversible one apart."""
    found = []
    for number, events in _rates_of_events(model).items():
        reaction = model.reactions[number]
        if events is reaction.rate:
            found.append(reaction)
            continue
        back = {i: -step for i, step in reaction.change.items()}
        found.append(replace(reaction, rate=(events + reaction.rate) / TWO))
        found.append(replace(reaction, rate=(events - reaction.rate) / TWO, change=back))
    return found


def _rates_of_events(model: Model) -> dict[int, Expr]:
    found = {k: _events(model, own, model.reactions) for k, own in enumerate(model.reactions) if own.change}
    raise_faults([fault for fault in found.values() if isinstance(fault, Fault)])
    return {number: rate for number, rate in found.items() if isinstance(rate, Expr)}


def _events(model: Model, reaction: Reaction, reactions: Sequence[Reaction]) -> Expr | Fault:
    """Return the rate of events in either direction, or why it cannot be told."""
    if reaction.reversible is False:
        return reaction.rate
    directions = RateLaw(model, reaction, reactions).directions
    if directions.form in (SPLIT_IF_REVERSIBLE if reaction.reversible else READ_UNAIDED):
        return directions.events
    name = quote(reaction.pointer.rpartition("/")[2])
    if reaction.reversible or directions.form is Form.HIDDEN:
        cause = "is marked reversible" if reaction.reversible else "can run backwards"
        detail = (
            f"The reaction {name} {cause}, but its rate does not show the two directions, and demographic "
            'noise needs both. Write them as two reactions, or set "reversible": false if there is only one.'
        )
    else:
        detail = (
            f"The rate of {name} holds a difference that may or may not be a way back, and demographic noise "
            'depends on which. Set "reversible": true if it is a forward rate less a backward one, as in an '
            'exchange, or "reversible": false if it is what is left of a total.'
        )
    return Fault(f"{reaction.pointer}/rate", detail)
