"""Whether an expression has a derivative at a point where the chain rule does not say.

The chain rule is silent at a kink, a step, a power of 0 or a division by 0, and yet x·|x|, xⁿ at n = 1 and
1/(1 + (K/x)²) all have derivatives at 0. So each node u is written, for a small change z in the inputs, as

    u = smooth + O(|z|^remainder),    u − u(0) = O(|z|^variation),

where the chain rule does hold for `smooth`. The orders follow from the structure alone, by the rules of O(·).
They are lower bounds, so a remainder above 1 proves that u has the derivative of `smooth`.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from math import inf, isfinite

from stochstab.expressions.graph import ONE, ZERO, Expr, constant, rebuild, walk
from stochstab.expressions.operations import gap, switches, traits

_VARIABLES = frozenset({"state", "memory"})


@dataclass(frozen=True)
class _Expansion:
    """A node near the point. It `vanishes` if it is 0 at the point, to within rounding."""

    smooth: Expr
    vanishes: bool
    variation: float
    remainder: float

    @property
    def order(self) -> float:
        """The order of the node itself."""
        return self.variation if self.vanishes else 0.0


@dataclass(frozen=True)
class _Pole:
    """A node that is infinite at the point: 1 over something that vanishes."""

    reciprocal: _Expansion


_UNIT = _Expansion(ONE, False, inf, inf)
_Local = _Expansion | _Pole | None
"""None is a node of which nothing is known."""


def switch_of(node: Expr) -> Expr | None:
    """Return the expression that is 0 where a node has a kink or a step, if it has any."""
    return gap(node) if switches(node) and not _VARIABLES.isdisjoint(node.leaves) else None


def probes(root: Expr) -> list[Expr]:
    """Return the expressions whose values `smooth_part` needs."""
    nodes = walk([root])
    gaps = [node.args[1] - node.args[2] for node in nodes if node.op == "select"]
    return [*nodes, *gaps, *filter(None, map(switch_of, nodes))]


def smooth_part(root: Expr, values: Mapping[Expr, float], is_zero: Callable[[Expr], bool]) -> Expr | None:
    """Return an expression with the derivative of `root` at the point, or None if none can be shown.

    `values` and `is_zero` describe the `probes` at the point.
    """
    known: dict[Expr, _Local] = {}
    for node in walk([root]):
        args = [known[arg] for arg in node.args]
        if _VARIABLES.isdisjoint(node.leaves):
            known[node] = _Expansion(node, is_zero(node), inf, inf) if isfinite(values[node]) else None
        elif not node.args:
            known[node] = _Expansion(node, is_zero(node), 1, inf)
        elif node.op == "select":
            known[node] = _select(node, args, values, is_zero)
        elif any(isinstance(arg, _Pole) for arg in args):
            known[node] = _with_pole(node, args, values)
        elif all(args):
            known[node] = _finite(node, [a for a in args if isinstance(a, _Expansion)], values, is_zero)
        else:
            known[node] = None
    result = known[root]
    return result.smooth if isinstance(result, _Expansion) and result.remainder > 1 else None


def _finite(
    node: Expr, args: list[_Expansion], values: Mapping[Expr, float], is_zero: Callable[[Expr], bool]
) -> _Local:
    op, first, last = node.op, args[0], args[-1]
    variation = min(arg.variation for arg in args)
    if op in ("mul", "scale"):
        return _product(first, last)
    # A step inside any other function may land where that function is infinite.
    if variation == 0 and op not in ("add", "sub", "neg") and not (op == "div" and last.variation):
        return None
    if op == "div":
        if not last.vanishes:
            return _quotient(first, last)
        return None if first.vanishes or not variation else _Pole(_quotient(last, first))
    if op in ("sqrt", "pow") and first.vanishes:
        exponent = 0.5 if op == "sqrt" else values[node.args[1]]
        if op == "pow" and last.variation < inf:  # A varying exponent stays above any smaller number.
            return _power_of_zero(first, (1 + exponent) / 2) if exponent > 1 else None
        return _power_of_zero(first, exponent) if exponent >= 0 else _Pole(_power_of_zero(first, -exponent))
    if not isfinite(values[node]):
        return None
    switch = switch_of(node)
    at_switch = switch is not None and variation < inf and is_zero(switch)
    if traits(node).jumps:
        # Whatever its value at the step, it is not small nearby.
        order = 0 if at_switch else inf
        return _Expansion(constant(values[node]), not at_switch and values[node] == 0, order, order)
    if at_switch:
        return _Expansion(ZERO, True, variation, variation) if op == "abs" else _either(first, last)
    if op in ("min", "max"):
        return first if values[node] == values[node.args[0]] else last
    smooth = rebuild(op, [arg.smooth for arg in args])
    return _Expansion(smooth, is_zero(node), variation, min(arg.remainder for arg in args))


def _select(
    node: Expr, args: list[_Local], values: Mapping[Expr, float], is_zero: Callable[[Expr], bool]
) -> _Local:
    condition = args[0]
    taken, other = args[1:] if values[node.args[0]] else args[:0:-1]
    if not isinstance(condition, _Expansion):
        return None
    if condition.variation == inf:
        return taken
    if not (isinstance(taken, _Expansion) and isinstance(other, _Expansion)):
        return None
    if is_zero(node.args[1] - node.args[2]):
        return _either(taken, other)
    return replace(taken, vanishes=False, variation=0, remainder=0)


def _either(a: _Expansion, b: _Expansion) -> _Expansion:
    """Return what is a in some directions and b in others, the two being equal at the point."""
    variation = min(a.variation, b.variation)
    return replace(a, variation=variation, remainder=min(a.remainder, variation))


def _product(a: _Expansion, b: _Expansion) -> _Expansion:
    return _Expansion(
        a.smooth * b.smooth,
        a.vanishes or b.vanishes,
        min(a.variation + b.order, b.variation + a.order),
        min(a.remainder + b.order, b.remainder + a.order),
    )


def _quotient(a: _Expansion, b: _Expansion) -> _Expansion:
    """Return a/b, for a continuous b that does not vanish."""
    return replace(_product(a, b), smooth=a.smooth / b.smooth)


def _power_of_zero(base: _Expansion, exponent: float) -> _Expansion:
    if exponent in (0, 1):
        return base if exponent else _UNIT
    return _Expansion(ZERO, True, exponent * base.variation, exponent * base.variation)


def _with_pole(node: Expr, args: list[_Local], values: Mapping[Expr, float]) -> _Local:
    """Combine 1/w with a finite, continuous b."""
    op, is_first = node.op, isinstance(args[0], _Pole)
    pole, b = (args[0], args[-1]) if is_first else (args[-1], args[0])
    assert isinstance(pole, _Pole)
    w = pole.reciprocal
    if op == "neg":
        return _Pole(replace(w, smooth=-w.smooth))
    if op == "mul" and isinstance(b, _Pole):
        return _Pole(_product(w, b.reciprocal))
    if not isinstance(b, _Expansion) or not b.variation:
        return None
    if op in ("add", "sub"):  # ±1/w ± b = (±1 ± b·w)/w
        scaled = _product(b, w)
        top = rebuild(op, (ONE, scaled.smooth) if is_first else (scaled.smooth, ONE))
        return _Pole(_quotient(w, replace(scaled, smooth=top, vanishes=False)))
    if op == "div" and not is_first:
        return _product(b, w)
    if op == "div":
        return _Pole(_product(w, b))
    if op == "mul" and not b.vanishes:
        return _Pole(_quotient(w, b))
    if op == "pow" and is_first and b.variation == inf:
        exponent = values[node.args[1]]
        return _Pole(_power_of_zero(w, exponent)) if exponent > 0 else _power_of_zero(w, -exponent)
    return None
