"""Which term ended a path by having no value, and when."""

from collections.abc import Sequence
from dataclasses import dataclass

from stochstab.expressions.graph import ONE, TIME, ZERO, Expr, constant, walk
from stochstab.stepping.graphs.equation import Equation
from stochstab.stepping.graphs.limits import no_value
from stochstab.stepping.graphs.routines import less, where

TERM, FAILED_AT = range(2)
"""Its rows: the number of the term or −1, and the time at which the step began."""


@dataclass(frozen=True)
class FirstFailure:
    """A `graphs.form.Watcher` of a model that takes the limits of this many `partial_terms`."""

    terms: int
    size: int = 2
    uniform: tuple[int, ...] = ()

    def start(self, equation: Equation, own: Sequence[Expr], states: Sequence[Expr]) -> dict[Expr, Expr]:
        """Return its rows at time 0."""
        return {own[TERM]: -ONE}

    def update(self, equation: Equation, own: Sequence[Expr], states: Sequence[Expr]) -> dict[Expr, Expr]:
        """Return its rows after a step, in which each term is read at several stages."""
        numbers, first = {no_value(k): constant(k) for k in range(self.terms)}, -ONE
        for node in reversed(walk(states)):
            if node.op == "select" and node.args[1] in numbers:
                first = where(node.args[0], numbers[node.args[1]], first)
        is_whole = less(own[TERM], ZERO)
        return {
            own[TERM]: where(is_whole, first, own[TERM]),
            own[FAILED_AT]: where(is_whole, TIME, own[FAILED_AT]),
        }
