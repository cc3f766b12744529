"""Counting the characteristic roots in the right half-plane by the argument principle.

With n states and no root on the imaginary axis, arg det Δ(iω) gains (n/2 − count)·π as ω goes from 0 to ∞.
The axis is cut into intervals on each of which a bound proves that no turn is missed between samples.

References
----------
Stépán (1989), Retarded Dynamical Systems: Stability and Characteristic Functions, chapter 2.
"""

from dataclasses import dataclass

import numpy as np

from stochstab.arrays import EPSILON, Complexes, Floats, Indices, Mask, eigenvalues, perron_bound, solve_each
from stochstab.linear.linearise import TOO_CLOSE
from stochstab.linear.system import LinearSystem
from stochstab.model.kernels import Gamma
from stochstab.runtime import checkpoint

# As shares of the highest frequency. They crowd towards 0, where the slow roots are.
_FIRST_CUTS = np.array([0, 0.02, 0.05, 0.1, 0.17, 0.28, 0.5, 1])
_ENTRIES_AT_ONCE = 100_000  # Small enough to stay in cache.
# The intervals that one cell may take are this over n^1.5, some seconds' worth, but no fewer than the least.
_BUDGET, _LEAST_BUDGET = 2e6, 5_000
# Up to this size, the principal argument of det(I + Z) allows steps as long as the series for its logarithm.
_LARGEST_PRINCIPAL = 6
# An interval that is too wide is cut into a few more pieces than its bound asks for, within these limits.
_SPARE_PIECES, _FEWEST_PIECES, _MOST_PIECES = 1.15, 2, 8


@dataclass(frozen=True)
class Winding:
    """By cell: the count, which is −1 where it could not be made, and the largest `sensitivity` on the axis.

    For a single cell, `cuts` are the ends of the intervals: they crowd wherever a root is near the axis.
    """

    count: Indices
    sensitivity: Floats
    cuts: Floats


def sensitivity(resolvent: Complexes | Floats, uncertainty: Floats) -> Floats:
    """Return a bound on ρ(|G|·U) for G = Δ(s)⁻¹. Below 1, no change within U makes Δ(s) singular.

    Near a root this is the root's uncertainty over its distance from s.
    """
    return np.asarray(np.fmin(perron_bound(abs(resolvent) @ uncertainty), np.inf))


def step_limit(size: int) -> float:
    """Return r < 1 such that `_argument` is right wherever ρ(Z) ≤ r, for matrices of this size."""
    if size <= _LARGEST_PRINCIPAL:
        return float(np.sin(0.95 * np.pi / max(size, 3)))
    return min(0.5, (7 / size) ** 0.2)  # The series' remainder, size·r⁵/(5(1 − r)), is then 2.8 at most.


def _argument(matrices: Complexes) -> Floats:
    """Return Σ arg λ over the eigenvalues of I + Z, which is continuous in Z while ρ(Z) < 1.

    The determinant gives it up to whole turns, and four terms of tr log(I + Z) count the turns.
    """
    principal = np.angle(np.linalg.slogdet(matrices).sign)
    if matrices.shape[-1] <= _LARGEST_PRINCIPAL:
        return np.asarray(principal)
    Z = matrices - np.eye(matrices.shape[-1])
    square = Z @ Z
    series = (Z - square / 2).trace(axis1=1, axis2=2) + (square * (Z / 3 - square / 4).mT).sum(axis=(1, 2))
    return np.asarray(principal + 2 * np.pi * np.rint((series.imag - principal) / (2 * np.pi)))


def wind(system: LinearSystem) -> Winding:
    """Count each cell's roots with Re s > 0."""
    n, cells = system.size, system.cells
    top = system.speed * max(2, 1 / step_limit(n))  # From here on, Δ(iω)/(iω) is within a step of I.
    turn = -_argument(system.characteristic(1j * top) / (1j * top[:, None, None]))
    worst, spent, cuts = np.zeros(cells), np.zeros(cells), [top]
    budget = max(_BUDGET / max(n, 3) ** 1.5, _LEAST_BUDGET)
    grid = top[:, None] * _FIRST_CUTS
    pending = [(np.repeat(np.arange(cells), grid.shape[1] - 1), grid[:, :-1].ravel(), grid[:, 1:].ravel())]
    batch = max(1, _ENTRIES_AT_ONCE // n**2)
    while pending:
        checkpoint()
        owner, left, right = pending.pop()
        alive = (worst[owner] < TOO_CLOSE) & (spent[owner] < budget)
        owner, left, right = owner[alive], left[alive], right[alive]
        if len(owner) > batch:
            pending.append((owner[batch:], left[batch:], right[batch:]))
            owner, left, right = owner[:batch], left[:batch], right[:batch]
        if not len(owner):
            continue
        gained, excess, sensitive = _examine(system.at(owner), left, right)
        np.maximum.at(worst, owner, np.where(right - left > 4 * EPSILON * top[owner], sensitive, np.inf))
        spent += np.bincount(owner, minlength=cells)
        done = excess <= 1
        turn += np.bincount(owner[done], gained[done], minlength=cells)
        if cells == 1:
            cuts.append(left[done])
        if not done.all():
            pending.append(_subdivide(owner[~done], left[~done], right[~done], excess[~done]))
    count = n / 2 - turn / np.pi
    counted = (worst < TOO_CLOSE) & (spent < budget) & (abs(count - np.rint(count)) < 0.1) & (count > -0.5)
    return Winding(
        np.where(counted, np.rint(count), -1).astype(np.intp), worst, np.sort(np.concatenate(cuts))
    )


def _examine(system: LinearSystem, left: Floats, right: Floats) -> tuple[Floats, Floats, Floats]:
    """Return each interval's gain in argument, by what factor it is too wide to trust that, and sensitivity.

    With G the inverse at the centre, G·Δ(iω) = I + Z and |Z| ≤ δ·(|G| + Σ|G Bₖ|·|K̂ₖ′|) within δ of it.
    """
    centre, half = (left + right) / 2, (right - left) / 2
    resolvent = solve_each(system.characteristic(1j * centre))
    slope: Floats = np.abs(resolvent)
    longest = np.zeros(len(left))
    for term in system.delayed:
        kernel_slope = term.kernel.envelope(left) * abs(term.kernel.mean)
        if isinstance(term.kernel, Gamma):  # K̂′ = −mean·K̂/(1 + s·scale).
            kernel_slope /= np.hypot(1, left * term.kernel.scale)
        slope += abs(resolvent @ term.matrix) * kernel_slope[:, None, None]
        longest = np.maximum(longest, kernel_slope)
    excess = np.fmin(half * perron_bound(slope) / step_limit(system.size), np.inf)
    gained = np.zeros(len(left))
    if (narrow := excess <= 1).any():
        ends = _ends(system, narrow, resolvent[narrow], left, right)
        gained[narrow] = _argument(ends[1]) - _argument(ends[0])
    if (wide := ~narrow & (half * longest > 1)).any():
        passed, gain = _small_gain(system, wide, left, right)
        gained[passed], excess[passed] = gain, 0
    return gained, excess, sensitivity(resolvent, system.uncertainty) * (1 + centre * longest)


def _small_gain(system: LinearSystem, wide: Mask, left: Floats, right: Floats) -> tuple[Mask, Floats]:
    """Pass the intervals on which the delayed terms are too weak to matter, whatever their phase.

    This spares a fast system with a long lag from following millions of oscillations. Here G inverts the
    undelayed part, and ρ(Z) < 1 keeps each eigenvalue of I + Z in the right half-plane.
    """
    part, low, high = system.at(np.flatnonzero(wide)), left[wide], right[wide]
    resolvent = solve_each((0.5j * (low + high))[:, None, None] * np.eye(system.size) - part.A)
    bound = abs(resolvent) * ((high - low) / 2)[:, None, None]
    for term in part.delayed:
        bound += abs(resolvent @ term.matrix) * term.kernel.envelope(low)[:, None, None]
    weak = abs(eigenvalues(bound)).max(axis=1) < 1 - np.sqrt(EPSILON)
    weak &= (
        sensitivity(solve_each(np.eye(system.size) - bound) @ abs(resolvent), part.uncertainty) < TOO_CLOSE
    )
    passed = wide.copy()
    passed[wide] = weak
    start, end = (
        np.angle(eigenvalues(e)).sum(axis=1) for e in _ends(system, passed, resolvent[weak], left, right)
    )
    return passed, np.asarray(end - start, np.float64)


def _ends(system: LinearSystem, chosen: Mask, resolvent: Complexes, *ends: Floats) -> list[Complexes]:
    part = system.at(np.flatnonzero(chosen))
    return [resolvent @ part.characteristic(1j * end[chosen]) for end in ends]


def _subdivide(owner: Indices, left: Floats, right: Floats, excess: Floats) -> tuple[Indices, Floats, Floats]:
    pieces = np.clip(np.ceil(_SPARE_PIECES * excess), _FEWEST_PIECES, _MOST_PIECES).astype(np.intp)
    parent = np.repeat(np.arange(len(owner)), pieces)
    place = np.arange(len(parent)) - np.repeat(np.cumsum(pieces) - pieces, pieces)
    start, width = left[parent], ((right - left) / pieces)[parent]
    ends = np.where(place + 1 == pieces[parent], right[parent], start + (place + 1) * width)
    return owner[parent], start + place * width, ends
