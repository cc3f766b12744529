"""Solving polynomial equations by cases, one state at a time.

An equation a·x + b = 0 gives x = −b/a where a ≠ 0, and a = b = 0 elsewhere. An equation with a factor x gives
the cases x = 0 and x ≠ 0. The cases do not overlap and leave nothing out, and each ends in a contradiction,
a point, or one unknown. The points of one case are a cell.

References
----------
Wang, Elimination Methods, Springer (2001): the splitting into triangular systems.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial, reduce

import numpy as np
from flint import fmpq, fmpq_poly

from stochstab.arrays import Floats, Mask
from stochstab.equilibria.proof import univariate
from stochstab.equilibria.proof.polynomials import (
    Polynomial,
    RationalDrift,
    Ring,
    UndecidedError,
    degree,
)
from stochstab.model.equation import Model
from stochstab.proofs.normal_form import decimal
from stochstab.runtime import checkpoint

# Operations on coefficients: enough for the usual epidemic models, and spent within a tenth of a second.
BUDGET = 30_000


@dataclass(frozen=True)
class _Cell:
    """The points at which `equations` are 0 and `nonzero` are not. `solved` gives states as quotients."""

    equations: list[Polynomial]
    nonzero: list[Polynomial]
    solved: dict[int, tuple[Polynomial, Polynomial]]


def every_root(
    model: Model,
    parameters: Floats,
    allowed: Mask,
    laws: Mapping[int, Floats] | None = None,
    start: Floats | None = None,
    *,
    signed: bool = False,
) -> Floats | None:
    """Return all equilibria in the domain that are 0 outside `allowed`, or None if there is no proof.

    Each of `laws` has its total at `start`, and takes the place of the equation that it implies, by whose
    state it is given. `signed` admits negative states in any domain.
    """
    ring = Ring(len(model.states), BUDGET)
    solver = _Solver(ring, model.nonnegative and not signed)
    try:
        drift = RationalDrift(ring, model, parameters, allowed)
        zeros: dict[int, tuple[Polynomial, Polynomial]] = {
            i: (ring.zero, ring.one) for i in range(ring.n) if not allowed[i]
        }
        equations = list(drift.numerators)
        for state, law in (laws or {}).items():
            assert start is not None
            terms = (
                (ring.states[i] * int(allowed[i]) - decimal(start[i])) * decimal(law[i])
                for i in np.flatnonzero(law).tolist()
            )
            equations[state] = sum(terms, ring.zero)
        pending = [_Cell(equations, drift.poles, zeros)]
        while pending:
            checkpoint()
            pending += solver.step(pending.pop())
        roots = np.array(
            [[int(value.p) / int(value.q) for value in point] for point in solver.points]
        ).reshape(-1, ring.n)
    except UndecidedError, OverflowError:
        return None
    underflow = np.count_nonzero(roots) < sum(bool(value) for point in solver.points for value in point)
    # The numerators also vanish at some points where a compound fraction is 0/0.
    is_defined = np.isfinite(model.residual(roots, parameters)).all(axis=1)
    on_face = (roots == 0).any(axis=1)
    return None if underflow else roots[is_defined | ~on_face]


class _Solver:
    def __init__(self, ring: Ring, nonnegative: bool) -> None:
        self._ring, self._nonnegative = ring, nonnegative
        self.points: list[list[fmpq]] = []

    def step(self, cell: _Cell) -> list[_Cell]:
        """Return simpler cells that together make up this one, and record the points of a finished cell."""
        ring = self._ring
        ring.spend(10 + sum(map(len, cell.equations)) * ring.n // 8)
        if not all(cell.nonzero) or any(self._negative(*value, cell) for value in cell.solved.values()):
            return []
        nonzero = [p for p in cell.nonzero if not p.is_constant()]
        equations = [self._strip(p, nonzero) for p in cell.equations if p]
        cell = _Cell(equations, nonzero, cell.solved)
        if any(p.is_constant() for p in equations):
            return []
        unknowns = [i for i in range(ring.n) if i not in cell.solved]
        if not unknowns:
            quotients = (cell.solved[i] for i in range(ring.n))
            self._record(
                [top.leading_coefficient() / bottom.leading_coefficient() for top, bottom in quotients]
            )
            return []
        for p in equations:
            # Terms of one sign must each be 0, so any one of them stands for the equation.
            terms = [min(p.monoms(), key=sum)] if self._sign(p) else p.monoms()
            factors = [i for i in unknowns if all(monomial[i] for monomial in terms)]
            if self._sign(p) or factors:
                free = [i for i in factors if ring.states[i] not in nonzero]
                if not free:
                    return []
                return [
                    self._eliminate(cell, free[0], ring.zero, ring.one),
                    replace(cell, nonzero=[*nonzero, ring.states[free[0]]]),
                ]
        return self._solve_linear(cell) or self._finish(cell, unknowns)

    def _eliminate(self, cell: _Cell, index: int, top: Polynomial, bottom: Polynomial) -> _Cell:
        """Return the cell with top/bottom in place of a state."""
        ring = self._ring
        if bottom.is_constant():
            top, bottom = ring.times(top, ring.one / bottom.leading_coefficient()), ring.one

        def put(*together: Polynomial) -> list[Polynomial]:
            power = max(degree(p, index) for p in together)
            return [ring.substitute(p, index, top, bottom, power) for p in together]

        solved = {index: (top, bottom)}
        for other, quotient in cell.solved.items():
            above, below = put(*quotient)
            solved[other] = above, below
        return _Cell(
            [put(p)[0] for p in cell.equations], [bottom, *(put(p)[0] for p in cell.nonzero)], solved
        )

    def _solve_linear(self, cell: _Cell) -> list[_Cell]:
        """Return the cells of the simplest equation that is linear in some state, if there is one."""
        options = [
            (p.derivative(i).total_degree(), p.total_degree(), len(p), row, i)
            for row, p in enumerate(cell.equations)
            for i, power in enumerate(p.degrees())
            if power == 1
        ]
        if not options:
            return []
        *_, row, index = min(options)
        b, a = self._ring.by_power(cell.equations[row], index, 1)
        rest = replace(cell, equations=cell.equations[:row] + cell.equations[row + 1 :])
        cells = [self._eliminate(rest, index, -b, a)]
        if not a.is_constant():
            cells.append(replace(rest, equations=[a, b, *rest.equations]))
        return cells

    def _finish(self, cell: _Cell, unknowns: list[int]) -> list[_Cell]:
        if len(unknowns) > 1 or not cell.equations:
            raise UndecidedError
        ring, index = self._ring, unknowns[0]

        def dense(p: Polynomial) -> fmpq_poly:
            ring.spend(degree(p, index))
            powers = {monomial[index]: c for monomial, c in p.terms()}
            return fmpq_poly([powers.get(k, fmpq(0)) for k in range(degree(p, index) + 1)])

        common = reduce(partial(univariate.gcd, ring), map(dense, cell.equations))
        common //= univariate.gcd(ring, common, common.derivative())
        for p in cell.nonzero:
            common //= univariate.gcd(ring, common, dense(p))
        quotients = cell.solved | {index: (ring.states[index], ring.one)}
        for sign in (1,) if self._nonnegative else (1, -1):
            half_line = fmpq_poly([0, sign])
            roots = common(half_line)
            for interval in univariate.positive_roots(ring, roots):
                values = [
                    [
                        univariate.value_at_root(ring, dense(p)(half_line), roots, interval)
                        for p in quotients[i]
                    ]
                    for i in range(ring.n)
                ]
                self._record([top / bottom for top, bottom in values])
        return []

    def _record(self, point: list[fmpq]) -> None:
        if not self._nonnegative or min(point) >= 0:
            self.points.append(point)

    def _strip(self, p: Polynomial, nonzero: list[Polynomial]) -> Polynomial:
        """Return an equation without the factors that are known not to be 0."""
        for factor in nonzero:
            while (quotient := self._ring.divide(p, factor)) is not None:
                p = quotient
        return p

    def _sign(self, p: Polynomial) -> int:
        """Return ±1 if no term can have the other sign in the domain, and else 0."""
        signs = {c > 0 for c in p.coeffs()}
        return (1 if True in signs else -1) if self._nonnegative and len(signs) == 1 else 0

    def _negative(self, top: Polynomial, bottom: Polynomial, cell: _Cell) -> bool:
        """Return whether a quotient is below 0 throughout a cell."""
        return self._sign(top) * self._sign(bottom) < 0 and any(
            all(self._ring.states[i] in cell.nonzero for i, power in enumerate(monomial) if power)
            for monomial in top.monoms()
        )
