"""The σ on each state at which the noise gain reaches 1, with all else held."""

import numpy as np

from stochstab.arrays import Floats, batches
from stochstab.linear.basis import rescaling, whitening
from stochstab.moments.constant.bracket import ACCURACY
from stochstab.moments.constant.loop import Loop
from stochstab.moments.constant.witness import (
    ABOVE,
    BELOW,
    LARGEST_FREELY_REBASED,
    compare,
    defect,
    in_better_basis,
)

_CHANGES_OF_BASIS = (rescaling, whitening, whitening)


def critical_sigma(loop: Loop, rest: Floats, is_stable: bool) -> tuple[Floats, Floats]:
    """Return by state one cell's critical σ, and a bound on its relative error.

    `rest` is the diagonal intensity that does not come from σ. Where even σ = 0 is too much, σ is NaN with
    an error of 0. Where it could not be found, it is NaN with an infinite error.
    """
    intensity, n = loop.original.diagonal_intensity, loop.sources.size
    sigma, error = _in_one_basis(loop, rest, is_stable)
    for fit in _CHANGES_OF_BASIS if n > 1 else ():
        if error.max() <= ACCURACY or (n > LARGEST_FREELY_REBASED and error.max() < np.inf):
            break
        level = np.maximum(2 * loop.radius(intensity[None]), 1)
        for _, rebased in in_better_basis(loop, intensity[None], level, fit):
            loop = rebased
            other, other_error = _in_one_basis(loop, rest, is_stable)
            sigma, error = np.where(other_error < error, other, sigma), np.minimum(other_error, error)
    return sigma, error


def _in_one_basis(loop: Loop, rest: Floats, is_stable: bool) -> tuple[Floats, Floats]:
    """With T the loop at σₐ = 0, raising σₐ adds a map of rank one.

    So the gain is 1 at σₐ² = 1/Wₐₐ, where W is the stationary covariance under unit additive noise on state
    a. The defect of that solve, passed through the same positive map, bounds the error.
    """
    n, whole = loop.sources.size, loop.original.diagonal_intensity
    variance, error, side = np.full(n, np.nan), np.full(n, np.inf), np.full(n, BELOW)
    shared = None
    for at in batches(n, n * n):
        states = np.arange(n)[at]
        unit, own = np.eye(n)[None, at], (0, np.arange(len(states)), states)
        intensity, level = np.where(unit, rest, whole), np.ones((1, len(states)))
        if not is_stable:
            side[at] = compare(loop, intensity, level, attempts=2)[0]
            level[0, side[at] != BELOW] = np.nan
        right = loop.injected(unit)
        slack, image, errors = defect(loop, intensity, level, loop.solve(intensity, level, right), right)
        variance[at] = image.variances[own]
        # One solve for the whole noise bounds those of all the states, though less closely.
        if is_stable and n > LARGEST_FREELY_REBASED:
            if shared is None:
                shared = _variances(loop, whole[None], np.ones((1, 1)), np.ones((1, 1, n)))[0, 0]
            error[at] = (slack[0].max(axis=1) * shared[at] + errors.variances[own]) / variance[at]
        if not (error[at] <= ACCURACY).all():
            error[at] = (_variances(loop, intensity, level, slack) + errors.variances)[own] / variance[at]
    # σ has half the relative error of the variance, which leaves a factor of 2 for the bound's own error.
    found = (side == BELOW) & (variance > 0) & (error >= 0) & (error < 0.5)
    return np.where(found, variance**-0.5, np.nan), np.where(found, error, np.where(side == ABOVE, 0, np.inf))


def _variances(loop: Loop, intensity: Floats, level: Floats, additive: Floats) -> Floats:
    return loop.image(loop.solve(intensity, level, loop.sources.from_diagonal(additive))).variances
