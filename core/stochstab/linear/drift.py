"""Is the drift stable? An answer that rounding could have changed is `MARGINAL`, never `STABLE`."""

from dataclasses import dataclass

import numpy as np

from stochstab.arrays import EPSILON, Complexes, Floats, Indices, eigenvalues, feedback_part, solve_each
from stochstab.linear.linearise import TOO_CLOSE
from stochstab.linear.roots import characteristic_roots
from stochstab.linear.system import LinearSystem
from stochstab.linear.winding import sensitivity, wind
from stochstab.model.kernels import Gamma

STABLE, MARGINAL, UNSTABLE = 1, 0, -1


@dataclass(frozen=True)
class DriftReport:
    """By cell: the verdict, and the relative uncertainty in the distance of the roots from the axis."""

    verdict: Indices
    sensitivity: Floats


def judge_drifts(system: LinearSystem) -> DriftReport:
    """Judge a stack of balanced systems. With delays, roots are located only where counting them fails."""
    if not system.delayed:
        return _by_roots(system, eigenvalues(feedback_part(system.A)))
    winding = wind(system)
    verdict = np.where(winding.count == 0, STABLE, np.where(winding.count > 0, UNSTABLE, MARGINAL))
    for cell in np.flatnonzero(winding.count < 0):
        single = system.take(np.array([cell]))
        if _by_roots(single, characteristic_roots(single)[None]).verdict[0] == UNSTABLE:
            verdict[cell] = UNSTABLE
    return DriftReport(verdict, winding.sensitivity)


def examine_drift(system: LinearSystem) -> tuple[DriftReport, Complexes, list[str]]:
    """Judge one balanced system, and return its roots and warnings. With delays, two methods must agree."""
    roots = characteristic_roots(system)
    located = _by_roots(system, roots[None])
    if not system.delayed:
        return located, roots, []
    winding = wind(system)
    count, found = int(winding.count[0]), int((roots.real > 0).sum())
    verdict, warnings = int(located.verdict[0]), _slow_tails(system, roots)
    if count > 0:
        verdict = UNSTABLE
        if not found:
            warnings.append(f"{count} roots lie in the right half-plane, but none of them could be located.")
    elif count < 0 and verdict == STABLE:
        verdict = MARGINAL
        warnings.append(
            "No root was found in the right half-plane, but the argument principle could not confirm it: "
            "a root is too near the axis, or the lag is too long beside the fastest rate."
        )
    return DriftReport(np.array([verdict]), winding.sensitivity), roots, warnings


def _slow_tails(system: LinearSystem, roots: Complexes) -> list[str]:
    """A gamma kernel of fractional shape has a branch point at −shape/mean, which is not a root."""
    kernels = [term.kernel for term in system.delayed if isinstance(term.kernel, Gamma)]
    rate = min((float(1 / k.scale[0]) for k in kernels if k.shape[0] % 1), default=np.inf)
    if rate == np.inf or (roots.real > -rate).any():
        return []
    return [
        f"Deviations may decay only at the rate {rate:.4g} of a gamma kernel's tail, slower than any root."
    ]


def _by_roots(system: LinearSystem, roots: Complexes) -> DriftReport:
    """A root is surely on its side of the axis when Δ is insensitive at the same distance from it.

    The probe for a root on the left is on the axis, and for one on the right twice as far right.
    """
    right = roots.real > 0
    probes = np.where(right, roots + roots.real, 1j * roots.imag)
    needed = right | (roots.imag > 0)
    # Real roots on the left share the probe at 0, which a system with no root at all needs too.
    owner = np.concatenate([np.arange(system.cells), np.nonzero(needed)[0]])
    part = system.at(owner)
    resolvent = solve_each(part.characteristic(np.concatenate([np.zeros(system.cells), probes[needed]])))
    entrywise = sensitivity(resolvent, part.uncertainty)
    # An eigenvalue routine errs in proportion to the whole matrix, not to each entry.
    normwise = abs(resolvent).trace(axis1=1, axis2=2) * system.speed[owner] * EPSILON
    sure = entrywise + normwise < TOO_CLOSE
    worst = np.zeros(system.cells)
    np.maximum.at(worst, owner, np.where(sure, entrywise, np.inf))
    verdict = np.where((roots.real < 0).all(axis=1) & (worst < TOO_CLOSE), STABLE, MARGINAL)
    verdict[owner[system.cells :][right[needed] & sure[system.cells :]]] = UNSTABLE
    return DriftReport(verdict, worst)
