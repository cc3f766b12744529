"""Steps of a branch across a kink, such as that of min(I, capacity), where its tangent jumps.

A piecewise smooth branch goes on through a kink if the Jacobians on the two sides have determinants of one
sign. Otherwise it turns back there, as at a fold.

References
----------
di Bernardo, Budd, Champneys and Kowalczyk, Piecewise-smooth Dynamical Systems, Springer (2008), chapter 5.
"""

from functools import lru_cache

import numpy as np

from stochstab.arrays import Floats, Mask
from stochstab.equilibria.search.system import System, row_weights
from stochstab.expressions.graph import Expr, walk
from stochstab.expressions.operations import gap, switches, traits
from stochstab.expressions.program import Program
from stochstab.model.equation import Model


def passes_kink(before: System, after: System, x: Floats, new: Floats, *, singular: bool) -> Mask:
    """Return which steps from the roots x of `before` to the roots `new` of `after` go on through a kink."""
    gaps = _gaps(before.model)
    if gaps is None:
        return np.zeros(len(x), dtype=np.bool_)
    sides = np.sign(gaps(x, before.parameters)), np.sign(gaps(new, after.parameters))
    crosses = np.asarray((abs(sides[0] - sides[1]) > 0).any(axis=1))
    rows = np.flatnonzero(crosses)
    if len(rows) and not singular:
        first, second = before.take(rows).jacobian(x[rows]), after.take(rows).jacobian(new[rows])
        if before.laws is None:
            orientation = np.linalg.slogdet(first).sign * np.linalg.slogdet(second).sign
        else:
            weights = row_weights(first, x[rows])[:, :, None]
            orientation = np.linalg.slogdet((first * weights).mT @ (second * weights)).sign
        crosses[rows] = orientation > 0
    return crosses


def crosses_step(model: Model, here: Floats, there: Floats) -> Mask:
    """Return the rows in which a step in the parameters alone, as of a scenario's number, lies on the way."""
    if not (steps := parameter_steps(model)):
        return np.zeros(len(here), dtype=np.bool_)
    before, after = (_values(steps)(np.empty(0), parameters) for parameters in (here, there))
    return np.asarray((before != after).any(axis=1))


@lru_cache(maxsize=32)
def parameter_steps(model: Model) -> tuple[Expr, ...]:
    """Return the parts of the drift that jump, and read only parameters."""
    nodes = walk(model.at_rest(model.drift))
    return tuple(node for node in nodes if traits(node).jumps and node.leaves == {"parameter"})


@lru_cache(maxsize=32)
def _values(expressions: tuple[Expr, ...]) -> Program:
    return Program(expressions)


@lru_cache(maxsize=32)
def _gaps(model: Model) -> Program | None:
    """Return a program for the quantities whose signs choose the drift's pieces, or None if it is smooth."""
    gaps = [
        gap(node) for node in walk(model.at_rest(model.drift)) if switches(node) and not traits(node).rounds
    ]
    return Program(gaps) if gaps else None
