"""Whether a step touched a level, between its ends as well as at them.

A condition can turn true only where the two sides of one of its comparisons are equal. Each such level is
located near the step and replaced by its tangent plane, so that nothing depends on how it was written. A path
that is at the distances a and b from the plane, at the two ends of a step, has touched it in between with the
chance exp(−2ab/(σ²Δ)) of a Brownian bridge. That counts if the whole condition holds just beyond the level.

References
----------
Gobet (2000), Weak approximation of killed diffusion using Euler schemes, Stochastic Process. Appl. 87, 167.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from stochstab.expressions.calculus import gradients
from stochstab.expressions.conditions import comparisons_in
from stochstab.expressions.graph import ONE, TIME, TWO, ZERO, Expr, apply, constant, substitute, total
from stochstab.expressions.operations import gap
from stochstab.stepping.graphs.equation import DT, Equation
from stochstab.stepping.graphs.routines import finite_or_zero, greater, less, lesser, seldom, where

_HALF = constant(0.5)
# A level is sought this many standard deviations of a step from its middle. The chance of a touch further off
# is below 1e-10.
_REACH = constant(3.5)
# A flat level is out of reach if ab is this many times the sum of σ²Δ at the two ends.
_NEAR = constant(10)
# Newton's method gets so many steps. The last may be this long: in standard deviations under noise, and as a
# share of the step along it, where a near miss must not count.
_NEWTON_STEPS, _UNDER_NOISE, _ALONG_THE_STEP = 5, constant(0.1), constant(1e-7)


def met_on(
    equation: Equation, condition: Expr, comparison: Expr, new: Sequence[Expr], *, is_distance: bool = False
) -> tuple[Expr, Expr]:
    """Return the chance that a step to `new` met a condition on one comparison's level, and after what share.

    The level of a comparison that `is_distance` needs no search.
    """
    level, others = gap(comparison), [c for c in comparisons_in(condition) if c is not comparison]
    (slopes,) = gradients([level], equation.states)
    is_flat = is_distance or all("state" not in slope.leaves for slope in slopes.values())
    variance = variance_of(equation, slopes)
    touches = [_on_the_line(equation, level, new, is_flat)]
    touches += [] if variance is ZERO else [_bridge(equation, level, new, is_flat)]
    chance, moment = ZERO, ONE
    for touch in touches:
        # Just beyond the level this comparison has changed, and the others are as they are on it.
        there = dict(zip(others, equation.at(others, touch.point, TIME + touch.moment * DT), strict=True))
        own = touch.chance * substitute([condition], there | {comparison: ONE - comparison})[0]
        chance, moment = (
            greater(own, chance),
            where(less(ZERO, own), lesser(touch.moment, moment), moment),
        )
    if not is_flat:
        return chance, moment
    later, later_variance = equation.at([level, variance], new, TIME + DT)
    is_near = apply("le", level * later, _NEAR * (finite_or_zero(variance + later_variance) * DT))
    return seldom(is_near, chance, ZERO), seldom(is_near, moment, ONE)


@dataclass(frozen=True)
class _Touch:
    """The chance that a step touched a level at a point, after the share `moment` of it."""

    chance: Expr
    point: Sequence[Expr]
    moment: Expr


def _on_the_line(equation: Equation, level: Expr, new: Sequence[Expr], is_flat: bool) -> _Touch:
    """Return the touch of `level` = 0 by the straight line between a step's ends."""
    old = equation.states
    chord = [b - a for a, b in zip(old, new, strict=True)]
    (later,) = equation.at([level], new, TIME + DT)
    has_crossed = apply("le", apply("sign", level) * apply("sign", later), ZERO)
    moment = lesser(level / (level - later), ONE)
    if not is_flat:
        root, is_found = _first_root(equation, level, (old, TIME), (chord, DT), ONE, _ALONG_THE_STEP)
        has_crossed, moment = where(is_found, ONE, has_crossed), where(is_found, root, moment)
    # A path that stays on the level has not crossed it.
    return _Touch(where(level, has_crossed, ZERO), _moved(old, chord, moment), moment)


def _bridge(equation: Equation, level: Expr, new: Sequence[Expr], is_flat: bool) -> _Touch:
    """Return the touch of the point on the level that the noise reaches soonest from the step's middle.

    σ² is the geometric mean of its values there, twice, and at the two ends. So where the noise vanishes on
    the level, as σ·x does at 0, it carries no path across.
    """
    old, (slopes,), time = equation.states, gradients([level], equation.states), TIME + DT / TWO
    middle = [(a + b) / TWO for a, b in zip(old, new, strict=True)]
    # The covariance times the normal, scaled so that a unit of it is one standard deviation of a step.
    scale = -apply("sign", level) * apply("sqrt", DT / variance_of(equation, slopes))
    towards = covariance_times(equation, slopes, scale)
    towards = [finite_or_zero(d) for d in equation.at(towards, middle, time)]
    if is_flat:
        value, *normal = equation.at([level, *slopes.values()], middle, time)
        far = -value / total(n * towards[i] for i, n in zip(slopes, normal, strict=True))
        point, is_found = _moved(middle, towards, lesser(far, TWO * _REACH)), ONE
    else:
        far, is_found = _first_root(equation, level, (middle, time), (towards, ZERO), _REACH, _UNDER_NOISE)
        point = _moved(middle, towards, far)
        normal = equation.at(list(slopes.values()), point, time)
    plane = dict(zip(slopes, normal, strict=True))

    def distance(states: Sequence[Expr], when: Expr) -> Expr:
        if is_flat:
            return equation.at([level], states, when)[0]
        return equation.at([level], point, when)[0] + total(
            n * (states[i] - point[i]) for i, n in plane.items()
        )

    def spread(states: Sequence[Expr], when: Expr) -> Expr:
        return apply("sqrt", variance_of(equation, plane, states, when))

    variance = spread(point, time) * apply("sqrt", spread(old, TIME) * spread(new, TIME + DT))
    product = distance(old, TIME) * distance(new, TIME + DT)
    chance = where(less(product, ZERO), ONE, finite_or_zero(apply("exp", -TWO * product / (variance * DT))))
    # Where the ends lie on two sides of a flat level, the line between them says when.
    is_open = less(ZERO, product) if is_flat else is_found
    return _Touch(where(is_open, chance, ZERO), point, _HALF)


def covariance_times(equation: Equation, normal: dict[int, Expr], scale: Expr) -> list[Expr]:
    """Return scale·Σ·normal, for the noise's covariance Σ: the likeliest way in which it reaches a level."""
    found = [ZERO] * len(equation.states)
    for f in equation.forcings:
        pull = f.variance * total(slope * f.coefficients.get(i, ZERO) for i, slope in normal.items())
        for i, g in f.coefficients.items():
            found[i] += pull * scale * g
    return found


def variance_of(
    equation: Equation, normal: dict[int, Expr], states: Sequence[Expr] | None = None, time: Expr = TIME
) -> Expr:
    """Return the variance that normal·x gains in unit time, at `states` or else at the step's start."""
    variance = ZERO
    for f in equation.forcings:
        driven = [i for i in normal if i in f.coefficients]
        own, *field = equation.at(
            [f.variance, *(f.coefficients[i] for i in driven)], states or equation.states, time
        )
        variance += own * total(normal[i] * g for i, g in zip(driven, field, strict=True)) ** TWO
    return variance


def _first_root(
    equation: Equation,
    level: Expr,
    start: tuple[Sequence[Expr], Expr],
    direction: tuple[Sequence[Expr], Expr],
    reach: Expr,
    tolerance: Expr,
) -> tuple[Expr, Expr]:
    """Return the least u up to `reach` with `level` = 0 at start + u·direction, and whether it is found.

    The start and the direction are states and a time. This is Newton's method, kept within a bracket. A point
    at which the level is not a number counts as beyond it.
    """
    (slopes,) = gradients([level], [*equation.states, TIME])
    rates = [*direction[0], direction[1]]
    u, low, high, sign, correction, has_passed = ZERO, ZERO, reach, ZERO, ZERO, ZERO
    for count in range(_NEWTON_STEPS):
        point = _moved(start[0], direction[0], u)
        value, *normal = equation.at([level, *slopes.values()], point, start[1] + u * direction[1])
        correction = -value / total(n * rates[i] for i, n in zip(slopes, normal, strict=True))
        sign = sign if count else apply("sign", value)
        is_before = less(ZERO, sign * value)
        has_passed = where(less(sign * value, ZERO), ONE, has_passed)
        low, high = where(is_before, u, low), where(is_before, high, u)
        guess = u + correction
        u = where(apply("le", low, guess) * apply("le", guess, high), guess, (low + high) / TWO)
    return u, where(has_passed, ONE, less(apply("abs", correction), tolerance))


def _moved(states: Sequence[Expr], direction: Sequence[Expr], far: Expr) -> list[Expr]:
    return [x + far * d for x, d in zip(states, direction, strict=True)]
