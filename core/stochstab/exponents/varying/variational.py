"""The linear equation of small changes z along the paths x of a model, as one more model:

    dx = f(x)·dt + Σ g(x)·dξ,    dz = f′(x)·z·dt + Σ g′(x)·z·dξ.

An event x → h(x) takes z to h′(x)·z, and a trigger may add its `saltation`.

For invaders, z is the invaders themselves, and x has them at 0. The states x are called residents.

References
----------
Hening and Nguyen (2018), Coexistence and extinction for stochastic Kolmogorov systems, Ann. Appl. Probab. 28,
1893, for invasion rates as the threshold between extinction and persistence.
"""

from collections import ChainMap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from stochstab.arrays import Floats, Indices
from stochstab.environments.coefficients import expressions_of
from stochstab.exponents.varying.resting import values_held, with_acting_channels
from stochstab.exponents.varying.saltation import STARTS, with_saltation
from stochstab.expressions.calculus import gradients
from stochstab.expressions.graph import ONE, ZERO, Expr, indices, leaf, substitute, total
from stochstab.linear.system import feedback_groups
from stochstab.model.equation import Memory, Model
from stochstab.model.events.event import Event
from stochstab.model.events.views import with_events_spread
from stochstab.stepping.graphs.equation import undelayed_memories


@dataclass(frozen=True, eq=False)
class Variational:
    """A `model` whose first states are the residents that a block reads, from `start`. The rest are its z.

    The memories from number `first_linear_memory` on are of z.
    """

    model: Model
    parameters: Floats
    start: Floats
    first_linear_memory: int

    @property
    def residents(self) -> int:
        """The number of residents."""
        return len(self.start)

    @property
    def size(self) -> int:
        """The number of states in z."""
        return len(self.model.states) - self.residents

    @cached_property
    def spread(self) -> Model:
        """The model with periodic events as a steady flow, which shows its slow time scales."""
        return with_events_spread(self.model) if self.model.events else self.model

    @property
    def is_delayed(self) -> bool:
        """Whether z reads its own past."""
        return len(self.model.memories) > self.first_linear_memory


class Linearisation:
    """The slopes of a model in the states `varied`, along paths from `start` that keep those in `held`."""

    def __init__(
        self,
        model: Model,
        parameters: Floats,
        varied: Sequence[int],
        start: Floats,
        held: Sequence[int],
        centre: Floats,
    ) -> None:
        # Without lags of 0 and couplings of 0, the structure shows what reads what.
        model = with_acting_channels(model, parameters)
        model = model.substituted(
            {leaf("parameter", k): ZERO for k in np.flatnonzero(parameters == 0).tolist()}
        )
        present = {
            leaf("memory", j): model.memories[j].expression for j in undelayed_memories(model, parameters)
        }
        self.model, self.parameters, self.varied, self.start = (
            model.substituted(present),
            parameters,
            varied,
            start,
        )
        self.fixed = values_held(self.model, start, held, centre)

    @cached_property
    def equations(self) -> list[tuple[int | None, int, Expr]]:
        """The channel (None for the drift), the state and the expression of each term on a varied state."""
        model, varied = self.model, set(self.varied)
        noise = (
            (j, i, g) for j, c in enumerate(model.channels) for i, g in c.coefficients.items() if i in varied
        )
        return [*((None, i, model.drift[i]) for i in self.varied), *noise]

    @cached_property
    def slopes(self) -> dict[Expr, dict[Expr, Expr]]:
        """For each of `equations` and each memory's expression, its slope in each varied state and memory."""
        memories = self.model.memories
        roots = [*(e for *_, e in self.equations), *(memory.expression for memory in memories)]
        roots += [e for event in self.model.events for e in (*event.changes.values(), *event.captures)]
        most = max((len(event.draws) + len(event.captures) for event in self.model.events), default=0)
        variables = [
            *(leaf("state", i) for i in self.varied),
            *(leaf("memory", j) for j in range(len(memories))),
            *(leaf("local", k) for k in range(most)),
        ]
        rows = gradients(roots, variables)
        values = iter(substitute([slope for row in rows for slope in row.values()], self.fixed))
        return {
            root: {variables[k]: slope for k in row if (slope := next(values)) is not ZERO}
            for root, row in zip(roots, rows, strict=True)
        }

    def reads_varied(self, expression: Expr | None) -> set[int]:
        """Return the varied states that an expression reads, now or in the past."""
        return indices(self.model.with_past([expression or ZERO]), "state") & set(self.varied)

    @cached_property
    def shifted(self) -> list[Event]:
        """The events that nearby paths meet at other times. At a point that is held, that changes nothing."""
        moves = any(leaf("state", i) not in self.fixed for i in self.varied)
        return [event for event in self.model.events if moves and self.reads_varied(event.condition)]

    @cached_property
    def groups(self) -> list[Indices]:
        """The places among `varied` of the states that feed back on each other."""
        if self.shifted:
            return [np.arange(len(self.varied))]
        place = {state: k for k, state in enumerate(self.varied)}
        coupled = np.zeros((len(place), len(place)), np.bool_)
        for _, i, expression in self.equations:
            for variable in self.slopes[expression]:
                is_past = variable.op == "memory"
                for read in (
                    self.slopes[self.model.memories[variable.index].expression] if is_past else [variable]
                ):
                    coupled[place[i], place[read.index]] = True
        for x, h in (change for event in self.model.events for change in event.inlined_changes.items()):
            if x.index in place:
                coupled[place[x.index], [place[i] for i in self.reads_varied(h)]] = True
        return feedback_groups(coupled)

    @lru_cache(maxsize=16)  # noqa: B019
    def of_group(self, number: int) -> Variational:
        """Return the equation of one diagonal block, with the residents that it reads."""
        whole, linear_states, first_linear = self._extended([self.varied[k] for k in self.groups[number]])
        kept = _closure(whole, linear_states)
        start = np.append(self.start, STARTS if self.shifted else ())
        residents = [i for i in kept if i < len(start)]
        model, memories = _restricted(whole, kept)
        return Variational(model, self.parameters, start[residents], sum(j < first_linear for j in memories))

    def _extended(self, states: list[int]) -> tuple[Model, list[int], int]:
        """Return the model with z for some states appended, their numbers, and that of its first memory."""
        model, n, m = self.model.substituted(self.fixed), len(self.start), len(self.model.memories)
        added = range(n, n + len(STARTS) * bool(self.shifted))
        number = {i: added.stop + k for k, i in enumerate(states)}
        change = {leaf("state", i): leaf("state", new) for i, new in number.items()}

        def linear(expression: Expr, captured: Mapping[Expr, Expr] | None = None) -> Expr:
            known = ChainMap(change, dict(captured or {}))
            return total(slope * known.get(x, ZERO) for x, slope in self.slopes[expression].items())

        def with_z(old: Event, new: Event) -> Event:
            first, of_z = len(old.draws), {k: linear(value) for k, value in enumerate(old.captures)}
            of_z = {k: value for k, value in of_z.items() if value is not ZERO}
            places = enumerate(of_z, first + len(old.captures))
            captured = {leaf("local", first + k): leaf("local", place) for place, k in places}
            changes = {x: h for x, h in new.changes.items() if x not in self.fixed}
            changes |= {change[x]: linear(h, captured) for x, h in old.changes.items() if x in change}
            return replace(new, changes=changes, captures=(*new.captures, *of_z.values()))

        memories = [Memory(linear(memory.expression), memory.kernel) for memory in self.model.memories]
        change |= {
            leaf("memory", j): leaf("memory", m + j) for j in range(m) if memories[j].expression is not ZERO
        }
        channels = []
        for old, new in zip(self.model.channels, model.channels, strict=True):
            on_z = {number[i]: linear(g) for i, g in old.coefficients.items() if i in number}
            # Jumps that count as plain come at their own times, as those of a product of factors must.
            channels.append(replace(new, coefficients={**new.coefficients, **on_z}, compensated=False))
        extended = replace(
            model,
            states=(*model.states, *(f".{i}" for i in added), *(model.states[i] for i in states)),
            drift=(*model.drift, *[ZERO] * len(added), *(linear(self.model.drift[i]) for i in states)),
            memories=(*model.memories, *memories),
            channels=tuple(channels),
            random_start={**model.random_start, **dict.fromkeys(number.values(), ONE)},
            events=tuple(map(with_z, self.model.events, model.events, strict=True)),
            settings={**model.settings, **dict.fromkeys(added, ZERO)},
        )
        if self.shifted:
            extended = with_saltation(extended, {i: leaf("state", new) for i, new in number.items()}, n)
        return extended, list(number.values()), m


@lru_cache(maxsize=4)
def linearised(
    model: Model, varied: tuple[int, ...], held: tuple[int, ...], *numbers: tuple[float, ...]
) -> Linearisation:
    """Return a `Linearisation` from its parameters, start and centre. A job's stages share it."""
    parameters, start, centre = map(np.array, numbers)
    return Linearisation(model, parameters, varied, start, held, centre)


def _closure(model: Model, states: list[int]) -> list[int]:
    """Return some states and all that they depend on, in rising order."""
    causes = [[f] for f in model.drift]
    for channel in model.channels:
        for i, g in channel.coefficients.items():
            causes[i] += [g, channel.rate] if g is not ZERO else []
    for event in model.events:
        for i in range(len(causes)) if event.stops else ():
            causes[i] += event.timing
        for x, h in event.changes.items():
            causes[x.index] += [h, *event.timing, *event.captures]
    found, new = set(states), set(states)
    while new:
        new = indices(model.with_past([e for i in new for e in causes[i]]), "state") - found
        found |= new
    return sorted(found)


def _restricted(model: Model, kept: list[int]) -> tuple[Model, list[int]]:
    """Return the equations of some states that read no others, and the old numbers of their memories."""
    place = {old: new for new, old in enumerate(kept)}
    channels = (
        replace(
            c, coefficients={place[i]: g for i, g in c.coefficients.items() if i in place and g is not ZERO}
        )
        for c in model.channels
    )
    events = (event.renumbered(place) for event in model.events)
    part = replace(
        model,
        states=tuple(model.states[i] for i in kept),
        drift=tuple(model.drift[i] for i in kept),
        channels=tuple(c for c in channels if c.coefficients),
        random_start={place[i]: std for i, std in model.random_start.items() if i in place},
        events=tuple(event for event in events if event.changes or event.stops),
        settings={place[i]: start for i, start in model.settings.items() if i in place},
        infected=(),
        new_infections=None,
        invaders=(),
        names={},
    )
    memories = sorted(indices([*expressions_of(part), *part.event_expressions], "memory"))
    renumbered = {leaf("state", old): leaf("state", new) for old, new in place.items()}
    renumbered |= {leaf("memory", old): leaf("memory", new) for new, old in enumerate(memories)}
    part = replace(part, memories=tuple(model.memories[j] for j in memories)).substituted(renumbered)
    return (part if "regime" in part.leaves else replace(part, regimes=None)), memories
