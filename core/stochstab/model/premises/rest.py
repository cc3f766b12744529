"""The premise that expressions are 0 at a point, at all times and in every regime.

An expression is collected as Σ cₖ(x)·φₖ(t, x), where the φₖ are products of the parts that read the time. It
is 0 for all t if each cₖ is, to within the rounding of the point. That is one evaluation for any number of
points.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from stochstab.arrays import Floats, Mask
from stochstab.expressions.calculus import SLACK, error_bounds
from stochstab.expressions.environment import GENERIC_PHASE, in_each_regime
from stochstab.expressions.graph import TIME, Expr, leaf, substitute, walk
from stochstab.expressions.program import Program
from stochstab.model.equation import Model
from stochstab.proofs.normal_form import NormalForm
from stochstab.proofs.zero import are_zero
from stochstab.runtime import checkpoint

STATE_ERROR = 1e-11
"""The relative error allowed for in a computed equilibrium. Forcing that moves it by less is not seen."""


@np.errstate(all="ignore")
def vanish_at(model: Model, roots: Sequence[Expr], states: Floats, parameters: Floats) -> Mask:
    """Return by row which expressions are proved to be 0. They read no memory and no x*."""
    forms, owners, program = _collected(tuple(roots), model.regime_count)
    table = program(states, parameters, STATE_ERROR * abs(states), np.array([GENERIC_PHASE, 0.0]))
    values, errors = np.hsplit(table, 2)
    is_zero = abs(values) <= SLACK * np.where(errors < np.inf, errors, 0)
    at_one_time, proved = is_zero[:, : len(forms)], np.ones((len(states), len(forms)), dtype=np.bool_)
    cells, places = np.nonzero(~is_zero[:, len(forms) :])
    proved[cells, owners[places]] = False
    # The φₖ may be related at this point, as exp(x·sin(t)) and 1 are at x = 0.
    for row in np.flatnonzero((at_one_time & ~proved).any(axis=1)):
        checkpoint()
        left = np.flatnonzero(at_one_time[row] & ~proved[row])
        fixed = model.at_state([forms[k] for k in left], states[row])
        proved[row, left] = are_zero(fixed, {TIME: (0.0, np.inf)}, parameters[row])
    return np.asarray(proved.reshape(len(states), model.regime_count, len(roots)).all(axis=1))


@lru_cache(maxsize=32)
def _collected(roots: tuple[Expr, ...], regimes: int) -> tuple[list[Expr], np.ndarray, Program]:
    """Return the roots in each regime, the root of each cₖ, and a program for both and for their errors."""
    forms = in_each_regime(roots, regimes)
    timed = [form for form in forms if "time" in form.leaves]
    # Parts without the time stay as they were written. Each stands in as one leaf.
    parts = (arg for node in walk(timed) if "time" in node.leaves for arg in node.args)
    names = {
        p: leaf("state", k) for k, p in enumerate(dict.fromkeys(parts)) if p.leaves and "time" not in p.leaves
    }
    normal = NormalForm(substitute(timed, names))
    factors = dict(zip(timed, (normal.collected(p, "time") for p in normal.polynomials), strict=True))
    back = {name: part for part, name in names.items()}
    pairs = [
        (k, c) for k, f in enumerate(forms) for c in (substitute(factors[f], back) if f in factors else [f])
    ]
    values = [*forms, *(c for _, c in pairs)]
    return forms, np.array([k for k, _ in pairs], dtype=np.intp), Program([*values, *error_bounds(values)])
