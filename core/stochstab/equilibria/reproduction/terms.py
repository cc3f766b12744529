"""Equations multiplied out into sums of products, so that R₀ does not depend on how they were bracketed."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from operator import mul

from stochstab.expressions.graph import ONE, ZERO, Expr, constant, walk
from stochstab.expressions.printing import ATOM, PRODUCT, as_text
from stochstab.expressions.terms import TooManyTermsError, factors, is_fixed, summands
from stochstab.model.environment import HELD_TIME
from stochstab.model.equation import Model
from stochstab.runtime import checkpoint

# Nested brackets can multiply out exponentially. 128 groups that all infect one another stay within these.
MAX_TERMS = 40_000
MAX_WORK = 4_000_000
# A product of states with more terms than this, as of S and a force of infection, keeps its brackets.
MAX_OPENED = 128
# Longer products come only from repeated squaring.
MAX_FACTORS = 64


@dataclass(frozen=True)
class Term:
    """sign·∏ numerator/∏ denominator, for a constant history. `delayed` says that it reads the past."""

    sign: int
    numerator: tuple[Expr, ...]
    denominator: tuple[Expr, ...] = ()
    delayed: bool = False

    @cached_property
    def variables(self) -> tuple[Expr, ...]:
        """The factors of the numerator that depend on states."""
        return tuple(filter(_varies, self.numerator))

    @cached_property
    def coefficients(self) -> frozenset[Expr]:
        """The other factors of the numerator."""
        return frozenset(self.numerator) - set(self.variables)

    @cached_property
    def process(self) -> tuple[frozenset[Expr], int, frozenset[Expr]]:
        """The term apart from its coefficients, by which a gain is matched with a loss."""
        return frozenset(self.variables), len(self.variables), frozenset(filter(_varies, self.denominator))

    @cached_property
    def is_linear(self) -> bool:
        """Whether the term is a constant times one state."""
        return [node.op for node in self.variables] == ["state"] and not any(map(_varies, self.denominator))

    @cached_property
    def product(self) -> Expr:
        """The term as a graph."""
        return reduce(mul, self.numerator, constant(self.sign)) / reduce(mul, self.denominator, ONE)

    def __mul__(self, other: Term) -> Term:
        numerator, denominator = self.numerator + other.numerator, self.denominator + other.denominator
        if len(numerator) + len(denominator) > MAX_FACTORS:
            raise TooManyTermsError
        return Term(self.sign * other.sign, numerator, denominator, self.delayed or other.delayed)

    def text(self, model: Model) -> str:
        """Return the term as text, without its sign."""

        def name(leaf: Expr) -> str:
            known = (model.states if leaf.op == "state" else model.parameters)[leaf.index]
            return "t" if known == HELD_TIME else known

        text = "*".join(as_text(node, name, PRODUCT) for node in self.numerator) or "1"
        text += "".join("/" + as_text(node, name, ATOM) for node in self.denominator)
        return f"delayed({text})" if self.delayed else text


type Expansion = tuple[Expr, list[Term]]
"""The part of a sum that holds no state, and the other terms."""


def expand(model: Model, roots: Sequence[Expr], *, every_rate: bool = False) -> list[list[Term]]:
    """Return the terms of each expression that depend on states.

    A sum of parameters stays one factor, as in β·(1 − u)·S·I, unless it is the whole rate of a linear term,
    as in (β − γ)·I. With `every_rate`, it is split in every linear term.
    """
    known: dict[Expr, Expansion] = {}
    work = 0
    for node in walk([*(memory.expression for memory in model.memories), *roots]):
        known[node] = _expand(model, node, known)
        work += len(known[node][1])
        if work > MAX_WORK or len(known[node][1]) > MAX_TERMS:
            raise TooManyTermsError
    if sum(len(known[root][1]) for root in roots) > MAX_TERMS:
        raise TooManyTermsError
    return [[part for term in known[root][1] for part in _split_rate(term, every_rate)] for root in roots]


def _varies(node: Expr) -> bool:
    return not is_fixed(node)


def _expand(model: Model, node: Expr, known: dict[Expr, Expansion]) -> Expansion:
    if not _varies(node):
        return node, []
    if node.op == "memory":
        constant, terms = known[model.memories[node.index].expression]
        return constant, [replace(term, delayed=True) for term in terms]
    if node.op not in ("add", "sub", "neg", "mul", "div"):
        return ZERO, [_factors(model, node)]
    (first_constant, first), (last_constant, last) = known[node.args[0]], known[node.args[-1]]
    if node.op == "add":
        return first_constant + last_constant, first + last
    if node.op in ("sub", "neg"):
        negated = [replace(term, sign=-term.sign) for term in last]
        return (
            (-last_constant, negated)
            if node.op == "neg"
            else (first_constant - last_constant, first + negated)
        )
    if node.op == "div":
        divisor = _factors(model, node.args[1])
        last = [replace(divisor, numerator=divisor.denominator, denominator=divisor.numerator)]
        if not _varies(node.args[1]):
            return first_constant / node.args[1], [term * last[0] for term in first]
        last_constant = ZERO
    checkpoint()
    if min(len(first), len(last)) and len(first) * len(last) > MAX_OPENED and node.op == "mul":
        return ZERO, [_factors(model, node)]
    if len(first) * len(last) > MAX_TERMS:
        raise TooManyTermsError
    terms = [a * b for a in first for b in last]
    if first_constant is not ZERO:
        factor = _factors(model, first_constant)
        terms = [factor * b for b in last] + terms
    if last_constant is not ZERO:
        factor = _factors(model, last_constant)
        terms = [a * factor for a in first] + terms
    return first_constant * last_constant, terms


def _factors(model: Model, root: Expr) -> Term:
    """Return an expression as one product, with no bracket opened."""
    product = factors(root, most=MAX_FACTORS)
    above, below = (
        tuple(model.at_rest([f])[0] if "memory" in f.leaves else f for f in side if f is not ONE)
        for side in (product.above, product.below)
    )
    return Term(-1 if product.is_negated else 1, above, below, "memory" in root.leaves)


def _split_rate(term: Term, every_rate: bool) -> list[Term]:
    sums = [node for node in term.numerator if node.op in ("add", "sub") and not _varies(node)]
    if not term.is_linear or len(sums) != 1:
        return [term]
    is_whole_rate = len(term.numerator) == 2 and not term.denominator
    is_share_of_loss = term.sign < 0 and sums[0].args[0] is ONE
    if not every_rate and (is_share_of_loss or not is_whole_rate):
        return [term]
    try:
        rates = summands(sums[0], most=MAX_FACTORS)
    except TooManyTermsError:
        return [term]
    return [
        replace(
            term,
            sign=-term.sign if is_minus else term.sign,
            numerator=tuple(rate if factor is sums[0] else factor for factor in term.numerator),
        )
        for is_minus, rate in rates
    ]
