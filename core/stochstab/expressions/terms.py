"""An expression as it was written: a sum of signed terms, each a quotient of factors.

Nothing is multiplied out or reordered, so what is read from the terms follows the modeller's own text. To
know whether two expressions are equal, use `proofs.zero`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import prod

from stochstab.expressions.graph import ONE, Expr, walk

# Far more than any equation has. Shared definitions can make the number exponential in the text's length.
_MOST_OPERANDS = 20_000


class TooManyTermsError(Exception):
    """An expression has too many terms or factors to list."""


@dataclass(frozen=True)
class Product:
    """± the factors `above` over those `below`. None is itself a product, a quotient or negated."""

    is_negated: bool
    above: tuple[Expr, ...]
    below: tuple[Expr, ...]

    @property
    def magnitude(self) -> Expr:
        """The product without its sign."""
        return prod(self.above, start=ONE) / prod(self.below, start=ONE)


def is_fixed(node: Expr) -> bool:
    """Return whether an expression reads no state, present or past."""
    return node.leaves.isdisjoint(("state", "memory"))


def is_square(node: Expr) -> bool:
    """Return whether a node is u·u, as u^2 is kept."""
    return node.op == "mul" and node.args[0] is node.args[1]


def _never(node: Expr) -> bool:
    return False


def factors(root: Expr, is_whole: Callable[[Expr], bool] = _never, most: int = _MOST_OPERANDS) -> Product:
    """Return an expression as one product, with no bracket opened. What `is_whole` stays one factor."""
    is_negated, above, below = False, list[Expr](), list[Expr]()
    stack = [(root, True)]
    while stack:
        node, is_above = stack.pop()
        if node.op == "neg" or (node.op == "constant" and node.value < 0):
            is_negated = not is_negated
            stack.append((-node, is_above))
        elif node.op in ("mul", "div") and not is_whole(node):
            stack += [(node.args[1], is_above == (node.op == "mul")), (node.args[0], is_above)]
        else:
            (above if is_above else below).append(node)
        if len(above) + len(below) > most:
            raise TooManyTermsError
    return Product(is_negated, tuple(above), tuple(below))


def summands(
    root: Expr, is_whole: Callable[[Expr], bool] = _never, most: int = _MOST_OPERANDS
) -> list[tuple[bool, Expr]]:
    """Return whether each term of a sum is subtracted, and the term. What `is_whole` stays one term."""
    found, stack = [], [(False, root)]
    while stack:
        is_minus, node = stack.pop()
        if node.op == "neg":
            stack.append((not is_minus, node.args[0]))
        elif node.op in ("add", "sub") and not is_whole(node):
            stack += [(is_minus != (node.op == "sub"), node.args[1]), (is_minus, node.args[0])]
        else:
            found.append((is_minus, node))
        if len(found) > most:
            raise TooManyTermsError
    return found


def distinct_terms(roots: Sequence[Expr]) -> list[Expr]:
    """Return the terms of some sums, each once and without its sign. Any number of them is taken."""
    reached = set(roots)
    for node in reversed(walk(roots)):
        if node in reached and node.op in ("add", "sub", "neg"):
            reached.remove(node)
            reached.update(node.args)
    return [node for node in walk(roots) if node in reached]
