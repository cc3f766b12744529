"""A model's reactions, in individuals."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from stochstab.arrays import Floats, Indices
from stochstab.errors import InvalidProblemError, quote
from stochstab.expressions.graph import Expr
from stochstab.model.equation import Model
from stochstab.model.noise.counts import steps_of
from stochstab.model.noise.demographic import one_way_reactions, require_reactions
from stochstab.model.noise.streams import form_of
from stochstab.model.reactions import drift_of
from stochstab.model.setup import Setup
from stochstab.proofs.zero import are_zero

_SIMULATE = "/v1/simulations takes it, with `counts`."


@dataclass(frozen=True, eq=False)
class Network:
    """Reactions that go one way. `changes` is by reaction and state, in `steps` of each state."""

    rates: tuple[Expr, ...]
    changes: Indices
    steps: Floats
    pointers: tuple[str, ...]

    @classmethod
    def of(cls, setup: Setup, states: tuple[int, ...], subject: str) -> Network:
        """Return the network, or refuse a problem in which more than whole reactions moves some states."""
        model = setup.model
        require_reactions(model, subject, "/model/reactions")
        other_noise = any(form_of(channel.stream) != "demographic" for channel in model.channels)
        for pointer, what, is_there in (
            ("/reduce", "`reduce`", setup.reduction is not None),
            ("/regimes", "`regimes`", "regime" in model.leaves),
            ("/noise", "noise besides that of the reactions", other_noise),
            ("/model", "delay", "memory" in model.leaves),
        ):
            if is_there:
                mend = "Totals are kept without it." if pointer == "/reduce" else _SIMULATE
                raise InvalidProblemError(
                    f"{subject} takes no {what}. {mend}", pointer, code="unsupported_combination"
                )
        network, steps = _network(model), steps_of(model)
        flows = drift_of(model.reactions, len(model.states))
        gaps = [model.drift[i] - flows[i] for i in states]
        for i, is_made in zip(states, are_zero(gaps, parameters=setup.parameters), strict=True):
            name = quote(model.states[i])
            if not is_made:
                detail = f"The equation of {name} is not what its reactions add up to. Leave `equations` out."
                raise InvalidProblemError(detail, "/model/equations")
            if i not in steps and any(i in reaction.change for reaction in model.reactions):
                detail = f"The changes of {name} are not whole numbers of individuals. Make them so."
                raise InvalidProblemError(detail, "/model/reactions")
        return network


@lru_cache(maxsize=32)
def _network(model: Model) -> Network:
    reactions, known = one_way_reactions(model), steps_of(model)
    steps = np.array([known.get(i, 1.0) for i in range(len(model.states))])
    changes = np.zeros((len(reactions), len(steps)), np.intp)
    for k, reaction in enumerate(reactions):
        for i, change in reaction.change.items():
            changes[k, i] = round(change / steps[i])
    return Network(tuple(r.rate for r in reactions), changes, steps, tuple(r.pointer for r in reactions))
