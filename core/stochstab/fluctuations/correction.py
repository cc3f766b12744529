"""The first correction to the small-noise covariance Σ, from the nonlinear terms of the drift.

With f(x* + z) = Az + q(z), the second moments obey exactly

    0 = AΣ + ΣA′ + Q + E[q z′] + E[z q′].

To the next order in the noise, E[q z′] has two parts. One is the change in the mean slope, (E f′ − A)·Σ, as
under nonlinear damping. The other is ½·H:T, for the Hessian H and the third moments T, which Gaussian fourth
moments drive. That is how a fluctuating coefficient pumps an oscillation. Either can matter while q is far
smaller than Az, because it competes with the damping alone. Delays are first replaced by ordinary equations.

References
----------
Grima (2012), A study of the accuracy of moment-closure approximations for stochastic chemical kinetics,
J. Chem. Phys. 136, 154105.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import get_lapack_funcs, matrix_balance, schur

from stochstab.arrays import Complexes, Floats
from stochstab.equilibria.ordinary import OrdinaryForm
from stochstab.model.equation import Model
from stochstab.runtime import checkpoint

# The third moments cost the fourth power of the ordinary equations, and are left out above so many. Above the
# second number, so is the whole correction.
MOST_FOR_THIRD_MOMENTS, MOST_EQUATIONS = 64, 400
# Three points at 0 and ±√3 give a normal mean exactly up to degree 5.
REACH = np.sqrt(3)


def covariance_correction(model: Model, state: Floats, parameters: Floats, forcing: Floats) -> Floats:
    """Return the change in Σ under noise of covariance `forcing` in unit time, or NaN if it is not found."""
    flow, n = OrdinaryForm(replace(model, nonnegative=False), parameters), len(state)
    centre = flow.at_rest(state)
    size, slopes = len(centre), flow.jacobian(0.0, centre)
    if size > MOST_EQUATIONS:
        return np.full((n, n), np.nan)
    A, (units, _) = matrix_balance(slopes, permute=False, separate=True)
    moments = _Moments(A)
    covariance = moments.second(np.pad(forcing, (0, size - n)) / np.outer(units, units))
    if not np.isfinite(covariance).all():
        return np.full((n, n), np.nan)

    def slopes_at(z: Floats) -> Floats:
        checkpoint()
        return np.asarray(flow.jacobian(0.0, centre + units * z) * units / units[:, None])

    def drift_at(z: Floats) -> Floats:
        return np.asarray(flow(0.0, centre + units * z) / units)

    std = np.sqrt(np.maximum(covariance.diagonal(), 0))
    safe = np.where(std > 0, std, 1)
    variances, axes = np.linalg.eigh(covariance / np.outer(safe, safe))
    moves = REACH * (std[:, None] * axes * np.sqrt(np.maximum(variances, 0))).T
    shift = -np.linalg.solve(A, sum(drift_at(z) + drift_at(-z) for z in moves) / (2 * REACH**2))
    change = sum(slopes_at(z) + slopes_at(-z) - 2 * A for z in moves) / (2 * REACH**2) + slopes_at(shift) - A
    source = change @ covariance
    if size <= MOST_FOR_THIRD_MOMENTS:
        hessian = np.stack([slopes_at(z) - slopes_at(-z) for z in np.diag(std)], axis=2) / (2 * safe)
        # E[qᵢ zⱼ zₖ] − E qᵢ·Σⱼₖ, by Isserlis' theorem.
        driven = covariance @ hessian @ covariance
        third = moments.third(driven + driven.transpose(1, 2, 0) + driven.transpose(2, 0, 1))
        source += np.tensordot(hessian, third, 2) / 2
    return np.asarray((moments.second(source + source.T) * np.outer(units, units))[:n, :n])


class _Moments:
    """Stationary moments under the drift A, from its Schur form A = VUV*."""

    def __init__(self, A: Floats) -> None:
        self._U, self._V = schur(A, output="complex")
        (self._trsyl,) = get_lapack_funcs(("trsyl",), (self._U,))

    def second(self, source: Floats) -> Floats:
        """Return Σ with AΣ + ΣA′ = −source."""
        V = self._V
        return np.asarray((V @ self._solve(0, V.conj().T @ source @ V.conj()) @ V.T).real)

    def third(self, source: Floats) -> Floats:
        """Return T with (A ⊕ A ⊕ A)·T = −source, by back substitution along its first axis."""
        U, right = self._U, _in_basis(source, self._V.conj().T)
        found = np.zeros_like(right)
        for i in reversed(range(len(U))):
            checkpoint()
            found[i] = self._solve(U[i, i], right[i] + np.tensordot(U[i, i + 1 :], found[i + 1 :], 1))
        return np.asarray(_in_basis(found, self._V).real)

    def _solve(self, shift: complex, source: Complexes) -> Complexes:
        """Return X with (U + shift)·X + X·Uᵀ = −source."""
        U = self._U
        solution, scale, _ = self._trsyl(U + shift * np.eye(len(U)), U.conj(), -source, tranb="C")
        return np.asarray(solution / scale)


def _in_basis(tensor: Floats | Complexes, matrix: Complexes) -> Complexes:
    return np.asarray(np.einsum("ia,jb,kc,abc->ijk", matrix, matrix, matrix, tensor, optimize=True))
