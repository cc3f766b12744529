"""The equations f(x) = 0 for a batch of points, and Newton's step on them."""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy.linalg import lstsq

from stochstab.arrays import EPSILON, Floats, Indices, Mask, solve_each
from stochstab.expressions.graph import Expr, walk
from stochstab.expressions.program import Program
from stochstab.model.equation import Model

# A singular value of an equilibrated Jacobian below this share of the largest counts as 0.
RANK_TOLERANCE = 1e-13
# Below this a number is close to underflow, and its reciprocal to overflow.
TINY = 1e-290
# Elimination leaves an error of about this share of a step in a state that should not move.
STEP_ROUNDING = 1e-14
# Distances from a face at which a slope is evaluated, and how closely the values must agree to be its limit.
LIMIT_DISTANCES, LIMIT_TOLERANCE = (1e-18, 1e-27), 1e-6
# Past this many states, the cubic cost of linear algebra outweighs that of calling it.
MANY_STATES = 64
# An operation on an array costs about as much as this many on floats.
FEW_ROWS = 16


@dataclass(frozen=True)
class System:
    """f(x) = 0 for a constant history, followed by laws·x = totals if there are conservation laws.

    Points are rows. `parameters` is one vector, or a row for each point; a row's results then do not depend
    on the other rows, to the last bit. `law_defect` widens the rounding bounds where a law is
    itself inexact. Callers silence floating-point warnings.
    """

    model: Model
    parameters: Floats
    laws: Floats | None = None
    totals: Floats | None = None
    law_defect: float = 1.0

    def take(self, rows: Indices | Mask) -> System:
        """Return the system for some of the points."""
        return self if self.parameters.ndim == 1 else replace(self, parameters=self.parameters[rows])

    def unconstrained(self) -> System:
        """Return the system without its conservation laws."""
        return System(self.model, self.parameters)

    def drift(self, x: Floats) -> Floats:
        """Return f(x)."""
        return self._run(self.model.residual, x)

    def evaluate(self, x: Floats) -> tuple[Floats, Floats]:
        """Return the residuals, and the size up to which rounding explains each."""
        values = self._run(self.model.residual_and_error, x, EPSILON * abs(x))
        residual, error = values[:, : x.shape[1]], values[:, x.shape[1] :]
        tolerance = np.where(np.isfinite(error), 2 * self.law_defect * error, 0.0)
        if self.laws is None or self.totals is None:
            return residual, tolerance
        held, gross = np.zeros((2, len(x), len(self.laws)))
        for column, weights in zip(x.T, self.laws.T, strict=True):
            held += column[:, None] * weights
            gross += abs(column[:, None] * weights)
        slack = 4 * x.shape[1] * EPSILON * gross
        return np.hstack([residual, held - self.totals]), np.hstack([tolerance, slack])

    def holds(self, x: Floats) -> Mask:
        """Return which points satisfy every equation to rounding."""
        return within(*self.evaluate(x))

    def jacobian(self, x: Floats) -> Floats:
        """Return the Jacobians: (points, equations, states)."""
        count, n = x.shape
        slopes = self._run(self.model.residual_jacobian, x).reshape(count, n, n)
        if _has_compound_fraction(self.model):
            self._fill_limits(x, slopes)
        if self.laws is None:
            return slopes
        return np.concatenate([slopes, np.broadcast_to(self.laws, (count, *self.laws.shape))], axis=1)

    def _fill_limits(self, x: Floats, slopes: Floats) -> None:
        """Replace slopes that are ∞/∞ on a face, as that of V/(1 + (K/x)²) is, by their limits."""
        rows = np.flatnonzero(np.isnan(slopes).any(axis=(1, 2)) & (x == 0).any(axis=1))
        if len(rows):
            near, nearer = (
                self.take(rows)
                ._run(self.model.residual_jacobian, np.where(x[rows] == 0, gap, x[rows]))
                .reshape(slopes[rows].shape)
                for gap in LIMIT_DISTANCES
            )
            limit = np.where(abs(near - nearer) <= LIMIT_TOLERANCE * abs(near), nearer, np.nan)
            limit[abs(nearer) < LIMIT_TOLERANCE * abs(near)] = 0.0
            slopes[rows] = np.where(np.isnan(slopes[rows]), limit, slopes[rows])

    def _run(self, program: Program, x: Floats, *errors: Floats) -> Floats:
        if len(x) and x.shape[1] > MANY_STATES and (self.parameters.ndim == 2 or len(x) <= FEW_ROWS):
            # A large model's batches are short, and on short arrays NumPy is slower than plain floats.
            parameters = np.broadcast_to(self.parameters, (len(x), self.parameters.shape[-1]))
            return np.array([program(*row) for row in zip(x, parameters, *errors, strict=True)])
        if len(x) == 1 and self.parameters.ndim == 2:
            # A lone row would be computed by `math`, whose last bit may differ from NumPy's.
            return program(*(np.repeat(a, 2, axis=0) for a in (x, self.parameters, *errors)))[:1]
        return program(x, self.parameters, *errors)


@lru_cache(maxsize=32)
def _has_compound_fraction(model: Model) -> bool:
    """Return whether a divisor holds a quotient by a state, or a power of one that may be negative."""
    unbounded: set[Expr] = set()
    for node in walk(model.at_rest(model.drift)):
        if node.op == "div" and node.args[1] in unbounded:
            return True
        divides = node.op == "div" and "state" in node.args[1].leaves
        inverts = node.op == "pow" and (node.args[1].op == "neg" or node.args[1].value < 0)
        if divides or inverts or not unbounded.isdisjoint(node.args):
            unbounded.add(node)
    return False


def within(residual: Floats, tolerance: Floats) -> Mask:
    """Return which rows of residuals are explained by rounding."""
    return np.asarray((abs(residual) <= tolerance).all(axis=1))


def newton_step(
    slopes: Floats, residual: Floats, x: Floats, *, least_squares: bool = False, pinned: Mask | None = None
) -> Floats:
    """Return δ with J δ = −f, or NaN where J or f is not finite.

    A point on an invariant face stays exactly on it, and `pinned` states do not move. Where J is singular or
    not square, and everywhere with `least_squares`, δ is the shortest step that fits best.
    """
    n = x.shape[1]
    held = _invariant_zeros(slopes, residual, x)
    if held.any():
        slopes = slopes.copy()
        slopes[:, :n] = np.where(held[:, :, None], 0.0, slopes[:, :n])
        slopes = np.where(held[:, None, :], np.eye(*slopes.shape[1:]), slopes)
    if pinned is not None:
        slopes = np.where(pinned[:, None, :], 0.0, slopes)
        held = held | pinned
    weights = row_weights(slopes, x, residual)
    matrix, target = slopes * weights[:, :, None], -residual * weights
    broken = ~(np.isfinite(matrix).all(axis=(1, 2)) & np.isfinite(target).all(axis=1))
    if broken.any():
        matrix[broken], target[broken] = np.eye(*matrix.shape[1:]), 0.0
    if least_squares or pinned is not None or matrix.shape[1] != n:
        step = _shortest(matrix, target)
    else:
        step = _solve(matrix, target)
    resting = x == 0
    if resting.any():
        # A state at 0 stays there unless its step is more than rounding.
        effect = abs(step) * abs(matrix).max(axis=1)
        step[held | (resting & (effect <= STEP_ROUNDING * effect.max(axis=1, keepdims=True)))] = 0.0
    step[broken] = np.nan
    return step


def row_weights(slopes: Floats, x: Floats, residual: Floats | None = None) -> Floats:
    """Return 1 over the size of each equation's terms, so that no choice of units favours an equation."""
    size = np.zeros(slopes.shape[:2]) if residual is None else abs(residual)
    # Column by column, so that a row's last bit does not depend on how many rows there are.
    for j in range(x.shape[1]):
        size += abs(slopes[:, :, j] * x[:, j, None])
    empty = size < TINY
    if empty.any():
        size[empty] = abs(slopes[empty]).max(axis=1)
    return _reciprocal(size)


def equilibrate(matrix: Floats) -> tuple[Floats, Floats, Floats]:
    """Return R·M·C, whose rows and columns have largest entry 1, and the diagonals of R and C."""
    columns = _reciprocal(abs(matrix).max(axis=1))
    matrix = matrix * columns[:, None, :]
    rows = _reciprocal(abs(matrix).max(axis=2))
    return matrix * rows[:, :, None], rows, columns


def _solve(matrix: Floats, target: Floats) -> Floats:
    step = solve_each(matrix, target[:, :, None])[:, :, 0]
    singular = ~np.isfinite(step).all(axis=1)
    if singular.any():
        step[singular] = _shortest(matrix[singular], target[singular])
    return step


def _shortest(matrix: Floats, target: Floats) -> Floats:
    scaled, rows, columns = equilibrate(matrix)
    if matrix.shape[2] > MANY_STATES:
        # QR with column pivoting gives the same step several times faster than an SVD, but takes no stacks.
        pairs = zip(scaled, target * rows, strict=True)
        steps = [lstsq(a, b, RANK_TOLERANCE, check_finite=False, lapack_driver="gelsy")[0] for a, b in pairs]
        return np.asarray(np.reshape(steps, columns.shape) * columns)
    inverse = np.linalg.pinv(scaled, rcond=RANK_TOLERANCE)
    return np.asarray((inverse @ np.ascontiguousarray(target * rows)[:, :, None])[:, :, 0] * columns)


def _reciprocal(size: Floats) -> Floats:
    return 1 / np.where(size < TINY, 1.0, size)


def _invariant_zeros(slopes: Floats, residual: Floats, x: Floats) -> Mask:
    """Return the largest set of states that are 0, at rest, and driven only by one another."""
    n = x.shape[1]
    held: Mask = (x == 0) & (residual[:, :n] == 0)
    if held.any():
        coupled = (abs(slopes[:, :n]) > 0).astype(np.float32)
        while (driven := held & (coupled @ ~held[:, :, None] > 0)[:, :, 0]).any():
            held &= ~driven
    return held
