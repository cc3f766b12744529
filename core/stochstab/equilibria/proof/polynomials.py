"""Polynomials with rational coefficients, and the drift as quotients of them."""

from collections import Counter
from functools import lru_cache
from math import isfinite, prod
from operator import sub

import numpy as np
from flint import fmpq, fmpq_mpoly, fmpq_mpoly_ctx
from flint.utils.flint_exceptions import DomainError

from stochstab.arrays import Floats, Mask
from stochstab.expressions.graph import Expr, walk
from stochstab.expressions.program import Program
from stochstab.model.equation import Model
from stochstab.proofs.normal_form import decimal

type Polynomial = fmpq_mpoly
type Quotient = tuple[Polynomial, Counter[int]]
"""A numerator, and the power of each numbered divisor below it."""

# Hill coefficients seldom pass this, and a higher power is unlikely to fit the budget.
HIGHEST_POWER = 12
# An operation costs twice as much with this many states, or with coefficients of this many bits.
COSTLY_STATES = 30
COSTLY_BITS = 1000
# A quotient can have far more terms than its dividend, as (xᵏ − 1)/(x − 1) has. This many are cheap.
LONGEST_QUOTIENT = 4096


class UndecidedError(Exception):
    """The method does not apply, or its work is spent."""


class Ring:
    """Polynomials in n states, and a budget of operations on their coefficients.

    FLINT cannot be interrupted, so an operation that can make a polynomial grow is paid for before it runs.
    """

    def __init__(self, n: int, budget: int) -> None:
        self.n = n
        self._budget = float(budget)
        context = fmpq_mpoly_ctx.get(("x", n), "lex")
        self.states = context.gens()
        self.zero, self.one = context.constant(0), context.constant(1)

    def spend(self, operations: int, bits: int = 0) -> None:
        """Count operations on numbers of so many bits."""
        self._budget -= operations * (1 + self.n / COSTLY_STATES + (bits / COSTLY_BITS) ** 2)
        if self._budget < 0:
            raise UndecidedError

    def times(self, a: Polynomial, b: Polynomial) -> Polynomial:
        """Return a·b."""
        if a.is_one() or b.is_one():
            return b if a.is_one() else a
        self.spend(1 + len(a) * len(b), _height(a) + _height(b))
        return a * b

    def divide(self, a: Polynomial, b: Polynomial) -> Polynomial | None:
        """Return a/b, or None if that is no polynomial or could be too long."""
        self.spend(1 + (len(a) + len(b)) // 8)
        spare_degrees = list(map(sub, a.degrees(), b.degrees(), strict=True))
        if min(spare_degrees) < 0 or (len(b) > 1 and prod(d + 1 for d in spare_degrees) > LONGEST_QUOTIENT):
            return None
        try:
            return a / b
        except DomainError:
            return None

    def substitute(
        self, p: Polynomial, index: int, top: Polynomial, bottom: Polynomial, power: int
    ) -> Polynomial:
        """Return bottom^power·p with top/bottom for a state. `power` is at least p's degree in it."""
        self.spend(1 + len(p) // 4)
        if not power:
            return p
        *lower, result = self.by_power(p, index, power)
        scale = self.one
        for coefficient in reversed(lower):
            scale = self.times(scale, bottom)
            result = self.times(result, top) + self.times(coefficient, scale)
        return result

    def by_power(self, p: Polynomial, index: int, highest: int) -> list[Polynomial]:
        """Return the coefficients of a state's powers from 0 to `highest`."""
        self.spend(highest)
        coefficients = []
        for _ in range(highest + 1):
            p, remainder = divmod(p, self.states[index])
            coefficients.append(remainder)
        return coefficients


def degree(p: Polynomial, index: int) -> int:
    """Return the highest power of a state."""
    return max(int(p.degrees()[index]), 0)


def _height(p: Polynomial) -> int:
    return max(map(fmpq.height_bits, p.coeffs()), default=0)


@lru_cache(maxsize=32)
def _rational_form(model: Model) -> tuple[list[Expr], list[Expr], Program | None]:
    """Return the drift, its constants that are not rational, and their program: None if the drift is not."""
    roots = model.at_rest(model.drift)
    opaque = [
        node for node in walk(roots) if node.args and node.op not in ("add", "sub", "neg", "mul", "div")
    ]
    constants = [node for node in opaque if "state" not in node.leaves]
    rational = all("state" not in node.leaves or node.op == "pow" for node in opaque)
    return roots, constants, Program(constants) if rational else None


class RationalDrift:
    """The `numerators` of a model's equations, and the `poles`: polynomials that are 0 at no equilibrium.

    A fraction within a divisor gives no pole, since V/(1 + K/x) is 0 at x = 0. Numbers count as the decimals
    that they print as. A function of parameters alone counts as its computed value. States outside `allowed`
    are 0.
    """

    def __init__(self, ring: Ring, model: Model, parameters: Floats, allowed: Mask) -> None:
        self._ring, self._parameters, self._allowed = ring, parameters, allowed
        self._divisors: list[Polynomial] = []
        self._compound: set[int] = set()
        roots, opaque, program = _rational_form(model)
        if program is None:
            raise UndecidedError
        self._computed = dict(zip(opaque, program(np.empty(0), parameters), strict=True))
        self._known: dict[Expr, Quotient] = {}
        for node in walk(roots):
            try:
                self._known[node] = self._convert(node)
            except KeyError, ZeroDivisionError:  # Undefined, which a piecewise constant above may not mind.
                continue
        if not all(root in self._known for root in roots):
            raise UndecidedError
        self.numerators = [self._known[root][0] for root in roots]
        outermost = {number for root in roots for number in self._known[root][1]}
        self.poles = [self._divisors[number] for number in sorted(outermost - self._compound)]

    def _convert(self, node: Expr) -> Quotient:
        ring = self._ring
        if node.op == "state":
            return ring.states[node.index] if self._allowed[node.index] else ring.zero, Counter()
        if node.op == "pow" and (exponent := self._whole_number(node.args[1])) is not None:
            result: Quotient = ring.one, Counter()
            for _ in range(abs(exponent)):
                result = (self._product if exponent > 0 else self._ratio)(result, self._known[node.args[0]])
            return result
        if node.op == "pow" and "state" in node.leaves:
            raise UndecidedError
        if node.op == "parameter":
            return self._decimal(self._parameters[node.index])
        if not node.args or node in self._computed:
            return self._decimal(self._computed.get(node, node.value))
        a, b = self._known[node.args[0]], self._known[node.args[-1]]
        if node.op in ("mul", "div"):
            return self._product(a, b) if node.op == "mul" else self._ratio(a, b)
        if node.op != "add":
            b = -b[0], b[1]
        if node.op == "neg":
            return b
        common = a[1] | b[1]
        ring.spend(1 + len(b[0]) + len(a[0]) // 16)
        return self._expand(a[0], common - a[1]) + self._expand(b[0], common - b[1]), common

    def _decimal(self, value: float) -> Quotient:
        if not isfinite(value):
            raise ZeroDivisionError
        return self._ring.one * decimal(value), Counter()

    def _whole_number(self, node: Expr) -> int | None:
        top, divisors = self._known.get(node, (None, None))
        if top is None or divisors or not top.is_constant():
            return None
        value = top.leading_coefficient()
        return int(value.p) if value.q == 1 and abs(value) <= HIGHEST_POWER else None

    def _product(self, a: Quotient, b: Quotient) -> Quotient:
        return self._ring.times(a[0], b[0]), a[1] + b[1]

    def _ratio(self, a: Quotient, b: Quotient) -> Quotient:
        top = self._expand(a[0], b[1])
        if b[0].is_constant():
            return self._ring.times(top, self._ring.one / b[0].leading_coefficient()), a[1]
        if b[0] not in self._divisors:
            self._divisors.append(b[0])
        number = self._divisors.index(b[0])
        if b[1]:
            self._compound.add(number)
        return top, a[1] + Counter([number])

    def _expand(self, p: Polynomial, divisors: Counter[int]) -> Polynomial:
        for number in divisors.elements():
            p = self._ring.times(p, self._divisors[number])
        return p
