"""An event, as graphs."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from math import sqrt

from stochstab.expressions.environment import GENERIC_PHASE
from stochstab.expressions.graph import ZERO, Expr, constant, leaf, substitute
from stochstab.schema.distribution import Distribution


@dataclass(frozen=True, eq=False, kw_only=True)
class Event:
    """The assignment x → changes(x), made `delay` after each trigger.

    It is triggered at `times`, and from each of them again at intervals of `every`, up to `until`; or else
    whenever its `condition` turns true. `changes` is by the leaf of a state or a parameter. Its graphs may
    read the leaves `local`: first the `draws`, and then the `captures`, which are computed at the trigger.
    `number` is its place in the request, and the other fields are those of an `EventSpec`.
    """

    name: str
    pointer: str
    number: int
    changes: Mapping[Expr, Expr]
    times: tuple[Expr, ...] = ()
    every: Expr | None = None
    until: Expr | None = None
    condition: Expr | None = None
    delay: Expr = ZERO
    priority: Expr | None = None
    draws: tuple[Distribution, ...] = ()
    captures: tuple[Expr, ...] = ()
    once: bool = False
    stops: bool = False
    persistent: bool = True
    at_start: bool | None = None

    @property
    def is_periodic(self) -> bool:
        """Whether it repeats for ever at even intervals."""
        return self.every is not None and self.until is None and not (self.once or self.stops)

    @property
    def offset(self) -> Expr:
        """The delay, if that only moves the set times. Otherwise 0."""
        is_plain = self.times and not self.captures and self.delay.leaves <= {"parameter"}
        return self.delay if is_plain else ZERO

    @property
    def waits(self) -> bool:
        """Whether each path must keep track of its triggers until they take effect."""
        return self.delay is not self.offset

    @property
    def schedule(self) -> list[Expr]:
        """The numbers that give its set times."""
        return [*self.times, *filter(None, (self.every, self.until))]

    @property
    def timing(self) -> list[Expr]:
        """The graphs that decide along a path when it happens."""
        return [*filter(None, (self.condition, self.priority)), self.delay]

    @property
    def expressions(self) -> list[Expr]:
        """Every graph that may change along a path."""
        return [*self.timing, *self.captures, *self.changes.values()]

    @cached_property
    def inlined_changes(self) -> dict[Expr, Expr]:
        """`changes`, as if no time passed between the trigger and the effect."""
        captured = {leaf("local", k): value for k, value in enumerate(self.captures, len(self.draws))}
        return dict(zip(self.changes, substitute(list(self.changes.values()), captured), strict=True))

    def increments(self, states: int) -> list[Expr]:
        """Return by state what `inlined_changes` add."""
        leaves = (leaf("state", i) for i in range(states))
        return [ZERO if (h := self.inlined_changes.get(x, x)) is x else h - x for x in leaves]

    @cached_property
    def without_draws(self) -> Event:
        """The event with each draw at its mean."""
        fixed = {leaf("local", k): constant(law.moments()[0]) for k, law in enumerate(self.draws)}
        fixed |= {leaf("local", len(self.draws) + k): leaf("local", k) for k in range(len(self.captures))}
        return replace(self.substituted(fixed), draws=()) if self.draws else self

    @cached_property
    def generic_changes(self) -> list[Expr]:
        """The values of `inlined_changes`, with each draw at a number that cancels nothing."""
        fixed = {leaf("local", k): constant(GENERIC_PHASE * sqrt(k + 2)) for k in range(len(self.draws))}
        return substitute(list(self.inlined_changes.values()), fixed)

    def substituted(self, replacements: Mapping[Expr, Expr]) -> Event:
        """Return the event with leaves replaced. A parameter's new value goes on reading its old one."""
        new = dict(zip(self.expressions, substitute(self.expressions, replacements), strict=True))
        changes = {target: new[value] for target, value in self.changes.items()}
        for target in changes.keys() & replacements.keys():
            if target.op == "parameter":
                (changes[target],) = substitute([self.changes[target]], {**replacements, target: target})
        return replace(
            self,
            changes=changes,
            condition=self.condition and new[self.condition],
            delay=new[self.delay],
            priority=self.priority and new[self.priority],
            captures=tuple(new[value] for value in self.captures),
        )

    def renumbered(self, places: Mapping[int, int]) -> Event:
        """Return the event with the states that it sets in new places. Those that have none are left out."""
        changes = {
            leaf("state", places[x.index]) if x.op == "state" else x: value
            for x, value in self.changes.items()
            if x.op != "state" or x.index in places
        }
        return replace(self, changes=changes)
