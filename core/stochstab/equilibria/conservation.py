"""Linear conservation laws: the w with w·f(x) = 0 for every x."""

from fractions import Fraction

import numpy as np
from scipy.linalg import qr, solve_triangular

from stochstab.arrays import Floats, Mask
from stochstab.equilibria.system import System
from stochstab.model.structure import Model


def conservation_laws(system: System) -> Floats:
    """Return a basis of the laws as rows, each with few states in it.

    The drift is sampled over 24 orders of magnitude, so that every term dominates somewhere and a slow leak
    is not hidden behind a fast exchange. A law must hold to rounding at every sample.
    """
    n = len(system.model.states)
    drift, tolerance = _samples(system)
    if len(drift) < 2 * n:
        return np.empty((0, n))
    size, columns = tolerance + 1e-16 * abs(drift), np.ones(n)
    for _ in range(4):
        rows = 1 / np.maximum((size * columns).max(axis=1), 1e-290)
        largest = (size * rows[:, None]).max(axis=0)
        columns = 1 / np.where(largest > 0, largest, 1.0)
    scaled = 1e-16 * drift * rows[:, None] * columns
    if not np.isfinite(scaled).all():
        return np.empty((0, n))
    triangle, order = qr(scaled, mode="r", pivoting=True)
    rank = int((abs(np.diag(triangle)) > 1e-12).sum())
    basis = np.zeros((n - rank, n))
    basis[:, order[rank:]] = np.eye(n - rank)
    if 0 < rank < n:
        basis[:, order[:rank]] = -solve_triangular(triangle[:rank, :rank], triangle[:rank, rank:]).T
    basis[abs(basis) < 1e-10] = 0.0
    laws = np.array([_tidy(law) for law in _sparse(basis) * columns]).reshape(-1, n)
    return laws[_obeyed(laws, drift, tolerance)]


def obeyed(system: System, laws: Floats) -> Mask:
    """Return which laws hold for the system's parameters."""
    return _obeyed(laws, *_samples(system))


def wording(model: Model, law: Floats) -> str:
    """Return w·x as text."""
    terms = [
        f"{'-' if weight < 0 else '+'} {'' if abs(weight) == 1 else f'{abs(weight):.6g}*'}{name[:60]}"
        for name, weight in zip(model.states, law, strict=True)
        if weight
    ]
    return " ".join(terms).removeprefix("+ ")


def _samples(system: System) -> tuple[Floats, Floats]:
    n = len(system.model.states)
    count = 12 * n + 24
    spread = np.array([0.5, 3.0, 12.0])[np.arange(count) % 3, None]
    exponents = np.random.default_rng(0).uniform(-1, 1, (count, n)) * spread
    points = 10.0**exponents
    if not system.model.nonnegative:
        points *= np.random.default_rng(1).choice([-1.0, 1.0, 1.0], (count, n))
    drift, tolerance = system.unconstrained().evaluate(points)
    usable = (abs(drift) < 1e250).all(axis=1)
    return drift[usable], tolerance[usable]


def _obeyed(laws: Floats, drift: Floats, tolerance: Floats) -> Mask:
    return np.asarray((abs(drift @ laws.T) <= (8 * tolerance + 1e-13 * abs(drift)) @ abs(laws).T).all(axis=0))


def _sparse(basis: Floats) -> Floats:
    """Combine the rows in pairs for as long as that leaves fewer states in one of them."""
    improved = len(basis) > 1
    while improved:
        improved = False
        for i, j in np.argwhere(((basis != 0) @ (basis != 0).T) & ~np.eye(len(basis), dtype=np.bool_)):
            shared = (basis[i] != 0) & (basis[j] != 0)
            options = basis[i] - (basis[i, shared] / basis[j, shared])[:, None] * basis[j]
            options[abs(options) < 1e-10 * abs(basis[i])] = 0.0
            for option in options:
                if np.count_nonzero(option) < np.count_nonzero(basis[i]):
                    basis[i], improved = option, True
    return basis


def _tidy(law: Floats) -> Floats:
    """Scale a law so that its least weight is 1 and most are positive, and make simple ratios exact."""
    signs = np.sign(law[law != 0])
    law = law / abs(law[law != 0]).min() * (np.sign(signs.sum()) or signs[0])
    simple = np.array([float(Fraction(weight).limit_denominator(64)) for weight in law])
    return np.where(abs(simple - law) < 1e-11 * abs(law), simple, law)
