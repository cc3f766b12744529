"""The rate lim (1/t)·ln E|z|² of the second moment, whether it decays or grows.

Without delays it is the rightmost eigenvalue of W ↦ AW + WA′ + Σ CWC′. In general it is the r at which the
noise gain of exp(−rt/2)·z is 1, but never less than twice the rate of the drift alone.
"""

from dataclasses import replace

import numpy as np

from stochstab.arrays import Floats, Indices, Mask, definiteness, eigenvalues, solve_each
from stochstab.linear.drift import MARGINAL, STABLE, UNSTABLE, DriftReport, judge_drifts, located_roots
from stochstab.linear.lyapunov import LARGEST_DENSE, second_moment_map
from stochstab.linear.shift import shifted
from stochstab.linear.symmetric import all_pairs
from stochstab.linear.system import SAFETY, LinearChannel, LinearSystem, feedback_groups
from stochstab.model.kernels import Gamma
from stochstab.moments.constant.bracket import ACCURACY
from stochstab.moments.constant.gain import exact_test, stable_loops
from stochstab.numerics.roots import falling_roots

# A rate near 0 is found to this share of the drift's own rate, or of its fastest if its own is 0.
_RESOLUTION = 1e-11
# With no upper bound yet, and no secant to follow, the distance from the floor grows by this factor.
_WIDENING = 8
# A short step shows convergence only where the gain is this near 1.
_NEAR_ONE = 1e-3
# Up to this many states, leaving blocks out saves less than finding them costs.
_SPLIT_ABOVE = 64


def second_moment_rate(
    system: LinearSystem, drift: DriftReport, verdict: Indices, rightmost: Floats | None = None
) -> Floats:
    """Return the rate for each of a stack of balanced systems, or NaN where it could not be found.

    `verdict` is the exact test's, by cell, and the rate is negative exactly where that is stable.
    `rightmost` is the real part of each cell's rightmost root, if that is at hand.
    """
    blocks, rate = system.decoupled, np.full(system.cells, np.nan)
    sharp = system.channels and all(channel.is_sharp for channel in system.channels)
    if sharp and not system.delayed and system.size <= LARGEST_DENSE:
        rate = _by_eigenvalues(blocks)
    if len(cells := np.flatnonzero(np.isnan(rate))):
        if rightmost is None:
            rightmost = np.full(system.cells, np.nan)
            rightmost[cells] = [
                located_roots(system, drift, c).real.max(initial=-np.inf) for c in cells.tolist()
            ]
        floor = 2 * np.maximum(rightmost, _slowest_tail(system))[cells]
        rate[cells] = (
            _by_gain(_noisy_part(blocks).take(cells), drift.take(cells), floor) if system.channels else floor
        )
    # Near 0 the verdict has the sign. Further off, a contradiction means that the rate was not found.
    tiny = np.finfo(float).tiny
    signed = np.where(
        verdict == STABLE, np.minimum(rate, -tiny), np.maximum(rate, tiny * (verdict == UNSTABLE))
    )
    agrees = (abs(signed - rate) <= ACCURACY * system.speed + tiny) | (verdict == MARGINAL)
    return np.where(agrees & np.isfinite(rate), signed, np.nan)


def _noisy_part(blocks: LinearSystem) -> LinearSystem:
    """Return the decoupled blocks of a large system that have noise. The rest add nothing to the gain."""
    if blocks.size <= _SPLIT_ABOVE or blocks.delayed or blocks.coupling_channels:
        return blocks
    groups = feedback_groups((blocks.magnitude + blocks.uncertainty).max(axis=0) > 0)
    noisy = [group for group in groups if blocks.diagonal_intensity[:, group].any()]
    return blocks.restricted(np.sort(np.concatenate(noisy))) if noisy else blocks


def _by_eigenvalues(system: LinearSystem) -> Floats:
    """Return the r that is the rightmost eigenvalue when each channel with a lag τ is weighted by exp(−rτ).

    It is NaN unless witnesses just left and right of it confirm it.
    """
    pairs, lagged = all_pairs(system.size), [(c, k.mean) for c in system.channels if (k := c.terms[0].kernel)]
    present = system.with_channels(c for c in system.channels if not c.terms[0].kernel) if lagged else system
    channels = ((c.intensity, c.terms[0].matrix, c.states) for c in present.coupling_channels)
    operator = second_moment_map(system.A, present.diagonal_intensity, channels)
    if lagged:
        rate, operator = _with_lagged_noise(operator, lagged, system)
    else:
        rate = np.asarray(eigenvalues(operator).real.max(axis=1), np.float64)
    levels = rate[:, None] + ACCURACY * abs(rate[:, None]) * [-1, 1]
    # Lagged noise weakens as r rises, so the true rate is nearer still than these witnesses show.
    moved = levels[..., None, None] * np.eye(len(pairs)) - operator[:, None]
    identity = pairs.from_diagonal(np.ones(system.size))[:, None]
    w = solve_each(moved, identity)
    rounding = SAFETY * system.size * np.spacing(abs(moved) @ abs(w))
    holds = (pairs.row_sums((abs(moved @ w - identity) + rounding)[..., 0]) < 1).all(axis=(1, 2))
    return np.where(holds & (definiteness(pairs.unpack(w[..., 0])) == [-1, 1]).all(axis=1), rate, np.nan)


def _with_lagged_noise(
    operator: Floats, lagged: list[tuple[LinearChannel, Floats]], system: LinearSystem
) -> tuple[Floats, Floats]:
    """Return r, by the secant method from 0, and the operator with the lagged channels weighted for it."""
    lags, no_drift = np.column_stack([lag for _, lag in lagged]), np.zeros(system.A.shape)
    channels = [(c.intensity, c.terms[0].matrix, c.states) for c, _ in lagged]
    groups = [channels] if (lags == lags[:, :1]).all() else [[channel] for channel in channels]
    parts = np.stack([second_moment_map(no_drift, no_drift[:, 0], group) for group in groups], axis=1)

    def weighted(rate: Floats) -> Floats:
        weights = np.exp(-rate[:, None] * lags[:, : len(groups)])
        return np.asarray(operator + (weights[..., None, None] * parts).sum(axis=1))

    rate = falling_roots(
        lambda r, active: eigenvalues(weighted(r)[active]).real.max(axis=1) - r[active],
        np.zeros(system.cells),
        lambda r, _, gap: abs(gap) <= ACCURACY / 100 * abs(r),
    )
    return rate, weighted(rate)


def _slowest_tail(system: LinearSystem) -> Floats:
    """A gamma kernel's tail decays at −shape/mean, and so does z, unless feedback turns that into a root."""
    on_cycle = system.decoupled.magnitude != 0
    kernels = [(term.kernel, np.True_) for channel in system.channels for term in channel.terms]
    kernels += [(t.kernel, ((t.matrix != 0) & ~on_cycle).any(axis=(1, 2))) for t in system.delayed]
    slowest = np.full(system.cells, -np.inf)
    for kernel, feeds_forward in kernels:
        if isinstance(kernel, Gamma):
            remains = feeds_forward | (kernel.shape % 1 != 0)
            slowest = np.maximum(slowest, np.where(remains, -1 / kernel.scale, -np.inf))
    return slowest


def _by_gain(system: LinearSystem, drift: DriftReport, floor: Floats) -> Floats:
    """Find where the gain, which falls as r rises from `floor`, passes 1.

    The gain usually has a simple pole at the floor, so its logarithm is nearly linear in x = ln(r − floor),
    with slope −1. The secant method runs on that, inside a bracket.
    """
    resolution = (
        _RESOLUTION * np.where(drift.verdict == MARGINAL, system.speed, abs(floor)) + np.finfo(float).tiny
    )
    nearest = np.log(ACCURACY / 10 * abs(floor) + resolution)
    coupled = (c.intensity * c.magnitude.sum(axis=2).max(axis=1) ** 2 for c in system.coupling_channels)
    start = np.maximum(np.log(sum(coupled, system.diagonal_intensity.max(axis=1))), nearest)

    def log_gain(x: Floats, active: Mask) -> Floats:
        rate = (floor + np.exp(x))[active]
        return np.log(_gain(shifted(system.take(active), rate / 2), drift.take(active)))

    def is_converged(x: Floats, next_x: Floats, y: Floats) -> Mask:
        tolerance = ACCURACY / 10 * abs(floor + np.exp(x)) + resolution
        return np.asarray((abs(np.exp(next_x) - np.exp(x)) <= tolerance) & (abs(y) < _NEAR_ONE))

    start[~np.isfinite(floor)] = np.nan
    return np.asarray(
        floor + np.exp(falling_roots(log_gain, start, is_converged, nearest, np.log(_WIDENING)))
    )


def _gain(system: LinearSystem, unshifted: DriftReport) -> Floats:
    """Return the gain of systems whose roots are known to lie left of the axis, or NaN where one is too near.

    They are not counted again, as a whole gamma shape may be shifted past its pole.
    """
    is_small = system.size <= LARGEST_DENSE
    drift = replace(unshifted, verdict=np.full(system.cells, STABLE))
    if is_small and not system.delayed:
        return exact_test(system, judge_drifts(system)).gain[:, 0]
    if is_small and system.coupling_channels:
        return exact_test(system, drift).gain[:, 0]
    gain = np.full(system.cells, np.nan)
    for cells, loop in stable_loops(system, drift, tabulate=bool(system.delayed)):
        gain[cells] = loop.radius(system.diagonal_intensity[cells, None])[:, 0]
    return gain
