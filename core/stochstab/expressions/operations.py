"""Every operation that a graph can hold: how it is computed, its derivatives, and its traits."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from stochstab.arrays import EPSILON
from stochstab.expressions.graph import ONE, TWO, ZERO, Expr, apply, constant

_LINE, _POSITIVE, _UNIT = (-math.inf, math.inf), (0.0, math.inf), (-1.0, 1.0)


@dataclass(frozen=True)
class Operation:
    """An operation f, and what is true of it. Code that needs to know asks here, and keeps no list."""

    source: str
    """Python over the arguments {0}, {1}, … and the names in `SCALAR` or `ARRAY`."""
    slopes: Callable[..., tuple[Expr, ...]]
    """Maps the node and its arguments to the partial derivative in each argument."""
    jumps: bool = False
    """It is constant but for steps, which lie where `gap` is 0."""
    kinks: bool = False
    """It is continuous, and has a corner where `gap` is 0."""
    compares: bool = False
    """It is 1 or 0."""
    rounds: bool = False
    """f(u + 1) = f(u) + 1, and it steps at each whole number."""
    parity: Literal[-1, 0, 1] = 0
    """f(−u) = parity·f(u), unless this is 0."""
    half_turn: Literal[-1, 0, 1] = 0
    """f(u + π) = half_turn·f(u), unless this is 0."""
    increases: Literal[-1, 0, 1] = 0
    """1 if it never falls, and −1 if it never rises. An even function is described for u ≥ 0."""
    domain: tuple[float, float] = _LINE
    """It has no value where its first argument is outside these."""
    image: tuple[float, float] = _LINE
    """Its values lie between these."""
    exact: bool = False
    """Computing it rounds nothing."""
    exponential: bool = False
    """It can grow as fast as exp does."""

    @property
    def sharp(self) -> bool:
        """Whether it is smooth, and may turn a gentle argument into a brief pulse or a sudden rise."""
        is_curved = bool(self.increases) or self.domain != _LINE
        return is_curved and not (self.exact or self.half_turn)


def _unary(name: str, slope: Callable[[Expr, Expr], Expr], **traits: Any) -> tuple[str, Operation]:
    return name, Operation(name + "({0})", lambda node, u: (slope(node, u),), **traits)


def _comparison(name: str, sign: str) -> tuple[str, Operation]:
    def slopes(node: Expr, a: Expr, b: Expr) -> tuple[Expr, Expr]:
        return apply("impulse", a - b), apply("impulse", a - b)

    source = f"1.0 * ({{0}} {sign} {{1}})"
    return name, Operation(source, slopes, jumps=True, compares=True, image=(0.0, 1.0), exact=True)


def _sqrt(u: Expr) -> Expr:
    return apply("sqrt", u)


def _share(lead: Expr) -> tuple[Expr, Expr]:
    """Return the weights of two arguments, the first of which is chosen when `lead` is positive."""
    sign = apply("sign", lead)
    return (ONE + sign) / TWO, (ONE - sign) / TWO


def _stair(node: Expr, u: Expr) -> Expr:
    return apply("impulse", u - apply("floor", u + constant(0.5)))


OPERATIONS: dict[str, Operation] = {
    "add": Operation("{0} + {1}", lambda node, a, b: (ONE, ONE)),
    "sub": Operation("{0} - {1}", lambda node, a, b: (ONE, -ONE)),
    "mul": Operation("{0} * {1}", lambda node, a, b: (b, a)),
    "div": Operation("{0} / {1}", lambda node, a, b: (ONE / b, -(node / b))),
    "neg": Operation("-{0}", lambda node, u: (-ONE,), parity=-1, increases=-1, exact=True),
    "pow": Operation(
        "power({0}, {1})",
        lambda node, a, b: (apply("scale", b, a ** (b - ONE)), apply("scale", node, apply("log", a))),
        domain=_POSITIVE,  # Unless the exponent is a whole number.
    ),
    "min": Operation("minimum({0}, {1})", lambda node, a, b: _share(b - a), kinks=True, exact=True),
    "max": Operation("maximum({0}, {1})", lambda node, a, b: _share(a - b), kinks=True, exact=True),
    # {1} if {0} is not 0, else {2}. `calculus` treats it apart, since the branch not taken may be NaN.
    "select": Operation("select({0}, {1}, {2})", lambda node, c, a, b: (ZERO, ZERO, ZERO)),
    # A product that is 0 when {0} is, even if {1} is infinite.
    "scale": Operation("scale({0}, {1})", lambda node, a, b: (b, a)),
    **dict(
        [
            _unary("exp", lambda v, u: v, increases=1, image=_POSITIVE, exponential=True),
            _unary("expm1", lambda v, u: v + ONE, increases=1, image=(-1.0, math.inf), exponential=True),
            _unary("log", lambda v, u: ONE / u, increases=1, domain=_POSITIVE),
            _unary("log1p", lambda v, u: ONE / (ONE + u), increases=1, domain=(-1.0, math.inf)),
            _unary("sqrt", lambda v, u: ONE / (TWO * v), increases=1, domain=_POSITIVE, image=_POSITIVE),
            _unary("sin", lambda v, u: apply("cos", u), parity=-1, half_turn=-1, image=_UNIT),
            _unary("cos", lambda v, u: -apply("sin", u), parity=1, half_turn=-1, image=_UNIT),
            _unary("tan", lambda v, u: ONE + v * v, parity=-1, half_turn=1),
            _unary("asin", lambda v, u: ONE / _sqrt(ONE - u * u), parity=-1, increases=1, domain=_UNIT),
            _unary(
                "acos", lambda v, u: -ONE / _sqrt(ONE - u * u), increases=-1, domain=_UNIT, image=_POSITIVE
            ),
            _unary("atan", lambda v, u: ONE / (ONE + u * u), parity=-1, increases=1),
            _unary("sinh", lambda v, u: apply("cosh", u), parity=-1, increases=1, exponential=True),
            _unary(
                "cosh",
                lambda v, u: apply("sinh", u),
                parity=1,
                increases=1,
                image=(1.0, math.inf),
                exponential=True,
            ),
            _unary("tanh", lambda v, u: ONE - v * v, parity=-1, increases=1, image=_UNIT),
            _unary("asinh", lambda v, u: ONE / _sqrt(u * u + ONE), parity=-1, increases=1),
            _unary(
                "acosh",
                lambda v, u: ONE / _sqrt(u * u - ONE),
                increases=1,
                domain=(1.0, math.inf),
                image=_POSITIVE,
            ),
            _unary("atanh", lambda v, u: ONE / (ONE - u * u), parity=-1, increases=1, domain=_UNIT),
            _unary(
                "abs",
                lambda v, u: apply("sign", u),
                kinks=True,
                parity=1,
                increases=1,
                image=_POSITIVE,
                exact=True,
            ),
            _unary(
                "sign",
                lambda v, u: apply("impulse", u),
                jumps=True,
                parity=-1,
                increases=1,
                image=_UNIT,
                exact=True,
            ),
            _unary("floor", _stair, jumps=True, rounds=True, increases=1, exact=True),
            _unary("ceil", _stair, jumps=True, rounds=True, increases=1, exact=True),
            # The derivative of a step: 0, but NaN at the step itself.
            _unary("impulse", lambda v, u: v),
            _comparison("lt", "<"),
            _comparison("le", "<="),
            _comparison("eq", "=="),
            _comparison("ne", "!="),
        ]
    ),
}

ERROR_RULES = {
    "error_of_sum": f"{{1}} + {{2}} + {EPSILON / 2} * abs({{0}})",
    "error_of_product": f"{{1}} * abs({{4}}) + {{2}} * abs({{3}}) + {EPSILON / 2} * abs({{0}})",
}
"""The commonest error bounds as single nodes: of a result, the errors of its two arguments, and those."""
SOURCES = {name: operation.source for name, operation in OPERATIONS.items()} | ERROR_RULES
"""Python for every node that a program can hold."""

_PLAIN = Operation("", lambda node: ())


def traits(node: Expr) -> Operation:
    """Return what is true of a node's operation. A leaf has no traits."""
    return OPERATIONS.get(node.op, _PLAIN)


def switches(node: Expr) -> bool:
    """Return whether a node's operation has a step or a corner."""
    operation = traits(node)
    return operation.jumps or operation.kinks


def gap(node: Expr) -> Expr:
    """Return the expression that is 0 at the steps or the corner of a node that `switches`."""
    if traits(node).rounds:
        return node.args[0] - apply("floor", node.args[0] + constant(0.5))
    return node.args[0] - node.args[1] if len(node.args) == 2 else node.args[0]


def side(node: Expr) -> Expr:
    """Return an expression that is constant wherever a node that `switches` is smooth, and steps between."""
    return node if traits(node).rounds else apply("sign", gap(node))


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
