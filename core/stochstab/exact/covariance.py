"""W = ∫₀^∞ X(t) Q X(t)′ dt in closed form, X being the fundamental matrix of a stable drift.

Each function returns (cells, all pairs, sources): the entries of W for each unit matrix Q of `sources`.
"""

import numpy as np
from scipy.linalg import expm

from stochstab.arrays import EPSILON, Floats, solve_each
from stochstab.exact.symmetric import Pairs, all_pairs, lyapunov_map, positions
from stochstab.linear.system import LinearSystem

LARGEST_DELAYED = 8
"""Above this many states, quadrature is quicker than the 2n² × 2n² exponential."""


def undelayed_covariance(system: LinearSystem, sources: Pairs) -> Floats:
    """Solve the Lyapunov equations A W + W A′ = −Q."""
    right = np.zeros((len(all_pairs(system.size)), len(sources)))
    right[positions(system.size)[sources.rows, sources.columns], np.arange(len(sources))] = -1
    return solve_each(lyapunov_map(system.A), right)


def delayed_covariance(system: LinearSystem, sources: Pairs) -> tuple[Floats, Floats]:
    """Return W for one discrete lag h, and an estimate of its relative error in each cell.

    Let Y(θ) = ∫ X(t + θ) Q X(t)′ dt and Z(θ) = Y(θ − h). On [0, h] they obey Y′ = AY + BZ and
    Z′ = −ZA′ − YB′, with Z(h) = Y(0) and AY(0) + Z(h)A′ + BZ(0) + Y(h)B′ = −Q. The unknown is their value
    at h/2, which halves the growth of the exponential and so of the rounding error.
    """
    n, (term,) = system.size, system.delayed
    m, identity = n * n, np.eye(n)
    before = [np.einsum("cij,kl->cikjl", x, identity).reshape(-1, m, m) for x in (system.A, term.matrix)]
    after = [np.einsum("ij,ckl->cikjl", identity, x).reshape(-1, m, m) for x in (term.matrix, system.A)]
    first, second = np.concatenate(before, axis=2), np.concatenate(after, axis=2)
    lag = term.kernel.mean
    lag = np.where(lag * system.speed < 100, lag, 0)  # Hopeless, and slow to try.
    forward = expm(np.concatenate([first, -second], axis=1) * (lag / 2)[:, None, None])
    # Running time backwards swaps Y and Z and transposes them.
    transposed = np.arange(m).reshape(n, n).T.ravel()
    mirror = np.concatenate([transposed + m, transposed])
    backward = forward[:, mirror[:, None], mirror]
    pace = system.speed[:, None, None]
    conditions = np.concatenate(
        [(first @ backward + second @ forward) / pace, forward[:, m:] - backward[:, :m]], axis=1
    )
    right = np.zeros((2 * m, len(sources)))
    right[:m] = -sources.unpack(np.eye(len(sources))).reshape(-1, m).T
    inverse = solve_each(conditions)
    middle, reading = inverse @ right, backward[:, :m]
    covariance = (reading @ middle / pace).reshape(-1, n, n, len(sources))

    # Rounding in `conditions` reaches W through the inverse. Wᵢᵢ for Q = eᵢeᵢ′ shows it relative to W.
    own = np.arange(n)
    terms = abs(forward) + abs(backward)
    noise = np.concatenate([(abs(first) + abs(second)) @ terms / pace, terms[:, m:] + terms[:, :m]], axis=1)
    reached = (abs(reading @ inverse) @ (noise @ abs(middle)) + abs(reading) @ abs(middle)) / pace
    spread = reached[:, own * (n + 1), :n]
    sizes = abs(covariance[:, own, own, :n])
    scale = np.sqrt(sizes[:, own, own, None] * sizes[:, None, own, own])
    error = 4 * EPSILON * (spread / (sizes + scale)).max(axis=(1, 2))
    pairs = all_pairs(n)
    return covariance[:, pairs.rows, pairs.columns], np.where(lag > 0, np.fmin(error, np.inf), np.inf)
