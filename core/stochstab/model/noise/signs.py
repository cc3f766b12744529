"""The terms of a rate law by their signs, and the parts of it that may be negative."""

from collections.abc import Sequence

from stochstab.expressions.graph import ONE, Expr, indices, walk
from stochstab.expressions.operations import traits
from stochstab.expressions.terms import Product, factors, is_fixed, is_square, summands

# Far more than any rate law has.
_MOST_OPERANDS = 2_000

_EITHER_SIGN = frozenset({"sub", "neg", "log", "sin", "cos", "tan"})


def is_bare(term: Product) -> bool:
    """Return whether a term is a constant, or a number times a state: an amount, with no rate constant."""
    names = [factor for factor in term.above if factor.op != "constant"]
    is_state = len(names) == 1 and not names[0].args and not term.below
    is_whole = all(factor.value.is_integer() for factor in term.above if factor.op == "constant")
    return (is_state and is_whole) or is_fixed(term.magnitude)


def as_product(root: Expr) -> Product:
    """Return the factors of a rate. The square of more than a name stays one factor, which has no sign."""
    return factors(root, _is_square, _MOST_OPERANDS)


def as_terms(root: Expr) -> tuple[list[Product], list[Product]]:
    """Return the terms that a sum adds, and those that it subtracts, less any that cancel."""
    sides: tuple[dict[Expr, list[Product]], dict[Expr, list[Product]]] = ({}, {})
    for is_subtracted, node in summands(root, is_fixed, _MOST_OPERANDS):
        term = as_product(node)
        is_minus = is_subtracted != term.is_negated
        if opposite := sides[not is_minus].get(term.magnitude):
            opposite.pop()
        else:
            sides[is_minus].setdefault(term.magnitude, []).append(term)
    plus, minus = ([term for equal in side.values() for term in equal] for side in sides)
    return plus, minus


def may_be_negative(root: Expr, memories: Sequence[Expr]) -> set[Expr]:
    """Return the nodes that read states and may be negative, though states and parameters are not.

    `memories` has the expression that each memory reads.
    """
    signed: set[Expr] = set()
    for node in walk([*(memories[j] for j in indices([root], "memory")), root]):
        if memories[node.index] in signed if node.op == "memory" else _is_signed(node, signed):
            signed.add(node)
    return {node for node in signed if not is_fixed(node)}


def _is_signed(node: Expr, signed: set[Expr]) -> bool:
    args = [arg in signed for arg in node.args]
    if node.op == "constant":
        return node.value < 0
    if is_fixed(node):  # Only a minus sign in front counts: 1 − p and 1 + cos(t) are coefficients.
        return node.op == "neg" or (node.op in ("mul", "div") and any(args))
    if traits(node).image[0] >= 0 or _is_square(node):
        return False
    if node.op == "log" and node.args[0].op == "add" and ONE in node.args[0].args:
        return args[0]
    if node.op in ("add", "sub") and node.args[0] is ONE and node.args[1].op in ("tanh", "sin", "cos"):
        return False  # A smooth switch.
    if node.op == "div":
        return args[0] or (args[1] and node.args[1].op not in ("add", "sub"))
    if node.op == "pow":  # A power that is not whole has no value at a negative base.
        return args[0] and node.args[1].op == "constant" and node.args[1].value % 2 == 1
    if node.op == "max":
        return all(args)
    return node.op in _EITHER_SIGN or any(args[node.op == "select" :])


def _is_square(node: Expr) -> bool:
    return is_square(node) and bool(node.args[0].args)
