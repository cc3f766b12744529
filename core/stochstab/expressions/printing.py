"""Graphs as text for people, in the syntax that they type."""

from collections.abc import Callable
from math import pi

from stochstab.expressions.graph import Expr
from stochstab.expressions.terms import is_square

COMPARISON, SUM, PRODUCT, POWER, ATOM = range(5)
"""How tightly a piece of text binds."""

_INFIX = {
    "add": (" + ", SUM),
    "sub": (" - ", SUM),
    "mul": ("*", PRODUCT),
    "scale": ("*", PRODUCT),
    "div": ("/", PRODUCT),
    "pow": ("^", POWER),
    "lt": (" < ", COMPARISON),
    "le": (" <= ", COMPARISON),
    "eq": (" == ", COMPARISON),
    "ne": (" != ", COMPARISON),
}
# Shared subexpressions can make the text exponentially longer than the graph.
_MOST_NODES = 150


def is_product(node: Expr) -> bool:
    """Return whether a node needs no brackets as a first factor, though it may start with a minus sign."""
    return node.op in ("mul", "scale", "div", "neg", "constant")


def as_text(root: Expr, name: Callable[[Expr], str], context: int = COMPARISON) -> str:
    """Return an expression as text, in brackets if it binds less tightly than `context`.

    `name` gives the text of a leaf. What lies beyond a bounded number of nodes is shown as "…".
    """
    nodes_left = _MOST_NODES

    def show(node: Expr, context: int) -> str:
        nonlocal nodes_left
        nodes_left -= 1
        if nodes_left < 0:
            return "…"
        if not node.args:
            text = name(node) if node.op != "constant" else "pi" if node.value == pi else f"{node.value:.6g}"
            binding = ATOM
        elif is_square(node):
            text, binding = show(node.args[0], ATOM) + "^2", POWER
        elif node.op == "neg":
            text, binding = "-" + show(node.args[0], PRODUCT), SUM
        elif node.op in _INFIX:
            sign, binding = _INFIX[node.op]
            is_associative = node.op in ("add", "mul", "scale")
            leads = binding == PRODUCT and is_product(node.args[0])
            left = show(node.args[0], SUM if leads else binding + (binding in (COMPARISON, POWER)))
            text = left + sign + show(node.args[1], binding + (not is_associative))
        elif node.op == "select":
            condition, value, otherwise = (show(arg, COMPARISON) for arg in node.args)
            text, binding = f"piecewise({value}, {condition}, {otherwise})", ATOM
        else:
            text, binding = f"{node.op}({', '.join(show(arg, COMPARISON) for arg in node.args)})", ATOM
        if text.startswith("-"):
            binding = min(binding, SUM)
        return f"({text})" if binding < context else text

    return show(root, context)
