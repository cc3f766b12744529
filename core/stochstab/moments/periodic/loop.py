"""The noise gain of many periodic systems at once, as the largest eigenvalue of the noise loop.

A periodic covariance Q put into a stable drift gives a periodic second moment, from which the noise makes a
new Q. Arnoldi's method finds the spectral radius of that map in a few steps, unless the period is long beside
the drift's rates. Then its eigenvalues crowd together, and `PeriodMap` is the better way.

References
----------
Smith, Matrix equation XA + BX = C, SIAM J. Appl. Math. 16 (1968).
"""

from functools import partial

import numpy as np

from stochstab.arrays import Floats
from stochstab.environments.periodic.floquet import monodromy
from stochstab.environments.periodic.mesh import STAGES
from stochstab.moments.periodic.moments import Moments
from stochstab.numerics.krylov import perron_roots
from stochstab.runtime import checkpoint

# Each doubling sums twice as many periods. This many reach a multiplier within rounding of 1.
MAX_DOUBLINGS = 60
# The sum ends where the squared norm of the monodromy matrix's power is below this.
NEGLIGIBLE = 1e-13
# Arnoldi's method is checked for convergence after these steps, and given up after the last.
CHECKS = (4, 6, 8, 11, 15, 20, 26)
# The residual of the eigenvalue, as a share of the error allowed in it.
RESIDUAL_SHARE = 1e-4


def loop_gains(moments: Moments, tolerance: float) -> Floats:
    """Return by cell the gain, or NaN if it is not within a relative `tolerance`. Drifts must be stable."""
    cells, panels = moments.injection.shape[:2]
    around = partial(_around_loop, moments, _doublings(moments.steps))
    variances = np.tile(moments.is_variance, (cells, panels * STAGES)).astype(float)
    starts = around(variances)
    gains, vectors = perron_roots(around, starts, RESIDUAL_SHARE * tolerance, CHECKS)
    # A variance can swing by many powers of ten, and a small residual says nothing of its troughs. So the
    # vector is put back, and must grow by the gain at each node where noise acts.
    acting, before, after = (
        (each * variances).reshape(cells, panels * STAGES, -1).sum(axis=2)
        for each in (starts, vectors * gains[:, None], around(vectors))
    )
    return np.where(
        ((abs(after - before) <= tolerance * abs(before)) | (acting == 0)).all(axis=1), gains, np.nan
    )


def _around_loop(moments: Moments, powers: list[Floats], sources: Floats) -> Floats:
    """Return the Q that results from a Q, each by cell."""
    checkpoint()
    (feedback,), echo = moments.groups, moments.echo
    steps, (cells, panels) = moments.steps, moments.steps.shape[:2]
    transposed = np.ascontiguousarray(steps.mT)
    sources = sources.reshape(cells, panels, -1, 1)
    added = (sources.mT @ moments.injection).reshape(steps.shape)
    moment = added[:, 0]
    for k in range(1, panels):
        moment = steps[:, k] @ moment @ transposed[:, k] + added[:, k]
    for power in powers:
        moment = moment + power @ moment @ power.mT
    starts = np.empty_like(steps)
    starts[:, 0] = moment
    for k in range(panels - 1):
        starts[:, k + 1] = steps[:, k] @ starts[:, k] @ transposed[:, k] + added[:, k]

    unrolled = starts.reshape(cells, panels, -1, 1)
    result, signals = (
        r.of_start @ unrolled + r.of_sources @ sources for r in (feedback.present, echo.signals)
    )
    if entries := echo.origins.shape[-1]:
        signals = signals.reshape(cells, panels, STAGES, entries)
        past = signals[np.arange(cells)[:, None, None, None], echo.origins % panels, :, np.arange(entries)]
        result += (feedback.of_echo @ (echo.weights * past).sum(axis=-1, keepdims=True)).reshape(result.shape)
    return np.asarray(result.reshape(cells, -1))


def _doublings(steps: Floats) -> list[Floats]:
    """Return Φ, Φ², Φ⁴, … for the monodromy matrix Φ, with which Smith's iteration sums Σ Φᵏ M Φᵏ′."""
    power, logs = monodromy(steps)
    powers = [power * np.exp(logs)[:, None, None]]
    while len(powers) < MAX_DOUBLINGS:
        power = powers[-1] @ powers[-1]
        going = (power**2).sum(axis=(1, 2), keepdims=True) > NEGLIGIBLE
        if not going.any():
            break
        # Zeros, and not ever smaller numbers, which are slow to multiply.
        powers.append(np.where(going, power, 0))
    return powers
