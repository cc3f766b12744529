"""The groups of states that feed back on each other, each in coordinates that suit it.

In their order the linear system is block triangular, so its top exponent is the largest of those of the
diagonal blocks. Each block is run on its own time scales, and none can hide another by outgrowing it. No
change of basis alters an exponent, but a sheared basis shortens the step and lengthens the transient.

References
----------
Hennion (1984), Loi des grands nombres et perturbations pour des produits réductibles de matrices aléatoires
indépendantes, Z. Wahrscheinlichkeitstheorie verw. Gebiete 67, 265.
Parlett and Reinsch (1969), Balancing a matrix for calculation of eigenvalues and eigenvectors, Numer. Math.
13, 293.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import matrix_balance

from stochstab.arrays import Floats, Indices
from stochstab.errors import InvalidProblemError
from stochstab.exponents.constant.rates import Rates, jumps_of, summed
from stochstab.exponents.jumps import NEARLY_NOTHING
from stochstab.linear.basis import in_basis
from stochstab.linear.system import LinearSystem, feedback_groups
from stochstab.stepping.linear_part import present_matrix

# The square of such a rate still fits in floating point.
_FASTEST = 1e120
# A change of basis fills every matrix in, so it is for small blocks, and must slow their rates this much.
_MOST_REBASED, _LEAST_SLOWING = 16, 3
# It magnifies rounding by its condition number, which is kept below this.
_WORST_CONDITION = 1e6
# The search for it ends once a sweep leaves this share of the matrices' size. Each about halves a shear.
_STALLED, _MOST_SWEEPS = 0.98, 60
# This share of the identity keeps a sweep short where the matrices are singular.
_DAMPING = 1e-2


def acting(system: LinearSystem) -> LinearSystem:
    """Return one cell's system with the channels that have any effect, or refuse them as too strong."""
    system = system.with_channels(c for c in system.channels if c.intensity[0] > 0 and c.magnitude.any())
    if not (_loudness(system) < _FASTEST**0.5).all() or any(c.rate[0] > _FASTEST for c in system.channels):
        raise InvalidProblemError(
            f"The noise is stronger than {_FASTEST:g} in unit time. Use other units.", "/noise"
        )
    return system


def groups_of(system: LinearSystem) -> list[Indices]:
    """Return the states of each diagonal block."""
    return feedback_groups((system.magnitude[0] + _loudness(system)) > 0)


def balanced_block(system: LinearSystem, states: Indices) -> LinearSystem:
    """Return a diagonal block, in units that balance it and a basis without much shear."""
    block = system.restricted(states)
    if block.size == 1:
        return block
    drift, noise = block.magnitude[0], _loudness(block)
    weights = drift + noise * (max(_radius(drift) ** 0.5, _radius(noise)) or 1)
    _, (scale, _) = matrix_balance(weights - np.diag(weights.diagonal()), permute=False, separate=True)
    block = block.rescaled(scale[None])
    if block.size > _MOST_REBASED or _has_singular_jumps(block):
        return block
    rebased = in_basis(block, _normalising_basis(block)[None])
    if not _LEAST_SLOWING * Rates.of(rebased).fast < Rates.of(block).fast:
        return block
    # Rounding in a channel C moves the exponent as it moves C², which the drift's uncertainty must carry.
    of_noise = sum(
        c.intensity[0] * (c.magnitude @ c.uncertainty + c.uncertainty @ c.magnitude) for c in rebased.channels
    )
    return replace(rebased, uncertainty=rebased.uncertainty + of_noise)


def _loudness(system: LinearSystem) -> Floats:
    return summed(system.size, system.channels, lambda c: np.sqrt(c.intensity[0]) * c.magnitude[0])


def _radius(matrix: Floats) -> float:
    return float(abs(np.linalg.eigvals(matrix)).max())


def _has_singular_jumps(block: LinearSystem) -> bool:
    """A state that a jump wipes out is exactly 0 only in the basis that the model is written in."""
    return any(
        abs(1 + mark * np.linalg.eigvals(present_matrix(channel))).min() < NEARLY_NOTHING
        for channel in block.channels
        if channel.kind == "poisson"
        for mark in jumps_of(channel).atoms
    )


def _normalising_basis(block: LinearSystem) -> Floats:
    """Return a basis that makes ‖drift‖² + ‖noise‖⁴ small, in Frobenius norms.

    At the least, Σ MM′ = Σ M′M over the matrices, weighted as they are in that sum's gradient. As balancing
    does with diagonal matrices, each sweep moves part of the way from one side to the other.
    """
    drift = np.array([block.A[0], *(term.matrix[0] for term in block.delayed)])
    terms = [np.sqrt(c.intensity[0]) * term.matrix[0] for c in block.widened().channels for term in c.terms]
    noise, identity = np.array(terms).reshape(-1, block.size, block.size), np.eye(block.size)
    unit = max(abs(drift).max(), abs(noise).max(initial=0) ** 2) or 1.0
    drift, noise = drift / unit, noise / np.sqrt(unit)
    best, basis, least = identity, identity, np.inf
    for _ in range(_MOST_SWEEPS):
        intensity = (noise**2).sum()
        size = (drift**2).sum() + intensity**2
        if not 0 < size < _STALLED * least or np.linalg.cond(basis) > _WORST_CONDITION:
            break
        best, least = basis, size
        weighted = np.concatenate([drift, np.sqrt(2 * intensity) * noise]) / np.sqrt(size)
        by_rows, by_columns = ((m @ m.mT).sum(axis=0) + _DAMPING * identity for m in (weighted, weighted.mT))
        change = _power(by_rows, 1 / 8) @ _power(by_columns, -1 / 8)
        drift, noise = (np.linalg.solve(change, matrices @ change) for matrices in (drift, noise))
        basis = basis @ change
    return best


def _power(symmetric: Floats, exponent: float) -> Floats:
    values, vectors = np.linalg.eigh(symmetric)
    return np.asarray(vectors * values**exponent @ vectors.T)
