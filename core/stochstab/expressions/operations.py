"""Every operation that a graph can hold: how it is computed, and its derivatives."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from stochstab.expressions.graph import ONE, TWO, ZERO, Expr, apply, constant


@dataclass(frozen=True)
class Operation:
    """`source` is Python over the arguments {0}, {1}, … and the names in `SCALAR` or `ARRAY`.

    `slopes` maps the node and its arguments to the partial derivative in each argument.
    """

    source: str
    slopes: Callable[..., tuple[Expr, ...]]


def _unary(name: str, slope: Callable[[Expr, Expr], Expr]) -> tuple[str, Operation]:
    return name, Operation(name + "({0})", lambda node, u: (slope(node, u),))


def _comparison(name: str, sign: str) -> tuple[str, Operation]:
    def slopes(node: Expr, a: Expr, b: Expr) -> tuple[Expr, Expr]:
        return apply("impulse", a - b), apply("impulse", a - b)

    return name, Operation(f"1.0 * ({{0}} {sign} {{1}})", slopes)


def _sqrt(u: Expr) -> Expr:
    return apply("sqrt", u)


def _share(gap: Expr) -> tuple[Expr, Expr]:
    """Return the weights of two arguments, the first of which is chosen when `gap` is positive."""
    side = apply("sign", gap)
    return (ONE + side) / TWO, (ONE - side) / TWO


def _stair(node: Expr, u: Expr) -> Expr:
    return apply("impulse", u - apply("floor", u + constant(0.5)))


OPERATIONS: dict[str, Operation] = {
    "add": Operation("{0} + {1}", lambda node, a, b: (ONE, ONE)),
    "sub": Operation("{0} - {1}", lambda node, a, b: (ONE, -ONE)),
    "mul": Operation("{0} * {1}", lambda node, a, b: (b, a)),
    "div": Operation("{0} / {1}", lambda node, a, b: (ONE / b, -(node / b))),
    "neg": Operation("-{0}", lambda node, u: (-ONE,)),
    "pow": Operation(
        "power({0}, {1})",
        lambda node, a, b: (apply("scale", b, a ** (b - ONE)), apply("scale", node, apply("log", a))),
    ),
    "min": Operation("minimum({0}, {1})", lambda node, a, b: _share(b - a)),
    "max": Operation("maximum({0}, {1})", lambda node, a, b: _share(a - b)),
    # {1} if {0} is not 0, else {2}. `calculus` treats it apart, since the branch not taken may be NaN.
    "select": Operation("select({0}, {1}, {2})", lambda node, c, a, b: (ZERO, ZERO, ZERO)),
    # A product that is 0 when {0} is, even if {1} is infinite.
    "scale": Operation("scale({0}, {1})", lambda node, a, b: (b, a)),
    **dict(
        [
            _unary("exp", lambda v, u: v),
            _unary("expm1", lambda v, u: v + ONE),
            _unary("log", lambda v, u: ONE / u),
            _unary("log1p", lambda v, u: ONE / (ONE + u)),
            _unary("sqrt", lambda v, u: ONE / (TWO * v)),
            _unary("sin", lambda v, u: apply("cos", u)),
            _unary("cos", lambda v, u: -apply("sin", u)),
            _unary("tan", lambda v, u: ONE + v * v),
            _unary("asin", lambda v, u: ONE / _sqrt(ONE - u * u)),
            _unary("acos", lambda v, u: -ONE / _sqrt(ONE - u * u)),
            _unary("atan", lambda v, u: ONE / (ONE + u * u)),
            _unary("sinh", lambda v, u: apply("cosh", u)),
            _unary("cosh", lambda v, u: apply("sinh", u)),
            _unary("tanh", lambda v, u: ONE - v * v),
            _unary("asinh", lambda v, u: ONE / _sqrt(u * u + ONE)),
            _unary("acosh", lambda v, u: ONE / _sqrt(u * u - ONE)),
            _unary("atanh", lambda v, u: ONE / (ONE - u * u)),
            _unary("abs", lambda v, u: apply("sign", u)),
            _unary("sign", lambda v, u: apply("impulse", u)),
            _unary("floor", _stair),
            _unary("ceil", _stair),
            # The derivative of a step: 0, but NaN at the step itself.
            _unary("impulse", lambda v, u: v),
            _comparison("lt", "<"),
            _comparison("le", "<="),
            _comparison("eq", "=="),
            _comparison("ne", "!="),
        ]
    ),
}

SMOOTH_FUNCTIONS = (
    *("exp", "expm1", "log", "log1p", "sqrt"),
    *("sin", "cos", "tan", "asin", "acos", "atan"),
    *("sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
)

SCALAR: dict[str, Callable[..., Any]] = {
    **{name: getattr(math, name) for name in SMOOTH_FUNCTIONS},
    "abs": abs,
    "power": math.pow,
    "floor": lambda u: float(math.floor(u)),
    "ceil": lambda u: float(math.ceil(u)),
    "minimum": lambda a, b: a if a <= b or a != a else b,
    "maximum": lambda a, b: a if a >= b or a != a else b,
    "sign": lambda u: 1.0 if u > 0 else -1.0 if u < 0 else u,
    "impulse": lambda u: 0.0 if u else math.nan,
    "select": lambda condition, a, b: a if condition else b,
    "scale": lambda a, b: a * b if a else 0.0,
}
"""The functions on Python floats. Where `ARRAY` gives NaN or an infinity, these may raise instead."""

ARRAY: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in SMOOTH_FUNCTIONS},
    **{name: getattr(np, name) for name in ("abs", "power", "floor", "ceil", "minimum", "maximum", "sign")},
    "impulse": lambda u: np.where(u == 0, np.nan, 0.0),
    "select": lambda condition, a, b: np.where(condition != 0, a, b),
    "scale": lambda a, b: np.where(a == 0, 0.0, a * b),
}
"""The functions on NumPy arrays."""
