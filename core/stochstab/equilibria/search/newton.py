"""Damped Newton iteration from many points at once.

References
----------
Deuflhard, Newton Methods for Nonlinear Problems, Springer (2004), chapter 3.
Aitken, Proc. Roy. Soc. Edinburgh 46 (1926) 289–305, for the limit of a geometric series of steps.
"""

import numpy as np

from stochstab.arrays import Floats, Mask
from stochstab.equilibria.search.system import TINY, System, newton_step, row_weights, within
from stochstab.runtime import checkpoint

# A step is cut to 1/64 at most, and then taken anyway, which can leave a local minimum of the residual.
MAX_HALVINGS = 6
# A state that one step shrinks to this share of its value is heading for exactly 0.
CANCELLATION = 1e-10
# Beyond this the square of a state overflows.
LARGEST_STATE = 1e150
# At a root of multiplicity m, steps shrink by the steady ratio 1 − 1/m. These bounds admit m from 2 to 19.
LOWEST_RATIO, HIGHEST_RATIO = 0.3, 0.95
RATIO_TOLERANCE = 1e-3
# Multiplying by this keeps round numbers off the edges of the bins that `distinct` sorts them into.
BIN_OFFSET = 1.2345678


def polish(
    system: System,
    starts: Floats,
    *,
    iterations: int = 80,
    least_squares: bool = False,
    pinned: Mask | None = None,
) -> Floats:
    """Return for each start a point of the domain whose residuals are within rounding, or a row of NaN.

    A step that raises the residual is halved. A state whose steps shrink by a steady ratio, as at a multiple
    root, is sent to the limit of that series. A state that a step cancels becomes exactly 0.
    """
    roots = np.full(starts.shape, np.nan)
    rows = np.arange(len(starts))
    x = np.maximum(starts, 0.0) if system.model.nonnegative else starts.copy()
    accepted, last_step, ratio = x.copy(), np.zeros_like(x), np.zeros_like(x)
    merit, halved = np.full(len(x), np.inf), np.zeros(len(x), dtype=np.intp)
    weights = np.zeros((len(x), 1))
    for _ in range(iterations):
        checkpoint()
        residual, tolerance = system.evaluate(x)
        done = within(residual, tolerance)
        roots[rows[done]] = x[done] + 0.0
        if done.all():
            break
        excess = np.maximum(abs(residual) - tolerance, 0.0)
        backtrack = ~(((excess * weights) ** 2).sum(axis=1) < merit) & (halved < MAX_HALVINGS)

        slopes = system.jacobian(x)
        fixed = None if pinned is None else pinned[rows]
        step = newton_step(slopes, residual, x, least_squares=least_squares, pinned=fixed)
        trend = step / last_step
        steady = (abs(trend - ratio) < RATIO_TOLERANCE) & (trend > LOWEST_RATIO) & (trend < HIGHEST_RATIO)
        ahead = x + np.where(steady, step / (1 - trend), step)
        ahead[abs(ahead) <= CANCELLATION * abs(x)] = 0.0
        if system.model.nonnegative:
            ahead = np.maximum(ahead, 0.0)

        back = backtrack[:, None]
        new_weights = row_weights(np.where(np.isfinite(slopes), slopes, 0.0), x, residual)
        new_weights[tolerance == 0] = 0.0
        ahead = np.where(back, (accepted + x) / 2, ahead)
        active = ~done & (abs(ahead) < LARGEST_STATE).all(axis=1) & (ahead != x).any(axis=1)
        if not active.any():
            break
        accepted = np.where(back, accepted, x)[active]
        weights = np.where(back, weights, new_weights)[active]
        merit = np.where(backtrack, merit, ((excess * new_weights) ** 2).sum(axis=1) + TINY)[active]
        halved = np.where(backtrack, halved + 1, 0)[active]
        last_step, ratio = np.where(back, 0.0, step)[active], trend[active]
        x, rows, system = ahead[active], rows[active], system.take(active)
    return roots


def found(points: Floats) -> Floats:
    """Return the rows that are not NaN."""
    return points[np.isfinite(points).all(axis=1)]


def distinct(points: Floats, digits: int = 9) -> Floats:
    """Return the rows in their order, less most of those that repeat an earlier one to `digits` digits."""
    return points[first_of_each(points, digits)]


def first_of_each(points: Floats, digits: int) -> list[int]:
    """Return the numbers of the rows that `distinct` keeps."""
    mantissa, exponent = np.frexp(points * BIN_OFFSET)
    keys = np.hstack([np.round(mantissa, digits), exponent])
    first: dict[bytes, int] = {}
    for row, key in enumerate(keys):
        first.setdefault(key.tobytes(), row)
    return list(first.values())
