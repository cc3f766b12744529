"""Terms that have no value at some point, and their limits there, as S·I/(S + I) has 0 at S = I = 0.

Such a term is read along two rays into the point, at the distances s and s/16 on each. It tends to 0 if it
shrinks along both, and to a number if all four values agree. Otherwise it has no limit, and the path ends.
That is an estimate, and costs five times the term, so a run takes limits only after a path has needed them.
"""

from collections.abc import Collection
from math import sqrt

from stochstab.expressions.graph import ONE, TIME, TWO, ZERO, Expr, apply, constant, substitute, total, walk
from stochstab.expressions.operations import traits
from stochstab.expressions.terms import distinct_terms
from stochstab.model.equation import Model
from stochstab.stepping.graphs.routines import is_finite, less, where
from stochstab.stepping.layout import DIVERGED

# The distance s, as a share of each input. It leaves (1 − cos x)/x² three digits, and x/(1 − exp x) nine.
_DISTANCE, _CLOSER = 1e-5, 16
# A term shrinks if it falls by this factor, as any power above 0.11 does. Values agree within this share.
_SHRINKS, _AGREE = constant(0.73), constant(0.01)
# An input below this counts as 0, since its cube would.
_TINY = constant(1e-100)
# The rays' components are multiples of these, modulo 1, so that no two inputs move alike.
_SLANTS = (sqrt(2), sqrt(3))
_MARK = -1e100


def partial_terms(model: Model) -> list[Expr]:
    """Return the terms of the drift and the noise that may have no value, such as quotients of states."""
    noise = [e for channel in model.channels for e in channel.expressions]
    terms = distinct_terms([*model.drift, *noise])
    partial: set[Expr] = set()
    for node in walk(terms):
        if not partial.isdisjoint(node.args) or _is_partial(node):
            partial.add(node)
    return [term for term in terms if term in partial]


def _is_partial(node: Expr) -> bool:
    if node.op == "div":
        return not node.args[1].leaves <= {"parameter", "regime"}
    is_whole_power = node.op == "pow" and node.args[1].op == "constant" and node.args[1].value >= 0
    is_bounded = node.op == "pow" or (traits(node).domain != traits(ONE).domain and node.op != "sqrt")
    return is_bounded and not is_whole_power and not node.leaves <= {"parameter", "regime"}


def no_value(number: int) -> Expr:
    """Return a node that is not a number, and stands for the failure of one of the `partial_terms`."""
    return apply("log", constant(_MARK * (number + 1)))


def with_limit(term: Expr, number: int, units: dict[Expr, float], one_sided: Collection[Expr]) -> Expr:
    """Return a term that takes its limit where it has no value, or else is `no_value(number)`.

    `units` has a size for each input to move, which counts where that is 0. The `one_sided` cannot go below
    0.
    """
    inputs = [node for node in walk([term]) if node in units]

    def at(ray: int, distance: float) -> Expr:
        moved = {}
        for k, x in enumerate(inputs, 1):
            share, is_zero = distance * (1 + k * _SLANTS[ray] % 1), less(apply("abs", x), _TINY)
            back = -1 if ray and x is not TIME else 1
            from_zero = constant(share * units[x] * (1 if x in one_sided else back))
            moved[x] = where(is_zero, from_zero, x * constant(1 + back * share))
        return substitute([term], moved)[0]

    def limit(ray: int) -> tuple[Expr, Expr]:
        far, near = at(ray, _DISTANCE), at(ray, _DISTANCE / _CLOSER)
        shrinks = apply("le", apply("abs", near), _SHRINKS * apply("abs", far)) * is_finite(far)
        value = where(shrinks, ZERO, near + (near - far) / constant(_CLOSER - 1))
        return value, where(shrinks, ONE, _agree(near, far))

    (one, is_settled), (other, is_too) = limit(0), limit(1)
    # The second ray may lie outside the term's domain, as it does for x·log x.
    is_outside = ONE - is_finite(at(1, _DISTANCE))
    exists = is_settled * where(is_outside, ONE, is_too * _agree(one, other))
    is_alive = less(total(apply("abs", x) for x in inputs), constant(DIVERGED))
    fails = where(is_finite(term), ZERO, (ONE - exists) * is_alive)
    value = where(is_finite(term) + (ONE - exists), term, where(is_outside, one, (one + other) / TWO))
    return apply("select", fails, no_value(number), value)


def _agree(a: Expr, b: Expr) -> Expr:
    return apply("le", apply("abs", a - b), _AGREE * apply("abs", a)) * is_finite(a)
