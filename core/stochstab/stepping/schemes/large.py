"""The two parts of a splitting whose graphs grow as the square of the states or faster, done by NumPy."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from stochstab.arrays import Floats
from stochstab.expressions.calculus import gradients
from stochstab.expressions.graph import Expr
from stochstab.expressions.program import Program
from stochstab.stepping.graphs.calls import Call, in_arguments
from stochstab.stepping.graphs.equation import Equation

LONGEST_UNDOING = 1e6
"""Flows that would need more than this many steps to make an overdraft did not make it."""

_NOTHING = np.empty(0)
# Rough times in nanoseconds: a call into Python, an entry of the Jacobian, and a product of the elimination.
_A_CALL, _AN_ENTRY, _A_PRODUCT = 2e4, 20, 0.05


class DenseSystem:
    """Solves (I − c·J)·k = r by LAPACK's elimination, a path at a time. J is the drift's Jacobian."""

    def __init__(self, equation: Equation) -> None:
        self._equation, self._size = equation, len(equation.states)
        drift, self._inputs = in_arguments(equation.drift, equation.states)
        slopes = gradients(drift, equation.states)
        self._places = (
            np.array([(i, j) for i, row in enumerate(slopes) for j in row], np.intp).reshape(-1, 2).T
        )
        self._slopes = Program([slope for row in slopes for slope in row.values()])
        self._last: tuple[bytes, list[tuple[Floats, Floats]]] = (b"", [])
        cost = _A_CALL + _AN_ENTRY * self._slopes.width + _A_PRODUCT * self._size**3 / 3
        self._call = Call(self._solved, self._size, cost / 2)

    def solve(self, states: Sequence[Expr], time: Expr, factor: Expr, right: Sequence[Expr]) -> list[Expr]:
        """Return k, for J at some states and c = `factor`."""
        return self._call([*self._equation.at(self._inputs, states, time), factor, *right])

    def _solved(self, rows: Floats) -> Floats:
        matrices, right = rows[:, : -self._size], rows[:, -self._size :]
        key, factors = self._last
        # The two stages of a step have one matrix.
        if key != matrices.tobytes():
            factors = [self._factored(row) for row in self._slopes(matrices, _NOTHING) * matrices[:, -1:]]
            self._last = (matrices.tobytes(), factors)
        return np.array([lapack.dgetrs(*own, r)[0] for own, r in zip(factors, right, strict=True)])

    def _factored(self, entries: Floats) -> tuple[Floats, Floats]:
        matrix = np.eye(self._size, order="F")
        matrix[*self._places] -= np.where(np.isfinite(entries), entries, 0.0)
        factors, pivots, _ = lapack.dgetrf(matrix, overwrite_a=True)
        return factors, pivots


class Overdrafts:
    """Brings states back to 0 as `composition` does, with the flows found as a difference of two drifts."""

    def __init__(self, equation: Equation) -> None:
        self._equation, self._size = equation, len(equation.states)
        self._drift, self._inputs = in_arguments(equation.drift, equation.states)
        self._kept = np.isin(np.arange(self._size), list(equation.nonnegative))
        self._is_rooted = np.isin(np.arange(self._size), list(equation.debts))
        self._call = Call(lambda rows: np.array([*map(self._undone, rows)]), self._size, _A_CALL)

    def undone(self, old: Sequence[Expr], moved: Sequence[Expr], time: Expr, length: Expr) -> list[Expr]:
        """Return the states after a step from `old` to `moved`."""
        return self._call([*self._equation.at(self._inputs, old, time), length, *moved])

    @cached_property
    def _program(self) -> Program:
        return Program(self._drift)

    def _undone(self, row: Floats) -> Floats:
        old, length, new = row[: -self._size - 1], row[-self._size - 1], row[-self._size :]
        stops = self._kept & (old[: self._size] >= 0)
        passed = np.flatnonzero(stops & (new < 0))
        points, own = np.tile(old, (2, len(passed), 1)), np.arange(len(passed))
        points[0, own, passed], points[1, own, passed] = 0.0, np.maximum(-new[passed], old[passed])
        emptied, filled = np.split(self._program(points.reshape(-1, len(old)), _NOTHING), 2)
        stops[passed] = self._is_rooted[passed] | ~(emptied[own, passed] < 0)
        for i, flows in zip(passed.tolist(), filled - emptied, strict=True):
            duration = new[i] / flows[i]
            if stops[i] and new[i] < 0 < duration < LONGEST_UNDOING * length:
                new -= duration * flows
                new[i] = 0.0
        return np.where(stops & (new < 0), 0.0, new)
