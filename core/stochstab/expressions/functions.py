"""The operators and functions that a user may write, as builders of graph nodes."""

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce

from stochstab.expressions.graph import ONE, TWO, ZERO, Expr, apply, constant, without_factor
from stochstab.expressions.operations import SMOOTH_FUNCTIONS

CONSTANTS = {"pi": constant(math.pi), "π": constant(math.pi)}
"""Names that mean something only when the model does not define them."""


def _quotient(a: Expr, b: Expr) -> Expr:
    """Return a/b. A logistic switch exp(u)/(c + k·exp(u)) gets a form that is not ∞/∞ far past its step."""
    for level, rising in (b.args, b.args[::-1]) if b.op == "add" else ():
        growth = next((f for f in (rising, *rising.args) if f.op == "exp" and f.leaves - {"parameter"}), None)
        if growth is not None and level.leaves <= {"parameter"}:
            top, factor = without_factor(a, growth), without_factor(rising, growth)
            if top is not None and factor is not None:
                return top / (factor + level * apply("exp", -growth.args[0]))
    return a / b


BINARY: dict[str, Callable[[Expr, Expr], Expr]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": _quotient,
    **dict.fromkeys(("^", "**"), operator.pow),
    "<": partial(apply, "lt"),
    ">": lambda a, b: apply("lt", b, a),
    **dict.fromkeys(("<=", "≤"), partial(apply, "le")),
    **dict.fromkeys((">=", "≥"), lambda a, b: apply("le", b, a)),
    "==": partial(apply, "eq"),
    **dict.fromkeys(("!=", "≠"), partial(apply, "ne")),
}


@dataclass(frozen=True)
class Function:
    """A builder, the numbers of arguments that it takes, and how a call to it looks."""

    build: Callable[..., Expr]
    counts: range = range(1, 2)
    arguments: str = "x"


def _log(x: Expr, base: Expr | None = None) -> Expr:
    return apply("log", x) if base is None else apply("log", x) / apply("log", base)


def _piecewise(*args: Expr) -> Expr:
    result = args[-1]
    for value, condition in reversed(list(zip(args[:-1:2], args[1::2], strict=True))):
        result = apply("select", _truth(condition), value, result)
    return result


def _truth(x: Expr) -> Expr:
    return x if x.op in ("lt", "le", "eq", "ne") else apply("ne", x, ZERO)


def _folded(combine: Callable[[Expr, Expr], Expr], prepare: Callable[[Expr], Expr] = lambda x: x) -> Function:
    return Function(lambda *args: reduce(combine, map(prepare, args)), range(2, 10**6), "a, b, …")


FUNCTIONS: dict[str, Function] = {
    **{name: Function(partial(apply, name)) for name in (*SMOOTH_FUNCTIONS, "abs", "sign", "floor", "ceil")},
    **{"arc" + name[1:]: Function(partial(apply, name)) for name in SMOOTH_FUNCTIONS if name[0] == "a"},
    "ln": Function(_log),
    "log": Function(_log, range(1, 3), "x) or log(x, base"),
    "log10": Function(lambda x: _log(x, constant(10))),
    "log2": Function(lambda x: _log(x, TWO)),
    "sec": Function(lambda x: ONE / apply("cos", x)),
    "csc": Function(lambda x: ONE / apply("sin", x)),
    "cot": Function(lambda x: ONE / apply("tan", x)),
    "pow": Function(operator.pow, range(2, 3), "x, power"),
    "min": _folded(partial(apply, "min")),
    "max": _folded(partial(apply, "max")),
    "and": _folded(operator.mul, _truth),
    "or": _folded(partial(apply, "max"), _truth),
    "not": Function(lambda x: ONE - _truth(x)),
    "piecewise": Function(_piecewise, range(3, 10**6, 2), "value, condition, …, otherwise"),
}
