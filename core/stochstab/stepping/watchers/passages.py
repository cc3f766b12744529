"""When each path first meets a condition, between the steps as well as at them.

A path multiplies up its chances of not having met the condition (see `graphs.levels`), and has met it once
the product falls below a uniform number of its own.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from stochstab.expressions.conditions import comparisons_in
from stochstab.expressions.graph import ONE, TIME, TWO, ZERO, Expr, apply, total
from stochstab.model.compile import read_expression
from stochstab.model.equation import Model
from stochstab.model.names import source_at
from stochstab.stepping.graphs.equation import DT, Equation
from stochstab.stepping.graphs.levels import met_on
from stochstab.stepping.graphs.routines import greater, less, lesser, where
from stochstab.stepping.layout import FIRST

if TYPE_CHECKING:
    from stochstab.stepping.system import System

THRESHOLD, SURVIVAL, WHEN = range(3)
"""Its rows: the uniform number, the chance of not having crossed, and the time of passage or −1."""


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
        if not comparisons_in(condition):
            source.fail(0, 'this is not a condition. Compare two things, as in "I <= 0".')
        return cls(condition)

    def start(self, equation: Equation, own: Sequence[Expr], states: Sequence[Expr]) -> dict[Expr, Expr]:
        """Return its rows at time 0."""
        (is_met,) = equation.at([self.condition], states, TIME)
        return {own[SURVIVAL]: ONE, own[WHEN]: where(is_met, ZERO, -ONE)}

    def update(self, equation: Equation, own: Sequence[Expr], states: Sequence[Expr]) -> dict[Expr, Expr]:
        """Return its rows after a step. The likeliest level counts, which is exact if they nest."""
        (chance,), moment = equation.at([self.condition], states, TIME + DT), ONE
        for comparison in comparisons_in(self.condition):
            own_chance, own_moment = met_on(
                equation, self.condition, comparison, states, is_distance=self.compares_distances
            )
            chance, moment = greater(own_chance, chance), lesser(own_moment, moment)
        survival = own[SURVIVAL] * (ONE - where(self.condition, ONE, chance))
        is_first = less(own[WHEN], ZERO) * less(survival, own[THRESHOLD])
        when = TIME + where(self.condition, ZERO, moment) * DT
        return {own[SURVIVAL]: survival, own[WHEN]: where(is_first, when, own[WHEN])}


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


def first_rows(system: System) -> list[int]:
    """Return the rows that hold a first time, or −1: of each passage, each event, and then any exit."""
    pairs = list(zip(system.watchers, system.step.watched, strict=True))
    passages, exits = (
        [own[WHEN] for w, own in pairs if isinstance(w, kind)] for kind in (FirstPassage, FirstExit)
    )
    return [*passages, *system.step.events.rows(FIRST), *exits]
