"""Work within a step that is too large to write out, such as solving a dense system. NumPy does it."""

from collections.abc import Callable, Sequence
from itertools import count
from typing import Self

from stochstab.arrays import Floats
from stochstab.expressions.graph import Expr, apply, leaf, substitute, walk

_NUMBERS = count()


class Call(str):
    """The operation of a node that has compiled code call `function`.

    That maps the arguments, a row a path, to `results` values for each. `cost` is a rough time for one path,
    in nanoseconds.
    """

    function: Callable[[Floats], Floats]
    results: int
    cost: float

    def __new__(cls, function: Callable[[Floats], Floats], results: int, cost: float) -> Self:
        """Return an operation that equals no other."""
        call = super().__new__(cls, f"call{next(_NUMBERS)}")
        call.function, call.results, call.cost = function, results, cost
        return call

    def __call__(self, args: Sequence[Expr]) -> list[Expr]:
        """Return the nodes of its results."""
        node = apply(self, *args)
        return [apply(Result(k), node) for k in range(self.results)]


class Result(str):
    """The operation that reads one result of a `Call`."""

    number: int

    def __new__(cls, number: int) -> Self:
        """Return the operation for the result of this number."""
        result = super().__new__(cls, f"result{number}")
        result.number = number
        return result


def in_arguments(drift: Sequence[Expr], states: Sequence[Expr]) -> tuple[list[Expr], list[Expr]]:
    """Return a drift in the rows of a call's arguments, and the leaves behind them, `states` first."""
    inputs = list(dict.fromkeys([*states, *(node for node in walk(drift) if node.leaves and not node.args)]))
    return substitute(drift, {node: leaf("state", k) for k, node in enumerate(inputs)}), inputs
