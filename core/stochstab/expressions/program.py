"""Graphs as straight-line Python. The source holds numbers and our own names, never a user's text."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from stochstab.arrays import Floats
from stochstab.expressions.graph import Expr, walk
from stochstab.expressions.operations import ARRAY, SCALAR, SOURCES
from stochstab.expressions.tape import Tape

_INPUTS = {"state": "x", "parameter": "p", "state_error": "e", "time": "u", "regime": "u"}
_NOTHING = np.empty(0)
_NO_ENVIRONMENT = np.full(2, np.nan)
# Between these sizes, a graph is run as a `Tape` if that does so many lines in each of its steps.
_FEW_LINES, _MOST_LINES, _LINES_A_STEP = 4000, 20_000, 50
_ROWS_AT_ONCE = 2048  # Keeps the intermediate arrays in cache, and their memory bounded.


def statements(
    roots: Sequence[Expr], read: Callable[[Expr], str], prefix: str = "v", nodes: Sequence[Expr] = ()
) -> tuple[list[str], list[str]]:
    """Return assignments that compute `roots`, and the name that each root ends up under.

    `read` gives the source for a leaf or a constant. `nodes` is their `walk`, if that is at hand.
    """
    names: dict[Expr, str] = {}
    lines = []
    for node in nodes or walk(roots):
        names[node] = f"{prefix}{len(names)}"
        source = SOURCES[node.op].format(*map(names.get, node.args)) if node.args else read(node)
        lines.append(f"{names[node]} = {source}")
    return lines, [names[root] for root in roots]


class Program:
    """Evaluates expressions in states, parameters and state errors. It never raises: 1/0 is an infinity."""

    def __init__(self, roots: Sequence[Expr]) -> None:
        distinct = list(dict.fromkeys(roots))
        position = {root: i for i, root in enumerate(distinct)}
        self._layout = np.array([position[root] for root in roots], dtype=np.intp)
        self._width, self.width = len(distinct), len(roots)
        nodes = walk(distinct)
        self._tape = Tape(distinct, nodes) if len(nodes) > _FEW_LINES else None
        if self._tape is None or len(nodes) < min(_LINES_A_STEP * len(self._tape), _MOST_LINES):
            self._tape = None
            self._compile(distinct, nodes)

    def _compile(self, roots: Sequence[Expr], nodes: Sequence[Expr]) -> None:
        constants: list[float] = []

        def read(node: Expr) -> str:
            if node.op != "constant":
                return f"{_INPUTS[node.op]}[{node.index}]"
            constants.append(node.value)
            return f"c[{len(constants) - 1}]"

        lines, results = statements(roots, read, nodes=nodes)
        body = "\n ".join([*lines, f"return [{', '.join(results)}]"])
        code = compile(f"def run(x, p, e, u):\n {body}", "<stochstab program>", "exec")
        self._on_floats = _define(code, {**SCALAR, "c": constants})
        self._on_arrays = _define(code, {**ARRAY, "c": np.array(constants)})

    def __call__(
        self,
        states: Floats,
        parameters: Floats,
        state_errors: Floats = _NOTHING,
        environment: Floats = _NO_ENVIRONMENT,
    ) -> Floats:
        """Return the values along the last axis. An input is a vector, or a matrix with a row a point.

        `environment` is the time, then the regime.
        """
        inputs = (states, parameters, state_errors, environment)
        rows = [len(a) for a in inputs if a.ndim == 2]
        count = 0 if 0 in rows else max(rows, default=1)
        if self._tape is not None:
            values = self._tape({leaf: inputs["xpeu".index(name)] for leaf, name in _INPUTS.items()}, count)
        else:
            values = self._one(inputs) if count == 1 else self._many(inputs, count)
        return values[:, self._layout] if rows else values[0, self._layout]

    def _one(self, inputs: Sequence[Floats]) -> Floats:
        try:
            return np.array([self._on_floats(*(a.ravel().tolist() for a in inputs))], dtype=np.float64)
        except ArithmeticError, ValueError:
            return self._many(inputs, 1)

    def _many(self, inputs: Sequence[Floats], count: int) -> Floats:
        values = np.empty((self._width, count))
        with np.errstate(all="ignore"):
            for start in range(0, count, _ROWS_AT_ONCE):
                block = slice(start, start + _ROWS_AT_ONCE)
                columns = [a[block].T.copy() if a.ndim == 2 and len(a) > 1 else a.ravel() for a in inputs]
                for row, value in zip(values, self._on_arrays(*columns), strict=True):
                    row[block] = value
        return values.T


def values_at(program: Program, parameters: Floats, times: Floats, regime: int = 0) -> Floats:
    """Return the values of expressions without states, by cell, time and expression."""
    environment = np.column_stack([times.ravel(), np.full(times.size, regime)])
    rows = parameters if len(parameters) == 1 else np.repeat(parameters, times.shape[1], axis=0)
    values = program(np.empty(0), rows, environment=environment)
    return values.reshape(*times.shape, values.shape[-1])


def environments_at(times: Floats, regimes: int) -> Floats:
    """Return a row (time, regime) for each time in each regime."""
    return np.column_stack([np.repeat(times, regimes), np.tile(np.arange(regimes), len(times))])


def _define(code: Any, names: dict[str, Any]) -> Callable[..., list[Any]]:
    names["__builtins__"] = {}
    exec(code, names)
    function: Callable[..., list[Any]] = names["run"]
    return function
