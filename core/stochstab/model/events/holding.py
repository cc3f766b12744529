"""The values that events at set times have given the parameters by some time, for `at_time`.

They stay graphs in the parameters, so a sweep may move one event past another, or past that time.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce

from stochstab.errors import InvalidProblemError, LimitExceededError, quote
from stochstab.expressions.graph import ONE, TIME, Expr, apply, constant, rebuild, substitute, total, walk
from stochstab.model.events.event import Event

# A repeat counts as made if it is this share of an interval away.
_ROUNDING = constant(1e-9)
# Times that read parameters are put in order by comparing every pair.
_MOST_COMPARED = 100
_LAST = constant(-1e300)


@dataclass(frozen=True)
class _Happening:
    """An event's effect at a `time`, with the `changes` that it makes if it `has_happened`."""

    time: Expr
    priority: Expr
    has_happened: Expr
    changes: dict[Expr, Expr]


def parameters_at(events: Sequence[Event], time: Expr) -> dict[Expr, Expr]:
    """Return the value at a time of each parameter that an event at set times sets."""
    timed = [event for event in events if event.times]
    values = {target: target for event in timed for target in event.changes if target.op == "parameter"}
    happenings = [h for event in timed for h in _happenings(event, set(values), time)]
    for is_next, happening in _in_order(happenings):
        made = substitute(list(happening.changes.values()), values)
        for target, value in zip(happening.changes, made, strict=True):
            values[target] = rebuild("select", [is_next * happening.has_happened, value, values[target]])
    return values


def _happenings(event: Event, changing: set[Expr], now: Expr) -> Iterator[_Happening]:
    """Yield one for each of an event's `times`. Of repeats, only the last counts."""
    changes = {x: value for x, value in event.inlined_changes.items() if x.op == "parameter"}
    if not changes:
        return
    repeats = event.every is not None and not event.once
    timing, priority = [event.delay, event.priority or _LAST], event.priority or _LAST
    fixed = [*timing, *event.captures, *(changes.values() if repeats else ())]
    if not all(e.leaves <= {"parameter", "time"} for e in changes.values()) or not (
        all(e.leaves <= {"parameter"} for e in timing) and changing.isdisjoint(walk(fixed))
    ):
        raise InvalidProblemError(
            f"What {quote(event.name)} has done to the parameters by `at_time` depends on the path, or on "
            "each of its repeats. Put their values in `parameters` and remove it, or use /v1/simulations.",
            event.pointer,
            code="unsupported_combination",
        )
    for first in [reduce(partial(apply, "min"), event.times)] if event.once else event.times:
        latest = now - event.delay if event.until is None else apply("min", now - event.delay, event.until)
        time = first
        if event.every is not None and repeats:
            time += event.every * apply("floor", (latest - first) / event.every + _ROUNDING)
        # A capture reads the trigger's time, and the rest that of the effect.
        captures = tuple(substitute(event.captures, {TIME: time}))
        made = replace(event, captures=captures).inlined_changes
        values = substitute([made[x] for x in changes], {TIME: time + event.delay})
        own = dict(zip(changes, values, strict=True))
        yield _Happening(time + event.delay, priority, apply("le", first, latest), own)


def _in_order(happenings: list[_Happening]) -> Iterator[tuple[Expr, _Happening]]:
    """Yield happenings, each with a condition, so that those whose conditions hold are in order of time."""
    if all(h.time.op == h.priority.op == "constant" for h in happenings):
        yield from ((ONE, h) for h in sorted(happenings, key=lambda h: (h.time.value, -h.priority.value)))
        return
    if len(happenings) > _MOST_COMPARED:
        detail = (
            f"`at_time` takes up to {_MOST_COMPARED} times that set parameters. Write them as plain numbers."
        )
        raise LimitExceededError(detail, "/model/events")

    def precedes(i: int, j: int) -> Expr:
        a, b = happenings[i], happenings[j]
        wins_tie = apply("le" if i < j else "lt", b.priority, a.priority)
        return apply("select", apply("eq", a.time, b.time), wins_tie, apply("lt", a.time, b.time))

    every = range(len(happenings))
    ranks = [total(precedes(i, j) for i in every if i != j) for j in every]
    for place in every:
        for rank, happening in zip(ranks, happenings, strict=True):
            yield rebuild("eq", [rank, constant(place)]), happening
