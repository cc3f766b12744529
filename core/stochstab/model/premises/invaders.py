"""Invaders: states that stay 0 together. Their block of the linear part decides whether they die out."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from stochstab.arrays import Floats, Mask
from stochstab.errors import InvalidProblemError, Notice, pointer_to, quote
from stochstab.expressions.environment import in_each_regime
from stochstab.expressions.graph import TIME, ZERO, Expr, indices, leaf, substitute
from stochstab.model.equation import Model
from stochstab.model.names import state_index
from stochstab.proofs.zero import Identity, are_zero, prove_zero
from stochstab.schema.problem import Problem


def read_invaders(problem: Problem, model: Model, parameters: Floats) -> tuple[int, ...]:
    """Return the numbers of the invaders in rising order, unless something is seen to move them off 0."""
    if problem.invaders is None:
        return ()
    if problem.invaders == "infected":
        if not model.infected:
            detail = "The model names no `infected` states. Add them, or list the invaders here."
            raise InvalidProblemError(detail, "/invaders")
        invaders = set(model.infected)
    else:
        invaders = {
            state_index(s, model.states, pointer_to("invaders", k)) for k, s in enumerate(problem.invaders)
        }
    found = tuple(sorted(invaders))
    failure = invasion_failure(model, found, parameters.tobytes())
    if failure is not None and failure.code == "premise_fails":
        raise InvalidProblemError(failure, "/invaders", code=failure.code)
    return found


@lru_cache(maxsize=32)
def with_invaders(model: Model, invaders: tuple[int, ...]) -> Model:
    """Return the model as a question about its invaders."""
    return replace(model, invaders=invaders)


def stay_absent(model: Model, parameters: Floats) -> Mask:
    """Return for which rows of parameters it is proved that nothing moves a model's invaders off 0."""
    return _claim(model, model.invaders).holds(parameters)


@lru_cache(maxsize=32)
def invasion_failure(model: Model, invaders: tuple[int, ...], values: bytes) -> Notice | None:
    """Return what moves an invader off 0 when they are all absent, or may do so, at these parameters."""
    parameters, sources = np.frombuffer(values), _sources(model, invaders)
    if _claim(model, invaders).holds(parameters[None])[0]:
        return None
    outcomes = prove_zero([term for *_, term in sources], model.domain, parameters)
    place = min(range(len(sources)), key=lambda k: (not outcomes[k].refuted, outcomes[k].proved))
    cause, state = sources[place][0], quote(model.states[sources[place][1]])
    if outcomes[place].refuted:
        return Notice(
            "premise_fails",
            f"The invaders must stay at 0 together, but {cause} moves {state} off 0. Add the states that "
            "feed it to `invaders`, or leave it out.",
        )
    return Notice(
        "unproved_premise",
        f"It could not be proved that {cause} leaves {state} at 0 while the invaders are absent. Write each "
        "of its terms with an invader as a factor.",
    )


def invariant_zeros(model: Model, parameters: Floats, zeros: Mask) -> Mask:
    """Return the largest set among `zeros` that the drift and the events are proved to keep at 0."""
    held = np.flatnonzero(zeros).tolist()
    fields = [model.drift, *(event.increments(len(zeros)) for event in model.events)]
    while held:
        rates = [field[i] for field in fields for i in held]
        drift = in_each_regime(_on_face(model, rates, held), model.regime_count)
        stays = np.reshape(are_zero(drift, model.domain, parameters), (-1, len(held))).all(axis=0)
        if stays.all():
            break
        held = np.array(held)[stays].tolist()
    return np.isin(np.arange(len(zeros)), held)


@lru_cache(maxsize=32)
def _claim(model: Model, invaders: tuple[int, ...]) -> Identity:
    return Identity([term for *_, term in _sources(model, invaders)], model.domain)


@lru_cache(maxsize=32)
def _sources(model: Model, invaders: tuple[int, ...]) -> list[tuple[str, int, Expr]]:
    """Return each term that is not plainly 0 without the invaders, after its origin and the one it is on."""
    terms = [("the drift", i, model.drift[i]) for i in invaders]
    terms += [
        (f"the noise at {channel.pointer}", i, channel.size * channel.rate * g)
        for channel in model.channels
        for i, g in channel.coefficients.items()
        if i in invaders
    ]
    terms += [
        (f"the event {quote(event.name)}", x.index, h)
        for event in model.events
        for x, h in event.inlined_changes.items()
        if x.index in invaders
    ]
    without = in_each_regime(_on_face(model, [term for *_, term in terms], invaders), model.regime_count)
    every = zip(terms * model.regime_count, without, strict=True)
    return [(cause, i, left) for (cause, i, _), left in every if left is not ZERO]


def _on_face(model: Model, expressions: Sequence[Expr], absent: Collection[int]) -> list[Expr]:
    """Return expressions where some states are 0 and always were. The others' past is a free variable."""
    n, zeros = len(model.states), {leaf(kind, i): ZERO for i in absent for kind in ("state", "equilibrium")}
    past = {}
    for j in indices(expressions, "memory"):
        memory = model.memories[j]
        then = {x: leaf("state", n * (memory.kernel + 1) + x.index) for x in model.state_leaves}
        (past[leaf("memory", j)],) = substitute(
            [memory.expression], then | zeros | {TIME: leaf("step", memory.kernel)}
        )
    return substitute(expressions, past | zeros)
