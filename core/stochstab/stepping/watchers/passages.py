"""When each path first meets a condition, between the steps as well as at them.

A condition can turn true only where the two sides of one of its comparisons are equal. Each such level is
located near the step and replaced by its tangent plane, so that nothing depends on how it was written. A path
that is at the distances a and b from the plane, at the two ends of a step, has touched it in between with the
chance exp(−2ab/(σ²Δ)) of a Brownian bridge. That counts if the whole condition holds just beyond the level.

A path multiplies up its chances of not having met the condition, and has met it once the product falls below
a uniform number of its own.

References
----------
Gobet (2000), Weak approximation of killed diffusion using Euler schemes, Stochastic Process. Appl. 87, 167.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from stochstab.expressions.calculus import gradients
from stochstab.expressions.graph import ONE, TIME, TWO, ZERO, Expr, apply, constant, substitute, total, walk
from stochstab.expressions.operations import gap, traits
from stochstab.model.compile import read_expression
from stochstab.model.equation import Model
from stochstab.model.names import source_at
from stochstab.stepping.graphs.equation import DT, Equation
from stochstab.stepping.graphs.routines import finite_or_zero, greater, less, lesser, seldom, where

THRESHOLD, SURVIVAL, WHEN = range(3)
"""Its rows: the uniform number, the chance of not having crossed, and the time of passage or −1."""

_HALF = constant(0.5)
# A level is sought this many standard deviations of a step from its middle. The chance of a touch further off
# is below 1e-10.
_REACH = constant(3.5)
# A flat level is out of reach if ab is this many times the sum of σ²Δ at the two ends.
_NEAR = constant(10)
# Newton's method gets so many steps. The last may be this long: in standard deviations under noise, and as a
# share of the step along it, where a near miss must not count.
_NEWTON_STEPS, _UNDER_NOISE, _ALONG_THE_STEP = 5, constant(0.1), constant(1e-7)


@dataclass(frozen=True)
class FirstPassage:
    """A `graphs.form.Watcher` of one condition. If it `compares_distances`, its levels need no search."""

    condition: Expr
    compares_distances: bool = False
    size: int = 3
    uniform: tuple[int, ...] = (THRESHOLD,)

    @classmethod
    def read(cls, model: Model, name: str, text: str | float) -> FirstPassage:
        """Return the watcher of one of a request's `passages`."""
        source = source_at(text, "passages", name)
        condition = read_expression(model, source)
        if "memory" in condition.leaves:
            source.fail(0, "this reads a delay. Use the present values of the states.")
        if not _comparisons(condition):
            source.fail(0, 'this is not a condition. Compare two things, as in "I <= 0".')
        return cls(condition)

    def start(self, equation: Equation, own: Sequence[Expr], states: Sequence[Expr]) -> dict[Expr, Expr]:
        """Return its rows at time 0."""
        (is_met,) = equation.at([self.condition], states, TIME)
        return {own[SURVIVAL]: ONE, own[WHEN]: where(is_met, ZERO, -ONE)}

    def update(self, equation: Equation, own: Sequence[Expr], states: Sequence[Expr]) -> dict[Expr, Expr]:
        """Return its rows after a step. The likeliest level counts, which is exact if they nest."""
        (chance,), moment = equation.at([self.condition], states, TIME + DT), ONE
        for comparison in _comparisons(self.condition):
            own_chance, own_moment = self._through(equation, comparison, states)
            chance, moment = greater(own_chance, chance), lesser(own_moment, moment)
        survival = own[SURVIVAL] * (ONE - where(self.condition, ONE, chance))
        is_first = less(own[WHEN], ZERO) * less(survival, own[THRESHOLD])
        when = TIME + where(self.condition, ZERO, moment) * DT
        return {own[SURVIVAL]: survival, own[WHEN]: where(is_first, when, own[WHEN])}

    def _through(self, equation: Equation, comparison: Expr, new: Sequence[Expr]) -> tuple[Expr, Expr]:
        """Return the chance that a step met the condition on one comparison's level, and after what share."""
        level, others = gap(comparison), [c for c in _comparisons(self.condition) if c is not comparison]
        (slopes,) = gradients([level], equation.states)
        is_flat = self.compares_distances or all("state" not in slope.leaves for slope in slopes.values())
        variance = _variance(equation, slopes)
        touches = [_on_the_line(equation, level, new, is_flat)]
        touches += [] if variance is ZERO else [_bridge(equation, level, new, is_flat)]
        chance, moment = ZERO, ONE
        for touch in touches:
            # Just beyond the level this comparison has changed, and the others are as they are on it.
            there = dict(zip(others, equation.at(others, touch.point, TIME + touch.moment * DT), strict=True))
            own = touch.chance * substitute([self.condition], there | {comparison: ONE - comparison})[0]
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
class FirstExit:
    """A `FirstPassage` out of the ball of the equation's `radius` about x*, in the states `measured`."""

    measured: tuple[int, ...]
    size: int = 3
    uniform: tuple[int, ...] = (THRESHOLD,)

    def start(self, equation: Equation, own: Sequence[Expr], states: Sequence[Expr]) -> dict[Expr, Expr]:
        """Return its rows at time 0."""
        return self._passage(equation).start(equation, own, states)

    def update(self, equation: Equation, own: Sequence[Expr], states: Sequence[Expr]) -> dict[Expr, Expr]:
        """Return its rows after a step."""
        return self._passage(equation).update(equation, own, states)

    def _passage(self, equation: Equation) -> FirstPassage:
        square = total((equation.states[i] - equation.centre[i]) ** TWO for i in self.measured)
        return FirstPassage(less(equation.radius, apply("sqrt", square)), compares_distances=True)


def passage_rows(watchers: Sequence[object], rows: Sequence[range]) -> list[int]:
    """Return the row `WHEN` of each passage or exit among some watchers, given the rows of each."""
    pairs = zip(watchers, rows, strict=True)
    return [own[WHEN] for watcher, own in pairs if isinstance(watcher, FirstPassage | FirstExit)]


def _comparisons(whole: Expr) -> list[Expr]:
    """Return the comparisons that `and`, `or` and `not` join into a condition, if it is one."""
    conditions: set[Expr] = set()
    nodes, reached = walk([whole]), {whole}
    for node in nodes:
        joins = node.op in ("mul", "max") and conditions.issuperset(node.args)
        negates = node.op == "sub" and node.args[0] is ONE and node.args[1] in conditions
        if traits(node).compares or joins or negates:
            conditions.add(node)
    for node in reversed(nodes):
        # `and` wraps a condition of several parts in a comparison with 0.
        wraps = node.op == "ne" and node.args[0] in conditions and node.args[1] is ZERO
        if node in reached and (wraps or not traits(node).compares):
            reached.remove(node)
            reached.update(arg for arg in node.args if arg in conditions)
    return [node for node in nodes if node in reached] if whole in conditions else []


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
    towards = [ZERO] * len(old)
    scale = -apply("sign", level) * apply("sqrt", DT / _variance(equation, slopes))
    for f in equation.forcings:
        pull = f.variance * total(slope * f.coefficients.get(i, ZERO) for i, slope in slopes.items())
        for i, g in f.coefficients.items():
            towards[i] += pull * scale * g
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
        return apply("sqrt", _variance(equation, plane, states, when))

    variance = spread(point, time) * apply("sqrt", spread(old, TIME) * spread(new, TIME + DT))
    product = distance(old, TIME) * distance(new, TIME + DT)
    chance = where(less(product, ZERO), ONE, finite_or_zero(apply("exp", -TWO * product / (variance * DT))))
    # Where the ends lie on two sides of a flat level, the line between them says when.
    is_open = less(ZERO, product) if is_flat else is_found
    return _Touch(where(is_open, chance, ZERO), point, _HALF)


def _variance(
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
