"""The scheme for stiff drifts: a splitting whose drift is stepped by the Rosenbrock method ROS2.

With W = I − γΔ·J:  W·k₁ = f(t, x) + γΔ·∂f/∂t,  W·k₂ = f(t + Δ, x + Δ·k₁) − 2k₁ − γΔ·∂f/∂t,  and the step is
Δ·(3k₁ + k₂)/2. It is L-stable, has order 2 whatever J is, and conserves linear totals. The elimination is
written out as a graph, in an order that keeps W sparse, so that all paths take it side by side. If that
would be too long, LAPACK solves for each path in turn.

References
----------
Verwer, Spee, Blom and Hundsdorfer (1999), A second-order Rosenbrock method applied to photochemical
dispersion problems, SIAM J. Sci. Comput. 20, 1456.
Markowitz (1957), The elimination form of the inverse and its application to linear programming, Management
Science 3, 255.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from math import sqrt

from stochstab.expressions.calculus import gradients
from stochstab.expressions.graph import ONE, TIME, TWO, ZERO, Expr, constant, total
from stochstab.runtime import checkpoint
from stochstab.stepping.graphs.equation import Equation
from stochstab.stepping.graphs.routines import finite_or_zero
from stochstab.stepping.schemes.composition import composed
from stochstab.stepping.schemes.diffusion import noise_pace, not_commuting
from stochstab.stepping.schemes.large import DenseSystem
from stochstab.stepping.schemes.scheme import Scheme

# Of the two values that give L-stability, this one never turns a decaying state negative.
_GAMMA = constant(1 + 1 / sqrt(2))
# An elimination of this many products takes several seconds to compile. A full matrix of 39 states has it.
_MOST_PRODUCTS = 20_000
# So does a Jacobian of this many entries.
_MOST_ENTRIES = 5000


class _TooDenseError(Exception):
    pass


class _Factors:
    """Gaussian elimination without pivoting, on a sparse matrix of graphs with a full diagonal."""

    def __init__(self, matrix: list[dict[int, Expr]]) -> None:
        rows = dict(enumerate(matrix))
        columns: dict[int, set[int]] = {j: set() for j in rows}
        for i, row in rows.items():
            for j in row:
                columns[j].add(i)
        self._pivots: list[tuple[int, Expr, dict[int, Expr], dict[int, Expr]]] = []
        products = 0
        while rows:
            checkpoint()
            k = min(rows, key=lambda k: (len(rows[k]) - 1) * (len(columns[k]) - 1))
            upper = rows.pop(k)
            inverse = ONE / upper.pop(k)
            lower = {i: rows[i].pop(k) * inverse for i in sorted(columns.pop(k) - {k})}
            products += len(lower) * len(upper)
            if products > _MOST_PRODUCTS:
                raise _TooDenseError
            for j, entry in upper.items():
                columns[j] = columns[j] - {k} | lower.keys()
                for i, multiplier in lower.items():
                    rows[i][j] = rows[i].get(j, ZERO) - multiplier * entry
            self._pivots.append((k, inverse, lower, upper))

    def solve(self, right: Sequence[Expr]) -> list[Expr]:
        x = list(right)
        for k, _, lower, _ in self._pivots:
            for i, multiplier in lower.items():
                x[i] -= multiplier * x[k]
        for k, inverse, _, upper in reversed(self._pivots):
            x[k] = (x[k] - total(entry * x[j] for j, entry in upper.items())) * inverse
        return x


def _solver(
    equation: Equation, states: Sequence[Expr], time: Expr, damped: Expr
) -> Callable[[Sequence[Expr]], list[Expr]]:
    """Return the solver of W·k = r."""
    places = [(i, j) for i, row in enumerate(equation.slopes) for j in row]
    if len(places) <= _MOST_ENTRIES:
        slopes = equation.at([finite_or_zero(equation.slopes[i][j]) for i, j in places], states, time)
        matrix = [{i: ONE} for i in range(len(states))]
        for (i, j), slope in zip(places, slopes, strict=True):
            matrix[i][j] = matrix[i].get(j, ZERO) - damped * slope
        with suppress(_TooDenseError):
            return _Factors(matrix).solve
    return partial(DenseSystem(equation).solve, states, time, damped)


def _rosenbrock(equation: Equation, states: Sequence[Expr], time: Expr, length: Expr) -> list[Expr]:
    n, damped = len(states), _GAMMA * length
    ageing = [finite_or_zero(row.get(0, ZERO)) for row in gradients(equation.drift, [TIME])]
    values = equation.at([*equation.drift, *ageing], states, time)
    drift, lead = values[:n], [damped * slope for slope in values[n:]]
    solve = _solver(equation, states, time, damped)

    first = solve([f + a for f, a in zip(drift, lead, strict=True)])
    ahead = [x + length * k for x, k in zip(states, first, strict=True)]
    later = equation.at(equation.drift, ahead, time + length)
    second = solve([f - TWO * k - a for f, k, a in zip(later, first, lead, strict=True)])
    return [x + length / TWO * (a + b) for x, a, b in zip(ahead, first, second, strict=True)]


IMPLICIT_SPLITTING = Scheme(
    "implicit splitting",
    strong_order=0.5,
    weak_order=2.0,
    step=lambda equation: composed(equation, _rosenbrock),
    amplification=lambda z: (1 + (1 - 2 * _GAMMA.value) * z) / (1 - _GAMMA.value * z) ** 2,
    pace=noise_pace,
    halved=not_commuting,
)
