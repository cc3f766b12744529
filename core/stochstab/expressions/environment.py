"""Expressions as they are in one regime, or with their switches in time held."""

from collections.abc import Sequence

from stochstab.expressions.graph import REGIME, TIME, Expr, constant, substitute, walk
from stochstab.expressions.operations import traits

GENERIC_PHASE = (3 - 5**0.5) / 2
"""A share of an interval that no harmonic, season or round number is likely to single out."""


def jumps_with_states(expressions: Sequence[Expr]) -> bool:
    """Return whether some expression has a switch that reads a state."""
    return any(traits(node).jumps and "state" in node.leaves for node in walk(expressions))


def held_at(expressions: Sequence[Expr], time: Expr) -> list[Expr]:
    """Return `expressions` with every switch read at `time`."""
    timed = [e for e in expressions if "time" in e.leaves]
    steps = (node for node in walk(timed) if traits(node).jumps and "time" in node.leaves)
    switches = [node for node in steps if node.leaves <= {"time", "parameter", "regime"}]
    return substitute(expressions, dict(zip(switches, substitute(switches, {TIME: time}), strict=True)))


def in_each_regime(expressions: Sequence[Expr], regimes: int) -> list[Expr]:
    """Return `expressions` as they are in the first regime, then in the second, and so on."""
    if regimes == 1 and not any("regime" in e.leaves for e in expressions):
        return list(expressions)
    return [e for k in range(regimes) for e in substitute(expressions, {REGIME: constant(k)})]


def nonrecurring(expressions: Sequence[Expr]) -> list[Expr]:
    """Return the nodes with no wave and no `floor` or `ceil` of the time in them."""
    nodes, recurring = walk(expressions), set[Expr]()
    for node in nodes:
        recurs = "time" in node.leaves and (traits(node).half_turn or traits(node).rounds)
        if recurs or not recurring.isdisjoint(node.args):
            recurring.add(node)
    return [node for node in nodes if node not in recurring]
