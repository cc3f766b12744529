"""Conditions: comparisons joined by `and`, `or` and `not`."""

from stochstab.expressions.graph import ONE, ZERO, Expr, walk
from stochstab.expressions.operations import traits


def comparisons_in(whole: Expr) -> list[Expr]:
    """Return the comparisons that `and`, `or` and `not` join into a condition, if it is one."""
    conditions: set[Expr] = set()
    nodes, reached = walk([whole]), {whole}
    for node in nodes:
        joins = node.op in ("mul", "max") and conditions.issuperset(node.args)
        negates = node.op == "sub" and node.args[0] is ONE and node.args[1] in conditions
        if traits(node).compares or joins or negates:
            conditions.add(node)
    for node in reversed(nodes):
        # `and` wraps a condition of several parts in a comparison with 0.
        wraps = node.op == "ne" and node.args[0] in conditions and node.args[1] is ZERO
        if node in reached and (wraps or not traits(node).compares):
            reached.remove(node)
            reached.update(arg for arg in node.args if arg in conditions)
    return [node for node in nodes if node in reached] if whole in conditions else []
