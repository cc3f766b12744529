"""When each path first meets a condition, between the steps as well as at them.

A path that is at the distances a and b from a level, at the two ends of a step, has crossed it in between
with the chance exp(−2ab/(σ²Δ)) of a Brownian bridge. A path multiplies up its chances of not having crossed,
and has met the condition once the product falls below a uniform number of its own.

References
----------
Gobet (2000), Weak approximation of killed diffusion using Euler schemes, Stochastic Process. Appl. 87, 167.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from stochstab.expressions.calculus import gradients
from stochstab.expressions.graph import ONE, TIME, TWO, ZERO, Expr, apply, constant, total, walk
from stochstab.model.compile import read_expression
from stochstab.model.equation import Model
from stochstab.model.names import source_at
from stochstab.stepping.graphs.equation import DT, Equation
from stochstab.stepping.graphs.routines import finite_or_zero, greater, less, lesser, where

THRESHOLD, SURVIVAL, WHEN = range(3)
"""Its rows: the uniform number, the chance of not having crossed, and the time of passage or −1."""

_COMPARISONS = frozenset({"lt", "le", "eq", "ne"})
_HALF = constant(0.5)


@dataclass(frozen=True)
class FirstPassage:
    """A `graphs.form.Watcher` of one condition."""

    condition: Expr
    size: int = 3
    uniform: tuple[int, ...] = (THRESHOLD,)

    @classmethod
    def read(cls, model: Model, name: str, text: str | float) -> "FirstPassage":
        """Return the watcher of one of a request's `passages`."""
        source = source_at(text, "passages", name)
        condition = read_expression(model, source)
        if "memory" in condition.leaves:
            source.fail(0, "this reads a delay. Use the present values of the states.")
        if condition not in _conditions(condition):
            source.fail(0, 'this is not a condition. Compare two things, as in "I <= 0".')
        return cls(condition)

    def start(self, equation: Equation, own: Sequence[Expr], states: Sequence[Expr]) -> dict[Expr, Expr]:
        """Return its rows at time 0."""
        (is_met,) = equation.at([self.condition], states, TIME)
        return {own[SURVIVAL]: ONE, own[WHEN]: where(is_met, ZERO, -ONE)}

    def update(self, equation: Equation, own: Sequence[Expr], states: Sequence[Expr]) -> dict[Expr, Expr]:
        """Return its rows after a step."""
        parts = _conditions(self.condition)
        after = dict(zip(parts, equation.at(parts, states, TIME + DT), strict=True))
        chances: dict[Expr, Expr] = {}
        moment = _HALF
        for part in parts:
            if part.op in _COMPARISONS:
                between, moment = _crossing(equation, part, states)
            elif part.op == "sub":
                negated = part.args[1]
                between = _crossing(equation, negated, states)[0] if negated.op in ("lt", "le") else ZERO
            else:
                a, b = part.args
                either = ONE - (ONE - chances[a]) * (ONE - chances[b])
                both = greater(chances[a] * b * after[b], chances[b] * a * after[a])
                between, moment = either if part.op == "max" else both, _HALF
            chances[part] = where(part + after[part], ONE, between)
        survival = own[SURVIVAL] * (ONE - chances[self.condition])
        is_first = less(own[WHEN], ZERO) * less(survival, own[THRESHOLD])
        when = TIME + where(self.condition, ZERO, moment) * DT
        return {own[SURVIVAL]: survival, own[WHEN]: where(is_first, when, own[WHEN])}


def _conditions(whole: Expr) -> list[Expr]:
    """Return the comparisons in a graph and what `and`, `or` and `not` make of them, each after its parts."""
    found: dict[Expr, None] = {}
    for node in walk([whole]):
        joins = node.op in ("mul", "max") and all(arg in found for arg in node.args)
        negates = node.op == "sub" and node.args[0] is ONE and node.args[1] in found
        if node.op in _COMPARISONS or joins or negates:
            found[node] = None
    return list(found)


def _crossing(equation: Equation, comparison: Expr, states: Sequence[Expr]) -> tuple[Expr, Expr]:
    """Return the chance that its two sides were equal within the step, and the share of the step until then.

    σ² is the geometric mean of its values on the level, twice, and at the two ends. So where the noise
    vanishes on the level, as σ·x does at 0, it carries no path across.
    """
    gap = comparison.args[0] - comparison.args[1]
    slopes = gradients([gap], equation.states)[0]
    variance = total(
        f.variance
        * total(slope * f.coefficients[i] for i, slope in slopes.items() if i in f.coefficients) ** TWO
        for f in equation.forcings
    )
    later_gap, later_variance = equation.at([gap, variance], states, TIME + DT)
    bridge = ZERO
    if variance is not ZERO:
        reach = gap / total(slope * slope for slope in slopes.values())
        on_level = [x - reach * slopes.get(i, ZERO) for i, x in enumerate(equation.states)]
        ends = apply("sqrt", variance) * apply("sqrt", later_variance)
        mean = apply("sqrt", equation.at([variance], on_level, TIME + DT / TWO)[0] * ends)
        bridge = finite_or_zero(apply("exp", -TWO * gap * later_gap / (mean * DT)))
    has_crossed = less(gap * later_gap, ZERO)
    moment = where(apply("le", gap * later_gap, ZERO), lesser(gap / (gap - later_gap), ONE), _HALF)
    return where(has_crossed, ONE, lesser(bridge, ONE)), moment
