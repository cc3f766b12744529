"""Values of a target at which the equation changes in a way that no slope nearby foretells.

A thermal curve such as max(0, (T − 22)·(28 − T)) is flat on each side of its window, and a bell all but so.
"""

from contextlib import suppress

import numpy as np

from stochstab.arrays import Floats
from stochstab.environments.coefficients import expressions_of
from stochstab.errors import LimitExceededError
from stochstab.expressions.graph import TIME, Expr, apply, constant, leaf, substitute, walk
from stochstab.margins.lines import Line
from stochstab.proofs.pieces import pulse_centres, switching_times

# A product of powers has no switch and no peak.
_MONOMIAL = frozenset({"parameter", "constant", "mul", "div", "pow", "neg"})
# Only so many are kept, the nearest first, since `floor` has one at every whole number.
_MOST = 24
# Each is sampled this far past, since on a switch itself there may be no linear part.
_PAST = 1e-6


def landmarks(line: Line, origin: float, sign: int, farthest: float) -> Floats:
    """Return distances u below `farthest` at and between them, for the values origin·exp(sign·u)."""
    target, parameters = leaf("parameter", line.column), line.setup.parameters
    nodes = walk(expressions_of(line.setup.model))
    parts = [node for node in nodes if node.leaves == {"parameter"} and _may_change_suddenly(node, target)]
    if not parts:
        return np.empty(0)
    along = substitute(parts, {target: constant(origin) * apply("exp", constant(sign) * TIME)})
    found = np.empty(0)
    for find in (switching_times, pulse_centres):
        with suppress(LimitExceededError):
            found = np.union1d(found, find(along, parameters, farthest))[:_MOST]
    return np.union1d(found + _PAST, (found[1:] + found[:-1]) / 2)


def _may_change_suddenly(node: Expr, target: Expr) -> bool:
    if node.op in ("add", "sub", "mul", "neg"):
        return False
    below = walk([node])
    return target in below and any(each.op not in _MONOMIAL for each in below)
