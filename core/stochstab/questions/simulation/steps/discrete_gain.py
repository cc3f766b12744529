"""Whether a scheme's own recursion is mean-square stable, for a linear system and a step Δ.

The recursion is z ← z + Δ·(Az + Σ Bₖ·filterₖ(z)) + Σ Cⱼ(z)·Δξⱼ. As for the equation, it is stable exactly
when it is so without noise and its noise gain is below 1. Here the integrals run round the unit circle.

References
----------
Smith (1968), Matrix equation XA + BX = C, SIAM J. Appl. Math. 16, 198.
"""

from collections.abc import Callable
from dataclasses import replace
from itertools import combinations_with_replacement
from math import inf, pi

import numpy as np
from scipy.special import roots_legendre

from stochstab.arrays import Complexes, Floats, Mask, solve_each
from stochstab.linear.system import LinearChannel, LinearSystem, Term
from stochstab.numerics.krylov import rightmost_eigenvalue
from stochstab.runtime import checkpoint
from stochstab.stepping.delays.history import Filter, discretise
from stochstab.stepping.linear_part import past_terms, present_matrix

_NODES, _WEIGHTS = roots_legendre(4)
# Up to this many states, the second moment's n² × n² matrix is quick to form.
_SMALL = 10
# With delays, the work is kept to about a second: by pairs of states that one channel drives, by panels, and
# by products in all.
_MOST_PAIRS, _MOST_PANELS, _MOST_PRODUCTS = 700, 20_000, 3e8
# A power of the step's matrix has died out below this size. One that has not after this many squarings never
# will.
_DIED_OUT, _MOST_SQUARINGS = 1e-6, 60


def as_stepped(system: LinearSystem, dt: float, milstein: bool, bernoulli: bool) -> LinearSystem:
    """Return the system whose channels add to a step the variance that the scheme does.

    Bernoulli jumps have λΔ(1 − λΔ). Milstein's products CⱼCₖ are uncorrelated with everything else, and
    have Δ²/2 for j = k and Δ² otherwise.
    """
    channels = [
        replace(c, rate=c.rate * (1 - c.rate * dt)) if bernoulli and c.kind == "poisson" else c
        for c in system.channels
    ]
    matrices = [present_matrix(c) for c in system.channels] if milstein else []
    for first, second in combinations_with_replacement(matrices, 2):
        if (product := first @ second).any():
            rate = np.array([dt / 2 if first is second else dt])
            terms = (Term(product[None], None),)
            channels.append(LinearChannel("wiener", rate, np.arange(system.size), terms, 0 * product[None]))
    return replace(system, channels=tuple(channels))


def is_stable(system: LinearSystem, dt: float) -> bool | None:
    """Return whether the recursion is mean-square stable, or None where that is too costly to tell."""
    if past_terms(system):
        gain = noise_gain(system, dt)
    elif system.size <= _SMALL:
        return growth(system, dt) < 0
    else:
        gain = undelayed_gain(system, dt)
    return None if gain is None or np.isnan(gain) else gain < 1


def growth(system: LinearSystem, dt: float) -> float:
    """Return ρ − 1, for the factor ρ by which a step multiplies the second moment when there is no delay."""
    n, A = system.size, dt * system.A[0]
    pairs = [(A, np.eye(n)), (np.eye(n), A), (A, A)]
    pairs += [(dt * c.rate[0] * present_matrix(c), present_matrix(c)) for c in system.channels]
    left, right = np.array(pairs).swapaxes(0, 1)
    change = np.einsum("kac,kbd->abcd", left, right).reshape(n * n, n * n)
    # The map keeps covariances positive, so its spectral radius is its rightmost eigenvalue.
    return float(np.linalg.eigvals(change).real.max()) if np.isfinite(change).all() else inf


@np.errstate(all="ignore")
def undelayed_gain(system: LinearSystem, dt: float) -> float:
    """Return `noise_gain` where there is no delay, from products of n × n matrices alone.

    It is the spectral radius of Q ↦ Δ·Σⱼ λⱼ·Cⱼ (Σₖ Mᵏ Q M′ᵏ) Cⱼ′ for M = I + Δ·A. The inner sum doubles its
    length with each squaring of M (Smith 1968).
    """
    n, powers = system.size, [np.eye(system.size) + dt * system.A[0]]
    while not abs(powers[-1]).max() < _DIED_OUT:
        if len(powers) > _MOST_SQUARINGS or not np.isfinite(powers[-1]).all():
            return inf
        powers.append(powers[-1] @ powers[-1])
    if not system.channels:
        return 0.0
    matrices = [np.sqrt(dt * c.rate[0]) * present_matrix(c) for c in system.channels]
    rows = [np.flatnonzero(matrix.any(axis=1)) for matrix in matrices]

    def loop(flat: Floats) -> Floats:
        checkpoint()
        summed, image = flat.reshape(n, n), np.zeros((n, n))
        for power in powers[:-1]:
            summed = summed + power @ summed @ power.T
        for matrix, driven in zip(matrices, rows, strict=True):
            image[np.ix_(driven, driven)] += matrix[driven] @ summed @ matrix[driven].T
        return image.ravel()

    return rightmost_eigenvalue(loop, np.eye(n).ravel(), rough=False)


def noise_gain(system: LinearSystem, dt: float) -> float | None:
    """Return the spectral radius of Q ↦ (Δ/2π) ∮ Σⱼ λⱼ·CⱼG Q (CⱼG)* dθ, G being the inverse of

        D(θ) = (exp(iθ) − 1)·I − Δ·A − Δ·Σ Bₖ·filterₖ(θ).

    It is infinite when the recursion is unstable without noise, and None when too costly to find.
    """
    n, drift_terms = system.size, (Term(system.A, None), *system.delayed)
    filters = {id(t.kernel): discretise(t.kernel, dt) for t in past_terms(system) if t.kernel}

    def value(term: Term, angles: Floats, rows: Mask | slice = slice(None)) -> Complexes:
        factor = np.ones(1, complex) if term.kernel is None else filters[id(term.kernel)].response(angles)
        return np.asarray(factor[:, None, None] * term.matrix[:, rows])

    def characteristic(angles: Floats) -> Complexes:
        drift = sum(value(term, angles) for term in drift_terms)
        return np.asarray(np.expm1(1j * angles)[:, None, None] * np.eye(n) - dt * drift)

    driven = [np.any([t.matrix[0].any(axis=1) for t in c.terms], axis=0) for c in system.channels]
    linked = np.any([np.zeros((n, n)), *(np.outer(rows, rows) for rows in driven)], axis=0)
    a, b = np.nonzero(linked)
    # The integrand ripples with the differences between lags in the drift, or within one channel.
    reach = max(_spread(terms, filters) for terms in [drift_terms, *(c.terms for c in system.channels)])
    cuts = None if len(a) > _MOST_PAIRS else _panels(characteristic, n, dt * float(system.speed[0]), reach)
    if cuts is None or not len(cuts):
        return None if cuts is None else inf
    halves = np.diff(cuts)[:, None] / 2
    angles, weights = (cuts[:-1, None] + halves * (1 + _NODES)).ravel(), (halves * _WEIGHTS).ravel()
    if len(angles) * n * n * sum(rows.sum() ** 2 for rows in driven) > _MOST_PRODUCTS:
        return None
    loop = np.zeros((len(a), len(a)))
    stride = 2**18 // (n * n)
    for start in range(0, len(angles) if len(a) else 0, stride):
        some = angles[start : start + stride]
        response = np.linalg.inv(characteristic(some))
        for channel, rows in zip(system.channels, driven, strict=True):
            checkpoint()
            through = sum(value(term, some, rows) @ response for term in channel.terms)
            flat = np.reshape(through, (len(some), -1))
            power = ((flat.T * weights[start : start + stride]) @ flat.conj()).real
            power = power.reshape(rows.sum(), n, rows.sum(), n).swapaxes(1, 2)[:, :, a, b]
            loop[rows[a] & rows[b]] += channel.rate[0] * dt / pi * power.reshape(-1, len(a))
    return float(abs(np.linalg.eigvals(loop)).max(initial=0)) if np.isfinite(loop).all() else inf


def _spread(terms: tuple[Term, ...], filters: dict[int, Filter]) -> float:
    """Return about how many steps lie between the oldest and the newest value that some terms read."""
    read = [Filter({0: 1.0}) if term.kernel is None else filters[id(term.kernel)] for term in terms]
    return float(max(f.length + f.chain for f in read) - min(min(f.taps) for f in read))


def _panels(
    characteristic: Callable[[Floats], Complexes], n: int, speed: float, reach: float
) -> Floats | None:
    """Return cuts of [0, π] between which det D changes little. There are none if the drift is unstable.

    It is stable when all n roots are inside the circle, so that arg det D rises by nπ along the half circle.
    """
    # Far above the system's speed the delayed terms are small, and their ripples need not be followed.
    rippled = min(pi, 30 * speed)
    most = _MOST_PANELS * min(1.0, (8 / n) ** 1.5)
    if not rippled * reach < most / 2 or not speed > 1e-200:
        return None
    even = np.linspace(0, rippled, int(rippled * reach) + 2)
    cuts = np.union1d(even, np.geomspace(min(speed, 1) / 100, pi, 32))
    starts, ends, done, turned = cuts[:-1], cuts[1:], [cuts[:1]], 0.0
    smooth = min(max(n / 32, 0.5), 1.5)
    for _ in range(60):
        checkpoint()
        ratios = solve_each(characteristic(starts), characteristic(ends))
        sign, size = np.linalg.slogdet(ratios)
        turns = np.angle(sign)
        # The trace is the change in ln det D to first order. Unlike the angle, it sees a whole turn.
        fine = (np.hypot(size, turns) < smooth) & (abs(np.trace(ratios, axis1=1, axis2=2) - n) < 2 * smooth)
        done.append(ends[fine])
        turned += turns[fine].sum()
        if fine.all():
            return np.sort(np.concatenate(done)) if round(turned / pi) == n else cuts[:0]
        starts, ends = starts[~fine], ends[~fine]
        if sum(map(len, done)) + 2 * len(starts) > most:
            return None
        middles = (starts + ends) / 2
        starts, ends = np.concatenate([starts, middles]), np.concatenate([middles, ends])
    return cuts[:0]  # A root lies on the circle.
