"""The states that stay where they start, and so need no stepping."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from stochstab.arrays import Floats, Mask
from stochstab.errors import InvalidProblemError, quote
from stochstab.expressions.graph import ZERO, Expr, constant, leaf, substitute
from stochstab.model.equation import Model
from stochstab.model.premises.rest import vanish_at
from stochstab.runtime import checkpoint
from stochstab.stepping.graphs.equation import acting_channels


def with_acting_channels(model: Model, parameters: Floats) -> Model:
    """Return the model without the channels that have no effect."""
    return replace(model, channels=tuple(model.channels[j] for j, _, _ in acting_channels(model, parameters)))


def values_held(model: Model, start: Floats, held: Sequence[int], centre: Floats) -> dict[Expr, Expr]:
    """Return the value of each `held` state, of each x*, and of each memory that reads nothing else."""
    values = {leaf("state", i): constant(start[i]) for i in held}
    values |= {leaf("equilibrium", i): constant(x) for i, x in enumerate(centre.tolist())}
    remembered = substitute([memory.expression for memory in model.memories], values)
    return values | {leaf("memory", j): e for j, e in enumerate(remembered) if e.leaves <= {"parameter"}}


def resting_states(model: Model, parameters: Floats, start: Floats, centre: Floats) -> list[int]:
    """Return the invaders, and each state whose drift and noise are 0 and read nothing that moves."""
    model = with_acting_channels(model, parameters)
    causes = [*enumerate(model.drift)]
    causes += [(i, c.rate * g) for c in model.channels for i, g in c.coefficients.items()]
    centres = {leaf("equilibrium", i): constant(x) for i, x in enumerate(centre.tolist())}
    resting = substitute(
        [e for _, e in causes], {leaf("memory", j): m.expression for j, m in enumerate(model.memories)}
    )
    is_zero = _vanish(model, substitute(resting, centres), parameters, start)
    moving = {i for (i, _), vanishes in zip(causes, is_zero, strict=True) if not vanishes}
    while True:
        checkpoint()
        held = [i for i in range(len(start)) if i not in moving or i in model.invaders]
        left = substitute([e for _, e in causes], values_held(model, start, held, centre))
        moved = {i for (i, _), e in zip(causes, left, strict=True) if not e.leaves <= {"parameter"}}
        if moved <= moving:
            return held
        moving |= moved


def require_quiet(model: Model, parameters: Floats, state: Floats) -> None:
    """Refuse noise that does not vanish at an equilibrium, at some time or in some regime."""
    terms = [
        (c, i, g) for c in with_acting_channels(model, parameters).channels for i, g in c.coefficients.items()
    ]
    is_zero = _vanish(model, model.at_rest([g for *_, g in terms] or [ZERO]), parameters, state)
    for (channel, i, _), vanishes in zip(terms, is_zero, strict=False):
        if not vanishes:
            raise InvalidProblemError(
                f"This noise is not 0 on {quote(model.states[i])} at the equilibrium, so paths do not stay "
                "there. To ask whether some states die out, name them in `invaders`. For the exponent along "
                "the paths, give `initial` and no `equilibrium`.",
                channel.pointer,
                code="noise_does_not_vanish",
            )


def _vanish(model: Model, expressions: list[Expr], parameters: Floats, state: Floats) -> Mask:
    """Return whether each expression is proved to be 0 at a point, at all times and in every regime."""
    return np.asarray(vanish_at(model, expressions, state[None], parameters[None])[0])
