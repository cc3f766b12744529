"""Symbolic derivatives of a graph, and bounds on its rounding error."""

from collections.abc import Sequence
from functools import lru_cache

from stochstab.arrays import EPSILON
from stochstab.expressions.graph import (
    ONE,
    TWO,
    ZERO,
    Expr,
    apply,
    constant,
    leaf,
    rebuild,
    substitute,
    total,
    walk,
)
from stochstab.expressions.operations import OPERATIONS, traits
from stochstab.runtime import checkpoint

SLACK = 4
"""`error_bounds` are of first order, so a value within this many of them counts as 0."""

_NODES_A_CHECKPOINT = 256
# Several stages want the same Jacobian. One of this many rows is worth keeping.
_MANY_ROOTS = 64
_ROUNDING = constant(EPSILON / 2)
# Past this, 1/(1 + exp(u)) is 0 beside any number, and exp(u) times a steep slope does not yet overflow.
_SATURATED, _OVERFLOWING = constant(600), constant(1e290)


def gradients(roots: Sequence[Expr], variables: Sequence[Expr]) -> list[dict[int, Expr]]:
    """Return ∂roots[i]/∂variables[j] by j, for the variables that each root reads. Variables are leaves."""
    if len(roots) < _MANY_ROOTS:
        return _gradients(roots, variables)
    return [dict(row) for row in _kept_gradients(tuple(roots), tuple(variables))]


def _gradients(roots: Sequence[Expr], variables: Sequence[Expr]) -> list[dict[int, Expr]]:
    columns = {variable: j for j, variable in enumerate(variables)}
    kinds = {variable.op for variable in variables}
    known: dict[Expr, dict[int, Expr]] = {}
    for count, node in enumerate(walk(roots)):
        if count % _NODES_A_CHECKPOINT == 0:
            checkpoint()
        if not node.args or kinds.isdisjoint(node.leaves):
            known[node] = {columns[node]: ONE} if node in columns else {}
        else:
            known[node] = _chain(node, [known[arg] for arg in node.args])
    return [known[root] for root in roots]


_kept_gradients = lru_cache(maxsize=4)(_gradients)


def jacobian(roots: Sequence[Expr], variables: Sequence[Expr]) -> list[list[Expr]]:
    """Return `gradients` as full rows."""
    return [[row.get(j, ZERO) for j in range(len(variables))] for row in gradients(roots, variables)]


def _chain(node: Expr, inner: list[dict[int, Expr]]) -> dict[int, Expr]:
    if node.op in ("add", "sub"):
        # A long sum grows on its left, and so costs one copy of a dictionary a term.
        left, right = inner
        return left | {j: rebuild(node.op, (left.get(j, ZERO), slope)) for j, slope in right.items()}
    columns = sorted({j for gradient in inner for j in gradient})
    if not columns:
        return {}
    if node.op == "select":
        # The condition's derivative is 0, or NaN at a switch.
        switch, taken, other = inner
        return {
            j: apply("select", node.args[0], taken.get(j, ZERO), other.get(j, ZERO)) + switch.get(j, ZERO)
            for j in columns
        }
    if cap := _saturation(node):
        inner = [inner[0], dict(zip(inner[1], substitute(list(inner[1].values()), cap), strict=True))]
    slopes = OPERATIONS[node.op].slopes(node, *node.args)
    return {j: total(s * g[j] for s, g in zip(slopes, inner, strict=True) if j in g) for j in columns}


def _saturation(node: Expr) -> dict[Expr, Expr]:
    """Return a bounded form of exp(u) if the node is a/(c + k·exp(u)), a logistic switch.

    Far from a steep switch exp(u) overflows. The value is then 0, but its slope and error would be 0·∞.
    """
    if node.op != "div" or node.args[1].op != "add":
        return {}
    factors = (f for term in node.args[1].args for f in (term.args if term.op == "mul" else (term,)))
    cap = {f: apply("exp", apply("min", f.args[0], _SATURATED)) for f in factors if f.op == "exp"}
    return {} if not cap or _may_be_exponential(node.args[0]) else cap


def _may_be_exponential(root: Expr) -> bool:
    """Return whether an expression may be exponentially large, as the top of exp(u)/(1 + exp(u)) is."""
    reached = {root}
    for node in reversed(walk([root])):
        if node in reached:
            if traits(node).exponential or (node.op == "pow" and not node.args[1].leaves <= {"parameter"}):
                return True
            reached.update(node.args[:1] if node.op == "div" and node.args[1].op == "add" else node.args)
    return False


def error_bounds(roots: Sequence[Expr]) -> list[Expr]:
    """Return first-order bounds on how far each computed root may be from its true value.

    Parameters and literals count as rounded once, and state i as off by the leaf `state_error` i. Where a
    step of `sign` lies within the error, the bound is the height of the step. The bounds are for a `Program`
    alone, which knows their `ERROR_RULES`.
    """
    errors: dict[Expr, Expr] = {}
    for count, node in enumerate(walk(roots)):
        if count % _NODES_A_CHECKPOINT == 0:
            checkpoint()
        errors[node] = _error(node, [errors[arg] for arg in node.args])
    return [errors[root] for root in roots]


def _error(node: Expr, inner: list[Expr]) -> Expr:
    if node.op == "constant":
        return ZERO if (node.value * 1024).is_integer() else constant(abs(node.value) * EPSILON / 2)
    if node.op in ("add", "sub") and ZERO not in inner:
        return apply("error_of_sum", node, *inner)
    if node.op == "mul" and ZERO not in inner and all(arg.op != "constant" for arg in node.args):
        return apply("error_of_product", node, *inner, *node.args)
    rounding = ZERO if traits(node).exact else _ROUNDING * apply("abs", node)
    if not node.args:
        return leaf("state_error", node.index) if node.op == "state" else rounding
    if node.op == "select":
        return apply("select", node.args[0], inner[1], inner[2])
    if node.op == "sign":
        return TWO * apply("le", apply("abs", node.args[0]), inner[0])
    if node.op == "impulse":
        return apply("impulse", apply("lt", inner[0], apply("abs", node.args[0])))
    if traits(node).jumps:
        return ZERO
    if cap := _saturation(node):
        inner = [inner[0], *substitute(inner[1:], cap)]
    slopes = OPERATIONS[node.op].slopes(node, *node.args)
    if node.op == "pow" and node.args[1].leaves <= {"parameter"}:
        # A negative base has no logarithm, and its exponent is then a whole number and exact.
        slopes = (slopes[0], apply("scale", node, apply("log", apply("abs", node.args[0]))))
    error = (
        total(_carried(error, slope, node.op) for error, slope in zip(inner, slopes, strict=True)) + rounding
    )
    if node.op == "div" and not cap and _may_be_exponential(node.args[1]):
        # Far from its peak, 1/cosh(u) is 0 while the error of cosh(u) has overflowed.
        return apply(
            "select", apply("lt", _OVERFLOWING, apply("abs", node.args[1])), apply("abs", node), error
        )
    return error


def _carried(error: Expr, slope: Expr, op: str) -> Expr:
    if error is ZERO or slope.op == "constant":
        return error * constant(abs(slope.value))
    size = apply("abs", slope)
    return error * size if op in ("mul", "div") else apply("scale", error, size)
