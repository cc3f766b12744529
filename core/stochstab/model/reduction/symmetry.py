"""Shifts x → x + s·v that change neither the drift nor the noise, as turning every machine's angle does.

Such a v is a right null vector of the Jacobian everywhere, where a total is a left one. It is taken out by
watching from a frame that moves with one reference state k:

    yᵢ = xᵢ − (vᵢ/vₖ)·(xₖ − xₖ(0)),        dyᵢ = dxᵢ − (vᵢ/vₖ)·dxₖ.

That is a change of variables, and adds no noise. The reference stands still in its own frame, so it is then
removed as any total is.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from stochstab.arrays import Floats
from stochstab.expressions.calculus import gradients
from stochstab.expressions.environment import in_each_regime
from stochstab.expressions.graph import ZERO, Expr, constant, indices, leaf, substitute, walk
from stochstab.expressions.operations import traits
from stochstab.model.equation import Model
from stochstab.proofs.relations import relations
from stochstab.proofs.zero import are_zero, with_values

# The size s of a shift. No model reads this leaf.
_SHIFT = leaf("step")


def angles_of(model: Model) -> set[int]:
    """Return the states that a sine, cosine or tangent reads."""
    return indices((node for node in walk(model.at_rest(model.drift)) if traits(node).half_turn), "state")


def symmetries_of(model: Model, parameters: Floats, varied: frozenset[int], fixed: set[int]) -> list[Floats]:
    """Return the shifts of the whole equation that move several states, and none of those `fixed`.

    Infected states and invaders never move. Noise that the parameters numbered in `varied` may turn on must
    keep them too.
    """
    noise = with_values(_noise(model), parameters, varied)
    roots = [*with_values(_without_noise(model), parameters), *noise]
    movable = sorted(indices(roots, "state") - {*fixed, *model.infected, *model.invaders})
    slopes = gradients(roots, [leaf("state", i) for i in movable])
    lists = [[row.get(j, ZERO) for j in range(len(movable))] for row in slopes if row]
    if not lists:
        return []
    found = np.zeros((len(basis := relations(lists, {}).weights), len(model.states)))
    found[:, movable] = basis
    return [v for v in found if np.count_nonzero(v) > 1 and all(are_zero(_changes(roots, v)))]


def centred_states(model: Model) -> set[int]:
    """Return the states whose x* the noise reads. As a reference, such a state would lose its noise."""
    return indices((e for channel in model.channels for e in channel.expressions), "equilibrium")


def changes_under(model: Model, shift: Floats) -> list[Expr]:
    """Return what is 0 if a shift is a symmetry."""
    return _changes([*_without_noise(model), *_noise(model)], shift)


def in_frame_of(model: Model, reference: int, shift: Floats) -> Model:
    """Return the equation of the differences from a reference state."""

    def relative(rates: Mapping[int, Expr]) -> dict[int, Expr]:
        moved, own = dict(rates), rates.get(reference, ZERO)
        for i in np.flatnonzero(shift).tolist():
            moved[i] = moved.get(i, ZERO) - constant(shift[i] / shift[reference]) * own
        return dict(sorted((moved | {reference: ZERO}).items()))

    channels = (
        replace(c, coefficients={i: g for i, g in relative(c.coefficients).items() if g is not ZERO})
        for c in model.channels
    )
    drift = tuple(relative(dict(enumerate(model.drift))).values())
    return replace(model, drift=drift, channels=tuple(channels), nonnegative=False)


def _without_noise(model: Model) -> list[Expr]:
    """What a delay reads must not move either, since the frame was elsewhere then."""
    return in_each_regime([*model.drift, *(m.expression for m in model.memories)], model.regime_count)


def _noise(model: Model) -> list[Expr]:
    """The deviation of an angle from its x* is read in the frame, so a shift leaves it alone."""
    terms = [c.size * e for c in model.channels for e in (c.rate, *c.coefficients.values())]
    deviations = {leaf("state", i) - leaf("equilibrium", i): leaf("equilibrium", i) for i in angles_of(model)}
    return in_each_regime(substitute(terms, deviations), model.regime_count)


def _changes(roots: Sequence[Expr], shift: Floats) -> list[Expr]:
    moves = {leaf("state", i): leaf("state", i) + constant(v) * _SHIFT for i, v in enumerate(shift) if v}
    return [new - old for new, old in zip(substitute(roots, moves), roots, strict=True) if new is not old]
