"""The premise that expressions are 0 at a point, at all times and in every regime.

An expression is collected as Σ cₖ(x)·φₖ(t, x), where the φₖ are products of the parts that read the time. It
is 0 for all t if each cₖ is, to within the rounding of the point. That is one evaluation for any number of
points.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from stochstab.arrays import Floats, Indices, Mask
from stochstab.expressions.calculus import SLACK, error_bounds
from stochstab.expressions.environment import GENERIC_PHASE, in_each_regime
from stochstab.expressions.graph import TIME, Expr
from stochstab.expressions.program import Program
from stochstab.model.equation import Model
from stochstab.proofs.zero import are_zero, by_time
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
def _collected(roots: tuple[Expr, ...], regimes: int) -> tuple[list[Expr], Indices, Program]:
    """Return the roots in each regime, the root of each cₖ, and a program for both and for their errors."""
    forms = in_each_regime(roots, regimes)
    pairs = [(k, c) for k, terms in enumerate(by_time(forms)) for c, _ in terms]
    values = [*forms, *(c for _, c in pairs)]
    return forms, np.array([k for k, _ in pairs], dtype=np.intp), Program([*values, *error_bounds(values)])
