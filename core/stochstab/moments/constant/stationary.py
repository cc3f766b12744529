"""The stationary covariance under additive noise, with any kernel and at any size.

For dz = drift + Σ (gᵢ + Cᵢz) dwᵢ and G = Σ gᵢgᵢ′, the noise that acts in all is the solution Q of
Q = G + T(Q), and the covariance of z is ∫₀^∞ X Q X′ dt.
"""

import numpy as np

from stochstab.arrays import Floats
from stochstab.linear.basis import in_basis, inverse_of
from stochstab.linear.drift import DriftReport
from stochstab.linear.symmetric import all_pairs
from stochstab.linear.system import LinearSystem
from stochstab.moments.constant.integral.gramian import gramians
from stochstab.moments.constant.tabulated import loop_of


def stationary_covariance(
    system: LinearSystem, drift: DriftReport, additive: Floats, basis: Floats | None = None
) -> tuple[Floats, Floats]:
    """Return the covariance and Q, for balanced systems that are mean-square stable and G (cells, n, n).

    For ∫ X G X′ dt alone, pass the system without its channels. A single cell that is far from normal is best
    given the `basis` of its exact test's loop. Cells whose integral fails are NaN.
    """
    n, pairs = system.size, all_pairs(system.size)
    if basis is None and drift.basis is not None and drift.rebased.any():
        basis = np.where(drift.rebased[:, None, None], drift.basis, np.eye(n))
    working = system.with_channels(system.coupling_channels)
    if basis is not None:
        inverse = inverse_of(basis)
        working, additive = in_basis(working, basis), (inverse @ additive @ inverse.mT).astype(np.float64)
    covariance, total = np.empty(system.A.shape), np.empty(system.A.shape)
    for cells, gramian in gramians(working, drift.sensitivity, pairs):
        q = pairs.pack(additive[cells, None])
        if system.channels:
            loop = loop_of(system.at(cells), gramian, pairs, None if basis is None else basis[cells])
            q = loop.solve(system.diagonal_intensity[cells, None], np.ones((len(cells), 1)), q)
        total[cells] = pairs.unpack(q[:, 0])
        covariance[cells] = gramian(total[cells, None])[:, 0]
    if basis is not None:
        covariance, total = (basis @ matrix @ basis.mT for matrix in (covariance, total))
    return (covariance + covariance.mT) / 2, (total + total.mT) / 2
