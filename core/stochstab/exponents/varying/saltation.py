"""What a trigger adds to a small change z, because nearby paths reach its level at other times.

A path that is z away crosses the level g = 0 later by δ = −∇g·z/ġ. So across the event x → h(x),

    z → J·z + (ḣ − f(h))·δ,

where ḣ is the rate of h along the flow f. Events that one sets off at the same instant share its δ.

References
----------
Müller (1995), Calculation of Lyapunov exponents for dynamic systems with discontinuities, Chaos Solitons
Fractals 5, 1671.
"""

from collections.abc import Mapping
from dataclasses import replace

from stochstab.expressions.calculus import gradients
from stochstab.expressions.graph import ONE, TIME, ZERO, Expr, apply, constant, leaf, substitute, total, walk
from stochstab.expressions.operations import gap, traits
from stochstab.model.equation import Model
from stochstab.model.events.event import Event
from stochstab.stepping.graphs.routines import finite_or_zero, less, where
from stochstab.stepping.graphs.switches import rate_along

STARTS = (0.0, -1.0)
"""Two states are added: the δ of the latest event, and its time."""

# A path that is farther from a level than it moves in this share of the time has jumped over it.
_ON_LEVEL = constant(1e-9)


def with_saltation(model: Model, changes: Mapping[int, Expr], lateness: int) -> Model:
    """Return a model whose events also add that term to `changes`, the z of each state.

    The states numbered `lateness` and the next are those of `STARTS`.
    """
    states, drift = model.state_leaves[:lateness], model.drift_between_jumps[:lateness]
    stored, when = leaf("state", lateness), leaf("state", lateness + 1)

    def slopes_of(expression: Expr) -> dict[int, Expr]:
        return gradients([expression], [*states, TIME])[0]

    def own_lateness(event: Event) -> Expr:
        found = ZERO
        for node in (node for node in walk(filter(None, [event.condition])) if traits(node).jumps):
            slopes = slopes_of(g := gap(node))
            speed = rate_along(slopes, drift)
            distance = g - apply("floor", g + constant(0.5)) if traits(node).rounds else g
            is_on_level = less(apply("abs", distance), _ON_LEVEL * apply("abs", speed) * TIME)
            moved = total(slope * changes.get(j, ZERO) for j, slope in slopes.items())
            found = where(is_on_level, finite_or_zero(-moved / speed), found)
        return found

    def extended(event: Event) -> Event:
        late = where(apply("eq", when, TIME), stored, own_lateness(event))
        new = {**event.changes, stored: late, when: TIME}
        flows = substitute([drift[i] for i in changes], event.changes)
        for (i, z), flow in zip(changes.items(), flows, strict=True):
            before = rate_along(slopes_of(event.changes.get(states[i], states[i])), drift)
            after = flow * (ZERO if event.stops else ONE)
            if before is not after:
                new[z] = new.get(z, z) + (before - after) * late
        return replace(event, changes=new)

    return replace(model, events=tuple(map(extended, model.events)))
