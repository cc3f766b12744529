"""Bounds on expressions over boxes, by interval arithmetic on arrays.

Each operation's bounds are rounded outwards unless they are exact, so they hold for the real numbers and for
what `Program` computes. A part that reads none of the box's variables counts as its computed value. A
division by exactly 0 counts as its limit from inside the box.

References
----------
Moore, Kearfott and Cloud, Introduction to Interval Analysis, SIAM (2009), chapters 2 to 6.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from stochstab.arrays import EPSILON, Floats, Mask, batches
from stochstab.expressions.graph import Expr, walk
from stochstab.expressions.operations import ARRAY, OPERATIONS
from stochstab.expressions.program import Program
from stochstab.expressions.terms import is_square

type _Ends = Floats
"""Two rows, the lower and the upper bounds, with a column a box."""
type _Result = tuple[_Ends, Any]
"""Bounds, and where the operation surely has a value: a mask, or True."""

_OUTWARDS = np.array([[-1.0], [1.0]])
_EVERYTHING = np.inf * _OUTWARDS
# NumPy's elementary functions are within 4 units in the last place.
_FUNCTION_ERROR = 8 * EPSILON
_LEAST = float(np.finfo(np.float64).smallest_subnormal)
_NO_STATES = np.empty(0)


@dataclass(frozen=True)
class Interval:
    """By box and expression: every value that it has in the box is in [`low`, `high`].

    Where `defined` is true, it has a value at every point of the box. An infinity counts as one.
    """

    low: Floats
    high: Floats
    defined: Mask


class Enclosure:
    """Bounds expressions over boxes in `variables`, which are leaves. Their other leaves are parameters."""

    def __init__(self, roots: Sequence[Expr], variables: Sequence[Expr]) -> None:
        self._roots, self._variables = list(roots), list(variables)
        varying = set(variables)
        self._steps: list[Expr] = []
        for node in walk(roots):
            if not varying.isdisjoint(node.args):
                varying.add(node)
                self._steps.append(node)
        read = dict.fromkeys([*roots, *(arg for node in self._steps for arg in node.args)])
        self._fixed = [node for node in read if node not in varying]
        self._fixed_values = Program(self._fixed)

    def __call__(self, low: Floats, high: Floats, parameters: Floats = _NO_STATES) -> Interval:
        """Return the bounds. The corners have a row a box, and `parameters` may have one too.

        A corner may be infinite.
        """
        fixed = np.atleast_2d(self._fixed_values(_NO_STATES, parameters)).T
        ends = np.empty((2, len(low), len(self._roots)))
        defined = np.empty(ends.shape[1:], dtype=np.bool_)
        for at in batches(len(low), len(self._steps) // 4):
            known = self._nodes(low[at], high[at], fixed[:, at] if fixed.shape[1] > 1 else fixed)
            for k, root in enumerate(self._roots):
                ends[:, at, k], defined[at, k] = known[root]
        return Interval(ends[0], ends[1], defined)

    @np.errstate(all="ignore")
    def _nodes(self, low: Floats, high: Floats, fixed: Floats) -> dict[Expr, _Result]:
        corners = np.stack([low.T, high.T], axis=1)
        known: dict[Expr, _Result] = {v: (c, True) for v, c in zip(self._variables, corners, strict=True)}
        points = np.stack([fixed, fixed], axis=1)
        is_finite = not np.isnan(fixed).any()
        for node, ends in zip(self._fixed, points, strict=True):
            known[node] = (ends, True) if is_finite else _without_nan(ends, True)
        for node in self._steps:
            args = [known[arg] for arg in node.args]
            if node.op == "select":
                known[node] = _select(*args)
                continue
            if is_square(node):
                size = _magnitude(args[0][0])
                ends, defined = _multiply(size, size)
            else:
                ends, defined = _RULES[node.op](*(arg[0] for arg in args))
            for _, has_value in args:
                if has_value is not True:
                    defined = defined & has_value
                    if OPERATIONS[node.op].compares:  # A comparison with no value is false, or true for ≠.
                        ends = np.where(has_value, ends, [[0.0], [1.0]])
            known[node] = _without_nan(ends, defined)
        return known


def _without_nan(ends: _Ends, defined: Any) -> _Result:
    unknown = np.isnan(ends)
    if not unknown.any():
        return ends, defined
    return np.where(unknown, _EVERYTHING, ends), defined & ~unknown.any(axis=0)


def _rounded(ends: _Ends, is_exact: Mask) -> _Ends:
    return np.where(is_exact, ends, np.nextafter(ends, _EVERYTHING))


def _add(a: _Ends, b: _Ends) -> _Result:
    ends = a + b
    return _rounded(ends, ((ends - a == b) & (ends - b == a)) | np.isinf(a) | np.isinf(b)), True


def _hull(values: Floats, is_exact: Mask) -> _Ends:
    """Return bounds on the four values at a box's corners. One that underflowed keeps its sign."""
    values = np.where(is_exact | (values != 0), values, np.copysign(_LEAST, values))
    low = np.where(is_exact, values, np.nextafter(values, -np.inf))
    high = np.where(is_exact, values, np.nextafter(values, np.inf))
    return np.stack([np.fmin.reduce(low, axis=(0, 1)), np.fmax.reduce(high, axis=(0, 1))])


def _only_scales(x: Floats) -> Mask:
    """Return where multiplying by x rounds nothing, short of underflow."""
    return np.asarray(abs(np.frexp(x)[0]) == 0.5)


def _multiply(a: _Ends, b: _Ends) -> _Result:
    a = a[:, None]
    is_zero = (a == 0) | (b == 0)
    products = np.where(is_zero, 0.0, a * b)
    is_scaled = (_only_scales(a) | _only_scales(b)) & (abs(products) > 1e-300) & np.isfinite(products)
    return _hull(products, is_zero | is_scaled), True


def _divide(a: _Ends, b: _Ends) -> _Result:
    # A divisor that ends at 0 approaches it from its own side.
    b = np.where(b == 0, np.where(b[0] < 0, -0.0, 0.0), b)
    quotients = np.where(a[:, None] == 0, 0.0, a[:, None] / b)
    is_exact = (a[:, None] == 0) | (b == 0) | np.isinf(b) | (abs(b) == 1)
    ends = np.where((b[0] < 0) & (b[1] > 0) & a.any(axis=0), _EVERYTHING, _hull(quotients, is_exact))
    return ends, ~(_holds_zero(a) & _holds_zero(b))


def _holds_zero(a: _Ends) -> Mask:
    return np.asarray((a[0] <= 0) & (a[1] >= 0))


def _magnitude(a: _Ends) -> _Ends:
    return np.stack([np.maximum(np.maximum(a[0], -a[1]), 0.0), np.maximum(-a[0], a[1])])


def _widened(ends: _Ends, is_exact: Mask) -> _Ends:
    """Return computed values of an elementary function, moved outwards by its error."""
    largest = np.finfo(np.float64).max
    moved = ends.clip(-largest, largest) * (1 + _FUNCTION_ERROR * _OUTWARDS * np.sign(ends))
    return np.where(is_exact, ends, moved + _LEAST * _OUTWARDS)


def _monotone(op: str, a: _Ends) -> _Result:
    operation = OPERATIONS[op]
    least, most = operation.domain
    defined = True if (least, most) == (-np.inf, np.inf) else (a[0] >= least) & (a[1] <= most)
    a = (_magnitude(a) if operation.parity == 1 else a.clip(least, most))[:: operation.increases]
    ends = ARRAY[op](a)
    if not operation.exact:
        is_exact = np.isin(a, (0, 1)) & (np.isin(ends, (0, 1)) | np.isinf(ends))
        ends = _widened(ends, is_exact).clip(*operation.image)
    return ends, defined


def _passes(a: _Ends, offset: float, period: float) -> Mask:
    """Return where an interval may hold offset + k·period for a whole k."""
    turns = (a - offset) / period
    turns += _OUTWARDS * _FUNCTION_ERROR * (1 + abs(turns))
    return np.asarray(~(np.ceil(turns[0]) > turns[1]))


def _wave(op: str, crest: float, a: _Ends) -> _Result:
    ends = _widened(np.sort(ARRAY[op](a), axis=0), (a == 0).all(axis=0)).clip(-1, 1)
    extreme = np.stack([_passes(a, crest + np.pi, 2 * np.pi), _passes(a, crest, 2 * np.pi)])
    return np.where(extreme, _OUTWARDS, ends), True


def _tangent(a: _Ends) -> _Result:
    return np.where(_passes(a, np.pi / 2, np.pi), _EVERYTHING, _widened(np.tan(a), a == 0)), True


def _power(a: _Ends, b: _Ends) -> _Result:
    is_whole = (b[0] == b[1]) & (b[0] == np.round(b[0]))

    def of_positive(base: _Ends) -> _Ends:
        """A power of a positive base is monotone in each argument."""
        base = base[:, None] + 0.0
        values = (base**b).reshape(4, -1)
        is_exact = ((base == 0) | (base == 1) | (b == 0)).reshape(4, -1)
        bounds = _widened(np.broadcast_to(values.ravel(), (2, values.size)), is_exact.ravel())
        low, high = bounds.reshape(2, 4, -1)
        return np.stack([low.min(axis=0).clip(0), high.max(axis=0)])

    ends = of_positive(a.clip(0))
    if not (a[0] < 0).any():
        return ends, True
    mirrored = of_positive((-a[::-1]).clip(0))
    mirrored = np.where(b[0] % 2 == 1, -mirrored[::-1], mirrored)
    both = np.stack([np.minimum(ends[0], mirrored[0]), np.maximum(ends[1], mirrored[1])])
    # A range of exponents may hold whole numbers of either parity.
    signed = np.where(is_whole, np.where(a[1] < 0, mirrored, both), np.where(b[0] < b[1], _EVERYTHING, ends))
    return np.where(a[0] < 0, signed, ends), (a[0] >= 0) | is_whole


def _truth(surely: Mask, possibly: Mask) -> _Result:
    return np.stack([surely, possibly]).astype(np.float64), True


def _equal(a: _Ends, b: _Ends) -> _Result:
    return _truth((a[0] == b[1]) & (a[1] == b[0]), (a[0] <= b[1]) & (b[0] <= a[1]))


def _select(condition: _Result, taken: _Result, other: _Result) -> _Result:
    may_take, may_leave = condition[0].any(axis=0) | ~np.asarray(condition[1]), _holds_zero(condition[0])
    a, b = np.where(may_take, taken[0], other[0]), np.where(may_leave, other[0], taken[0])
    defined = (taken[1] | ~may_take) & (other[1] | ~may_leave)
    return np.stack([np.minimum(a[0], b[0]), np.maximum(a[1], b[1])]), defined


_RULES: dict[str, Callable[..., _Result]] = {
    **{op: partial(_monotone, op) for op, operation in OPERATIONS.items() if operation.increases},
    "add": _add,
    "sub": lambda a, b: _add(a, -b[::-1]),
    "neg": lambda a: (-a[::-1], True),
    "mul": _multiply,
    "scale": _multiply,
    "div": _divide,
    "pow": _power,
    "min": lambda a, b: (np.minimum(a, b), True),
    "max": lambda a, b: (np.maximum(a, b), True),
    "sin": partial(_wave, "sin", np.pi / 2),
    "cos": partial(_wave, "cos", 0.0),
    "tan": _tangent,
    "impulse": lambda a: (np.zeros_like(a), ~_holds_zero(a)),
    "lt": lambda a, b: _truth(a[1] < b[0], a[0] < b[1]),
    "le": lambda a, b: _truth(a[1] <= b[0], a[0] <= b[1]),
    "eq": _equal,
    "ne": lambda a, b: (1 - _equal(a, b)[0][::-1], True),
}
