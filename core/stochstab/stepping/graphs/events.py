"""The graphs of a model's events, which `compiled.events` puts in order and carries out.

Each event has a block of rows: those that `layout` names, then its draws and captures, then its new values.

A trigger is located by substeps. Where a level g = 0 of its condition is smooth, a path aims just short of
the root of g + ġ·τ + g̈·τ²/2, again and again, until a substep of about 10⁻¹³ of the time crosses. Where white
noise moves g, substeps shrink only to a sixteenth of the step, and a Brownian bridge says whether each of
them touched the level. A path that did is put on the level before the event acts.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

from stochstab.expressions.calculus import gradients
from stochstab.expressions.conditions import comparisons_in
from stochstab.expressions.graph import ONE, TIME, TWO, ZERO, Expr, apply, constant, leaf, substitute, walk
from stochstab.expressions.operations import gap, traits
from stochstab.model.events.event import Event
from stochstab.stepping import layout
from stochstab.stepping.graphs.equation import DT, Equation
from stochstab.stepping.graphs.levels import covariance_times, met_on, variance_of
from stochstab.stepping.graphs.routines import (
    LENGTH,
    Rows,
    finite_or_zero,
    greater,
    less,
    lesser,
    positive_part,
    where,
)
from stochstab.stepping.graphs.switches import CAUTION, Switching, rate_along

_NEVER = constant(layout.NEVER)
# The shortest substep, as a share of the time. It is some hundreds of units in the last place.
_SHORTEST = constant(2.0**-43)
# Rounding can keep a path from a level that it all but touches. So the shortest substep doubles for as long
# as the level stays within this share of a step.
_STALLING = constant(2.0**-16)
# Under noise, a substep keeps the level two standard deviations away, down to this share of the step.
_FINEST_UNDER_NOISE, _CLEARANCE = constant(1 / 16), constant(4)
# Noise has not taken a path more than this many variances of a substep beyond a level. A jump has.
_FARTHEST = constant(36)
# A path is put on a level in so many iterations, and then lies this many standard deviations beyond it.
_ITERATIONS, _BEYOND = 3, constant(1e-9)
_THIRD = constant(1 / 3)


@dataclass(frozen=True)
class Block:
    """An event whose graphs are in rows, and its own rows. `rough` are the comparisons that noise moves."""

    event: Event
    rows: Sequence[Expr]
    rough: Sequence[Expr]

    @classmethod
    def of(cls, event: Event, equation: Equation, rows: Rows) -> Block:
        """Give an event its rows."""
        count = len(event.draws) + len(event.captures)
        own = rows.take(layout.LOCALS + count + len(event.changes))
        placed = event.substituted({leaf("local", k): own[layout.LOCALS + k] for k in range(count)})
        comparisons = comparisons_in(event.condition) if event.condition else []
        slopes = gradients([gap(comparison) for comparison in comparisons], equation.states)
        rough = [
            comparison
            for comparison, normal in zip(comparisons, slopes, strict=True)
            if comparison.op in ("lt", "le") and variance_of(equation, normal) is not ZERO
        ]
        return cls(placed, own, rough)

    @property
    def is_harmless(self) -> bool:
        """Whether it is `rough`, and doing it twice is the same as doing it once."""
        read = set(walk([*self.event.changes.values(), *self.event.captures]))
        is_plain = bool(self.event.changes) and not self.event.draws
        return bool(self.rough) and is_plain and read.isdisjoint(self.event.changes)

    @property
    def is_spent(self) -> Expr:
        """1 on a path where it can be triggered no more."""
        return less(ZERO, self.rows[layout.TRIGGERS]) if self.event.once else ZERO

    def outcomes(self, comparison: Expr) -> tuple[Expr, Expr]:
        """Return the condition where one of its comparisons fails, and where it holds."""
        assert self.event.condition is not None
        fails, holds = (substitute([self.event.condition], {comparison: value})[0] for value in (ZERO, ONE))
        return fails, holds


class EventGraphs:
    """The assignments of the routines that serve events. `shared` are the rows that `layout` names for all.

    A path follows the drift of `switching`, if it lands on switches. `slack` is the length of an instant.
    """

    def __init__(
        self,
        events: Sequence[Event],
        equation: Equation,
        switching: Switching | None,
        slack: Expr,
        rows: Rows,
    ) -> None:
        self._equation, self._switching, self._slack = equation, switching, slack
        self.shared = rows.take(layout.SHARED_ROWS * bool(events))
        self.blocks = [Block.of(event, equation, rows) for event in events]

    @property
    def stopped(self) -> Expr:
        """Not 0 on a path that an event has stopped."""
        return self.shared[layout.STOPPED] if any(block.event.stops for block in self.blocks) else ZERO

    def rows(self, kind: int) -> list[int]:
        """Return the number of one of each event's rows."""
        return [block.rows[kind].index for block in self.blocks]

    def unless_stopped(self, new: Mapping[Expr, Expr]) -> dict[Expr, Expr]:
        """Return assignments that leave a stopped path as it is."""
        return {row: where(self.stopped, row, value) for row, value in new.items()}

    def refreshed(self, new: Mapping[Expr, Expr]) -> dict[Expr, Expr]:
        """Return assignments that a stopped path takes only once, as its `STOPPED` goes from 1 to 2."""
        if self.stopped is ZERO:
            return dict(new)
        once = {row: where(less(ONE, self.stopped), row, value) for row, value in new.items()}
        return once | {self.stopped: where(self.stopped, TWO, ZERO)}

    def watch(self) -> dict[Expr, Expr]:
        """Read the conditions, how far each is from a rough level, and how soon a smooth one is crossed."""
        new, soonest = {}, _NEVER
        for block in self.blocks:
            if block.event.condition is not None:
                new[block.rows[layout.HOLDS]] = block.event.condition
            if block.rough:
                distances = (self._distance(block, comparison) for comparison in block.rough)
                new[block.rows[layout.GAP]] = reduce(lesser, distances)
        for block, node, speed, _ in self._motions:
            time = -gap(node) / speed
            soonest = where((ONE - block.is_spent) * apply("le", ZERO, time), lesser(time, soonest), soonest)
        if self._motions:
            new[self.shared[layout.OVERRUN]] = where(
                less(soonest, self._slack), soonest + TWO * _shortest(), ZERO
            )
        return new

    def timing(self) -> dict[Expr, Expr]:
        """Compute what is needed at a trigger, and the priorities."""
        new: dict[Expr, Expr] = {}
        for block in self.blocks:
            event, own = block.event, block.rows
            new[own[layout.PRIORITY]] = (
                -_NEVER if event.priority is None else greater(event.priority, -_NEVER)
            )
            new |= {own[layout.DELAY]: event.delay} if event.waits else {}
            new |= zip(own[layout.LOCALS + len(event.draws) :], event.captures, strict=False)
            if block.is_harmless and not event.captures:
                same = (apply("eq", x, value) for x, value in event.changes.items())
                new[own[layout.IDLE]] = reduce(Expr.__mul__, same)
        return new

    def values(self) -> dict[Expr, Expr]:
        """Compute each event's new values."""
        return {
            row: value
            for block in self.blocks
            for row, value in zip(
                reversed(block.rows), reversed([*block.event.changes.values()]), strict=False
            )
        }

    def after_step(self, states: Sequence[Expr]) -> dict[Expr, Expr]:
        """Give the chance that noise changed a condition on the way to `states`, where that matters."""
        new = {}
        for block in (block for block in self.blocks if block.rough):
            condition = block.event.condition or ZERO
            rises = self._chance(block, condition, states)
            falls = ZERO if block.event.persistent else self._chance(block, ONE - condition, states)
            new[block.rows[layout.CHANCE]] = where(block.is_spent, ZERO, where(condition, falls, rises))
        return new

    def plan(self) -> tuple[Expr, dict[Expr, Expr]]:
        """Return the longest substep that passes no trigger and no pending event, and what to note of it."""
        wait = _NEVER
        for block, node, speed, bend in self._motions:
            own = ONE / self._pace(node, speed, bend)
            if node in block.rough:
                variance, g = self._variance(node), gap(node)
                # Noise blurs the crossing over the time v/ġ², so nothing shorter is of use.
                blur = lesser(variance / (speed * speed), _FINEST_UNDER_NOISE * LENGTH)
                noisy = greater(blur, lesser(g * g / (_CLEARANCE * variance), own))
                own = where(less(ZERO, variance), noisy, own)
            wait = where(block.is_spent, wait, lesser(own, wait))
        least = self.shared[layout.LEAST]
        floor = greater(least, _shortest())
        raised = where(less(wait, _STALLING * LENGTH), lesser(TWO * floor, LENGTH), ZERO)
        return greater(wait, floor), {least: raised}

    def next_due(self, left: Expr) -> Expr:
        """Return the time to the next pending event, unless that is at the end of the step or later."""
        wait = self.shared[layout.DUE] - TIME
        return where(less(wait + self._slack, left), positive_part(wait), _NEVER)

    def projection(self) -> dict[Expr, Expr]:
        """Put each path that is marked for it on the nearest rough level, where the condition just holds."""
        equation, new = self._equation, list(self._equation.states)
        for block in self.blocks:
            for comparison in block.rough:
                variance = self._variance(comparison) * DT
                is_near = less(gap(comparison) * gap(comparison), _FARTHEST * variance)
                is_nearest = apply("le", self._distance(block, comparison), block.rows[layout.GAP])
                is_marked = apply("eq", block.rows[layout.TOUCHED], constant(layout.PUT_ON_LEVEL))
                moved = self._on_level(block, comparison, _BEYOND * apply("sqrt", variance))
                is_moved = is_marked * is_near * is_nearest
                new = [where(is_moved, there, here) for there, here in zip(moved, new, strict=True)]
        return dict(zip(equation.states, new, strict=True))

    def _on_level(self, block: Block, comparison: Expr, margin: Expr) -> list[Expr]:
        equation, g = self._equation, gap(comparison)
        (normal,) = gradients([g], equation.states)
        direction = covariance_times(equation, normal, ONE / variance_of(equation, normal))
        inside, outside = (ZERO, margin) if comparison.op == "le" else (-margin, ZERO)
        aim, states = where(block.outcomes(comparison)[1], inside, outside), equation.states
        for _ in range(_ITERATIONS):
            miss = finite_or_zero(equation.at([g], states, TIME)[0] - aim)
            states = [x - miss * d for x, d in zip(states, direction, strict=True)]
        return [
            where(less(old, ZERO), x, positive_part(x)) if i in equation.nonnegative and x is not old else x
            for i, (old, x) in enumerate(zip(equation.states, states, strict=True))
        ]

    def _chance(self, block: Block, condition: Expr, states: Sequence[Expr]) -> Expr:
        chances = (met_on(self._equation, condition, comparison, states)[0] for comparison in block.rough)
        return reduce(lambda a, b: greater(b, a), chances, ZERO)

    def _variance(self, comparison: Expr) -> Expr:
        return variance_of(self._equation, gradients([gap(comparison)], self._equation.states)[0])

    def _distance(self, block: Block, comparison: Expr) -> Expr:
        """Return |g| for a level that decides the condition and that noise is moving."""
        decides = apply("ne", *block.outcomes(comparison)) * less(ZERO, self._variance(comparison))
        return where(decides, apply("abs", gap(comparison)), _NEVER)

    @cached_property
    def _motions(self) -> list[tuple[Block, Expr, Expr, Expr]]:
        """Each switch of a condition that reads the states, with ġ and g̈ of its gap."""
        equation = self._equation if self._switching is None else self._switching.equation
        inputs, found = [*equation.states, TIME], []
        for block in self.blocks:
            for node in walk(filter(None, [block.event.condition])):
                if traits(node).jumps and node.op not in ("eq", "ne") and "state" in node.leaves:
                    speed = rate_along(gradients([gap(node)], inputs)[0], equation.drift)
                    both = [speed, rate_along(gradients([speed], inputs)[0], equation.drift)]
                    if self._switching is not None:
                        both = self._switching.read(both, equation.states, TIME)
                    if speed is not ZERO or node in block.rough:
                        found.append((block, node, finite_or_zero(both[0]), finite_or_zero(both[1])))
        return found

    def _pace(self, node: Expr, speed: Expr, bend: Expr) -> Expr:
        """Return a little more than 1/τ, for the first root τ of g + ġ·τ + g̈·τ²/2."""
        g = gap(node)
        nearing, curving = -speed / g, bend / g
        discriminant = nearing * nearing - TWO * curving
        root = apply("sqrt", discriminant)
        pace = where(less(ZERO, nearing), (nearing + root) / TWO, -curving / (root - nearing))
        # A parabola that turns back may be wrong about that, so a near miss is looked at from nearer.
        pace = greater(where(less(discriminant, ZERO), nearing, pace), ZERO)
        pace = where(less(ZERO, pace), pace + CAUTION, ZERO)
        if traits(node).rounds:
            pace = greater(TWO * apply("abs", speed), pace)
        if (third := self._third_derivative(g)) is not ZERO:
            pace = greater(apply("abs", third / g) ** _THIRD, pace)
        is_moving = less(ZERO, apply("abs", speed) + apply("abs", bend))
        return where(apply("eq", g, ZERO), is_moving * _NEVER, pace)

    def _third_derivative(self, g: Expr) -> Expr:
        """Return d³g/dτ³ along the tangent of the path. A wave in g shows there, however plain the drift."""
        equation = self._equation
        inputs, velocity = [*equation.states, TIME], [leaf("flag", i) for i in range(len(equation.states))]
        for _ in range(3):
            g = rate_along(gradients([g], inputs)[0], velocity)
        return finite_or_zero(substitute([g], dict(zip(velocity, equation.drift, strict=True)))[0])


def at_an_instant(event: Event, slack: Expr) -> Event:
    """Return an event that reads each switch in time as it is just after the present.

    A test such as t == 5 then holds for the one instant at which its sides trade places.
    """
    later, earlier, new = {TIME: TIME + slack}, {TIME: TIME - slack}, {}
    for node in walk(e for e in event.expressions if "time" in e.leaves):
        if traits(node).jumps and "time" in node.leaves and node.leaves <= {"time", "parameter"}:
            inner = [below for below in walk(node.args) if below in new]
            if node.op == "eq" and not inner:
                (before,), (after,) = (substitute([apply("sign", gap(node))], at) for at in (earlier, later))
                new[node] = apply("le", before * after, ZERO)
            else:
                (new[node],) = substitute([node], later | {below: new[below] for below in inner})
    return event.substituted(new)


def _shortest() -> Expr:
    return _SHORTEST * (TIME + LENGTH)
