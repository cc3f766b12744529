"""Can noise carry a path from beside the equilibrium to where the equation has no value?

The linear part decides stability in probability only if the equation holds wherever paths go. That can fail
where the equilibrium lies on an edge u(x) = 0 of the domain, as 0 does for x^1.5. Take u affine, and let a
channel push it by G = ∇u·g. By the mean value theorem G = G₀ + u·G′, where G₀ is G on the edge. So u stays ≥
0

    under white noise   if G₀ ≡ 0,
    under jumps J       if J·G₀ ≥ 0 and 1 + J·G′ ≥ 0.

Both are proved on a small box around the equilibrium, for all times and in every regime.
"""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from stochstab.arrays import Floats
from stochstab.expressions.calculus import gradients
from stochstab.expressions.environment import in_each_regime
from stochstab.expressions.graph import (
    ONE,
    TIME,
    ZERO,
    Expr,
    apply,
    constant,
    leaf,
    substitute,
    total,
    walk,
)
from stochstab.expressions.operations import traits
from stochstab.expressions.program import Program
from stochstab.model.equation import Channel, Model
from stochstab.proofs.enclosure import Box, prove_between, simplified_on
from stochstab.proofs.zero import are_zero, with_values
from stochstab.runtime import checkpoint
from stochstab.schema import distribution

# The box reaches this share of each state's size beyond it, and this far from a state that is 0.
_RADIUS = 1e-7
# The size of a jump. No model reads this leaf.
_MARK = leaf("step")
_NOTHING = np.empty(0)


def channel_that_leaves_domain(model: Model, parameters: Floats, states: Floats) -> Channel | None:
    """Return a channel that is not proved to keep paths in the equation's domain, if any.

    `states` has a row for the equilibrium, or one for each point of a cycle.
    """
    if not model.channels or not _edges(model):
        return None
    n, least, most = len(model.states), states.min(axis=0), states.max(axis=0)
    radius = _RADIUS * np.where(states.any(axis=0), abs(states).max(axis=0), 1)
    period = np.inf if model.period is None else Program([model.period])(_NOTHING, parameters)[0]
    box: dict[Expr, tuple[float, float]] = {TIME: (0.0, period)}
    box |= zip(
        model.state_leaves, zip((least - radius).tolist(), (most + radius).tolist(), strict=True), strict=True
    )
    edges = simplified_on(with_values(_edges(model), parameters), box)
    edges = [u for u in dict.fromkeys(edges) if not _is_inside(u, box)]
    # From here on paths start inside the domain.
    zeros = {x for i, x in enumerate(model.state_leaves) if not states[:, i].any()}
    one_sided = {x for x in zeros if x in model.domain} | zeros.intersection(edges)
    box |= {x: (0.0, box[x][1]) for x in one_sided}
    box |= {leaf("state", n + i): box[x] for i, x in enumerate(model.state_leaves)}
    box |= {leaf("equilibrium", i): (least[i], most[i]) for i in range(n)}
    pushes = list(_pushes(model, parameters, states))
    pending, seen = list(edges), set(edges)
    while pending:
        checkpoint()
        u = pending.pop()
        (slopes,) = gradients([u], model.state_leaves)
        is_affine = not any(slope.leaves for slope in slopes.values()) and "time" not in u.leaves
        # What keeps u ≥ 0 may be that other states are, and those must then stay so.
        relied_on = one_sided.intersection(walk([u]))
        for channel, push in pushes:
            if slopes.keys().isdisjoint(push):
                continue
            if is_affine:
                on_edge = _keeps_side(channel, push, u, slopes, box)
                relied_on |= one_sided.intersection(walk([on_edge or ZERO]))
            if (on_edge is None) if is_affine else not _is_inside(u, box):
                return channel
        pending += sorted(relied_on - seen, key=lambda x: x.index)
        seen |= relied_on
    return None


@lru_cache(maxsize=32)
def _edges(model: Model) -> list[Expr]:
    """Return what must not be negative for the drift and the noise to have values."""
    roots = model.at_rest([*model.drift, *(e for c in model.channels for e in c.expressions)])
    found = []
    for node in walk(in_each_regime(roots, model.regime_count)):
        if node.args and "state" in (u := node.args[0]).leaves:
            least, most = traits(node).domain
            sides = [u - constant(least)] * (least > -np.inf) + [constant(min(most, 1e300)) - u] * (
                most < np.inf
            )
            found += [_unless_whole(node.args[1], side) for side in sides] if node.op == "pow" else sides
    return [u for u in dict.fromkeys(found) if u is not ZERO]


def _unless_whole(exponent: Expr, base: Expr) -> Expr:
    """Return the base of a power, or 0 once the exponent is known to be a whole number."""
    if exponent.op == "constant":
        return ZERO if exponent.value.is_integer() else base
    return apply("select", apply("eq", exponent, apply("floor", exponent)), ZERO, base)


def _is_inside(u: Expr, box: Box) -> bool:
    return prove_between(u, 0, np.inf, box).proved


def _pushes(model: Model, parameters: Floats, states: Floats) -> Iterator[tuple[Channel, dict[int, Expr]]]:
    """Yield each channel that acts, with size·g in each regime. The past is a second set of states."""
    n = len(model.states)
    past = {x: leaf("state", n + x.index) for x in model.state_leaves}
    inputs = {
        leaf("memory", j): e for j, e in enumerate(substitute([m.expression for m in model.memories], past))
    }
    centres = {leaf("equilibrium", i): constant(x[0]) for i, x in enumerate(states.T) if not np.ptp(x)}
    for channel in model.channels:
        roots = [channel.size * channel.rate, *(channel.size * g for g in channel.coefficients.values())]
        roots = with_values(substitute(substitute(roots, inputs), centres), parameters)
        forms = in_each_regime(roots, model.regime_count)
        for k in range(0, len(forms), len(roots)):
            if forms[k] is not ZERO:
                yield channel, dict(zip(channel.coefficients, forms[k + 1 :], strict=False))


def _keeps_side(
    channel: Channel, push: dict[int, Expr], u: Expr, slopes: dict[int, Expr], box: Box
) -> Expr | None:
    """Return G₀ if it is proved that a channel keeps an affine u ≥ 0, and else None."""
    change = total(slopes[i] * g for i, g in push.items() if i in slopes)
    i = next(i for i in push if i in slopes)
    x = leaf("state", i)
    (on_edge,) = substitute([change], {x: ZERO - substitute([u], {x: ZERO})[0] / slopes[i]})
    (is_zero,) = are_zero([on_edge], box)
    if channel.kind == "wiener":
        return ZERO if is_zero else None
    marks = {**box, _MARK: _support(channel)}
    slope = gradients([change], [x])[0].get(0, ZERO) / slopes[i]
    is_kept = (is_zero or _is_inside(_MARK * on_edge, marks)) and _is_inside(ONE + _MARK * slope, marks)
    return (ZERO if is_zero else on_edge) if is_kept else None


def _support(channel: Channel) -> tuple[float, float]:
    """Return the least and the greatest mark of a jump."""
    match law := channel.marks:
        case None:
            return 1, 1
        case distribution.Uniform() | distribution.Loguniform():
            return law.low, law.high
        case distribution.Discrete():
            values = [value for value, weight in zip(law.values, law.weights, strict=True) if weight]
            return min(values), max(values)
        case distribution.Normal():
            return (-np.inf, np.inf) if law.std else (law.mean, law.mean)
        case distribution.Lognormal() if not law.sigma:
            return law.median, law.median
        case _:
            return 0, np.inf
