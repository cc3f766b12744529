"""A large graph as a few operations on arrays: one for all the nodes of a kind that are equally deep.

Compiling Python for it would take ten times as long as building the graph did.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np

from stochstab.arrays import Floats, Indices
from stochstab.expressions.graph import Expr
from stochstab.expressions.operations import ARRAY, SOURCES
from stochstab.runtime import checkpoint

# The nodes' values at this many points at once fill 32 MB.
_MOST_VALUES = 2**22


class Tape:
    """Evaluates `roots`, given the `nodes` under them, each after its arguments."""

    def __init__(self, roots: Sequence[Expr], nodes: Sequence[Expr]) -> None:
        depths: dict[Expr, int] = {}
        groups: dict[tuple[int, str], list[Expr]] = {}
        for node in nodes:
            depth = depths[node] = 1 + max(map(depths.__getitem__, node.args), default=-1)
            groups.setdefault((depth, node.op), []).append(node)
        checkpoint()
        place = depths  # The same keys, so its room is used again.
        self._leaves: list[tuple[str, slice, Floats]] = []
        self._steps: list[tuple[Callable[..., Any], slice, Indices]] = []
        self._size = 0
        for (depth, op), own in sorted(groups.items(), key=lambda group: group[0]):
            rows = slice(self._size, self._size + len(own))
            place.update(zip(own, range(rows.start, rows.stop), strict=True))
            if depth:
                args = np.array([place[arg] for node in own for arg in node.args], np.intp)
                self._steps.append(
                    (_function(op, len(own[0].args)), rows, args.reshape(len(own), -1).T.copy())
                )
            else:
                self._leaves.append((op, rows, np.array([node.value for node in own])))
            self._size = rows.stop
        self._roots = np.array([place[root] for root in roots], np.intp)

    def __len__(self) -> int:
        return len(self._steps)

    @np.errstate(all="ignore")
    def __call__(self, inputs: Mapping[str, Floats], count: int) -> Floats:
        """Return a row for each of `count` points. By kind of leaf, an input is a vector or has such rows."""
        found, at_once = np.empty((count, len(self._roots))), max(1, _MOST_VALUES // self._size)
        for start in range(0, count, at_once):
            block = slice(start, min(start + at_once, count))
            values = np.empty((self._size, block.stop - start))
            for op, rows, numbers in self._leaves:
                if op == "constant":
                    values[rows] = numbers[:, None]
                else:
                    given = np.atleast_2d(inputs[op])
                    values[rows] = (given[block] if len(given) > 1 else given)[:, numbers.astype(np.intp)].T
            for function, rows, args in self._steps:
                values[rows] = function(*values.take(args, axis=0))
            found[block] = values[self._roots].T
        return found


@cache
def _function(op: str, count: int) -> Callable[..., Any]:
    names = "abcde"[:count]
    source = f"lambda {', '.join(names)}: {SOURCES[op].format(*names)}"
    function: Callable[..., Any] = eval(source, {**ARRAY, "__builtins__": {}})
    return function
