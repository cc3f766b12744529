"""The noise's part of a splitting: dx = g(x)·dw for one channel after another, each to weak order 2.

Every change is a sum of values of g, so a total that the noise conserves stays conserved. Near a wall that
the noise can reach, as √x reaches 0, the increment has a law with the right mean and variance that ends at
the wall and has an atom there. So the path is absorbed, and leaves again only if the drift takes it.

References
----------
Kloeden and Platen (1992), Numerical Solution of Stochastic Differential Equations, section 15.1.
Andersen (2008), Simple and efficient simulation of the Heston stochastic volatility model, J. Comput.
Finance 11(3), 1.
"""

from collections.abc import Sequence
from functools import cache

import numpy as np
from scipy.special import log_ndtr

from stochstab.expressions.calculus import gradients
from stochstab.expressions.graph import ONE, TWO, ZERO, Expr, apply, constant, total
from stochstab.stepping.graphs.equation import DT, Equation, Forcing
from stochstab.stepping.graphs.routines import finite_or_zero, greater, less, lesser, where

_QUARTER = constant(0.25)
# A wall is near within five standard deviations of a step, which is a squared ratio of 1/25.
_NEAR = constant(1 / 25)
# Andersen's value of variance/mean² at which the quadratic law gives way to the exponential one.
_SWITCH = constant(1.5)
# Stands in for the infinite ratio on a wall itself. Its square is still a number.
_ON_THE_WALL = 1e100
# What is left of a state after a step onto its wall is rounding, up to this share of what it was.
_ROUNDING = constant(1e-14)
# The exponential law reads ln P(Z > z) on this range, where a polynomial of this degree is right to 1e-7.
_TAIL_RANGE, _TAIL_DEGREE = (-1.0, 8.0), 16


def not_commuting(forcings: Sequence[Forcing]) -> set[int]:
    """Return the numbers of the Wiener forcings that read what another drives, or the reverse."""
    found: set[int] = set()
    for j, one in enumerate(forcings):
        for k, other in enumerate(forcings):
            if j != k and not one.reads.isdisjoint(other.coefficients):
                found |= {j, k}
    return {j for j in found if forcings[j].variance is not ZERO}


def diffused(equation: Equation, states: Sequence[Expr], time: Expr) -> list[Expr]:
    """Return the states after a step of the noise. Halved forcings act in one order, then in the reverse."""
    new = list(states)
    halved = [f for f in equation.forcings if len(f.increments) == 2]
    whole = [f for f in equation.forcings if len(f.increments) == 1]
    turns = [*((f, 0) for f in [*halved, *whole]), *((f, 1) for f in reversed(halved))]
    for forcing, half in turns:
        for i, value in _driven(equation, forcing, forcing.increments[half], new, time).items():
            new[i] = value
    return new


def noise_pace(equation: Equation) -> Expr:
    """Return 2·Σ(∂gᵢ/∂xᵢ)² at its largest. Within such a step, σ·x·dw cannot change the sign of x."""
    rates: dict[int, Expr] = {}
    for forcing in (f for f in equation.forcings if not f.is_rough):
        slopes = gradients(list(forcing.coefficients.values()), equation.states)
        for i, row in zip(forcing.coefficients, slopes, strict=True):
            slope = finite_or_zero(row.get(i, ZERO))
            rates[i] = rates.get(i, ZERO) + TWO * forcing.variance * slope * slope
    pace = ZERO
    for rate in rates.values():
        pace = greater(rate, pace)
    return pace


def _driven(
    equation: Equation, forcing: Forcing, increment: Expr, states: Sequence[Expr], time: Expr
) -> dict[int, Expr]:
    """Return the new value of each state that one forcing drives."""

    def field(point: Sequence[Expr]) -> dict[int, Expr]:
        values = equation.at(list(forcing.coefficients.values()), point, time)
        return dict(zip(forcing.coefficients, values, strict=True))

    g = field(states)
    if forcing.variance is ZERO or forcing.reads.isdisjoint(g):
        return {i: states[i] + g[i] * increment for i in g}
    spread = apply("sqrt", forcing.variance * DT / constant(len(forcing.increments)))
    z = increment * where(less(ZERO, spread), ONE / spread, ZERO)
    above = field([x + g[i] * spread if i in g else x for i, x in enumerate(states)])
    below = field([x - g[i] * spread if i in g else x for i, x in enumerate(states)])
    first, second = _QUARTER * increment, _QUARTER * spread * (z * z - ONE)
    change = {i: (above[i] + below[i] + TWO * g[i]) * first + (above[i] - below[i]) * second for i in g}
    if forcing.is_rough:
        closeness = _closeness(equation, forcing.walls, g, states, time)
        ratio = (closeness * spread) ** TWO
        towards = where(less(closeness, ZERO), -z, z)
        bounded = (_unit_mean_law(ratio, towards) - ONE) / closeness
        change = {i: where(less(_NEAR, ratio), g[i] * bounded, change[i]) for i in g}
    return _stopped(states, change, [wall.index for wall in forcing.walls if wall.op == "state"])


def _closeness(
    equation: Equation, walls: Sequence[Expr], g: dict[int, Expr], states: Sequence[Expr], time: Expr
) -> Expr:
    """Return κ such that an increment of −1/κ ends on the nearest wall."""
    closeness = ZERO
    distances = equation.at(walls, states, time)
    for distance, slopes in zip(distances, gradients(walls, equation.states), strict=True):
        own = total(slope * g[i] for i, slope in slopes.items() if i in g) / distance
        closeness = where(less(apply("abs", closeness), apply("abs", own)), own, closeness)
    return greater(lesser(closeness, constant(_ON_THE_WALL)), constant(-_ON_THE_WALL))


def _unit_mean_law(variance: Expr, z: Expr) -> Expr:
    """Return Andersen's quadratic-exponential variable with mean 1, from a standard normal z."""
    inverse = TWO / variance
    shift_squared = inverse - ONE + apply("sqrt", inverse * (inverse - ONE))
    quadratic = (apply("sqrt", shift_squared) + z) ** TWO / (ONE + shift_squared)
    mean_if_alive = (variance + ONE) / TWO
    exponential = mean_if_alive * greater(-(_log_tail(z) + apply("log", mean_if_alive)), ZERO)
    return where(less(variance, _SWITCH), quadratic, exponential)


def _log_tail(z: Expr) -> Expr:
    """Return ln P(Z > z) for a standard normal Z."""
    low, high = _TAIL_RANGE
    within = lesser(greater(z, constant(low)), constant(high))
    x = within * constant(2 / (high - low)) - constant((high + low) / (high - low))
    value = ZERO
    for coefficient in _tail_coefficients():
        value = value * x + constant(coefficient)
    return value


@cache
def _tail_coefficients() -> list[float]:
    fit = np.polynomial.Chebyshev.interpolate(lambda z: log_ndtr(-z), _TAIL_DEGREE, _TAIL_RANGE)
    return [float(c) for c in reversed(np.polynomial.chebyshev.cheb2poly(fit.coef))]


def _stopped(states: Sequence[Expr], change: dict[int, Expr], walls: list[int]) -> dict[int, Expr]:
    """Return states + change, cut short where that would take one of the states `walls` across 0."""
    share = ONE
    for i in walls if len(change) > 1 else ():
        crosses = where(less(states[i], ZERO), ZERO, less(states[i] + change[i], ZERO))
        share = where(crosses, lesser(states[i] / -change[i], share), share)
    new = {i: states[i] + share * change[i] for i in change}
    for i in walls:
        landed = where(less(new[i], _ROUNDING * states[i]), ZERO, new[i])
        new[i] = where(less(states[i], ZERO), new[i], landed)
    return new
