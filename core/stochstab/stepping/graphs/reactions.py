"""Gillespie's direct method, for paths that only jumps of set sizes move, at rates that do not read the time.

A substep takes each path to its next jump, or to the end of the step. Waits are exponential, so one that is
cut short can be drawn again.

References
----------
Gillespie (1977), Exact stochastic simulation of coupled chemical reactions, J. Phys. Chem. 81, 2340.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise

from stochstab.expressions.graph import ZERO, Expr, apply, constant
from stochstab.model.equation import Channel
from stochstab.stepping.graphs.routines import greater, less, lesser, where
from stochstab.stepping.layout import NEVER


@dataclass(frozen=True)
class Direct:
    """The rows of a substep: its `length`, what is `left` of the step, and two uniform numbers."""

    length: Expr
    left: Expr
    timing: Expr
    choice: Expr

    def substep(
        self, channels: Sequence[Channel], states: Sequence[Expr], longest: Expr, stopped: Expr
    ) -> tuple[Expr, list[Expr]]:
        """Return the length of a substep, which is at most `longest`, and the states after it."""
        sums = list(accumulate((greater(channel.rate, ZERO) for channel in channels), initial=ZERO))
        limit = where(stopped, self.left, lesser(longest, self.left))
        wait = where(stopped, constant(NEVER), -apply("log", self.timing) / sums[-1])
        place = where(less(wait, limit), self.choice * sums[-1], constant(-1))
        new = list(states)
        for channel, (below, above) in zip(channels, pairwise(sums), strict=True):
            happens = less(place, above) - less(place, below)
            for i, g in channel.coefficients.items():
                new[i] = new[i] + apply("scale", happens, channel.size * g)
        return lesser(wait, limit), new
