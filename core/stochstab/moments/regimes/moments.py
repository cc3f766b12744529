"""Regimes that share an equilibrium, without delays: the exact mean-square verdict, with a witness.

The moments Mₖ = E[zz′; regime k] obey M′ = L(M), where L(M)ₖ = AₖMₖ + MₖAₖ′ + Σ CMₖC′ + Σⱼ qⱼₖMⱼ. That flow
keeps moments positive. So if L(M) ≺ 0, then M ≻ 0 proves stability and a negative direction of M disproves
it, however M was found.

References
----------
Costa, Fragoso and Todorov, Continuous-Time Markov Jump Linear Systems, Springer (2013), chapter 3.
"""

from collections.abc import Callable

import numpy as np

from stochstab.arrays import (
    EPSILON,
    Floats,
    Indices,
    definiteness,
    eigenvalues,
    feedback_part,
    solve_each,
)
from stochstab.linear.drift import MARGINAL, STABLE, UNSTABLE
from stochstab.linear.symmetric import all_pairs, congruence_map, lyapunov_map
from stochstab.moments.regimes.system import Switched
from stochstab.runtime import checkpoint

# The roundings allowed for in an entry of L, beyond one for each term of a product with it.
ROUNDINGS = 16


class MomentFlow:
    """L as matrices on the free entries of the Mₖ: the part without noise, and the part that noise adds."""

    def __init__(self, system: Switched) -> None:
        self._regimes, self._size = system.drift.shape[1:3]
        self._pairs = all_pairs(self._size)
        leaving = system.rates.sum(axis=2)[:, :, None] * np.eye(self._regimes)
        each = np.eye(len(self._pairs))
        roundings = (ROUNDINGS + self._regimes + self._size**2) * EPSILON
        self.quiet = self._by_regime(system.drift, lyapunov_map) + np.kron(system.rates.mT - leaving, each)
        self._quiet_error = self._by_regime(system.drift_error + roundings * abs(system.drift), lyapunov_map)
        self._quiet_error += roundings * np.kron(system.rates.mT + leaving, each)
        self.noise, self._noise_error = np.zeros_like(self.quiet), np.zeros_like(self.quiet)
        for matrix, error in system.noise.values():
            checkpoint()
            self.noise += self._by_regime(matrix, self._congruence)
            largest = (1 + roundings) * self._by_regime(abs(matrix) + error, self._congruence)
            self._noise_error += largest - self._by_regime(abs(matrix), self._congruence)

    def witness(self, factor: float = 1.0) -> Indices:
        """Return the verdict with the noise's variance times `factor`. It is `MARGINAL` without a witness."""
        flow = self.quiet + factor * self.noise
        identity = np.tile(self._pairs.rows == self._pairs.columns, self._regimes)[:, None] * 1.0
        moments = solve_each(flow, -identity)
        doubt = abs(flow @ moments + identity) + (self._quiet_error + factor * self._noise_error) @ abs(
            moments
        )
        # By Gershgorin's theorem, L(M) is then negative definite.
        decreasing = (self._unpack(doubt).sum(axis=-1) < 1).all(axis=(1, 2))
        matrices = self._unpack(moments)
        signs = definiteness(matrices).min(axis=1)
        return np.where(decreasing & (signs != 0), np.where(signs > 0, STABLE, UNSTABLE), MARGINAL)

    def rates(self, factor: float = 1.0) -> Floats:
        """Return lim (1/t)·ln E|z|², the spectral abscissa."""
        checkpoint()
        return np.asarray(eigenvalues(feedback_part(self.quiet + factor * self.noise)).real.max(axis=1))

    def gains(self) -> Floats:
        """Return the spectral radius of the noise loop. It means something only where the drift is stable."""
        checkpoint()
        sources = np.flatnonzero(self.noise.any(axis=(0, 2)))
        loop = self.noise[:, sources] @ solve_each(-self.quiet, np.eye(self.quiet.shape[-1])[:, sources])
        return np.asarray(abs(eigenvalues(loop)).max(axis=1, initial=0))

    def critical_sigma(self, state: int) -> Floats:
        """Return the σ of a further channel z·dw on one state at which a stable system loses stability."""
        places = state + len(self._pairs) * np.arange(self._regimes)
        loop = solve_each(-self.quiet - self.noise, np.eye(self.quiet.shape[-1])[:, places])[:, places]
        return np.asarray(abs(eigenvalues(loop)).max(axis=1) ** -0.5)

    def stratonovich_rate(self, state: int, present: float, variance: float) -> float:
        """Return one cell's rate with Stratonovich noise of this σ² on a state, not the `present` σ²."""
        checkpoint()
        rows, columns = (self._pairs.rows == state) * 1.0, (self._pairs.columns == state) * 1.0
        added = (variance - present) * (rows + columns) / 2 + variance * rows * columns
        return float(eigenvalues(self.quiet + self.noise + np.diag(np.tile(added, self._regimes))).real.max())

    def _congruence(self, matrices: Floats) -> Floats:
        return congruence_map(matrices, self._pairs, self._pairs)

    def _by_regime(self, matrices: Floats, operator: Callable[[Floats], Floats]) -> Floats:
        """Return the block-diagonal matrix with the operator of each regime's matrix."""
        cells, count = len(matrices), len(self._pairs)
        blocks = operator(matrices.reshape(-1, self._size, self._size)).reshape(cells, -1, count, 1, count)
        whole = blocks * np.eye(self._regimes)[:, None, :, None]
        return whole.reshape(cells, self._regimes * count, -1)

    def _unpack(self, columns: Floats) -> Floats:
        return self._pairs.unpack(columns.reshape(len(columns), self._regimes, -1))
