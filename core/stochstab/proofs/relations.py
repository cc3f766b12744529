"""The constant weights w for which Σ wᵢ·uᵢ is identically 0.

Each product of atoms in the normal forms of the uᵢ gives one linear equation in w, and those are solved in
rational arithmetic. Where numbers have been rounded, as the rows of a generator that sum to 0 have, a
floating-point solve proposes more weights. Those are put back, so nothing rests on how they were found.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
from flint import fmpq, fmpq_mat
from scipy.linalg import qr, solve_triangular

from stochstab.arrays import Floats
from stochstab.expressions.graph import Expr, constant, total
from stochstab.proofs.enclosure import Box, simplified_on
from stochstab.proofs.normal_form import ROUNDING, Coefficient, NormalForm, as_float
from stochstab.proofs.zero import are_zero
from stochstab.runtime import checkpoint

# A pivot below this, in a matrix whose entries have been scaled to 1, is rounding.
RANK_TOLERANCE = 1e-12
# A weight below this share of the others is rounding.
WEIGHT_TOLERANCE = 1e-10
# Passes of row and column scaling. More change little.
SCALING_PASSES = 4
# A weight this close to a fraction with such a denominator is that fraction, as stoichiometry makes it.
FRACTION_TOLERANCE, LARGEST_DENOMINATOR = 1e-13, 64
# Below this a number is close to underflow, and its reciprocal to overflow.
TINY = 1e-290

type _Equation = dict[int, Coefficient]


@dataclass(frozen=True)
class Relations:
    """A basis of the `weights` as rows, and the share of its terms by which rounded numbers make one miss."""

    weights: Floats
    miss: float = 0.0
    is_exact: bool = True
    """Whether they hold with every number taken as the decimal that it prints as."""


def combination(weights: Floats, expressions: Sequence[Expr]) -> Expr:
    """Return Σ weights·expressions."""
    return total(constant(weights[i]) * expressions[i] for i in np.flatnonzero(weights).tolist())


@np.errstate(all="ignore")
def relations(lists: Sequence[Sequence[Expr]], box: Box) -> Relations:
    """Return the weights whose `combination` with each list is 0 on a box. Parameters are symbols."""
    n = len(lists[0])
    form = NormalForm(simplified_on([u for each in lists for u in each], box))
    table: defaultdict[object, _Equation] = defaultdict(dict)
    for place, polynomial in enumerate(form.reduced(form.polynomials)):
        for monomial, coefficient in form.coefficients(polynomial).items():
            table[place // n, monomial][place % n] = coefficient
    every = list(table.values())
    equations, columns = _without_lone_terms(
        [{i: c for i, c in e.items() if not c.vanishes} for e in every], n
    )
    weights, pivots = _exact(equations, columns, n)
    is_exact = not any(c.vanishes and c.value for equation in every for c in equation.values())
    if any(c.error for equation in equations for c in equation.values()):
        # A further relation can be taken to leave out the unknown that each known one is solved for.
        for found in _rounded(equations, pivots, n):
            if all(are_zero([combination(found, each) for each in lists], box)):
                weights, is_exact = np.vstack([weights, found]), False
    return Relations(weights, _miss(every, weights), is_exact)


def normalised(weights: Floats) -> Floats:
    """Scale weights so that the least is 1 and most are positive, and make simple ratios exact."""
    signs = np.sign(weights[weights != 0])
    weights = weights / abs(weights[weights != 0]).min() * (np.sign(signs.sum()) or signs[0])
    simple = np.array(
        [
            float(Fraction(w).limit_denominator(LARGEST_DENOMINATOR)) if 0 < abs(w) < 1e9 else w
            for w in weights
        ]
    )
    return np.where(abs(simple - weights) < FRACTION_TOLERANCE * abs(weights), simple, weights) + 0.0


def _without_lone_terms(equations: list[_Equation], n: int) -> tuple[list[_Equation], list[int]]:
    """Return the equations and unknowns that are left once each c·wᵢ = 0 has been used."""
    columns = set(range(n))
    while lone := {i for equation in equations if len(equation) == 1 for i in equation}:
        columns -= lone
        equations = [{i: c for i, c in equation.items() if i not in lone} for equation in equations]
    return [equation for equation in equations if equation], sorted(columns)


def _exact(equations: list[_Equation], columns: list[int], n: int) -> tuple[Floats, list[int]]:
    """Return a basis of the exact solutions, and the unknowns that the echelon form is solved for."""
    scaled = ((equation, equation[min(equation)].value) for equation in equations)
    rows = {tuple((i, c.value / first) for i, c in equation.items()) for equation, first in scaled}
    place, matrix = {i: k for k, i in enumerate(columns)}, fmpq_mat(len(rows), len(columns))
    for r, row in enumerate(rows):
        for i, value in row:
            matrix[r, place[i]] = value
    checkpoint()
    echelon, rank = matrix.rref() if rows else (matrix, 0)
    pivots = [next(k for k in range(r, len(columns)) if echelon[r, k]) for r in range(rank)]
    basis = []
    for k in sorted(set(range(len(columns))) - set(pivots)):
        solution = {k: fmpq(1)} | {pivot: -echelon[r, k] for r, pivot in enumerate(pivots) if echelon[r, k]}
        weights = np.zeros(n)
        weights[[columns[j] for j in solution]] = [as_float(value) for value in solution.values()]
        if min(abs(weights[[columns[j] for j in solution]])) / abs(weights).max() > TINY:
            basis.append(normalised(weights))
    return np.reshape(basis, (-1, n)), [columns[k] for k in pivots]


def _rounded(equations: list[_Equation], columns: list[int], n: int) -> list[Floats]:
    """Return weights on `columns` that solve the equations to rounding, by QR with column pivoting."""
    matrix = _dense(equations, n)[0][:, columns]
    scales = np.ones(len(columns))
    for _ in range(SCALING_PASSES):
        rows = 1 / np.maximum(abs(matrix * scales).max(axis=1, initial=0.0), TINY)
        scales = 1 / np.maximum(abs(matrix * rows[:, None]).max(axis=0), TINY)
    scaled = matrix * rows[:, None] * scales
    if not np.isfinite(scaled).all():
        return []
    triangle, order = qr(scaled, mode="r", pivoting=True)
    rank = int((abs(np.diag(triangle)) > RANK_TOLERANCE).sum())
    basis = np.zeros((len(columns) - rank, len(columns)))
    basis[:, order[rank:]] = np.eye(len(basis))
    if rank and len(basis):
        basis[:, order[:rank]] = -solve_triangular(triangle[:rank, :rank], triangle[:rank, rank:]).T
    found = np.zeros((len(basis), n))
    found[:, columns] = np.where(abs(basis) < WEIGHT_TOLERANCE, 0.0, basis) * scales
    return [normalised(weights) for weights in found]


def _miss(equations: list[_Equation], weights: Floats) -> float:
    inexact = [equation for equation in equations if any(c.error for c in equation.values())]
    if not (len(weights) and inexact):
        return 0.0
    values, sizes = _dense(inexact, weights.shape[1])
    return float(np.nan_to_num(abs(values @ weights.T) / (sizes @ abs(weights).T), posinf=0.0).max())


def _dense(equations: list[_Equation], n: int) -> Floats:
    """Return the coefficients, and the size of the terms that each is the sum of."""
    table = np.zeros((2, len(equations), n))
    for r, equation in enumerate(equations):
        for i, c in equation.items():
            table[:, r, i] = (value := as_float(c.value)), max(abs(value), c.error / ROUNDING)
    return table
