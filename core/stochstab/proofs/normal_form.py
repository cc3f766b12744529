"""Expressions as polynomials with rational coefficients in atoms: leaves, reciprocals and opaque functions.

Two expressions with the same polynomial are equal wherever both have a value. An atom is identified by its
operation and the polynomials of its arguments, after these identities:

    f(−u) = ±f(u) by the parity of f          exp(−u) = 1/exp(u)         expm1(u) = exp(u) − 1
    max(a, b) = (a + b + |a − b|)/2           min(a, b) = (a + b − |a − b|)/2
    (a ≤ b) = 1 − (b < a)                     piecewise(a, c, b) = c·a + (1 − c)·b

`numerators` then uses u·(1/u) = 1, √u² = u, |u|² = u², cos² = 1 − sin² and c² = c for a condition.

A number that prints with fewer than 14 digits is that decimal exactly. A longer one, such as 1/3 or exp(−1),
has been rounded. It is an atom, and a coefficient that holds it is known only to within that rounding.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal
from math import isfinite, prod
from typing import Any

import numpy as np
from flint import fmpq, fmpq_mpoly, fmpq_mpoly_ctx

from stochstab.expressions.graph import ONE, ZERO, Expr, apply, constant, rebuild, total, walk
from stochstab.expressions.operations import ARRAY, traits
from stochstab.runtime import checkpoint

type Polynomial = fmpq_mpoly
type Monomial = tuple[tuple[int, int], ...]
"""The number and the power of each atom."""

# A number with so many digits has been rounded, by at most this share of it.
ROUNDED_DIGITS, ROUNDING = 14, 1e-13
# FLINT cannot be interrupted. A product of more terms or digits, or a higher power, is left as an atom.
_MOST_TERMS, _MOST_BITS, _HIGHEST_POWER, _HIGHEST_DEGREE = 20_000, 20_000, 16, 256
# Each atom lengthens every monomial. Rounded numbers beyond so many count as the decimals that they print as.
_MOST_ROUNDED = 512
_ARITHMETIC = frozenset({"add", "sub", "neg", "mul", "scale"})
_COMPUTED: dict[str, Callable[..., Any]] = {
    **ARRAY,
    **{"add": np.add, "sub": np.subtract, "mul": np.multiply, "div": np.divide, "neg": np.negative},
    **{"pow": np.power, "min": np.minimum, "max": np.maximum},
    **{"lt": np.less, "le": np.less_equal, "eq": np.equal, "ne": np.not_equal},
}


class _TooLargeError(Exception):
    """A product would pass the limits."""


class _TooManyAtomsError(Exception):
    """The ring needs more variables."""


@dataclass(frozen=True)
class Coefficient:
    """A number, and how far the rounded numbers in it may have moved it."""

    value: fmpq
    error: float = 0.0

    @property
    def vanishes(self) -> bool:
        """Whether it is 0, to within that error."""
        return abs(self.value) <= fmpq(*self.error.as_integer_ratio()) if self.error else not self.value


def decimal(value: float) -> fmpq:
    """Return the decimal that a finite number prints as."""
    return fmpq(*Decimal(repr(float(value))).as_integer_ratio())


def is_rounded(value: float) -> bool:
    """Return whether a number has too many digits to be meant exactly."""
    return float(f"{value:.{ROUNDED_DIGITS - 2}e}") != value


class NormalForm:
    """The `polynomials` of some expressions. `atoms` has the expression of each variable in them."""

    @np.errstate(all="ignore")
    def __init__(self, roots: Sequence[Expr]) -> None:
        nodes = walk(roots)
        # FLINT must be told the number of atoms beforehand. Most nodes add at most one.
        rounded = min(sum(node.op == "constant" and is_rounded(node.value) for node in nodes), _MOST_ROUNDED)
        opaque = {n.args[1] if n.op == "div" else n for n in nodes if n.leaves and n.op not in _ARITHMETIC}
        count = 1 << (rounded + len(opaque)).bit_length()
        while True:
            try:
                self._build(nodes, count)
                break
            except _TooManyAtomsError:
                count *= 2
        self.polynomials = [self._known[root] for root in roots]

    def _build(self, nodes: Sequence[Expr], count: int) -> None:
        self._context = fmpq_mpoly_ctx.get(("x", count), "lex")
        self._one = self._context.constant(1)
        self.atoms: list[Expr] = []
        self._numbers: dict[Hashable, int] = {}
        self._divisors: dict[int, Polynomial] = {}
        self._leading: dict[int, set[int]] = {}
        self._reciprocals: dict[Expr, Polynomial] = {}
        self._squares: dict[int, Polynomial] = {}
        self._values: dict[Expr, float] = {}
        self._rounded: dict[int, fmpq] = {}
        self._known: dict[Expr, Polynomial] = {}
        self._poles: set[Expr] = set()
        for node in nodes:
            if not node.leaves:
                args = (np.float64(self._values[arg]) for arg in node.args)
                self._values[node] = float(_COMPUTED[node.op](*args)) if node.args else node.value
            try:
                self._known[node] = self._convert(node)
            except _TooLargeError:
                self._known[node] = self._atom(node, node)

    def numerators(self, polynomials: Sequence[Polynomial]) -> list[Polynomial]:
        """Return the polynomials times a common denominator, with the identities between atoms used.

        Where that denominator would be too long, each divisor is only cancelled where it shows.
        """
        result = self.reduced(polynomials)
        with suppress(_TooLargeError):
            return self._cleared(result)[0]
        return result

    def reduced(self, polynomials: Sequence[Polynomial]) -> list[Polynomial]:
        """Return the polynomials with the identities between atoms used, and no denominator cleared.

        If that would take too long they are all left as they are, so that equal terms still look alike.
        """
        if not (self._squares or self._divisors):
            return list(polynomials)
        held = [self._powers(p) for p in polynomials]
        work = (
            len(p) * sum(self._has_identity(k, h) for k in h) for p, h in zip(polynomials, held, strict=True)
        )
        return list(
            polynomials
            if sum(work) > _MOST_TERMS
            else map(self._with_identities, polynomials, held, strict=True)
        )

    def _with_identities(self, p: Polynomial, powers: dict[int, int]) -> Polynomial:
        """An atom's identity holds only earlier ones, so the latest is used first."""
        checkpoint()
        limit = len(self.atoms)
        while pending := [k for k in powers if k < limit and self._has_identity(k, powers)]:
            limit, before = max(pending), p
            with suppress(_TooLargeError):
                if limit in self._squares:
                    p = self._reduced(p, limit, self._squares[limit])
                else:
                    p = self._cancelled(p, self._context.gen(limit), self._divisors[limit])
            powers = powers if p == before else self._powers(p)
        return p

    def _has_identity(self, k: int, powers: dict[int, int]) -> bool:
        if k in self._squares:
            return powers[k] > 1
        return k in self._leading and k not in self._rounded and self._leading[k] <= powers.keys()

    def _powers(self, p: Polynomial) -> dict[int, int]:
        """Return the highest power of each atom that a polynomial holds."""
        return dict(
            sorted((pair for monomial, _ in self._terms(p) for pair in monomial), key=lambda pair: pair[1])
        )

    def collected(self, p: Polynomial, kind: str) -> list[tuple[Expr, Expr]]:
        """Return each product of the atoms that read one kind of leaf, after its coefficient."""
        groups: defaultdict[Monomial, list[tuple[Monomial, fmpq]]] = defaultdict(list)
        for monomial, factor in self._terms(self.reduced([p])[0]):
            key = tuple(pair for pair in monomial if kind in self.atoms[pair[0]].leaves)
            groups[key].append((tuple(pair for pair in monomial if pair not in key), factor))
        return [(self._sum(terms), self._sum([(key, fmpq(1))])) for key, terms in groups.items()]

    def coefficients(self, p: Polynomial) -> dict[Monomial, Coefficient]:
        """Return the coefficient of each product of the atoms that are not numbers."""
        values: defaultdict[Monomial, fmpq] = defaultdict(fmpq)
        errors: defaultdict[Monomial, float] = defaultdict(float)
        for monomial, factor in self._terms(p):
            rounded = [(k, power) for k, power in monomial if k in self._rounded]
            key = tuple(pair for pair in monomial if pair not in rounded)
            term = prod((self._rounded[k] ** n for k, n in rounded), start=factor)
            values[key] += term
            if rounded:
                errors[key] += ROUNDING * abs(as_float(term))
        return {key: Coefficient(value, min(errors[key], 1e300)) for key, value in values.items()}

    def remainder(self, p: Polynomial) -> Expr:
        """Return a multiple of a polynomial as an expression, without what cancels. It may be `ZERO`."""
        if p.is_zero():
            return ZERO
        left = {m: c.value for m, c in self.coefficients(self.numerators([p])[0]).items() if not c.vanishes}
        size = max(map(abs, left.values()), default=1)
        return total(
            prod(
                (self.atoms[k] ** constant(n) for k, n in monomial),
                start=constant(as_float(value / size) or 5e-324),
            )
            for monomial, value in left.items()
        )

    def _terms(self, p: Polynomial) -> list[tuple[Monomial, fmpq]]:
        """FLINT's text is sparse, where its exponent vectors have an entry for every atom."""
        if p.is_zero():
            return []
        texts = str(p).lstrip("-").replace(" - ", " + ").split(" + ")
        factors = ([f[1:].partition("^") for f in text.split("*") if f[0] == "x"] for text in texts)
        monomials = (tuple((int(k), int(n or 1)) for k, _, n in each) for each in factors)
        return list(zip(monomials, p.coeffs(), strict=True))

    def _atom(self, key: Hashable, expression: Expr) -> Polynomial:
        return self._context.gen(self._number(key, expression))

    def _number(self, key: Hashable, expression: Expr) -> int:
        if key not in self._numbers:
            if len(self.atoms) == self._context.nvars():
                raise _TooManyAtomsError
            self._numbers[key] = len(self.atoms)
            self.atoms.append(expression)
        return self._numbers[key]

    def _literal(self, value: float) -> Polynomial:
        if not is_rounded(value):
            return self._one * decimal(value)
        size = constant(abs(value))
        if size not in self._numbers and len(self._rounded) >= _MOST_ROUNDED:
            return self._one * decimal(value)
        self._rounded[self._number(size, size)] = decimal(abs(value))
        return self._atom(size, size) * (1 if value > 0 else -1)

    def _convert(self, node: Expr) -> Polynomial:
        op, args = node.op, [self._known[arg] for arg in node.args]
        if not args:
            return self._literal(node.value) if op == "constant" else self._atom(node, node)
        a, b = args[0], args[-1]
        if op in ("mul", "scale", "div") and (a.is_zero() or (op != "div" and b.is_zero())):
            return self._one * 0
        if (op == "div" and b.is_zero()) or not self._poles.isdisjoint(node.args):
            return self._with_pole(node)
        if op in ("add", "sub", "neg"):
            return a + b if op == "add" else a - b if op == "sub" else -a
        if op in ("mul", "scale", "div"):
            return self._times(a, self._reciprocal(b, node.args[1]) if op == "div" else b)
        if op == "select":
            return b + self._times(a, args[1] - b)
        is_whole = op == "pow" and b.is_constant() and (n := b.leading_coefficient()).q == 1
        if is_whole and abs(n) <= _HIGHEST_POWER and not (a.is_zero() and n < 0):
            return self._power(a if n >= 0 else self._reciprocal(a, node.args[0]), abs(int(n.p)))
        value = self._values.get(node)
        if value is None and all(arg.is_constant() for arg in args):
            value = float(_COMPUTED[op](*(np.float64(as_float(arg.leading_coefficient())) for arg in args)))
        if value is not None and isfinite(value):
            return self._literal(value)
        if value is not None and value == value:
            self._poles.add(node)
        return self._function(node, a, b)

    def _with_pole(self, node: Expr) -> Polynomial:
        """Follow an infinity as floating point does, so that V/(1 + (K/x)²) is 0 at x = 0."""
        if isfinite(value := self._values.get(node, np.nan)):
            return self._literal(value)
        if node.op == "div" and node.args[1] in self._poles:
            return self._one * 0
        is_power = node.op == "pow" and self._values.get(node.args[1], 0) > 0
        if node.op in _ARITHMETIC or node.op == "div" or is_power:
            self._poles.add(node)
        return self._atom(node, node)

    def _function(self, node: Expr, a: Polynomial, b: Polynomial) -> Polynomial:
        op, first, last = node.op, node.args[0], node.args[-1]
        if op in ("min", "max"):
            return (a + b + self._unary("abs", a - b, first - last) * (1 if op == "max" else -1)) / 2
        if op in ("lt", "le"):
            lead, text = (b - a, last - first) if op == "lt" else (a - b, first - last)
            is_positive = self._condition(("lt", self._key(lead)), apply("lt", ZERO, text))
            return is_positive if op == "lt" else 1 - is_positive
        if op in ("eq", "ne"):
            key = frozenset({self._key(a - b), self._key(b - a)})
            is_equal = self._condition(key, apply("eq", first, last))
            return is_equal if op == "eq" else 1 - is_equal
        if op == "pow":
            return self._atom((op, self._key(a), self._key(b)), node)
        return self._unary("exp", a, first) - 1 if op == "expm1" else self._unary(op, a, first)

    def _condition(self, key: Hashable, expression: Expr) -> Polynomial:
        atom = self._squares[self._number(key, expression)] = self._atom(key, expression)
        return atom

    def _unary(self, op: str, u: Polynomial, argument: Expr) -> Polynomial:
        node = apply(op, argument)
        if u.is_zero() and isfinite(value := float(ARRAY[op](np.float64(0)))):
            return self._literal(value)
        if (traits(node).parity or op == "exp") and self._lowest_terms(u)[0].leading_coefficient() < 0:
            mirrored = self._unary(op, -u, -argument)
            if op == "exp":
                return self._reciprocal(mirrored, apply(op, -argument))
            return mirrored * traits(node).parity
        key = self._key(u)
        sine = self._unary("sin", u, argument) if op == "cos" else u
        k = self._number((op, key), node)
        with suppress(_TooLargeError):
            if op in ("sqrt", "abs", "cos"):
                square = u if op == "sqrt" else self._times(sine, sine)
                self._squares.setdefault(k, 1 - square if op == "cos" else square)
        return self._context.gen(k)

    def _key(self, p: Polynomial) -> str:
        return "{}/{}".format(*self._lowest_terms(p))

    def _lowest_terms(self, p: Polynomial) -> tuple[Polynomial, Polynomial]:
        try:
            (top,), bottom = self._cleared([p])
        except _TooLargeError:
            return p, self._one
        if bottom.is_one():
            return top, bottom
        # Only a monomial is cancelled: a full greatest common divisor can take any time.
        common = top.term_content().gcd(bottom.term_content()) * bottom.leading_coefficient()
        return (top / common, bottom / common) if not top.is_zero() else (top, self._one)

    def _reciprocal(self, p: Polynomial, expression: Expr) -> Polynomial:
        """Return 1/p, with an atom for each factor that is itself an atom, and one for the rest."""
        if p.is_constant():
            return self._one / p.leading_coefficient()
        if expression in self._reciprocals:
            return self._reciprocals[expression]
        top, result = self._lowest_terms(p)
        if top.is_zero():
            raise _TooLargeError
        content = top.term_content()
        rest = top / content
        result, rest = result / rest.leading_coefficient(), rest / rest.leading_coefficient()
        ((monomial, _),) = self._terms(content)
        for factor, power in [*((self._context.gen(k), n) for k, n in monomial), (rest, 1)]:
            if not factor.is_one():
                k = self._number(("div", str(factor)), rebuild("div", (ONE, self._expression(factor))))
                self._divisors[k], self._leading[k] = factor, {j for j, _ in self._terms(factor)[0][0]}
                number = self.coefficients(factor)
                if list(number) == [()] and number[()].value:
                    self._rounded[k] = 1 / number[()].value
                result = self._times(result, self._context.gen(k) ** power)
        self._reciprocals[expression] = result
        return result

    def _expression(self, p: Polynomial) -> Expr:
        return self._sum(self._terms(p))

    def _sum(self, terms: Sequence[tuple[Monomial, fmpq]]) -> Expr:
        return total(
            prod((self.atoms[k] ** constant(n) for k, n in monomial), start=constant(as_float(factor)))
            for monomial, factor in terms
        )

    def _times(self, a: Polynomial, b: Polynomial) -> Polynomial:
        if len(a) * len(b) > _MOST_TERMS or a.total_degree() + b.total_degree() > _HIGHEST_DEGREE:
            raise _TooLargeError
        if a.leading_coefficient().height_bits() + b.leading_coefficient().height_bits() > _MOST_BITS:
            raise _TooLargeError
        if len(a) * len(b) > _MOST_TERMS // 100:
            checkpoint()
        return a * b

    def _power(self, p: Polynomial, n: int) -> Polynomial:
        result = self._one
        for _ in range(n):
            result = self._times(result, p)
        return result

    def _by_power(self, p: Polynomial, atom: Polynomial) -> list[Polynomial]:
        """Return the coefficients of the rising powers of a monomial."""
        parts = []
        while not p.is_zero():
            p, part = divmod(p, atom)
            parts.append(part)
        return parts

    def _reduced(self, p: Polynomial, k: int, square: Polynomial) -> Polynomial:
        """Return p with `square` for the square of atom k."""
        atom = self._context.gen(k)
        while len(parts := self._by_power(p, atom * atom)) > 1:
            p = sum((self._times(part, self._power(square, n)) for n, part in enumerate(parts)), p * 0)
        return p

    def _cancelled(self, p: Polynomial, reciprocal: Polynomial, divisor: Polynomial) -> Polynomial:
        """Return the remainder of p by reciprocal·divisor − 1."""
        if len(p) * len(divisor) > _MOST_TERMS or (len(divisor) > 1 and p.total_degree() > _HIGHEST_POWER):
            raise _TooLargeError
        return p % (reciprocal * divisor - 1)

    def _cleared(self, polynomials: list[Polynomial]) -> tuple[list[Polynomial], Polynomial]:
        """Return the polynomials times a common denominator, and that denominator."""
        common, limit = self._one, len(self.atoms)
        while self._divisors and (
            held := [k for p in polynomials for k in self._powers(p) if k < limit and k in self._divisors]
        ):
            k = limit = max(held)
            divisor, atom = self._divisors[k], self._context.gen(k)
            parts = [self._by_power(p, atom) for p in polynomials]
            highest = max(map(len, parts)) - 1
            if sum(map(len, polynomials)) * len(divisor) ** highest > _MOST_TERMS:
                raise _TooLargeError
            powers = [self._power(divisor, highest - n) for n in range(highest + 1)]
            polynomials = [sum(map(self._times, each, powers, strict=False), common * 0) for each in parts]
            common = self._times(common, powers[0])
        return polynomials, common


def as_float(value: fmpq) -> float:
    """Return the nearest number, which may be infinite."""
    try:
        return int(value.p) / int(value.q)
    except OverflowError:
        return np.inf if value > 0 else -np.inf
