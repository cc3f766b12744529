"""Invaders: states that stay 0 together. Their block of the linear part decides whether they die out."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from stochstab.arrays import Floats
from stochstab.errors import InvalidProblemError, pointer_to, quote
from stochstab.expressions.graph import ZERO, Expr, leaf, substitute
from stochstab.model.equation import Model
from stochstab.model.names import state_index
from stochstab.model.sampling import sample
from stochstab.schema.problem import Problem


def read_invaders(problem: Problem, model: Model, parameters: Floats) -> tuple[int, ...]:
    """Return the numbers of the invaders in rising order, having checked that nothing moves them off 0."""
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
    if cause := moved_off_zero(model, found, parameters.tobytes()):
        raise InvalidProblemError(
            f"The invaders must stay at 0 together, but {cause}. Add the states that feed it to `invaders`, "
            "or leave it out.",
            "/invaders",
        )
    return found


@lru_cache(maxsize=32)
def with_invaders(model: Model, invaders: tuple[int, ...]) -> Model:
    """Return the model as a question about its invaders."""
    return replace(model, invaders=invaders)


@lru_cache(maxsize=32)
def moved_off_zero(model: Model, invaders: tuple[int, ...], values: bytes) -> str | None:
    """Return what moves an invader off 0 when they are all absent, if anything does at these parameters."""
    sources = _sources(model, invaders)
    vanish = sample(model, [term for _, term in sources], np.frombuffer(values)).vanish if sources else []
    return next((cause for (cause, _), is_zero in zip(sources, vanish, strict=True) if not is_zero), None)


@lru_cache(maxsize=32)
def _sources(model: Model, invaders: tuple[int, ...]) -> list[tuple[str, Expr]]:
    """Return each term on an invader that is not plainly 0 without them, after what it would do."""
    terms = [(i, "the drift", model.drift[i]) for i in invaders]
    terms += [
        (i, f"the noise at {channel.pointer}", channel.size * channel.rate * g)
        for channel in model.channels
        for i, g in channel.coefficients.items()
        if i in invaders
    ]
    absent = {leaf(kind, i): ZERO for i in invaders for kind in ("state", "equilibrium")}
    without = substitute(model.at_rest([term for *_, term in terms]), absent)
    return [
        (f"{cause} moves {quote(model.states[i])} off 0", left)
        for (i, cause, _), left in zip(terms, without, strict=True)
        if left is not ZERO
    ]
