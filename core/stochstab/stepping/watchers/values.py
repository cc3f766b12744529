"""Expressions that are reported beside the states."""

from collections.abc import Sequence
from dataclasses import dataclass

from stochstab.expressions.graph import TIME, Expr
from stochstab.stepping.graphs.equation import DT, Equation


@dataclass(frozen=True)
class Values:
    """A `graphs.form.Watcher` whose rows hold the present values of some `expressions`."""

    expressions: tuple[Expr, ...]
    uniform: tuple[int, ...] = ()

    @property
    def size(self) -> int:
        """The number of its rows."""
        return len(self.expressions)

    def start(self, equation: Equation, own: Sequence[Expr], states: Sequence[Expr]) -> dict[Expr, Expr]:
        """Return its rows at time 0."""
        return dict(zip(own, equation.at(self.expressions, states, TIME), strict=True))

    def update(self, equation: Equation, own: Sequence[Expr], states: Sequence[Expr]) -> dict[Expr, Expr]:
        """Return its rows after a step."""
        return dict(zip(own, equation.at(self.expressions, states, TIME + DT), strict=True))
