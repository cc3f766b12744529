"""Switches of the drift that read the states, such as S > 0 and I > level.

A step across one has an error of order 1 that no comparison of steps measures well. So a switch keeps its
value through a step, and a path shortens its steps until a very short one crosses. Where the drifts f⁻ and
f⁺ on the two sides both lead to the switch g = 0, the path slides along it with

    f = f⁻ + α·(f⁺ − f⁻),    with α such that ġ = 0.

If the switch acts on g only through g̈, as a lockdown does on I through E, the path circles it ever faster.
Once a turn is much shorter than a step h, α is chosen such that g̈ = −2ġ/h − g/h², which ends the turning.

References
----------
Filippov (1988), Differential Equations with Discontinuous Righthand Sides, section 4.
Levant (1993), Sliding order and sliding accuracy in sliding mode control, Int. J. Control 58, 1247.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from stochstab.expressions.calculus import gradients
from stochstab.expressions.graph import (
    ONE,
    TIME,
    TWO,
    ZERO,
    Expr,
    apply,
    constant,
    leaf,
    substitute,
    total,
    walk,
)
from stochstab.expressions.operations import gap
from stochstab.stepping.graphs.equation import Equation
from stochstab.stepping.graphs.routines import LENGTH, less, lesser, where

# By operation: its values where its gap is below 0 and above, and the sign of the side on which a path
# slides. That side includes the switch, so that a flow times S > 0 holds S at exactly 0.
_SIDES = {"lt": (ONE, ZERO, ONE), "le": (ONE, ZERO, -ONE), "sign": (-ONE, ONE, -ONE)}
# Each switch has the drift computed twice more. A table with more of them than this is stepped over.
_MOST_SWITCHES = 12
# This much is added to the pace, so that a substep stops short of a switch: by less, the nearer that is.
CAUTION = constant(0.5) / LENGTH
# The length of the substep that crosses.
_CROSSING = constant(2.0**-12) * LENGTH
# Turning ends once the weaker side could stop the path within this time.
_STOPPING = constant(2.0**-6) * LENGTH


def state_switches(drift: Sequence[Expr]) -> list[Expr]:
    """Return the switches in a model's drift that steps land on."""
    found = [n for n in walk(drift) if n.op in _SIDES and not n.leaves.isdisjoint({"state", "memory"})]
    return found if len(found) <= _MOST_SWITCHES else []


@dataclass(frozen=True)
class _Switch:
    """A `node` and its `gap`, with the gap's slopes. Two flags stand for its value, and for sliding on it."""

    node: Expr
    gap: Expr
    slopes: Mapping[int, Expr]
    value: Expr
    slides: Expr


class Switching:
    """An `equation` whose drift has flags in place of its switches, and the means to `read` them."""

    def __init__(self, equation: Equation) -> None:
        nodes = [node for node in equation.switches if node.op in _SIDES]
        flags = {node: leaf("flag", 2 * k) for k, node in enumerate(nodes)}
        self.equation, self._inputs = equation, [*equation.states, TIME]
        gaps, frozen = substitute([gap(node) for node in nodes], flags), substitute(equation.drift, flags)
        self._switches = [
            _Switch(node, g, slopes, flags[node], leaf("flag", flags[node].index + 1))
            for node, g, slopes in zip(nodes, gaps, gradients(gaps, self._inputs), strict=True)
        ]
        self._sliding: dict[Expr, Expr] = {}
        drift = list(frozen)
        for switch in self._switches:
            is_sliding, mixed = self._along(switch, frozen)
            (self._sliding[switch.slides],) = substitute([is_sliding], {v: k for k, v in flags.items()})
            for i, f in mixed.items():
                of_others = ZERO if drift[i] is frozen[i] else drift[i] - frozen[i]
                drift[i] = where(switch.slides, f + of_others, drift[i])
        if nodes:
            self.equation = replace(equation, drift=tuple(drift))

    def _along(self, switch: _Switch, drift: Sequence[Expr]) -> tuple[Expr, dict[int, Expr]]:
        """Return whether a path slides along a switch, and the rows of the drift that it then changes."""
        *values, side = _SIDES[switch.node.op]
        g, (below, above) = switch.gap, (substitute(drift, {switch.value: value}) for value in values)
        speed, speed_above = rate_along(switch.slopes, below), rate_along(switch.slopes, above)
        if speed is not speed_above:
            rises, falls = speed, -speed_above
            is_on = apply("le", ZERO, side * g) * less(side * g, TWO * _CROSSING * (rises + falls))
        else:
            (slopes,) = gradients([speed], self._inputs)
            bend, bend_above = rate_along(slopes, below), rate_along(slopes, above)
            if bend is bend_above:
                return ZERO, {}
            aim, slow = -(TWO * speed + g / LENGTH) / LENGTH, _STOPPING * lesser(bend, -bend_above)
            rises, falls = bend - aim, aim - bend_above
            is_on = less(apply("abs", speed), slow) * less(apply("abs", g), slow * LENGTH)
        is_trapped = less(ZERO, rises) * less(ZERO, falls)
        share = where(is_trapped, rises / (rises + falls), less(ZERO, rises))
        mixed = {
            i: a + share * (b - a) for i, (a, b) in enumerate(zip(below, above, strict=True)) if a is not b
        }
        if len(switch.slopes) == 1:
            # A state at a level stays there, to the last digit.
            mixed |= {i: where(is_trapped, ZERO, mixed[i]) for i in switch.slopes if i in mixed}
        return is_on * is_trapped, mixed

    def read(self, expressions: Sequence[Expr], states: Sequence[Expr], time: Expr) -> list[Expr]:
        """Return expressions with the flags read at these states. Noise ends no sliding within a step."""
        flags = {}
        for switch in self._switches:
            at_start = self._sliding[switch.slides]
            flags[switch.value], now = self.equation.at([switch.node, at_start], states, time)
            flags[switch.slides] = where(at_start, ONE, now)
        return substitute(expressions, flags)

    def pace(self) -> Expr:
        """Return about 1/τ for the first switch that the path reaches, where g + ġ·τ + g̈·τ²/2 = 0.

        Noise that adds the variance v to g in unit time blurs the switch over the time v/ġ².
        """
        equation, pace = self.equation, ZERO
        speeds = [rate_along(switch.slopes, equation.drift) for switch in self._switches]
        for switch, speed, slopes in zip(
            self._switches, speeds, gradients(speeds, self._inputs), strict=True
        ):
            g, bend = switch.gap, rate_along(slopes, equation.drift)
            nearing, is_leaving = -speed / g, less(ZERO, apply("abs", speed) + apply("abs", bend))
            own = (nearing + apply("sqrt", nearing * nearing - TWO * bend / g)) / TWO + CAUTION
            own = where(apply("eq", g, ZERO), is_leaving / _CROSSING, own)
            variance = total(
                f.variance * total(s * f.coefficients.get(j, ZERO) for j, s in switch.slopes.items()) ** TWO
                for f in equation.forcings
            )
            if variance is not ZERO:
                own = where(less(speed * speed, own * variance), speed * speed / variance, own)
            pace = where(less(pace, own) * (ONE - switch.slides), lesser(own, ONE / _CROSSING), pace)
        return self.read([pace], equation.states, TIME)[0]


def rate_along(slopes: Mapping[int, Expr], drift: Sequence[Expr]) -> Expr:
    """Return how fast a function changes, from its slopes in the states and then in time."""
    return total(slope * (drift[j] if j < len(drift) else ONE) for j, slope in slopes.items())
