"""Jumps and switches of regime at their own times, by substeps that each path takes within a step.

Each kind of jump has a clock: the hazard left until it next happens. A substep ends when the first clock
would run out at the present rates, and the trapezoid rule then corrects each clock for how its rate changed.
Jumps act one at a time, so a count stays whole and stops where its rate vanishes.

Where jumps are many and small beside the states that they drain, a substep leaps over them. Their number is
drawn in two halves, the second with the rate extrapolated to the substep's end.

References
----------
Anderson (2007), A modified next reaction method for simulating chemical systems with time dependent
propensities and delays, J. Chem. Phys. 127, 214107.
Cao, Gillespie and Petzold (2006), Efficient step size selection for the tau-leaping simulation method,
J. Chem. Phys. 124, 044109.
Anderson and Mattingly (2011), A weak trapezoidal method for a class of stochastic differential equations,
Commun. Math. Sci. 9, 301.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import sqrt

from stochstab.expressions.graph import ONE, TIME, TWO, ZERO, Expr, apply, constant, indices, total
from stochstab.model.equation import Channel, Regimes
from stochstab.stepping.graphs.equation import DT, Equation
from stochstab.stepping.graphs.routines import LENGTH, Rows, greater, less, lesser, positive_part, where
from stochstab.stepping.layout import DIVERGED, MANY_JUMPS

# A leap may drain this share of a state. Its error is then about 0.04 % for each factor e that the state
# falls.
_LEAP_SHARE = 0.05
# A path whose pace is out of all bounds, as at a root's foot, still finishes a step in this many substeps.
_MOST_CUTS = 2**16
_NONE = constant(-1)


@dataclass(frozen=True)
class Jumps:
    """One kind of jump, and its rows.

    `changes` has the new value of each row that it acts on, less the old, for the sum of marks in `amount`.
    `drains` has the size of one jump for each state that a leap must not exhaust, and is None if it never
    leaps. `held` is the rate at the substep's start, and `shift` what the first half of a leap did to it.
    """

    rate: Expr
    changes: Mapping[Expr, Expr]
    drains: Mapping[Expr, Expr] | None
    amount: Expr
    clock: Expr
    held: Expr
    shift: Expr
    leap: Expr


def jumps_of(channel: Channel, equation: Equation, rows: Rows, leaps: bool) -> Jumps:
    """Return the jumps of a Poisson channel whose graphs are in rows."""
    amount, *others = rows.take(5)
    sizes = {equation.states[i]: channel.size * g for i, g in channel.coefficients.items()}
    changes = {x: apply("scale", amount, size) for x, size in sizes.items()}
    drains = None
    if leaps and indices(sizes.values(), "state").isdisjoint(channel.coefficients):
        limited = equation.nonnegative | indices([channel.rate], "state")
        mark = constant(sqrt(channel.mark_moments[1]))
        drains = {
            x: positive_part(-size) if channel.marks is None else mark * apply("abs", size)
            for x, size in sizes.items()
            if x.index in limited
        }
    return Jumps(greater(channel.rate, ZERO), changes, drains, amount, *others)


def on_lattice(new: Mapping[Expr, Expr], units: Mapping[Expr, Expr]) -> dict[Expr, Expr]:
    """Return the new values of the states that have a unit, each as the nearest multiple of it."""
    return {
        x: apply("floor", new[x] * (ONE / unit) + ONE / TWO) * unit for x, unit in units.items() if x in new
    }


def switches_of(chain: Regimes, regime: Expr, rows: Rows) -> Jumps:
    """Return the jumps out of the regime in force. A mark is uniform, and picks the next regime."""
    amount, *others = rows.take(5)
    rate, change = ZERO, ZERO
    for here in range(len(chain.names)):
        exits = [(to, q) for (start, to), q in chain.rates.items() if start == here]
        leaving, passed, step = total(q for _, q in exits), ZERO, ZERO
        for to, q in exits:
            step = where(less(passed, amount * leaving), constant(to - here), step)
            passed += q
        is_here = apply("eq", regime, constant(here))
        rate, change = where(is_here, leaving, rate), where(is_here, step, change)
    return Jumps(rate, {regime: change}, None, amount, *others)


@dataclass(frozen=True)
class Substeps:
    """The graphs that share a step out. `ending` numbers the jump that ends the substep, or is −1."""

    equation: Equation
    jumps: Sequence[Jumps]
    length: Expr
    left: Expr
    ending: Expr

    def plan(self, pace: Expr, longest: Expr | None, stopped: Expr) -> dict[Expr, Expr]:
        """Choose each path's substep: at most 1/pace and `longest`, and up to its next jump."""
        length = lesser(greater(ONE / pace, LENGTH / constant(_MOST_CUTS)), self.left)
        length = length if longest is None else lesser(longest, length)
        leaps, length = self._leaps(length)
        ending = _NONE
        for number, (jump, leaps_over) in enumerate(zip(self.jumps, leaps, strict=True)):
            wait = positive_part(jump.clock) / jump.rate
            is_first = where(leaps_over, ZERO, less(wait, length))
            length, ending = where(is_first, wait, length), where(is_first, constant(number), ending)
        # A path that has diverged or stopped takes the rest of the step at once.
        size = total(apply("abs", x) for x in self.equation.states)
        is_alive = where(stopped, ZERO, less(size, constant(DIVERGED * len(self.equation.states))))
        new = {self.length: where(is_alive, length, self.left), self.ending: where(is_alive, ending, _NONE)}
        for jump, leaps_over in zip(self.jumps, leaps, strict=True):
            first_half = where(is_alive * leaps_over, jump.rate * length / TWO, _NONE)
            new |= {jump.held: jump.rate, jump.shift: ZERO, jump.leap: first_half}
        return new

    def _leaps(self, length: Expr) -> tuple[list[Expr], Expr]:
        """Return whether each jump leaps, and a length at which no leap drains too much."""
        many, share = constant(MANY_JUMPS), constant(_LEAP_SHARE)
        outflows: dict[Expr, Expr] = {}
        able = []
        for jump in self.jumps:
            is_able = ZERO if jump.drains is None else less(many, jump.rate * length)
            for x, size in (jump.drains or {}).items():
                is_able = where(less(share * apply("abs", x), many * size), ZERO, is_able)
            for x, size in (jump.drains or {}).items():
                outflows[x] = outflows.get(x, ZERO) + where(is_able, jump.rate * size, ZERO)
            able.append(is_able)
        for x, outflow in outflows.items():
            length = lesser(share * apply("abs", x) / outflow, length)
        return able, length

    def after_step(self, states: Sequence[Expr]) -> dict[Expr, Expr]:
        """Run the clocks down, and call off a jump whose rate has fallen to 0 on the way."""
        ending = self.ending
        new = {self.left: self.left - DT}
        rates = self.equation.at([jump.rate for jump in self.jumps], states, TIME + DT)
        for number, (jump, rate) in enumerate(zip(self.jumps, rates, strict=True)):
            last = greater(rate + jump.shift, ZERO)
            is_clocked = less(jump.leap, ZERO)
            hazard = apply("scale", DT, (jump.held + last) / TWO)
            new[jump.clock] = where(is_clocked, jump.clock - hazard, jump.clock)
            new[jump.leap] = where(is_clocked, _NONE, last * DT / TWO)
            is_off = where(less(ZERO, rate), ZERO, apply("eq", self.ending, constant(number)))
            ending = where(is_off, _NONE, ending)
        return new | {self.ending: ending}

    def jump(self, lattice: Mapping[Expr, Expr]) -> dict[Expr, Expr]:
        """Let the marks in the rows `amount` act."""
        new: dict[Expr, Expr] = {}
        for jump in self.jumps:
            new |= {row: new.get(row, row) + change for row, change in jump.changes.items()}
        new |= on_lattice(new, lattice)
        states = [new.get(x, x) for x in self.equation.states]
        rates = self.equation.at([jump.rate for jump in self.jumps], states, TIME)
        for jump, rate in zip(self.jumps, rates, strict=True):
            new |= {jump.amount: ZERO, jump.shift: rate - jump.rate}
        return new
