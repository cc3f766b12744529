"""The σ on each state at which the noise gain reaches 1, with all else held."""

from dataclasses import replace

import numpy as np

from stochstab.arrays import EPSILON, Floats, Indices, batches
from stochstab.linear.basis import rescaling, whitening
from stochstab.linear.drift import STABLE, UNSTABLE, judge_drifts
from stochstab.linear.system import LinearChannel, LinearSystem, Term
from stochstab.moments.constant.bracket import ACCURACY
from stochstab.moments.constant.gain import exact_test
from stochstab.moments.constant.loop import Loop
from stochstab.moments.constant.tabulated import for_every_state
from stochstab.moments.constant.witness import (
    ABOVE,
    BELOW,
    LARGEST_FREELY_REBASED,
    compare,
    defect,
    in_better_basis,
)
from stochstab.moments.critical import first_loss

_CHANGES_OF_BASIS = (rescaling, whitening, whitening)
_MARGINS = (1e-2, 1e-4, ACCURACY)


def by_rank_one(loop: Loop, rest: Floats, is_stable: bool) -> tuple[Floats, Floats]:
    """Return `LinearPart.critical_sigma` for Itô's noise. `rest` is the other diagonal intensity."""
    intensity, n = loop.original.diagonal_intensity, loop.sources.size
    loop = for_every_state(loop)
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


def by_search(system: LinearSystem, rest: Floats) -> tuple[Floats, Floats]:
    """Return the same for Stratonovich's noise. The error is the least within which the verdict changes."""
    n, present = system.size, system.diagonal_intensity[0] - rest

    def with_variance(variance: Floats, states: Indices) -> LinearSystem:
        """Return a cell for each of `states`, with that σ² on it."""
        cells = system.take(np.zeros(len(states), dtype=np.intp))
        change = (variance - present[states])[:, None] * np.eye(n)[states]
        intensity, one = np.maximum(cells.diagonal_intensity + change, 0), np.ones((len(states), 1, 1))
        diagonal = (
            LinearChannel("poisson", intensity[:, i], np.array([i]), (Term(one, None),), n * EPSILON * one)
            for i in range(n)
        )
        slopes = change[:, :, None] * np.eye(n) / 2
        drift = replace(cells, A=cells.A + slopes, uncertainty=cells.uncertainty + EPSILON * abs(slopes))
        return drift.with_channels([*cells.coupling_channels, *diagonal])

    def verdict_and_gain(variance: Floats, states: Indices) -> tuple[Indices, Floats]:
        cells = with_variance(variance, states)
        test = exact_test(cells, judge_drifts(cells))
        return test.verdict[:, 0], np.nan_to_num(test.gain[:, 0], nan=np.inf)

    def excess(variance: Floats, states: Indices) -> Floats:
        return np.asarray(1 - 2 / (1 + verdict_and_gain(variance, states)[1]))

    variance = first_loss(excess, present, float(system.speed[0]))
    error, states = np.where(variance == 0, 0, np.inf), np.flatnonzero(variance > 0)
    for margin in _MARGINS if len(states) else ():
        below, above = (verdict_and_gain(variance[states] * (1 + s * margin), states)[0] for s in (-1, 1))
        error[states[(below == STABLE) & (above == UNSTABLE)]] = margin
    return np.where((variance > 0) & (error < np.inf), np.sqrt(variance), np.nan), error
