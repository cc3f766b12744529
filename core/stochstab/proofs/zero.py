"""Is an expression 0 at every point where it has a value?

Its normal form proves that it is. Failing that, steps and corners that lie outside the box are taken out and
it is tried again. What is then left is enclosed, which may find a point where it is not 0.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from stochstab.arrays import Floats, Mask
from stochstab.expressions.environment import GENERIC_PHASE
from stochstab.expressions.graph import ONE, ZERO, Expr, constant, indices, leaf, substitute, walk
from stochstab.expressions.intervals import Enclosure
from stochstab.proofs.enclosure import LINE, Box, prove_between, simplified_on, variables_of
from stochstab.proofs.normal_form import NormalForm
from stochstab.proofs.outcome import PROVED, Outcome, all_of
from stochstab.runtime import checkpoint

_ANYWHERE: Box = {}
# A box of this relative width gives bounds wider than the rounding of any number in an expression.
_BEYOND_ROUNDING = 1e-10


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


def by_time(roots: Sequence[Expr]) -> list[list[tuple[Expr, Expr]]]:
    """Return each expression as Σ cₖ·φₖ, in pairs (cₖ, φₖ). No cₖ reads the time, and no φₖ is a sum."""
    timed = [root for root in roots if "time" in root.leaves]
    # Parts without the time stay as they were written. Each stands in as one leaf.
    parts = dict.fromkeys(arg for node in walk(timed) if "time" in node.leaves for arg in node.args)
    names = {p: leaf("state", k) for k, p in enumerate(parts) if p.leaves and "time" not in p.leaves}
    form, back = NormalForm(substitute(timed, names)), {name: part for part, name in names.items()}
    found = {}
    for root, polynomial in zip(timed, form.polynomials, strict=True):
        flat = substitute([e for pair in form.collected(polynomial, "time") for e in pair], back)
        found[root] = list(zip(flat[::2], flat[1::2], strict=True))
    return [found.get(root, [(root, ONE)]) for root in roots]


class Identity:
    """The claim that some expressions are all 0 on a box, for asking about at many values of the parameters.

    What cancels with the parameters as symbols is settled once.
    """

    def __init__(self, roots: Sequence[Expr], box: Box) -> None:
        self._box = box
        self._open = [root for root, is_zero in zip(roots, are_zero(roots, box), strict=True) if not is_zero]

    def holds(self, parameters: Floats) -> Mask:
        """Return for which rows of parameters it is proved."""
        if not self._open or not len(parameters):
            return np.ones(len(parameters), dtype=np.bool_)
        varying = np.flatnonzero((parameters != parameters[0]).any(axis=0)).tolist()
        left = remainders(with_values(self._open, parameters[0], varying), self._box)
        roots = [root for root, rest in zip(self._open, left, strict=True) if rest is not ZERO]
        if not (roots and varying):
            return np.full(len(parameters), not roots)
        read = sorted(indices(left, "parameter"))
        _, first, repeats = np.unique(parameters[:, read], axis=0, return_index=True, return_inverse=True)
        proved = ~self._fails_at_a_point(roots, parameters[first])
        for k in np.flatnonzero(proved):
            checkpoint()
            proved[k] = all(are_zero(roots, self._box, parameters[first[k]]))
        return np.asarray(proved[repeats.ravel()])

    def outcome(self, parameters: Floats) -> Outcome:
        """Return the outcome for one row."""
        return all_of(prove_zero(self._open, self._box, parameters))

    def _fails_at_a_point(self, roots: Sequence[Expr], parameters: Floats) -> Mask:
        """Most rows that fail do so almost everywhere, and by far more than rounding."""
        leaves = [v for v in variables_of(roots) if v.op != "parameter"]
        low, high = np.array([self._box.get(v, LINE) for v in leaves], dtype=np.float64).reshape(-1, 2).T
        point = np.tile(
            (1 + GENERIC_PHASE * np.sqrt(np.arange(len(leaves)))).clip(low, high), (len(parameters), 1)
        )
        bounds = Enclosure(roots, leaves)(
            point * (1 - _BEYOND_ROUNDING), point * (1 + _BEYOND_ROUNDING), parameters
        )
        return np.asarray((((bounds.low > 0) | (bounds.high < 0)) & bounds.defined).any(axis=1))
