"""W = ∫₀^∞ X(t) Q X(t)′ dt in closed form, for a stable drift with one discrete lag.

References
----------
Kharitonov (2013), Time-Delay Systems: Lyapunov Functionals and Matrices, chapter 2.
Jarlebring, Vanbiervliet and Michiels (2011), Characterizing and computing the H2 norm of time-delay systems
by solving the delay Lyapunov equation, IEEE Transactions on Automatic Control 56.
"""

import numpy as np
from scipy.linalg import expm

from stochstab.arrays import EPSILON, Floats, solve_each
from stochstab.linear.symmetric import Pairs
from stochstab.linear.system import LinearSystem

LARGEST_DELAYED = 8
"""Above this many states, quadrature is quicker than the 2n² × 2n² exponential."""

# Past this lag, in units of the fastest time scale, the exponential loses every digit, and slowly.
_LONGEST_LAG = 100


def delayed_covariance(system: LinearSystem, sources: Pairs) -> tuple[Floats, Floats]:
    """Return W (cells, sources, n, n) for each unit Q, and an estimate of its relative error in each cell.

    With the lag h, let Y(θ) = ∫ X(t + θ) Q X(t)′ dt and Z(θ) = Y(θ − h). On [0, h] they obey
    Y′ = AY + BZ and Z′ = −ZA′ − YB′, with Z(h) = Y(0) and AY(0) + Z(h)A′ + BZ(0) + Y(h)B′ = −Q.
    The unknown is their value at h/2, which halves the growth of the exponential and so of the rounding.
    """
    n, (term,) = system.size, system.delayed
    m, identity = n * n, np.eye(n)
    before = [np.einsum("cij,kl->cikjl", x, identity).reshape(-1, m, m) for x in (system.A, term.matrix)]
    after = [np.einsum("ij,ckl->cikjl", identity, x).reshape(-1, m, m) for x in (term.matrix, system.A)]
    first, second = np.concatenate(before, axis=2), np.concatenate(after, axis=2)
    lag = term.kernel.mean
    lag = np.where(lag * system.speed < _LONGEST_LAG, lag, 0)
    forward = expm(np.concatenate([first, -second], axis=1) * (lag / 2)[:, None, None])
    # Running time backwards swaps Y and Z and transposes them.
    transposed = np.arange(m).reshape(n, n).T.ravel()
    mirror = np.concatenate([transposed + m, transposed])
    backward = forward[:, mirror[:, None], mirror]
    speed = system.speed[:, None, None]
    conditions = np.concatenate(
        [(first @ backward + second @ forward) / speed, forward[:, m:] - backward[:, :m]], axis=1
    )
    right = np.zeros((2 * m, len(sources)))
    right[:m] = -sources.unpack(np.eye(len(sources))).reshape(-1, m).T
    inverse = solve_each(conditions)
    middle, reading = inverse @ right, backward[:, :m]
    covariance = (reading @ middle / speed).reshape(-1, n, n, len(sources))

    # Rounding in `conditions` reaches W through the inverse. Wᵢᵢ for Q = eᵢeᵢ′ shows it relative to W.
    own = np.arange(n)
    terms = abs(forward) + abs(backward)
    noise = np.concatenate([(abs(first) + abs(second)) @ terms / speed, terms[:, m:] + terms[:, :m]], axis=1)
    reached = (abs(reading @ inverse) @ (noise @ abs(middle)) + abs(reading) @ abs(middle)) / speed
    spread = reached[:, own * (n + 1), :n]
    sizes = abs(covariance[:, own, own, :n])
    scale = np.sqrt(sizes[:, own, own, None] * sizes[:, None, own, own])
    error = 4 * EPSILON * (spread / (sizes + scale)).max(axis=(1, 2))
    return np.moveaxis(covariance, 3, 1), np.where(lag > 0, np.fmin(error, np.inf), np.inf)
