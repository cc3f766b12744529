"""Nodes and weights for means over an event's draws.

The map is a sum of parts that share no draw, so each group of draws is integrated alone. A rule is exact for
a discrete draw, and for one in which the map is affine. Any other is integrated over its normal score z, on
panels that end wherever a switch reads it. Those grow finer and reach further with the level. No rule can
tell that a moment is infinite, so `is_integrable` bounds the slope by intervals.
"""

from dataclasses import dataclass
from functools import lru_cache, partial
from itertools import product
from math import prod, sqrt

import numpy as np
from numpy.polynomial.legendre import leggauss
from scipy.optimize.elementwise import find_root
from scipy.special import log_ndtr, logsumexp

from stochstab.arrays import Floats, Mask
from stochstab.environments.periodic.resets.maps import Reset
from stochstab.errors import InvalidProblemError, quote
from stochstab.expressions.calculus import gradients, jacobian
from stochstab.expressions.graph import ZERO, Expr, substitute, walk
from stochstab.expressions.intervals import Enclosure
from stochstab.expressions.operations import gap, switches, traits
from stochstab.expressions.program import Program
from stochstab.model.draws import at_scores
from stochstab.schema.distribution import Discrete

# At level 0 the scores reach this far, on panels this wide with so many nodes. Each level adds the second.
_REACH, _WIDTH, _NODES = (8, 3), 2, (6, 2)
# A group has at most so many draws that need panels, and so many nodes for the others together.
_MOST_CURVED, _MOST_EXACT_NODES = 2, 4096
# Floats hold no chance below that of the last score. Those past the first may add this share of a moment.
_TAIL, _LAST_SCORE, _TAIL_SHARE = 20, 36, 1e-12


@dataclass(frozen=True)
class Group:
    """Some `draws` that enter the map together, by number.

    Those that need panels are keys of `curved`, which has a program for the values at which each switches.
    """

    draws: tuple[int, ...]
    curved: dict[int, Program]


@lru_cache(maxsize=256)
def groups_of(reset: Reset) -> list[Group]:
    """Return the groups of a map's draws, or refuse one whose moments cannot be found."""
    read: dict[Expr, frozenset[int]] = {draw: frozenset({k}) for k, draw in enumerate(reset.draws)}
    together = dict(enumerate(read.values()))
    curved: dict[int, list[Expr]] = {}
    for node in walk(reset.model.drift):
        parts = [read.get(arg, frozenset()) for arg in node.args]
        if not any(parts):
            continue
        read[node] = own = frozenset().union(*parts)
        scales = node.op in ("mul", "scale") or (node.op == "div" and not parts[1])
        if node.op in ("add", "sub", "neg") or (scales and not all(parts)):
            continue
        joined = frozenset().union(*(together[k] for k in own))
        together |= dict.fromkeys(joined, joined)
        continuous = [k for k in own if not isinstance(reset.event.draws[k], Discrete)]
        for k in () if scales and parts[0].isdisjoint(parts[1]) else continuous:
            curved.setdefault(k, []).extend([_switch_at(reset, node, k, own)] if switches(node) else [])
    groups = [
        Group(tuple(sorted(own)), {k: Program(curved[k]) for k in own & curved.keys()})
        for own in dict.fromkeys(together.values())
    ]
    for group in groups:
        exact = (len(_exact_rule(reset, k)[0]) for k in group.draws if k not in group.curved)
        if len(group.curved) > _MOST_CURVED or prod(exact) > _MOST_EXACT_NODES:
            _refuse(reset, "too many of its draws meet in one function or product. Merge some into one")
    return groups


def _switch_at(reset: Reset, node: Expr, draw: int, read: frozenset[int]) -> Expr:
    """Return the value of a draw at which a node switches."""
    variable, level = reset.draws[draw], gap(node)
    slope = gradients([level], [variable])[0].get(0, ZERO)
    if traits(node).rounds or len(read) > 1 or variable in walk([slope]):
        _refuse(
            reset, 'a switch reads its draws in a way that is not as plain as "xi < p". Use a `discrete` draw'
        )
    return -substitute([level], {variable: ZERO})[0] / slope


def _refuse(reset: Reset, reason: str) -> None:
    detail = (
        f"The second moment of {quote(reset.event.name)} cannot be found: {reason}, or use /v1/exponents."
    )
    raise InvalidProblemError(detail, f"{reset.event.pointer}/draws", code="no_exact_test")


def rule_of(reset: Reset, group: Group, states: Floats, rows: Floats, level: int) -> tuple[Floats, Floats]:
    """Return by point and node the `rows` with a group's draws at their nodes, and the weights."""
    nodes, weights = rows[:, None], np.ones((len(rows), 1))
    for k in group.draws:
        if k in group.curved:
            values, shares = _panels(reset, k, group.curved[k](states, rows), level)
        else:
            values, shares = (np.tile(each, (len(rows), 1)) for each in _exact_rule(reset, k))
        count = values.shape[1]
        nodes = np.repeat(nodes, count, axis=1)
        nodes[..., reset.draws[k].index] = np.tile(values, weights.shape[1])
        weights = (weights[:, :, None] * shares[:, None]).reshape(len(rows), -1)
    return nodes, weights


@np.errstate(all="ignore")
def is_integrable(reset: Reset, group: Group, states: Floats, rows: Floats) -> Mask:
    """Return by point whether J is bounded on each panel of a group's draws, and far tails fade away."""
    if not group.curved:
        return np.ones(len(rows), dtype=np.bool_)
    edges = np.arange(-_LAST_SCORE, _LAST_SCORE + 1.0, _WIDTH)
    nearest = np.minimum(abs(edges[:-1]), abs(edges[1:]))
    ranges = []
    for k in group.draws:
        values = at_scores(reset.event.draws[k], edges) if k in group.curved else _exact_rule(reset, k)[0]
        sides = (values[:-1], values[1:], nearest) if k in group.curved else (values, values, 0 * values)
        ranges.append(np.column_stack(sides))
    low, high, scores = np.array(list(product(*ranges))).transpose(2, 0, 1)
    points, values = (np.repeat(each, len(scores), axis=0) for each in (states, rows))
    low, high = (np.hstack([points, np.tile(side, (len(rows), 1))]) for side in (low, high))
    found = _slope_bounds(reset, group.draws)(low, high, values)
    largest = np.maximum(abs(found.low), abs(found.high)).max(axis=1).reshape(len(rows), -1)
    logs = 2 * np.log(largest) + log_ndtr(-scores).sum(axis=1)
    far = scores.max(axis=1)
    parts = (far >= 0, far >= _TAIL, far == far.max(), far == far.max() - _WIDTH)
    whole, tails, last, before = (logsumexp(logs[:, part], axis=1) for part in parts)
    return np.asarray((whole < np.inf) & (tails <= whole + np.log(_TAIL_SHARE)) & (last <= before))


@lru_cache(maxsize=256)
def _slope_bounds(reset: Reset, draws: tuple[int, ...]) -> Enclosure:
    states, variables = reset.model.state_leaves, [reset.draws[k] for k in draws]
    entries = dict.fromkeys(entry for row in jacobian(reset.model.drift, states) for entry in row)
    drawn = (entry for entry in entries if not set(variables).isdisjoint(walk([entry])))
    return Enclosure([ZERO, *drawn], [*states, *variables])


def _exact_rule(reset: Reset, draw: int) -> tuple[Floats, Floats]:
    law = reset.event.draws[draw]
    if isinstance(law, Discrete):
        chances = np.array(law.chances())
        return np.array(law.values)[chances > 0], chances[chances > 0]
    mean, square = law.moments()
    return mean + sqrt(max(square - mean * mean, 0)) * np.array([-1, 1]), np.full(2, 0.5)


def _panels(reset: Reset, draw: int, breaks: Floats, level: int) -> tuple[Floats, Floats]:
    """Return nodes and weights by point, given by point the values at which the map switches."""
    value = partial(at_scores, reset.event.draws[draw])
    reach = _REACH[0] + _REACH[1] * level
    edges = np.tile(np.linspace(-reach, reach, 2 * reach // _WIDTH + 1), (len(breaks), 1))
    if breaks.size:
        found = find_root(lambda z, at: value(z) - at, (-reach, reach), args=(breaks,))
        edges = np.sort(np.hstack([edges, np.where(found.success, found.x, reach)]), axis=1)
    places, weights = leggauss(_NODES[0] + _NODES[1] * level)
    halves = np.diff(edges)[..., None] / 2
    scores = (edges[:, :-1, None] + halves * (places + 1)).reshape(len(breaks), -1)
    masses = (halves * weights).reshape(scores.shape) * np.exp(-scores * scores / 2)
    return value(scores), masses / masses.sum(axis=1, keepdims=True)
