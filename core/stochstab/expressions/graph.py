"""Expression nodes, and the walks over them."""

import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cache
from math import isfinite
from threading import Lock
from typing import Literal
from weakref import WeakValueDictionary

type Leaf = Literal[
    "state", "parameter", "memory", "equilibrium", "time", "regime", "step", "state_error", "flag", "local"
]


class Expr:
    """A constant, a numbered leaf, or an operation on other nodes.

    Equal expressions are the same object, so `is` compares them. A node holds no text of the user's.
    """

    __slots__ = ("__weakref__", "args", "leaves", "op", "value")

    def __init__(self, op: str, args: tuple[Expr, ...], value: float) -> None:
        self.op = op
        self.args = args
        self.value = value
        leaves = args[0].leaves if args else frozenset({op} - {"constant"})
        for arg in args:
            if not arg.leaves <= leaves:
                leaves = _union(leaves, arg.leaves)
        self.leaves: frozenset[str] = leaves
        """The kinds of leaf below this node."""

    @property
    def index(self) -> int:
        """The number of a leaf."""
        return int(self.value)

    def __add__(self, other: Expr) -> Expr:
        if self is ZERO or other is ZERO:
            return other if self is ZERO else self
        return apply("add", self, other)

    def __sub__(self, other: Expr) -> Expr:
        if self is ZERO or other is ZERO:
            return -other if self is ZERO else self
        return apply("sub", self, other)

    def __mul__(self, other: Expr) -> Expr:
        if self is ZERO or other is ZERO:
            return ZERO
        if self is ONE or other is ONE:
            return other if self is ONE else self
        return apply("mul", self, other)

    def __truediv__(self, other: Expr) -> Expr:
        if other is ONE or (self is ZERO and other is not ZERO):
            return self
        return apply("div", self, other)

    def __pow__(self, other: Expr) -> Expr:
        if other is ZERO or other is ONE:
            return ONE if other is ZERO else self
        return self * self if other is TWO else apply("pow", self, other)

    def __neg__(self) -> Expr:
        if self.op == "constant":
            return constant(-self.value)
        return self.args[0] if self.op == "neg" else apply("neg", self)


@cache
def _union(a: frozenset[str], b: frozenset[str]) -> frozenset[str]:
    return a | b


_nodes: WeakValueDictionary[tuple[object, ...], Expr] = WeakValueDictionary()
_lock = Lock()


def _intern(op: str, args: tuple[Expr, ...], value: float) -> Expr:
    key = (op, args or value)
    with _lock:
        node = _nodes.get(key)
        if node is None:
            node = _nodes[key] = Expr(op, args, value)
    return node


def constant(value: float) -> Expr:
    """Return the node for a finite number."""
    return _intern("constant", (), float(value) + 0.0)


def leaf(kind: Leaf, index: int = 0) -> Expr:
    """Return the node for one input."""
    return _intern(kind, (), index)


ZERO, ONE, TWO = constant(0), constant(1), constant(2)
TIME, REGIME = leaf("time"), leaf("regime", 1)
"""The environment: the time, and the number of the regime in force."""

_FOLDED: dict[str, Callable[[float, float], float]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
}


def apply(op: str, *args: Expr) -> Expr:
    """Return the node for an operation of `operations.OPERATIONS`."""
    # Only small whole numbers are folded: they fold exactly, so no rounding escapes `calculus.error_bounds`.
    if (
        args[0].op == "constant"
        and op in _FOLDED
        and all(a.op == "constant" and a.value.is_integer() for a in args)
    ):
        value = _FOLDED[op](args[0].value, args[1].value)
        if isfinite(value) and abs(value) < 2**53:
            return constant(value)
    if op == "select" and args[1] is args[2]:
        return args[1]
    return _intern(op, args, 0)


def total(terms: Iterable[Expr]) -> Expr:
    """Return the sum of `terms`."""
    return sum(terms, ZERO)


def walk(roots: Iterable[Expr]) -> list[Expr]:
    """Return every node under `roots` once, each after its arguments."""
    order: list[Expr] = []
    seen: set[Expr] = set()
    for root in roots:
        stack = [] if root in seen else [root]
        while stack:
            node = stack[-1]
            for arg in node.args:
                if arg not in seen:
                    stack.append(arg)
                    break
            else:
                seen.add(stack.pop())
                order.append(node)
    return order


def indices(roots: Iterable[Expr], kind: Leaf) -> set[int]:
    """Return the numbers of the leaves of one kind that `roots` depend on."""
    return {node.index for node in walk(roots) if node.op == kind}


_BUILDERS: dict[str, Callable[..., Expr]] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "pow", "neg")},
    "div": operator.truediv,
}


def rebuild(op: str, args: Sequence[Expr]) -> Expr:
    """Return `op` on `args`, with 0 and 1 simplified away, and a choice made where its test is known."""
    if op == "eq" and all(arg.op == "constant" for arg in args):
        return ONE if args[0] is args[1] else ZERO
    if op == "select" and args[0].op == "constant":
        return args[2] if args[0] is ZERO else args[1]
    return _BUILDERS[op](*args) if op in _BUILDERS else apply(op, *args)


def substitute(roots: Sequence[Expr], replacements: Mapping[Expr, Expr]) -> list[Expr]:
    """Return `roots` with each key of `replacements` replaced."""
    if not replacements:
        return list(roots)
    new = dict(replacements)
    if not any(node.args for node in new):
        kinds = {old.op for old, now in new.items() if now is not old}
        if "constant" not in kinds and all(kinds.isdisjoint(root.leaves) for root in roots):
            return list(roots)
    for node in walk(roots):
        if node not in new:
            new[node] = rebuild(node.op, [new[a] for a in node.args]) if node.args else node
    return [new[root] for root in roots]


_FACTORS = {"mul": (0, 1), "div": (0,), "neg": (0,)}
"""By operation, the arguments that it is proportional to."""


def without_factor(product: Expr, factor: Expr, depth: int = 8) -> Expr | None:
    """Return a product less one of its factors, or None if that is not among its first few levels."""
    if product is factor:
        return ONE
    for place in _FACTORS.get(product.op, ()) if depth else ():
        if (rest := without_factor(product.args[place], factor, depth - 1)) is not None:
            return rebuild(product.op, (*product.args[:place], rest, *product.args[place + 1 :]))
    return None
