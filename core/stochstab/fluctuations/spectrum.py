"""Power spectra: the diagonal of G(iω)·Q·G(iω)*, for the resolvent G and the noise Q that acts in all."""

from functools import cached_property

import numpy as np

from stochstab.arrays import Complexes, Floats, solve_each
from stochstab.fluctuations.covariance import Stationary
from stochstab.runtime import checkpoint

# The grid runs from this share of the slowest rate to this multiple of the fastest, beyond which lies less
# than 0.1 % of any variance.
SLOWEST_SHARE, FASTEST_MULTIPLE = 0.02, 1000
POINTS_A_DECADE = 40
# So many of the rightmost complex roots each get points across their peak, in units of its half width.
MAX_PEAKS, ACROSS_A_PEAK = 8, np.sinh(np.linspace(-4, 4, 41))
# Above this many states a frequency is dear, and the grid has this share of the points.
MANY_STATES, SPARSE_SHARE = 64, 0.25
# A peak's bracket is cut into so many parts, so many times. A parabola then places it to about 1e-8.
PARTS, ZOOMS = 8, 4
# A peak must rise above the power at 0 by more than this share, which is above rounding.
FLAT = 1e-10
ENTRIES_AT_ONCE = 200_000


class Spectrum:
    """The spectra of one cell whose variance is bounded. `roots` are the leading ones of its drift."""

    def __init__(self, law: Stationary, roots: Complexes) -> None:
        self._law, self._roots = law, roots
        self._is_large = law.system.size > MANY_STATES

    def power(self, frequencies: Floats) -> Floats:
        """Return the power by frequency and state. A variance is (1/2π)∫ power dω over all ω."""
        law = self._law
        parts = []
        for some in np.array_split(frequencies, 1 + len(frequencies) * law.system.size**2 // ENTRIES_AT_ONCE):
            checkpoint()
            response = law.outputs @ solve_each(law.system.characteristic(1j * some))
            parts.append(((response @ law.forcing) * response.conj()).real.sum(axis=2))
        return np.asarray(np.maximum(np.concatenate(parts), 0))

    @cached_property
    def grid(self) -> Floats:
        """Frequencies from 0 that resolve every time scale and each sharp peak."""
        fastest = float(self._law.system.speed[0])
        lags = [float(term.kernel.mean[0]) for term in self._law.system.delayed]
        slowest = float(abs(self._roots).min(initial=fastest))
        low = SLOWEST_SHARE * min(slowest, 1 / max(lags, default=1 / fastest))
        density = SPARSE_SHARE if self._is_large else 1
        count = int(density * POINTS_A_DECADE * np.log10(FASTEST_MULTIPLE * fastest / low))
        sharp = self._roots[self._roots.imag > abs(self._roots.real)][: int(density * MAX_PEAKS)]
        peaks = (sharp.imag[:, None] + sharp.real[:, None] * ACROSS_A_PEAK).ravel()
        return np.unique(
            np.concatenate([[0.0], np.geomspace(low, FASTEST_MULTIPLE * fastest, count), peaks[peaks > 0]])
        )

    @cached_property
    def power_on_grid(self) -> Floats:
        """The power at the frequencies of `grid`."""
        return self.power(self.grid)

    def peak_periods(self) -> Floats:
        """Return by state 2π over the frequency of the most power, and NaN where that frequency is 0."""
        grid, power = self.grid, self.power_on_grid
        periods = np.full(power.shape[1], np.nan)
        peaked = np.flatnonzero(power.max(axis=0) > power[0] * (1 + FLAT))
        if not len(peaked):
            return periods
        column = np.arange(len(peaked))
        places, heights = np.tile(grid[:, None], len(peaked)), power[:, peaked]
        for zoom in range(1 if self._is_large else ZOOMS, -1, -1):
            around = np.clip(heights.argmax(axis=0), 1, len(places) - 2) + np.array([[-1], [0], [1]])
            places, heights = places[around, column], heights[around, column]
            if zoom:
                places = np.linspace(places[0], places[2], PARTS + 1)
                distinct, where = np.unique(places, return_inverse=True)
                heights = self.power(distinct)[where.reshape(places.shape), peaked]
        bend = heights[0] - 2 * heights[1] + heights[2]
        shift = np.clip((heights[0] - heights[2]) / np.where(bend < 0, 2 * bend, np.inf), -1, 1)
        periods[peaked] = 2 * np.pi / (places[1] + shift * (places[1] - places[0]))
        return periods
