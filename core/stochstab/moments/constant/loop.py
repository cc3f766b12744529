"""The noise loop T(Q) = Σ intensity·C (∫₀^∞ X Q X′ dt) C′: from the covariance put in to that which results.

Q is a vector of its entries at the `sources`: the diagonal, and the pairs of states that one channel drives
together. Diagonal channels stay outside, as an `intensity` s by state that adds diag(s·diag W), so one loop
serves every level of the papers' noise. Arrays are (cells, k, …), for k questions a cell.

References
----------
Damm (2004), Rational Matrix Equations in Stochastic Control, chapter 3.
"""

from functools import partial
from typing import NamedTuple, Self

import numpy as np

from stochstab.arrays import EPSILON, Floats, Mask
from stochstab.linear.basis import inverse_of
from stochstab.linear.symmetric import Pairs
from stochstab.linear.system import SAFETY, LinearSystem
from stochstab.moments.constant.integral.gramian import Gramian
from stochstab.numerics.krylov import rightmost_eigenvalue, solve_by_gmres


class Image(NamedTuple):
    """What comes of Q: what the coupling channels put back, and the variances that diagonal ones read."""

    returned: Floats
    variances: Floats


class Errors(NamedTuple):
    """Bounds by state: on the row sums of the error in `returned`, on that in `variances`, and on Q's."""

    returned: Floats
    variances: Floats
    residual: Floats


class Loop:
    """T for one cell, applied in n³ operations and never formed.

    `original` is the system in the model's own states, and `basis` the one in which `gramian` works.
    """

    def __init__(
        self, original: LinearSystem, gramian: Gramian, sources: Pairs, basis: Floats | None
    ) -> None:
        self.original, self.gramian, self.sources, self.basis = original, gramian, sources, basis
        self._inverse = None if basis is None else inverse_of(basis).astype(np.float64)
        self._intensity_error = _intensity_error(original)[:, None]

    def take(self, cells: Mask) -> Self:
        """Return some of the cells, of which this loop has but one."""
        return self

    def covariance(self, q: Floats) -> Floats:
        """Return W in the loop's basis."""
        return self.gramian(self.sources.unpack(q))

    def injected(self, variances: Floats) -> Floats:
        """Return the Q of independent noise with these variances on the model's states."""
        if self._inverse is None:
            return self.sources.from_diagonal(variances)
        inverse = self._inverse[:, None]
        return self.sources.pack((inverse * variances[..., None, :]) @ inverse.mT)

    def injected_bound(self, variances: Floats) -> Floats:
        """Return a bound on the row sums of `injected`, for any variances no larger than these."""
        if self._inverse is None:
            return variances
        inverse = abs(self._inverse)
        return np.asarray((variances * inverse.sum(axis=1, keepdims=True)) @ inverse.mT)

    def image(self, q: Floats) -> Image:
        """Apply the loop."""
        Q = self.sources.unpack(q)
        return self._image(Q, self.gramian(Q))

    def image_with_errors(self, q: Floats) -> tuple[Image, Errors]:
        """Apply the loop, and bound the errors from rounding, the integral and the system's uncertainty."""
        Q = self.sources.unpack(q)
        W = self.gramian(Q)
        size, error, residual = self.gramian.bounds(Q, W)
        channels = self.gramian.system.channels
        error = error + (2 * self.sources.size + len(channels) + SAFETY) * EPSILON * size
        returned = np.zeros(W.shape[:-1])
        for channel in channels:
            block = (..., channel.states[:, None], channel.states)
            spread = SAFETY * channel.uncertainty[:, None]
            largest = channel.magnitude[:, None] + spread
            largest_sums, spread_sums = (m.sum(axis=-2)[..., None] for m in (largest, spread))
            sums = largest @ (error[block] @ largest_sums + size[block] @ spread_sums)
            sums += spread @ (size[block] @ largest_sums)
            returned[..., channel.states] += channel.intensity[:, None, None] * sums[..., 0]
        image = self._image(Q, W)
        variances = self._read(error, None if self.basis is None else abs(self.basis))
        return image, Errors(returned, variances + self._intensity_error * abs(image.variances), residual)

    def radius(self, intensity: Floats, rough: bool = False) -> Floats:
        """Return an estimate of the spectral radius, by Arnoldi's method. A `rough` one is quicker."""
        start = self.sources.from_diagonal(np.ones(self.sources.size))
        return np.array(
            [[rightmost_eigenvalue(partial(self._apply, row), start, rough) for row in intensity[0]]]
        )

    def solve(self, intensity: Floats, level: Floats, right: Floats, residual: float = 0) -> Floats:
        """Return q with q − T(q)/level = right, or with a `residual` of that norm if it saves work."""
        q = np.full(right.shape, np.nan)
        for k in np.flatnonzero(np.isfinite(level[0]) & np.isfinite(right[0]).all(axis=1)):
            pencil = partial(self._apply_pencil, intensity[0, k], level[0, k])
            q[0, k] = solve_by_gmres(pencil, right[0, k], residual)
        return q

    def _apply(self, intensity: Floats, q: Floats) -> Floats:
        image = self.image(q.reshape(1, 1, -1))
        return np.asarray(image.returned + self.injected(intensity * image.variances)).ravel()

    def _apply_pencil(self, intensity: Floats, level: float, q: Floats) -> Floats:
        return q - self._apply(intensity, q) / level

    def _image(self, Q: Floats, W: Floats) -> Image:
        channels = self.gramian.system.channels
        if not channels:
            return Image(np.zeros((*W.shape[:2], len(self.sources))), self._read(W, self.basis))
        returned = np.zeros(W.shape)
        for channel, output in zip(channels, self.gramian.channel_outputs(Q, W), strict=True):
            block = (..., channel.states[:, None], channel.states)
            returned[block] += channel.intensity[:, None, None, None] * output
        return Image(self.sources.pack(returned), self._read(W, self.basis))

    @staticmethod
    def _read(W: Floats, basis: Floats | None) -> Floats:
        if basis is None:
            return W.diagonal(axis1=-2, axis2=-1).copy()
        return np.asarray(((basis[:, None] @ W) * basis[:, None]).sum(axis=-1))


def _intensity_error(system: LinearSystem) -> Floats:
    """Return the relative uncertainty of the diagonal intensity, by cell and state."""
    error = np.zeros(system.A.shape[:2])
    for c in system.channels:
        if c.is_diagonal:
            error[:, c.states[0]] += c.intensity * (c.uncertainty * abs(c.terms[0].matrix))[:, 0, 0]
    return np.asarray(2 * SAFETY * (error / np.where(error > 0, system.diagonal_intensity, 1) + EPSILON))
