"""The mean-square verdict on periodic solutions. It is given only where successive discretisations agree."""

from dataclasses import dataclass
from time import monotonic

import numpy as np

from stochstab.arrays import Complexes, Floats, Indices, Mask
from stochstab.environments.periodic.cycle import Cycle
from stochstab.environments.periodic.solutions import Estimates, Level, Solutions
from stochstab.linear.drift import MARGINAL, STABLE, UNSTABLE
from stochstab.moments.periodic.linear_part import Flow
from stochstab.runtime import seconds_left

# The bound on the relative error that is aimed at: in a single answer, in a cell of a sweep, and in a cell
# with delays, where each digit costs more. The true error is usually twenty times smaller.
FINE, MEDIUM, COARSE = 1e-6, 1e-4, 1e-2
# Each level costs about four times the last. So from this one on, the aim is eased by that factor.
PATIENCE, EASING = 3, 4.0
# A coarse aim is dropped at this level. Later ones serve the verdict alone.
LAST_COARSE_LEVEL = 2
# A figure this near its threshold, relatively, is refined to this level at least, lest two agree by chance.
NEAR, NEAR_LEVEL, NEAR_LEVEL_IF_UNEVEN = 1e-2, 2, 4
# No exponent is known better than this share of the fastest rate, or of 1/period.
ROUNDING = 1e-11
# A marginal figure with a smaller relative error than this is on the boundary, and not just unresolved.
ON_BOUNDARY = 1e-4
EXPONENT, FREQUENCY, GAIN, RATE = range(4)


@dataclass(frozen=True)
class Figures:
    """By cell. A figure that was not computed is NaN, and so is the gain unless the `drift` is stable.

    `errors` bounds those of the exponent's two parts, the gain and the rate, in this order. A marginal cell
    `is_on_boundary` if its figures converged, and are too near their threshold to tell the side.
    """

    verdict: Indices
    drift: Indices
    exponent: Complexes
    gain: Floats
    rate: Floats
    errors: Floats
    is_on_boundary: Mask
    cycle: Cycle | None


def refine(solutions: Solutions, tolerance: float, *, with_rate: bool) -> Figures:
    """Refine until the verdicts are settled, and the gain and any rate have a relative `tolerance`."""
    noisy = solutions.model.is_noisy
    estimates = _estimate(solutions, tolerance, None, with_rate=with_rate, with_noise=noisy)
    # The drift can be within reach where the second moment is not.
    if noisy and len(lost := np.flatnonzero(np.isnan(estimates.errors[:, EXPONENT]))):
        quiet = _estimate(solutions, tolerance, lost, with_rate=False, with_noise=False)
        estimates.values[lost, :GAIN], estimates.errors[lost, :GAIN] = (
            quiet.values[lost, :GAIN],
            quiet.errors[lost, :GAIN],
        )
    return _decide(estimates, _scales(solutions))


def eased(tolerance: float, level: int) -> float:
    """Return the aim at a level of refinement."""
    return max(tolerance, min(tolerance * EASING ** max(level + 1 - PATIENCE, 0), COARSE))


def _scales(solutions: Solutions) -> Floats:
    """Return by cell a rate against which a small exponent is measured."""
    return np.asarray(np.maximum(solutions.demands.speed, 1 / solutions.forcing.corners[:, -1]))


def _estimate(
    solutions: Solutions, tolerance: float, cells: Indices | None, *, with_rate: bool, with_noise: bool
) -> Estimates:
    scales, periods = _scales(solutions), solutions.forcing.corners[:, -1]
    guesses, started = np.full(len(scales), np.nan), monotonic()

    def measure(level: Level) -> Floats:
        driven = np.array(
            sorted({i for c in level.slopes.noise for i in c.driven if with_noise}), dtype=np.intp
        )
        quiet = Flow.of(level.slopes.with_noise(()), level.on, driven)
        noisy = Flow.of(level.slopes, level.on, driven, quiet) if with_noise else quiet
        exponents, own = quiet.exponents(), level.on.cells
        figures = np.full((len(own), 4), np.nan)
        figures[:, EXPONENT], figures[:, FREQUENCY] = exponents.real, exponents.imag
        if len(stable := np.flatnonzero(exponents.real < -ROUNDING * scales[own])):
            rows = own[stable]
            guesses[rows] = noisy.take(stable).gains(guesses[rows], scales[rows], tolerance)
            figures[stable, GAIN] = guesses[rows]
        if with_rate:
            figures[:, RATE] = noisy.rates(figures[:, EXPONENT])
        return figures

    def is_settled(found: Estimates, own: Indices, level: int) -> Mask:
        verdicts, values, errors = _decide(found, scales[own]), found.values, found.errors
        allowed = eased(tolerance, level) * abs(values)
        allowed[:, [EXPONENT, RATE]] += ROUNDING * scales[own, None]
        accurate = errors <= allowed
        # More digits must not cost a single answer its verdict.
        is_late = tolerance == FINE and seconds_left() < EASING * (monotonic() - started)
        accurate |= is_late or (tolerance >= COARSE and level >= LAST_COARSE_LEVEL)
        accurate[:, RATE] |= np.isnan(values[:, RATE]) & (level >= PATIENCE)
        is_near = (abs(values[:, EXPONENT]) * periods[own] < NEAR) | (abs(values[:, GAIN] - 1) < NEAR)
        at_rounding = (errors[:, EXPONENT] <= ROUNDING * scales[own]) & ~(errors[:, GAIN] > ROUNDING)
        return np.asarray(
            ((verdicts.verdict != MARGINAL) | at_rounding)
            & (accurate[:, GAIN] | (verdicts.drift != STABLE))
            & ((accurate[:, EXPONENT] & accurate[:, RATE]) | (not with_rate))
            & (~is_near | (level >= np.where(solutions.is_uneven[own], NEAR_LEVEL_IF_UNEVEN, NEAR_LEVEL)))
        )

    return solutions.converge(measure, 4, is_settled, for_noise=with_noise, cells=cells)


def _decide(found: Estimates, scales: Floats) -> Figures:
    exponent, frequency, gain, rate = found.values.T
    errors = found.errors + ROUNDING * scales[:, None]
    errors[:, GAIN] = found.errors[:, GAIN] + gain * ROUNDING * scales / abs(exponent)
    drift = _side(exponent, errors[:, EXPONENT])
    by_gain, by_rate = _side(gain - 1, errors[:, GAIN]), _side(rate, errors[:, RATE])
    # The gain and the rate come by different routes. Either decides, unless the other contradicts it.
    verdict = np.where(drift == STABLE, np.sign(by_gain + by_rate), drift)
    verdict = np.where((drift == MARGINAL) & (by_rate == UNSTABLE), UNSTABLE, verdict)
    # The gain is reported below 1 exactly when the verdict is stable.
    gain = np.where((drift == STABLE) & np.isfinite(errors[:, GAIN]), gain, np.nan)
    gain = np.where(
        verdict == MARGINAL, np.maximum(gain, 1), np.where((gain < 1) == (verdict == STABLE), gain, np.nan)
    )
    known = np.isfinite(errors)
    root = np.where(known[:, EXPONENT], exponent + 1j * frequency, np.nan)
    converged = np.where(drift == STABLE, errors[:, GAIN], errors[:, EXPONENT] / scales) < ON_BOUNDARY
    rate = np.where(known[:, RATE], rate, np.nan)
    return Figures(verdict, drift, root, gain, rate, errors, converged & (verdict == MARGINAL), found.cycle)


def _side(values: Floats, errors: Floats) -> Indices:
    return np.where(values < -errors, STABLE, np.where(values > errors, UNSTABLE, MARGINAL))
