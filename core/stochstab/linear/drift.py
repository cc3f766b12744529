"""Is the drift stable? Only a witness that holds despite rounding gives `STABLE` or `UNSTABLE`.

Without delays the witness is a symmetric W with AW + WA′ ≺ 0: A then has as many roots on the right as W
has negative eigenvalues. With delays it is the count of those roots by the argument principle, which also
decides the stiff systems for which no W holds.

References
----------
Ostrowski and Schneider (1962), Some theorems on the inertia of general matrices, Journal of Mathematical
Analysis and Applications 4.
"""

from dataclasses import dataclass

import numpy as np

from stochstab.arrays import EPSILON, Complexes, Floats, Indices, Mask, definiteness, eigenvalues, solve_each
from stochstab.errors import Notice
from stochstab.linear.basis import drift_basis, in_basis, rescaling, whitening
from stochstab.linear.lyapunov import LyapunovSolver, residual_bound
from stochstab.linear.roots import characteristic_roots
from stochstab.linear.shift import shifted
from stochstab.linear.system import SAFETY, LinearSystem
from stochstab.linear.winding import wind
from stochstab.model.kernels import Gamma
from stochstab.runtime import checkpoint
from stochstab.schema.routes.answers import MeanSquare

STABLE, MARGINAL, UNSTABLE = 1, 0, -1
VERDICT_NAMES: dict[int, MeanSquare] = {STABLE: "stable", MARGINAL: "marginal", UNSTABLE: "unstable"}

# Instability is shown right of a line at this share of the rightmost root, clear of any roots on the axis.
# It is no simple fraction, so that two roots are not mirror images in the line.
_SHIFT_SHARE = 0.6180339887
# The changes of basis to try in turn, by the damping of their Gramians. Rescaling suits a stiff system. For a
# sheared one, each whitening damps less, from a Gramian that surely exists to the witness itself.
_CHANGES_OF_BASIS = ((rescaling, (0.0,)), (whitening, (1.0, 0.1, 0.0, 0.0)))
# Counting roots takes steps in proportion to the size of the entries. Where they exceed the eigenvalues by
# this factor, another basis is tried first, and is kept if it shrinks them by the factor's square root.
_FAR_FROM_NORMAL = 16
# Without delays, roots are counted only up to this many states, at which a count takes about a second.
_LARGEST_COUNTED = 100


@dataclass(frozen=True)
class DriftReport:
    """By cell: the verdict, and with delays the relative uncertainty in the roots' distance from the axis.

    `basis` is that in which the witness was sought. It is NaN in the cells that kept their own.
    """

    verdict: Indices
    sensitivity: Floats
    basis: Floats | None = None

    def take(self, cells: Indices | Mask) -> DriftReport:
        """Return some of the cells."""
        basis = None if self.basis is None else self.basis[cells]
        return DriftReport(self.verdict[cells], self.sensitivity[cells], basis)

    @property
    def rebased(self) -> Mask:
        """Which cells needed another basis."""
        if self.basis is None:
            return np.zeros(len(self.verdict), dtype=np.bool_)
        return np.asarray(np.isfinite(self.basis[:, 0, 0]))


def judge_drifts(system: LinearSystem) -> DriftReport:
    """Judge a stack of balanced systems."""
    drift = system.decoupled.with_channels(())
    return _by_counting(drift) if drift.delayed else _by_inertia(drift)


def examine_drift(system: LinearSystem) -> tuple[DriftReport, Complexes, list[str]]:
    """Judge one balanced system, and return its roots and warnings. The roots must not contradict it."""
    report = judge_drifts(system)
    roots = located_roots(system, report, 0)
    verdict, warnings = report.verdict[0], _slow_tails(system, roots)
    on_right = bool((roots.real > 0).any())
    if verdict == STABLE and on_right:
        report = DriftReport(np.array([MARGINAL]), report.sensitivity)
        warnings.append(
            Notice(
                "roots_disagree", "A root was located in the right half-plane, though none was counted there."
            )
        )
    elif verdict == UNSTABLE and not on_right:
        warnings.append(
            Notice(
                "roots_not_located", "Roots lie in the right half-plane, but none of them could be located."
            )
        )
    elif verdict == MARGINAL and system.decoupled.delayed and not on_right:
        warnings.append(
            Notice(
                "roots_not_counted",
                "No root was found in the right half-plane, but the argument principle could not confirm it: "
                "a root is too near the axis, or the lag is too long beside the fastest rate.",
            )
        )
    return report, roots, warnings


def located_roots(system: LinearSystem, report: DriftReport, cell: int) -> Complexes:
    """Return one cell's roots, computed in the basis of its witness."""
    drift = system.decoupled.with_channels(()).at(np.array([cell]))
    if report.basis is not None and report.rebased[cell] and report.verdict[cell] != MARGINAL:
        drift = in_basis(drift, report.basis[cell, None])
    return characteristic_roots(drift)


def _by_inertia(drift: LinearSystem) -> DriftReport:
    verdict, no_sensitivity = _inertia(drift), np.zeros(drift.cells)
    cells = np.flatnonzero(verdict == MARGINAL)
    if len(cells):
        cells = cells[~_rests_on_zero(drift.take(cells))]
    if not len(cells):
        return DriftReport(verdict, no_sensitivity)
    basis = np.full(drift.A.shape, np.nan)
    for fit, dampings in _CHANGES_OF_BASIS:
        basis[cells], part = np.eye(drift.size), drift.take(cells)
        for damping in dampings:
            checkpoint()
            basis[cells] = basis[cells] @ drift_basis(part, damping, fit)
            part = in_basis(drift.take(cells), basis[cells])
            verdict[cells] = _inertia(part)
            still_open = verdict[cells] == MARGINAL
            cells, part = cells[still_open], part.take(still_open)
            if not len(cells):
                return DriftReport(verdict, no_sensitivity, basis)
    if drift.size <= _LARGEST_COUNTED:
        # A count weighs each entry's error by its own effect on the roots, which no basis quite does.
        count = wind(drift.take(cells)).count
        verdict[cells], basis[cells[count >= 0]] = _by_count(count), np.nan
    return DriftReport(verdict, no_sensitivity, basis)


def _rests_on_zero(drift: LinearSystem) -> Mask:
    """Return where det A is within its uncertainty of 0 and no root is clearly on the right.

    No basis can help there. It is the common way to be marginal, as with a conserved total.
    """
    relative_error = SAFETY * (abs(solve_each(drift.A)) * drift.uncertainty.mT).sum(axis=(1, 2))
    none_on_right = eigenvalues(drift.A).real.max(axis=1) <= np.sqrt(EPSILON) * drift.speed
    return np.asarray(~(relative_error < 1) & none_on_right)


def _inertia(drift: LinearSystem) -> Indices:
    """Try for a witness of stability, then in the other cells for one of a root right of a line."""
    verdict = np.where(_signature(drift.A, drift.uncertainty) > 0, STABLE, MARGINAL)
    if len(cells := np.flatnonzero(verdict != STABLE)):
        A = drift.A[cells]
        shift = _SHIFT_SHARE * np.maximum(eigenvalues(A).real.max(axis=1), 0)
        sign = _signature(A - shift[:, None, None] * np.eye(drift.size), drift.uncertainty[cells])
        verdict[cells[sign < 0]] = UNSTABLE
    return verdict


def _signature(A: Floats, uncertainty: Floats) -> Indices:
    """Solve AW + WA′ = −I, and return the definiteness of W where the left side is surely negative."""
    identity = np.eye(A.shape[-1])
    W = LyapunovSolver(A)(identity[None, None])[:, 0]
    return np.asarray(definiteness(W) * (residual_bound(A, uncertainty, W, identity) < 1).all(axis=1))


def _by_counting(drift: LinearSystem) -> DriftReport:
    report = DriftReport(np.full(drift.cells, MARGINAL), np.zeros(drift.cells), _nearer_normal(drift))
    for chosen, basis in ((~report.rebased, None), (report.rebased, report.basis)):
        if not chosen.any():
            continue
        part = drift.take(chosen) if basis is None else in_basis(drift.take(chosen), basis[chosen])
        winding = wind(part)
        verdict = _by_count(winding.count)
        for cell in np.flatnonzero(winding.count < 0):
            single = part.take(np.array([cell]))
            rightmost = np.array(characteristic_roots(single).real[:1], dtype=np.float64)
            if (rightmost > 0).any() and wind(shifted(single, _SHIFT_SHARE * rightmost)).count[0] > 0:
                verdict[cell] = UNSTABLE
        report.verdict[chosen], report.sensitivity[chosen] = verdict, winding.sensitivity
    return report


def _by_count(count: Indices) -> Indices:
    return np.where(count == 0, STABLE, np.where(count > 0, UNSTABLE, MARGINAL))


def _nearer_normal(drift: LinearSystem) -> Floats | None:
    """Return a basis for the cells whose entries it makes much smaller, and NaN for the others."""
    radius = sum(abs(eigenvalues(m)).max(axis=1) for m in (drift.A, *(t.matrix for t in drift.delayed)))
    far = drift.speed > _FAR_FROM_NORMAL * radius
    if not far.any():
        return None
    part = drift.take(far)
    found = drift_basis(part, 1.0)
    found = found @ drift_basis(in_basis(part, found), 1.0)
    helps = in_basis(part, found).speed * np.sqrt(_FAR_FROM_NORMAL) < part.speed
    basis = np.full(drift.A.shape, np.nan)
    basis[np.flatnonzero(far)[helps]] = found[helps]
    return basis


def _slow_tails(system: LinearSystem, roots: Complexes) -> list[str]:
    """A gamma kernel of fractional shape has a branch point at −shape/mean, which is not a root."""
    kernels = [term.kernel for term in system.delayed if isinstance(term.kernel, Gamma)]
    rate = min((float(1 / k.scale[0]) for k in kernels if k.shape[0] % 1), default=np.inf)
    if rate == np.inf or (roots.real > -rate).any():
        return []
    return [
        Notice(
            "slow_tail",
            f"Deviations may decay only at the rate {rate:.4g} of a gamma kernel's tail, slower than any "
            f"root.",
        )
    ]
