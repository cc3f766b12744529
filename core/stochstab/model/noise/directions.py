"""Whether a reaction's rate is a forward rate less a backward one, read from the way it is written.

A minus sign need not mean a way back. In k₁·A − k₂·B it does, in β·I·(N − I) it does not, and k·(c − x) may
be an exchange with a reservoir or the activation of what is left of a total. States, divisors and whatever
reads no state are taken to be positive.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from math import prod

from stochstab.expressions.graph import ONE, Expr, apply, indices, total, walk
from stochstab.expressions.terms import Product, TooManyTermsError, is_fixed
from stochstab.model.equation import Model, Reaction
from stochstab.model.noise.signs import (
    as_product,
    as_terms,
    is_bare,
    may_be_negative,
)
from stochstab.runtime import checkpoint

# Real rate laws nest sums and products a few deep, and hold tens of them. Shared definitions can make the
# number exponential in the length of the text.
_DEEPEST = 40
_MOST_PARTS = 2_000


class Form(IntEnum):
    """What a rate's form says of its directions. A sum has the last of its terms' forms."""

    PLAIN = 0
    """No difference: k·A·B."""
    ONE_WAY = 1
    """A difference that scales the forward rate: k·A·(1 − B/K) for A → B."""
    CAPACITY = 2
    """A state times what is left of a total, which is one way unless it is said not to be: β·I·(N − I)."""
    TWO_WAY = 3
    """Forward less backward: k₁·A − k₂·B, or V·A·(1 − B/(K·A))."""
    GAP = 4
    """The gap between a state and a level, which may be either: k·(c − x)."""
    NET_FACTOR = 5
    """A state times a difference of rates, which may be either: x·(r − a·x)."""
    HIDDEN = 6
    """A change of sign that is no difference of two rates: k·log(A/B)."""


@dataclass(frozen=True)
class Directions:
    """A rate's form, and the rate of events if each difference that may have two directions does."""

    form: Form
    events: Expr


class RateLaw:
    """Reads one reaction's rate. `reactions` are all of the model's."""

    def __init__(self, model: Model, reaction: Reaction, reactions: Sequence[Reaction]) -> None:
        checkpoint()
        self._model, self._reaction, self._reactions = model, reaction, reactions
        self._reactants = {i for i, step in reaction.change.items() if step < 0}
        self._products = reaction.change.keys() - self._reactants
        self._signed = may_be_negative(reaction.rate, [memory.expression for memory in model.memories])
        self._parts = 0

    @cached_property
    def directions(self) -> Directions:
        """What the rate's form says."""
        try:
            return self._product(self._reaction.rate, (), 0)
        except TooManyTermsError:
            return Directions(Form.HIDDEN if self.has_sign else Form.PLAIN, self._reaction.rate)

    @property
    def has_sign(self) -> bool:
        """Whether the rate may be negative where no state is."""
        return self._reaction.rate in self._signed

    @cached_property
    def is_unopposed(self) -> bool:
        """Whether the rate reads states that it changes, and that no other reaction changes back.

        It must then be 0 at an equilibrium, as the net rate of two directions in balance is.
        """
        change = self._reaction.change
        read = self._states([self._reaction.rate]) & change.keys()
        steps = (other.change.get(i, 0) * change[i] for other in self._reactions for i in read)
        return bool(read) and not any(step < 0 for step in steps)

    def _product(self, node: Expr, outer: tuple[Expr, ...], depth: int) -> Directions:
        """Read a product, which the factors `outer` multiply."""
        self._parts += 1
        if depth > _DEEPEST or self._parts > _MOST_PARTS:
            raise TooManyTermsError
        product = as_product(node)
        parts = [
            self._factor(factor, (*outer, *product.above[:k], *product.above[k + 1 :]), depth + 1)
            if factor in self._signed
            else Directions(Form.ONE_WAY if _is_fixed_difference(factor) else Form.PLAIN, factor)
            for k, factor in enumerate(product.above)
        ]
        two_way = sum(part.form >= Form.TWO_WAY for part in parts)
        form = Form.HIDDEN if two_way > 1 else max((part.form for part in parts), default=Form.PLAIN)
        if not product.is_negated and tuple(part.events for part in parts) == product.above:
            return Directions(form, node)
        return Directions(form, _magnitude([part.events for part in parts]) / _magnitude(product.below))

    def _factor(self, node: Expr, outer: tuple[Expr, ...], depth: int) -> Directions:
        if node.op == "select":
            branches = [self._product(branch, outer, depth) for branch in node.args[1:]]
            events = apply("select", node.args[0], *(branch.events for branch in branches))
            return Directions(max(branch.form for branch in branches), events)
        if node.op == "memory":
            past = self._model.memories[node.index].expression
            inner = self._product(past, outer, depth)
            return Directions(inner.form if inner.events is past else Form.HIDDEN, node)
        if node.op not in ("add", "sub"):
            return Directions(Form.HIDDEN, node)
        plus, minus = as_terms(node)
        terms = [term.magnitude for term in (*plus, *minus)]
        parts = [self._product(term, outer, depth) for term in terms]
        inner_form = max((part.form for part in parts), default=Form.PLAIN)
        if not (plus and minus):
            return Directions(inner_form, total(part.events for part in parts))
        form = Form.HIDDEN if inner_form is Form.HIDDEN else self._difference(plus, minus, outer)
        if form < Form.TWO_WAY:
            return Directions(form, apply("abs", node) if self._is_negated else node)
        # Within one direction a doubtful difference is a capacity, as in k₁·(total − C) − k₂·C.
        rates = (p.events if p.form is Form.TWO_WAY else term for p, term in zip(parts, terms, strict=True))
        return Directions(form, total(rates))

    def _difference(self, plus: list[Product], minus: list[Product], outer: tuple[Expr, ...]) -> Form:
        reactants, products = self._reactants, self._products
        if self._is_negated and all(is_fixed(term.magnitude) for term in minus):  # −k·(x − 1) is k·(1 − x).
            plus, minus = minus, plus
        forward, backward = (self._states(term.magnitude for term in side) for side in (plus, minus))
        divides_by_reactant = any(self._vanishes_with(term.below) & reactants for term in minus)
        needs_reactant = all(self._vanishes_with(term.above) & reactants for term in minus)
        if divides_by_reactant:  # Haldane's 1 − Q/K, for the reaction quotient Q.
            return Form.TWO_WAY
        if (forward & reactants and backward & products) or (forward & products and backward & reactants):
            mirrored = all(self._vanishes_with(term.above) & reactants for term in plus)
            return Form.NET_FACTOR if needs_reactant and mirrored else Form.TWO_WAY
        is_fraction = [term.magnitude for term in plus] == [ONE]
        if is_fraction and backward & reactants and backward & products:  # Q may lie in there: 1 − exp(ΔG).
            return Form.NET_FACTOR
        if products and self._vanishes_with(outer) & reactants:  # A way back would not need the reactant.
            return Form.ONE_WAY
        is_scaled_by_states = bool(self._states(outer))
        if not (is_fraction or all(is_bare(term) for term in (*plus, *minus))):
            return Form.NET_FACTOR if is_scaled_by_states else Form.TWO_WAY
        changed = reactants | products
        if forward:
            return Form.GAP
        if not backward & changed:
            return Form.CAPACITY
        is_capacity = (is_scaled_by_states or backward - changed) and not self.is_unopposed
        return Form.CAPACITY if is_capacity else Form.GAP

    @cached_property
    def _is_negated(self) -> bool:
        return as_product(self._reaction.rate).is_negated

    def _states(self, expressions: Iterable[Expr]) -> set[int]:
        nodes = walk(expressions)
        past = (self._model.memories[node.index].expression for node in nodes if node.op == "memory")
        return {node.index for node in nodes if node.op == "state"} | indices(past, "state")

    def _vanishes_with(self, factors: Iterable[Expr]) -> set[int]:
        """Return the states that are among the factors, or whose powers are."""
        bases = (as_product(f.args[0]).above if f.op == "pow" else (f,) for f in factors)
        return {base.index for group in bases for base in group if base.op == "state"}


def _is_fixed_difference(factor: Expr) -> bool:
    return factor.op == "sub" and is_fixed(factor)


def _magnitude(factors: Iterable[Expr]) -> Expr:
    """Return a product whose minus signs were dropped. One of them may have belonged to a factor p − 1."""
    return prod((apply("abs", f) if _is_fixed_difference(f) else f for f in factors), start=ONE)
