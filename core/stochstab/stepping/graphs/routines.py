"""Routines: graphs whose values are written to the rows of a group of paths.

In a routine, the leaf `state` i is row i. The first rows are the model's states. A routine reads all that it
needs before it writes anything.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from stochstab.expressions.graph import ONE, ZERO, Expr, apply, constant, leaf, walk
from stochstab.expressions.operations import SMOOTH_FUNCTIONS, traits
from stochstab.expressions.program import Program
from stochstab.stepping.graphs.calls import Call

LENGTH, START, LAST_TICK = (leaf("step", k) for k in range(1, 4))
"""What a routine is called with: the step's length, when it starts, and when the history was last written."""

type Routine = tuple[tuple[int, Expr], ...]
"""Each row that is written, and its new value."""

# Up to this power, products are quicker than `pow` and lose no more than a few ulps.
_LARGEST_SMALL_POWER = 16
# Rough times for one path, in nanoseconds.
_CALL, _OPERATION, _FUNCTION = 0.3, 0.015, 1.0
_FUNCTIONS = frozenset({*SMOOTH_FUNCTIONS, "pow"} - {"sqrt"})


class Rows:
    """Hands out the rows of the workspace that follow the states."""

    def __init__(self, states: int) -> None:
        self.count = states

    def take(self, count: int) -> list[Expr]:
        """Return the leaves of `count` new rows."""
        self.count += count
        return [leaf("state", i) for i in range(self.count - count, self.count)]


@dataclass(frozen=True)
class Routines:
    """Routines whose `parameter` leaves are the values of `numbers`: every part that no path or step changes.

    They hold no number of the user's, so new values compile nothing.
    """

    bodies: tuple[Routine, ...]
    numbers: Program

    @classmethod
    def of(cls, assignments: Sequence[Mapping[Expr, Expr]]) -> Routines:
        """Return a routine for each mapping from the leaves of rows to their new values."""
        changes = [{row: new for row, new in each.items() if new is not row} for each in assignments]
        roots, fixed = _without_fixed_parts(_without_small_powers([e for c in changes for e in c.values()]))
        values = iter(roots)
        return cls(tuple(tuple((row.index, next(values)) for row in c) for c in changes), Program(fixed))

    def cost(self, number: int) -> float:
        """Return a rough time for one path in a routine, in nanoseconds."""
        body = self.bodies[number]
        nodes = usual_nodes([value for _, value in body])
        calls = sum(node.op in _FUNCTIONS for node in nodes)
        outside = sum(node.op.cost for node in nodes if isinstance(node.op, Call))
        return outside + _CALL * bool(body) + _OPERATION * (len(nodes) + len(body)) + _FUNCTION * calls


def less(a: Expr, b: Expr) -> Expr:
    """Return 1 where a < b, else 0."""
    return apply("lt", a, b)


def where(condition: Expr, yes: Expr, no: Expr) -> Expr:
    """Return `yes` where the condition is not 0, else `no`."""
    if condition.op == "constant":
        return no if condition is ZERO else yes
    return apply("select", condition, yes, no)


def seldom(comparison: Expr, yes: Expr, no: Expr) -> Expr:
    """Return `where` for a comparison that seldom holds. `yes` is computed only if it does on some path.

    All that hang on one comparison are computed together, so none of them may read another.
    """
    return where(apply("abs", comparison), yes, no)


def is_seldom(node: Expr) -> bool:
    """Return whether a node came from `seldom`, whose mark is an `abs` that changes nothing."""
    test = node.args[0] if node.op == "select" else ZERO
    return test.op == "abs" and traits(test.args[0]).compares


def usual_nodes(roots: Sequence[Expr]) -> list[Expr]:
    """Return the nodes that are always computed, each after those of its arguments."""
    nodes, reached = walk(roots), set(roots)
    for node in reversed(nodes):
        if node in reached:
            reached.update(node.args[::2] if is_seldom(node) else node.args)
    return [node for node in nodes if node in reached]


def lesser(a: Expr, b: Expr) -> Expr:
    """Return the smaller of two values, and `b` if `a` is not a number."""
    return where(less(a, b), a, b)


def greater(a: Expr, b: Expr) -> Expr:
    """Return the larger of two values, and `b` if `a` is not a number."""
    return where(less(b, a), a, b)


def positive_part(x: Expr) -> Expr:
    """Return max(x, 0). What is not a number stays so."""
    return where(less(x, ZERO), ZERO, x)


def finite_or_zero(x: Expr) -> Expr:
    """Return x, or 0 where it is infinite or not a number."""
    return x if x.op == "constant" else where(is_finite(x), x, ZERO)


def is_finite(x: Expr) -> Expr:
    """Return 0 where x is infinite or not a number, else 1."""
    return less(apply("abs", x), constant(1e300))


def _without_small_powers(roots: list[Expr]) -> list[Expr]:
    """Write xᵏ for a small whole k as products."""
    new: dict[Expr, Expr] = {}
    for node in walk(roots):
        args = [new[arg] for arg in node.args]
        power = args[1].value if node.op == "pow" and args[1].op == "constant" else 0.5
        if power.is_integer() and 0 < abs(power) <= _LARGEST_SMALL_POWER:
            product = args[0]
            for bit in f"{int(abs(power)):b}"[1:]:
                product = product * product * (args[0] if bit == "1" else ONE)
            new[node] = product if power > 0 else ONE / product
        else:
            new[node] = node if tuple(args) == node.args else apply(node.op, *args)
    return [new[root] for root in roots]


def _without_fixed_parts(roots: list[Expr]) -> tuple[list[Expr], list[Expr]]:
    """Return `roots` with a new parameter for each largest part that is fixed, and those parts."""
    fixed: dict[Expr, Expr] = {}
    new: dict[Expr, Expr] = {}

    def replaced(node: Expr) -> Expr:
        return new[node] if node in new else fixed.setdefault(node, leaf("parameter", len(fixed)))

    for node in walk(roots):
        if not node.leaves <= {"parameter"}:
            new[node] = apply(node.op, *map(replaced, node.args)) if node.args else node
    return [replaced(root) for root in roots], list(fixed)
