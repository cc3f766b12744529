"""The map of the second moment over one period: its growth rate, and the noise at which that is 0.

The work is in proportion to the number of panels, so it suits long periods and fast rates.
"""

from collections.abc import Callable
from math import inf, nan

import numpy as np

from stochstab.arrays import Floats, solve_each
from stochstab.environments.periodic.mesh import STAGES
from stochstab.moments.periodic.moments import Moments
from stochstab.numerics.krylov import perron_roots
from stochstab.numerics.roots import rising_root
from stochstab.runtime import checkpoint

# Arnoldi's method stops at this relative residual, or gives up after so many steps.
RESIDUAL, MAX_STEPS = 1e-12, 80
# The moments are scaled back to size after so many panels, long before they could overflow.
RESCALE_EVERY = 16
# Noise that feeds back more than this share of itself within a panel is not resolved by the mesh.
MAX_PANEL_GAIN = 0.7
# That share is a spectral radius, which the size of this power of the matrix tells well enough.
POWER = 32
# Noise that must be multiplied by more than this has no effect.
LARGEST_FACTOR = 1e40
THRESHOLD_TOLERANCE = 1e-10


class PeriodMap:
    """One cell's second moment. The variance of its last group of channels can be multiplied by a factor.

    The map is taken over so many `periods`. Over less than a delay, its eigenvalues would crowd together.
    """

    def __init__(self, moments: Moments, periods: int) -> None:
        self._moments, self._periods = moments, periods
        kernels = moments.groups[-1].present.of_sources[0]
        size = abs(kernels).max() or 1.0
        within = size * abs(np.linalg.matrix_power(kernels / size, POWER)).max() ** (1 / POWER)
        self._largest_factor = min(MAX_PANEL_GAIN / within, LARGEST_FACTOR) if within else LARGEST_FACTOR

    def rate(self, factor: float = 1.0) -> float:
        """Return lim (1/t)·ln E|z|², or NaN if the mesh is too coarse for that much noise."""
        if not factor <= self._largest_factor:
            return nan
        advance, start = self._advance(factor)

        def repeated(vector: Floats) -> tuple[Floats, float]:
            logs = 0.0
            for _ in range(self._periods):
                vector, more = advance(vector)
                size = abs(vector).max()
                vector, logs = vector / (size or 1), logs + more + np.log(size)
            return vector, logs

        # The map may grow or shrink beyond floating point, so it is divided by its first step's growth.
        first, reference = repeated(start)[0], None
        if not first.any():  # An event leaves nothing of any deviation.
            return -inf

        def scaled(vectors: Floats) -> Floats:
            nonlocal reference
            vector, logs = repeated(vectors[0])
            reference = logs if reference is None else reference
            return np.asarray(vector[None] * np.exp(logs - reference))

        (radius,), _ = perron_roots(scaled, first[None], RESIDUAL, range(1, MAX_STEPS + 1))
        return float(np.log(radius) + reference) / (self._periods * float(self._moments.periods[0]))

    def threshold(self, guess: float = 1.0) -> float:
        """Return the factor at which the rate is 0: ∞ if the noise has no effect, and NaN on failure."""
        factor = rising_root(
            self.rate, guess, (1 / LARGEST_FACTOR, self._largest_factor), THRESHOLD_TOLERANCE
        )
        return nan if factor == 0 or (factor == inf and self._largest_factor < LARGEST_FACTOR) else factor

    def _advance(self, factor: float) -> tuple[Callable[[Floats], tuple[Floats, float]], Floats]:
        """Return the map, which gives a vector and the log of its scale, and a positive vector to start from.

        The vector is M, followed by the covariances of lagged signals on the panels that a lag reaches.
        """
        moments, echo = self._moments, self._moments.echo
        shares = [*([1.0] * (len(moments.groups) - 1)), factor]
        parts = [(g.present.of_start, g.present.of_sources, g.of_echo) for g in moments.groups]
        of_start, of_sources, of_echo = (
            np.sum([share * array[0] for share, array in zip(shares, arrays, strict=True)], axis=0)
            for arrays in zip(*parts, strict=True)
        )
        implicit = solve_each(np.eye(of_sources.shape[-1]) - of_sources)
        steps, injection = moments.steps[0], moments.injection[0]
        origins, weights = echo.origins[0], echo.weights[0]
        signal_of_start, signal_of_sources = echo.signals.of_start[0], echo.signals.of_sources[0]
        panels, size, entries = len(steps), steps.shape[-1], np.arange(origins.shape[-1])
        reach = -int(origins.min(initial=0))

        def advance(vector: Floats) -> tuple[Floats, float]:
            checkpoint()
            moment, logs = vector[: size * size], 0.0
            history = np.zeros((reach + panels, STAGES, len(entries)))
            history[:reach] = vector[size * size :].reshape(history[:reach].shape)
            for k in range(panels):
                sources = of_start[k] @ moment
                if reach:
                    heard = (history[reach + origins[k], :, entries] * weights[k]).sum(axis=-1, keepdims=True)
                    sources += (of_echo[k] @ heard).ravel()
                sources = implicit[k] @ sources
                if reach:
                    history[reach + k].flat = signal_of_start[k] @ moment + signal_of_sources[k] @ sources
                moment = (steps[k] @ moment.reshape(size, size) @ steps[k].T).ravel() + sources @ injection[k]
                if k % RESCALE_EVERY == RESCALE_EVERY - 1:
                    recent = history[k + 1 : reach + k + 1]
                    scale = max(abs(moment).max(), abs(recent).max(initial=0)) or 1.0
                    moment, recent[:], logs = moment / scale, recent / scale, logs + np.log(scale)
            return np.concatenate([moment, history[panels:].ravel()]), logs

        return advance, np.concatenate([np.eye(size).ravel(), np.zeros(reach * STAGES * len(entries))])
