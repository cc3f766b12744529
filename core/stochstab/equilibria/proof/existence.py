"""That a computed point stands for a true root.

A residual within its rounding error shows nothing where huge terms cancel. So a simple root must pass
Krawczyk's test, which proves that a small box around it holds a root. No such test exists for a singular
root, which any perturbation may destroy: that is left to `singular`.

References
----------
Krawczyk, Newton-Algorithmen zur Bestimmung von Nullstellen mit Fehlerschranken, Computing 4 (1969) 187–201.
Rump, Verification methods: rigorous results using floating-point arithmetic, Acta Numerica 19 (2010) 287–449.
"""

import numpy as np
from flint import arb
from scipy.linalg import qr

from stochstab.arrays import EPSILON, Floats, Indices, Mask, solve_each
from stochstab.equilibria.proof.balls import drift_programs, precision
from stochstab.equilibria.proof.singular import STATE_REACH, STATE_UNIT, converges
from stochstab.model.equation import Model
from stochstab.runtime import checkpoint

# Residuals are enclosed with this many bits, so that their radius is far below a double's rounding.
ENCLOSURE_BITS = 192
# Krawczyk's box is this many times the estimated error, and its radius never underflows.
INFLATION, LEAST_RADIUS = 4.0, 1e-280


def are_roots(model: Model, parameters: Floats, laws: Floats | None, points: Floats) -> Mask:
    """Return which points are shown to be roots. Each conservation law makes one equation redundant."""
    equations = _Equations(model, parameters, np.empty((0, len(model.states))) if laws is None else laws)
    return np.array([equations.has_root_at(point) for point in points], dtype=np.bool_)


class _Equations:
    def __init__(self, model: Model, parameters: Floats, laws: Floats) -> None:
        self._programs, self._laws = drift_programs(model), laws
        values = {
            node: float(parameters[node.index]) if node.op == "parameter" else node.value
            for node in (*self._programs.drift.numbers, *self._programs.slopes.numbers)
        }
        self._drift_numbers = [arb(values[node]) for node in self._programs.drift.numbers]
        self._slope_numbers = [arb(values[node]) for node in self._programs.slopes.numbers]
        self._values = values

    def has_root_at(self, point: Floats) -> bool:
        checkpoint()
        with precision(ENCLOSURE_BITS):
            residual = self._drift(point)
            if all(value.is_zero() for value in residual):
                return True
            free = self._off_face(point)
            equations = self._independent(free)
            if self._krawczyk(point, residual, free, equations):
                return True
        return converges(self._programs, self._values, point, free, equations)

    def _drift(self, point: Floats, radius: Floats | None = None) -> list[arb]:
        return self._programs.drift(_box(point, radius), self._drift_numbers)

    def _off_face(self, point: Floats) -> Mask:
        """Return the states that may move: all but those that are 0 and exactly at rest around the point."""
        free: Mask = point != 0
        while not free.all():
            radius = np.where(free, STATE_UNIT * abs(point) + LEAST_RADIUS, 0.0)
            driven = ~free & ~np.array([value.is_zero() for value in self._drift(point, radius)])
            if not driven.any():
                break
            free = free | driven
        return free

    def _independent(self, free: Mask) -> Indices:
        """Return the free states whose equations are not implied by the others' and the laws."""
        states, laws = np.flatnonzero(free), self._laws[:, free]
        if not laws.any():
            return states
        return np.delete(states, qr(laws, mode="r", pivoting=True)[1][: np.linalg.matrix_rank(laws)])

    def _jacobian(self, point: Floats, radius: Floats | None = None) -> tuple[Floats, Floats]:
        """Return the midpoints and radii of a matrix that holds every slope within a box."""
        entries = self._programs.slopes(_box(point, radius), self._slope_numbers)
        midpoints, radii = np.zeros((2, len(point), len(point)))
        places = self._programs.rows, self._programs.columns
        midpoints[places], radii[places] = [float(v) for v in entries], [float(v.rad()) for v in entries]
        return midpoints, radii

    def _krawczyk(self, point: Floats, residual: list[arb], free: Mask, equations: Indices) -> bool:
        """Return whether x − Y·f(x) maps a box into itself, for Y near the Jacobian's inverse."""
        block = np.ix_(equations, np.flatnonzero(free))
        # The laws, at the point's own totals, take the place of the equations that they imply.
        laws = self._laws[:, free]
        if len(laws):
            laws = laws[qr(laws.T, mode="r", pivoting=True)[1][: len(laws.T) - len(equations)]]
        jacobian = np.vstack([self._jacobian(point)[0][block], laws])
        inverse = solve_each(jacobian)
        rounding = (len(jacobian) + 4) * EPSILON
        value = np.array([*(float(residual[i]) for i in equations), *np.zeros(len(laws))])
        value_error = np.array([*(float(residual[i].rad()) for i in equations), *np.zeros(len(laws))])
        step = abs(inverse @ value) + abs(inverse) @ (value_error + rounding * abs(value) + LEAST_RADIUS)
        radius = np.zeros(len(point))
        radius[free] = INFLATION * (step + abs(inverse) @ abs(jacobian) @ (EPSILON * abs(point[free])))
        if not ((radius <= STATE_REACH * abs(point)) | (point == 0)).all() or not np.isfinite(radius).all():
            return False
        if not free.all() and not all(self._on_face(point, radius, free)):
            return False
        midpoints, radii = self._jacobian(point, radius)
        slopes = np.vstack([midpoints[block], laws])
        slope_error = np.vstack([radii[block], 0 * laws]) + rounding * abs(slopes)
        contraction = abs(np.eye(len(slopes)) - inverse @ slopes) + abs(inverse) @ slope_error
        return bool(((1 + rounding) * (step + contraction @ radius[free]) < radius[free]).all())

    def _on_face(self, point: Floats, radius: Floats, free: Mask) -> list[bool]:
        values = self._drift(point, radius)
        return [values[i].is_zero() for i in np.flatnonzero(~free)]


def _box(point: Floats, radius: Floats | None) -> list[arb]:
    return list(
        map(arb, point.tolist()) if radius is None else map(arb, point.tolist(), radius.tolist(), strict=True)
    )
