"""A model written as reactions: x′ = Σ change·rate."""

from collections.abc import Sequence

from stochstab.errors import InvalidProblemError, pointer_to
from stochstab.expressions.graph import ZERO, Expr, constant
from stochstab.expressions.syntax import canonical
from stochstab.model.equation import Reaction
from stochstab.model.names import by_state, source_at
from stochstab.model.scope import Scope
from stochstab.runtime import enforce
from stochstab.schema.model import ModelSpec


def states_of(spec: ModelSpec) -> tuple[str, ...]:
    """Return the states, as they first appear in the field that gives them."""
    first: dict[str, str] = {}
    if (field := field_of_states(spec)) == "reactions":
        for name in (name for reaction in spec.reactions.values() for name in reaction.change):
            first.setdefault(canonical(name), name)
    elif field == "events":
        constants = set(map(canonical, (*spec.parameters, *spec.definitions)))
        for name in (name for event in spec.events.values() for name in event.set):
            if canonical(name) not in constants:
                first.setdefault(canonical(name), name)
    states = tuple(spec.equations or first.values())
    if not states:
        detail = "A model needs `equations`, `reactions`, or `events` that set a state."
        raise InvalidProblemError(detail, "/model/equations")
    enforce("max_states", len(states), f"/model/{field}", "Reduce the model.")
    return states


def field_of_states(spec: ModelSpec) -> str:
    """Return the name of the field that says what the states are."""
    return "equations" if spec.equations else "reactions" if spec.reactions else "events"


def read_reactions(spec: ModelSpec, states: Sequence[str], scope: Scope) -> list[Reaction]:
    """Return the model's reactions."""
    reactions = []
    for name, reaction in spec.reactions.items():
        path = ("model", "reactions", name)
        change = {i: step for i, step in by_state(reaction.change, states, *path, "change").items() if step}
        rate = scope.translate(source_at(reaction.rate, *path, "rate"))
        reactions.append(Reaction(rate, change, reaction.reversible, pointer_to(*path)))
    return reactions


def drift_of(reactions: Sequence[Reaction], size: int) -> tuple[Expr, ...]:
    """Return the drift that reactions make."""
    drift = [ZERO] * size
    for reaction in reactions:
        for i, step in reaction.change.items():
            flow = constant(abs(step)) * reaction.rate
            drift[i] = drift[i] + flow if step > 0 else drift[i] - flow
    return tuple(drift)
