"""What every path keeps track of at every step."""

from collections.abc import Sequence
from dataclasses import dataclass

from stochstab.expressions.graph import ZERO, Expr, apply, constant, total
from stochstab.stepping.graphs.equation import Equation
from stochstab.stepping.graphs.routines import less, lesser, where
from stochstab.stepping.layout import DIVERGED

DISTANCE, FARTHEST, LOWEST = range(3)
"""Its rows: the squared distance from the equilibrium, the largest so far, and the lowest state so far."""


@dataclass(frozen=True)
class Extremes:
    """A `graphs.form.Watcher` of the states in `counted`, which leave out parameters' fluctuations.

    Only those that are `measured` add to the distance, until another diverges.
    """

    counted: tuple[int, ...]
    measured: tuple[int, ...]
    size: int = 3
    uniform: tuple[int, ...] = ()

    def start(self, equation: Equation, own: Sequence[Expr], states: Sequence[Expr]) -> dict[Expr, Expr]:
        """Return its rows at time 0."""
        distance = self._distance(equation, states)
        return dict(
            zip(own, (distance, distance, self._lowest(states, states[self.counted[0]])), strict=True)
        )

    def update(self, equation: Equation, own: Sequence[Expr], states: Sequence[Expr]) -> dict[Expr, Expr]:
        """Return its rows after a step. The largest distance stays as it was when the path diverged."""
        distance = self._distance(equation, states)
        has_diverged = less(constant(DIVERGED * DIVERGED), own[FARTHEST])
        farthest = where(has_diverged, own[FARTHEST], apply("max", own[FARTHEST], distance))
        new = (distance, farthest, self._lowest(states, own[LOWEST]))
        return dict(zip(own, new, strict=True))

    def _distance(self, equation: Equation, states: Sequence[Expr]) -> Expr:
        gaps = (states[i] - equation.centre[i] for i in self.measured)
        others = (states[i] for i in self.counted if i not in self.measured)
        beyond = (
            apply("select", apply("le", apply("abs", x), constant(DIVERGED)), ZERO, x * x) for x in others
        )
        return total(gap * gap for gap in gaps) + total(beyond)

    def _lowest(self, states: Sequence[Expr], lowest: Expr) -> Expr:
        for i in self.counted:
            lowest = lesser(states[i], lowest)
        return lowest
