"""Is an expression 0 at every point where it has a value?

Its normal form proves that it is. Failing that, steps and corners that lie outside the box are taken out and
it is tried again. What is then left is enclosed, which may find a point where it is not 0.
"""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from stochstab.arrays import Floats
from stochstab.expressions.graph import ZERO, Expr, constant, indices, leaf, substitute
from stochstab.proofs.enclosure import Box, prove_between, simplified_on
from stochstab.proofs.normal_form import NormalForm
from stochstab.proofs.outcome import PROVED, Outcome, all_of
from stochstab.runtime import checkpoint

_ANYWHERE: Box = {}


def with_values(roots: Sequence[Expr], parameters: Floats, free: Iterable[int] = ()) -> list[Expr]:
    """Return expressions with numbers for their parameters, but for those numbered in `free`."""
    given = indices(roots, "parameter").difference(free)
    return substitute(roots, {leaf("parameter", k): constant(parameters[k]) for k in given})


def remainders(roots: Sequence[Expr], box: Box = _ANYWHERE) -> list[Expr]:
    """Return what is left of each expression when all that surely cancels has. `ZERO` proves that it is 0.

    Otherwise it is the expression times some denominator. Parameters are symbols.
    """
    left = list(roots)
    for is_last in (False, True):
        unsettled = [k for k, root in enumerate(left) if root is not ZERO]
        if not unsettled:
            break
        asked = [roots[k] for k in unsettled]
        if is_last and (asked := simplified_on(asked, box)) == [roots[k] for k in unsettled]:
            break
        form = NormalForm(asked)
        for k, polynomial in zip(unsettled, form.polynomials, strict=True):
            left[k] = form.remainder(polynomial)
    return left


def are_zero(roots: Sequence[Expr], box: Box = _ANYWHERE, parameters: Floats | None = None) -> list[bool]:
    """Return which expressions are proved to be 0 on a box. Without `parameters`, that is for all values."""
    roots = roots if parameters is None else with_values(roots, parameters)
    return [left is ZERO for left in remainders(roots, box)]


def prove_zero(
    roots: Sequence[Expr], box: Box = _ANYWHERE, parameters: Floats | None = None
) -> list[Outcome]:
    """Decide for each expression whether it is 0 on a box. A leaf that is not in `box` takes every value."""
    roots = roots if parameters is None else with_values(roots, parameters)
    return [PROVED if left is ZERO else prove_between(left, 0, 0, box) for left in remainders(roots, box)]


class Identity:
    """The claim that some expressions are all 0 on a box, for asking about at many values of the parameters.

    What cancels with the parameters as symbols is settled once.
    """

    def __init__(self, roots: Sequence[Expr], box: Box) -> None:
        self._box: Mapping[Expr, tuple[float, float]] = box
        self._open = self._unsettled(roots, roots)

    def at(self, parameters: Floats) -> list[Outcome]:
        """Return the outcome for each row of parameters."""
        if not self._open or not len(parameters):
            return [PROVED] * len(parameters)
        varying = np.flatnonzero((parameters != parameters[0]).any(axis=0)).tolist()
        roots = self._open
        if varying:
            roots = self._unsettled(roots, with_values(roots, parameters[0], varying))
        read = sorted(indices(roots, "parameter"))
        _, first, repeats = np.unique(parameters[:, read], axis=0, return_index=True, return_inverse=True)
        outcomes = []
        for row in parameters[first]:
            checkpoint()
            outcomes.append(all_of(prove_zero(roots, self._box, row)))
        return [outcomes[k] for k in repeats.ravel().tolist()]

    def _unsettled(self, roots: Sequence[Expr], forms: Sequence[Expr]) -> list[Expr]:
        return [root for root, zero in zip(roots, are_zero(forms, self._box), strict=True) if not zero]
