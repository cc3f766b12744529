"""Bounds on an expression over a whole box: enclose it, and bisect wherever that does not decide."""

from collections.abc import Mapping, Sequence
from itertools import cycle, islice

import numpy as np

from stochstab.arrays import Floats
from stochstab.expressions.environment import GENERIC_PHASE
from stochstab.expressions.graph import Expr, constant, rebuild, walk
from stochstab.expressions.intervals import Enclosure
from stochstab.expressions.operations import gap, switches, traits
from stochstab.proofs.outcome import PROVED, UNKNOWN, Outcome
from stochstab.runtime import checkpoint

type Box = Mapping[Expr, tuple[float, float]]
"""The least and the greatest value of some leaves. Either may be infinite."""

LINE = (-np.inf, np.inf)

# Bisection gives up at so many open boxes, or after so many cuts of each variable.
_MOST_BOXES, _MOST_CUTS = 4096, 80
# Ends further apart than this ratio are cut by their logarithms.
_WIDE = 4.0
_FURTHEST = 1e150
_NO_PARAMETERS = np.empty(0)


def variables_of(roots: Sequence[Expr]) -> list[Expr]:
    """Return the leaves that expressions read."""
    return [node for node in walk(roots) if not node.args and node.op != "constant"]


def prove_between(
    root: Expr, least: float, most: float, box: Box, parameters: Floats = _NO_PARAMETERS
) -> Outcome:
    """Decide whether least ≤ root ≤ most at every point of a box where it has a value.

    A leaf that is not in `box` takes every value, unless it is one of `parameters`.
    """
    leaves = [v for v in variables_of([root]) if v in box or v.op != "parameter" or not len(parameters)]
    enclosure = Enclosure([root], leaves)
    low, high = np.array([box.get(v, LINE) for v in leaves], dtype=np.float64).reshape(-1, 2).T[:, None]
    # A polynomial that fails somewhere seldom hides it. A window lies in the variables of other operations.
    inside = {
        v for v in variables_of([n for n in walk([root]) if n.args and n.op not in _RING]) if v in leaves
    }
    turns = [k for k, v in enumerate(leaves) if v in inside] * 3 + list(range(len(leaves)))
    shares = 0.25 + (GENERIC_PHASE * np.arange(1, len(leaves) + 1)) % 0.5
    for axis in islice(cycle(turns or [0]), _MOST_CUTS * max(len(leaves), 1)):
        checkpoint()
        points = between(low, high, shares)
        bounds = enclosure(np.vstack([low, points]), np.vstack([high, points]), parameters)
        (lows, at_low), (highs, at_high) = bounds.low.reshape(2, -1), bounds.high.reshape(2, -1)
        fails = ((at_high < least) | (at_low > most)) & bounds.defined[len(low) :, 0]
        if fails.any():
            return Outcome("refuted", dict(zip(leaves, points[fails.argmax()].tolist(), strict=True)))
        is_open = (lows < least) | (highs > most)
        if not is_open.any():
            return PROVED
        if not leaves or is_open.sum() > _MOST_BOXES:
            break
        low, high = np.tile(low[is_open], (2, 1)), np.tile(high[is_open], (2, 1))
        half = len(low) // 2
        low[half:, axis] = high[:half, axis] = between(low[:half, axis], high[:half, axis], 0.5)
    return UNKNOWN


_RING = frozenset({"add", "sub", "neg", "mul", "scale"})


@np.errstate(all="ignore")
def between(low: Floats, high: Floats, share: float | Floats) -> Floats:
    """Return points inside intervals, such that repeated cuts reach any order of magnitude quickly.

    An interval that holds 0 is halved there.
    """
    is_negative = np.where((low < 0) & (high > 0), np.asarray(share) < 0.5, high <= 0)
    near, far = np.where(is_negative, -high, low).clip(0), np.where(is_negative, -low, high)
    top = np.where(far < np.inf, far, np.clip(16 * near**3, 16, np.maximum(_FURTHEST, 2 * near)))
    bottom = np.where(near > 0, near, np.clip(top**3 / 16, np.minimum(1 / _FURTHEST, top / 2), 1 / 16))
    inner = np.where(
        top > _WIDE * bottom, bottom ** (1 - share) * top**share, bottom + share * (top - bottom)
    )
    points = np.where(is_negative, -inner, inner).clip(low, high)
    return np.asarray(np.where((low < 0) & (high > 0) & (np.asarray(share) == 0.5), 0.0, points))


def simplified_on(roots: Sequence[Expr], box: Box) -> list[Expr]:
    """Return expressions that equal `roots` on a box, less each step or corner that lies outside it.

    A leaf that is not in `box` takes every value.
    """
    nodes = [node for node in walk(roots) if node.args and node.leaves]
    gaps = {node: gap(node) for node in nodes if traits(node).kinks}
    if not (asked := [*filter(switches, nodes), *gaps.values()]):
        return list(roots)
    leaves = variables_of(asked)
    corners = np.array([box.get(v, LINE) for v in leaves], dtype=np.float64).reshape(-1, 2).T[:, None]
    bounds = Enclosure(asked, leaves)(*corners)
    ends = dict(zip(asked, zip(bounds.low[0].tolist(), bounds.high[0].tolist(), strict=True), strict=True))
    new: dict[Expr, Expr] = {}
    for node in nodes:
        args, (low, high) = [new.get(arg, arg) for arg in node.args], ends.get(node, LINE)
        lead_low, lead_high = ends[gaps[node]] if node in gaps else LINE
        if low == high and np.isfinite(low):
            new[node] = constant(low)
        elif lead_low >= 0 or lead_high <= 0:
            greater, lesser = args if len(args) == 2 else (args[0], -args[0])
            new[node] = greater if (lead_low >= 0) == (node.op != "min") else lesser
        else:
            new[node] = rebuild(node.op, args)
    return [new.get(root, root) for root in roots]
