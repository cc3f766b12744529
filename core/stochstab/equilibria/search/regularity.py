"""How well a root is determined: its uncertainty, its exact zeros, and whether it is simple.

References
----------
Higham, Accuracy and Stability of Numerical Algorithms, 2nd ed., SIAM (2002), chapters 7 and 25.
"""

from dataclasses import dataclass

import numpy as np

from stochstab.arrays import Floats, Mask, solve_each
from stochstab.equilibria.search.newton import polish
from stochstab.equilibria.search.system import RANK_TOLERANCE, System, equilibrate, newton_step, row_weights

# A point is a pole if moving it by this share makes its error bound smaller than its residual by this factor.
POLE_PROBE, POLE_RATIO = 1e-7, 1e3
# Setting states to 0 may move the others by this share, beyond their uncertainty, and leave the same root.
SAME_ROOT = 1e-6
# The Jacobian at a singular root is known to about √ε, so smaller singular values and components are 0.
NULL_TOLERANCE = 1e-9
# The relative step of central differences, about the fourth root of ε as suits a second derivative.
DIFFERENCE_STEP = 1e-4
# A root is double, not triple, if its zero eigenvalue's slope is at least this share of its curvature.
DOUBLE_ROOT_SLOPE = 1e-3
# The residual places a root of multiplicity up to 5 within this share of its value.
MULTIPLE_ROOT_REACH = 1e-3
# A larger slope stands for an infinite one.
LARGEST_SLOPE = 1e200
# A root is simple if J⁻¹ΔJ, for the change ΔJ across its uncertainty, has eigenvalues below about a tenth.
MAX_SQUARED_CHANGE = 0.01
# Below this it changes by less than √ε, which no multiple root allows.
NO_SQUARED_CHANGE = 1e-16


@dataclass(frozen=True)
class Roots:
    """Roots, how far rounding may have moved each state, and which roots have a regular Jacobian."""

    points: Floats
    uncertainty: Floats
    simple: Mask


def examine(system: System, points: Floats) -> Roots:
    """Give roots their last digits and exact zeros, drop poles, and tell simple roots from the rest."""
    residual = system.evaluate(points)[0]
    # Next to a pole the error bound is as large as the residual, but only there.
    points = points[(abs(residual) <= POLE_RATIO * system.evaluate(points * (1 + POLE_PROBE))[1]).all(axis=1)]
    uncertainty, simple = _sensitivity(system, points)
    cleared = _zero_within(system, points, uncertainty)
    if (cleared != points).any():
        points = cleared
        uncertainty, simple = _sensitivity(system, points)
    residual = system.evaluate(points)[0]
    step = np.where(points == 0, 0.0, newton_step(system.jacobian(points), residual, points))
    better = simple & (abs(step) <= uncertainty).all(axis=1) & system.holds(points + step)
    return Roots(np.where(better[:, None], points + step, points), uncertainty, simple)


def is_simple(system: System, point: Floats) -> bool:
    """Return whether a root's Jacobian is regular."""
    return bool(_sensitivity(system, point[None])[1][0])


def coincide(system: System, a: Floats, b: Floats) -> bool:
    """Return whether two simple roots lie within the uncertainty of each other."""
    uncertainty, simple = _sensitivity(system, np.array([a, b]))
    return bool(simple.all() and (abs(a - b) <= 2 * uncertainty.sum(axis=0)).all())


def round_to_zero(system: System, points: Floats) -> Floats:
    """Return isolated roots with exactly 0 for the states that rounding cannot tell from 0."""
    if system.laws is not None:
        return _zero_within(system, points, _sensitivity(system, points)[0])
    # At a bifurcation the error lies along a direction too weak for an SVD, which elimination still resolves.
    scaled, rows, columns = _scaled_jacobian(system, points)
    tolerance = system.evaluate(points)[1] * rows
    return _zero_within(system, points, (abs(solve_each(scaled)) @ tolerance[:, :, None])[:, :, 0] * columns)


def _zero_within(system: System, points: Floats, uncertainty: Floats) -> Floats:
    zeros = abs(points) <= 2 * uncertainty
    rows = np.flatnonzero((zeros & (points != 0)).any(axis=1))
    if len(rows):
        starts = np.where(zeros, 0.0, points)[rows]
        cleared = polish(system.take(rows), starts, iterations=12, pinned=zeros[rows])
        kept = (abs(cleared - points[rows]) <= 4 * uncertainty[rows] + SAME_ROOT * abs(cleared)).all(axis=1)
        points = points.copy()
        points[rows[kept]] = cleared[kept]
    return points


def null_space(system: System, point: Floats) -> Floats:
    """Return rows that span the directions in which the equations do not change, to first order."""
    scaled, _, columns = _scaled_jacobian(system, point[None])
    _, values, directions = np.linalg.svd(scaled[0])
    weak = values <= max(NULL_TOLERANCE * values[0], values[-1])
    return np.asarray(np.where(abs(directions[weak]) > NULL_TOLERANCE, directions[weak], 0.0) * columns[0])


def refine_multiple(system: System, point: Floats) -> Floats:
    """Return a multiple root moved to where its Jacobian is singular, if it is still a root there.

    The residual places a double root only to √ε, and the sign of its zero eigenvalue would be luck. The
    quotient of u′Jv by its derivative along v, for the null vectors u and v, has a simple zero instead.
    """
    scaled, rows, columns = _scaled_jacobian(system, point[None])
    left, _, right = np.linalg.svd(scaled[0], full_matrices=False)
    u, v = left[:, -1] * rows[0], np.where(point != 0, right[-1] * columns[0], 0.0)
    if not v.any():
        return point
    v = v / np.max(abs(v[v != 0] / point[v != 0]))
    h = DIFFERENCE_STEP
    before, here, after = system.jacobian(point + np.array([[-h], [0.0], [h]]) * v) @ v @ u
    slope, curvature = (after - before) / (2 * h), (after - 2 * here + before) / h**2
    double = abs(slope) > DOUBLE_ROOT_SLOPE * abs(curvature)
    moved = point - (here / slope if double else slope / curvature) * v
    if double:
        moved -= (system.jacobian(moved[None])[0] @ v @ u) / slope * v
    close = (abs(moved - point) <= MULTIPLE_ROOT_REACH * abs(point)).all()
    return np.asarray(moved) if close and system.holds(moved[None])[0] else point


def _scaled_jacobian(
    system: System, points: Floats, *, by_terms: bool = True
) -> tuple[Floats, Floats, Floats]:
    """Return R·J·C, R and C, with 0 for any entry of J that is not finite.

    `by_terms` first divides each equation by the size of its terms at the point.
    """
    slopes = system.jacobian(points)
    slopes = np.where(abs(slopes) < LARGEST_SLOPE, slopes, 0.0)
    weights = row_weights(slopes, points) if by_terms else np.ones(slopes.shape[:2])
    scaled, rows, columns = equilibrate(np.nan_to_num(slopes * weights[:, :, None], posinf=0.0, neginf=0.0))
    return scaled, rows * weights, columns


def _sensitivity(system: System, points: Floats) -> tuple[Floats, Mask]:
    """Return |J⁻¹|·(rounding in f), and where J is regular over all of that range."""
    scaled, rows, columns = _scaled_jacobian(system, points)
    left, values, right = np.linalg.svd(scaled, full_matrices=False)
    # An equation whose terms are all next to 0, as θ′ = ω₁ − ω₂ is at rest, is no guide to its own scale.
    # Rank does not depend on scaling, so the better conditioned of two is used.
    if len(poor := np.flatnonzero(values[:, -1] < NULL_TOLERANCE * values[:, 0])):
        plain = _scaled_jacobian(system.take(poor), points[poor], by_terms=False)
        factors = np.linalg.svd(plain[0], full_matrices=False)
        better = factors.S[:, -1] > NULL_TOLERANCE * factors.S[:, 0]
        for old, new in zip((rows, columns, left, values, right), (*plain[1:], *factors), strict=True):
            old[poor[better]] = new[better]
    strong = values > RANK_TOLERANCE * values[:, :1]
    inverse = (right.transpose(0, 2, 1) * np.where(strong, 1 / values, 0.0)[:, None, :]) @ left.transpose(
        0, 2, 1
    )
    tolerance = system.evaluate(points)[1] * rows
    uncertainty = (abs(inverse) @ tolerance[:, :, None])[:, :, 0] * columns
    shift = np.where(points != 0, 4 * np.copysign(uncertainty, right[:, -1]), 0.0)
    change = (
        (system.jacobian(points + shift) - system.jacobian(points)) * rows[:, :, None] * columns[:, None, :]
    )
    relative_change = abs(inverse @ np.where(np.isfinite(change), change, 0.0))
    squared_change = np.einsum("kij,kji->k", relative_change, relative_change)
    # A state that rounding leaves without a digit, as a speed of 1e-16, matters only if the Jacobian reads
    # it.
    definite = ((uncertainty <= 0.5 * abs(points)) | (points == 0)).all(axis=1)
    is_next_to_zero = (uncertainty <= NULL_TOLERANCE * abs(points).max(axis=1, keepdims=True)).all(axis=1)
    return uncertainty, strong.all(axis=1) & (
        squared_change < np.where(definite, MAX_SQUARED_CHANGE, NO_SQUARED_CHANGE * is_next_to_zero)
    )
