"""A model's events with their numbers, as the tables that the kernels read."""

from collections import Counter
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from stochstab.arrays import Floats
from stochstab.errors import InvalidProblemError, listing, quote
from stochstab.expressions.environment import in_each_regime
from stochstab.expressions.graph import walk
from stochstab.expressions.operations import switches
from stochstab.expressions.program import Program
from stochstab.model.equation import Model
from stochstab.model.events.schedule import SLACK, set_times
from stochstab.proofs.pieces import distinct_times, switching_times
from stochstab.stepping import layout
from stochstab.stepping.graphs.events import EventGraphs
from stochstab.stepping.laws import law_entry
from stochstab.stepping.layout import LANES, Machine, Table

MOST_LOGGED = 1000
"""So many times of each event are kept for the first path."""
# A path holds so many triggers that have yet to take effect, besides two for each event.
_MOST_WAITING = 256
_NO_STATES = np.empty(0)


@dataclass(frozen=True)
class Agenda:
    """The events of a model from time 0 to `t_end`."""

    model: Model
    parameters: Floats
    t_end: float

    @property
    def slack(self) -> float:
        """The length of an instant."""
        return SLACK * self.t_end

    @property
    def is_random(self) -> bool:
        """Whether chance has a part in the events themselves."""
        return any(self._tied) or any(event.draws for event in self.model.events)

    @cached_property
    def _tied(self) -> list[bool]:
        """By event, whether another has the same priority."""
        given = [event.priority for event in self.model.events]
        fixed = [priority for priority in given if priority and priority.leaves <= {"parameter"}]
        values = dict(zip(fixed, Program(fixed)(_NO_STATES, self.parameters), strict=True)) if fixed else {}
        keys = [priority and values.get(priority, priority) for priority in given]
        counts = Counter(keys)
        return [key is not None and counts[key] > 1 for key in keys]

    @cached_property
    def set_times(self) -> Table:
        """The set times in order."""
        times, places = set_times(self.model, self.parameters, self.t_end)
        table = np.empty(len(times), layout.SET_TIME)
        table["time"], table["event"] = times, places
        return table

    @cached_property
    def landings(self) -> Floats:
        """The times within the run that are set, or at which a condition switches with the time alone."""
        conditions = [event.condition for event in self.model.events if event.condition]
        found = switching_times(
            in_each_regime(conditions, self.model.regime_count), self.parameters, self.t_end
        )
        return distinct_times(np.append(found, self.set_times["time"]), self.t_end)

    @cached_property
    def may_empty(self) -> list[int]:
        """The states that an event may put at 0. One that only scales a state or adds to it does not."""
        found, model = [], self.model
        for event in model.events:
            values = model.at_rest(event.generic_changes)
            point = np.sqrt(np.arange(2, len(model.states) + 2))
            probed = Program(values)(point, self.parameters, environment=np.zeros(2))
            for x, value, at_point in zip(event.changes, values, probed, strict=True):
                if x not in (nodes := walk([value])) or not at_point or any(map(switches, nodes)):
                    found.append(x.index)
        return found

    def tables(self, graphs: EventGraphs, first_law: int, tables: list[float]) -> tuple[Table, Table]:
        """Return the events and the laws of their draws. What they look up is added to `tables`."""
        entries, laws = [], list[tuple[float, ...]]()
        for block, is_tied in zip(graphs.blocks, self._tied, strict=True):
            event, law = block.event, first_law + len(laws)
            laws += [law_entry(draw, tables) for draw in event.draws]
            places = (block.rows[0].index, law, len(event.draws), len(event.captures), len(tables))
            flags = (
                event.once,
                event.stops,
                event.persistent,
                event.condition is not None,
                block.is_harmless,
            )
            entries.append((*places, len(event.changes), *flags, is_tied))
            tables += [x.index for x in event.changes]
        return np.array(entries, layout.EVENT), np.array(laws, layout.LAW)

    def write_start(self, graphs: EventGraphs, start: Floats) -> None:
        """Put in the events' rows what they hold before time 0."""
        for block in graphs.blocks:
            own = start[block.rows[0].index :]
            own[layout.FIRST], own[layout.LAST] = -1.0, -layout.NEVER
            own[layout.HELD] = block.event.condition is not None and not block.event.at_start

    def empty_queue(self) -> Floats:
        """Return room for what is pending on a group of paths."""
        events = self.model.events
        length = 2 * len(events) + _MOST_WAITING * any(event.waits for event in events)
        return np.zeros((LANES, length, 2 + max((len(event.captures) for event in events), default=0)))

    def empty_log(self) -> Floats:
        """Return room for the times of the first path's events."""
        return np.full((len(self.model.events), MOST_LOGGED), np.nan)

    def raise_fault(self, machine: Machine) -> None:
        """Refuse a run whose events have gone wrong on some path."""
        if not (fault := machine.cursor[layout.FAULT]):
            return
        events, lane = self.model.events, machine.cursor[layout.FAULTY_LANE]
        number = machine.cursor[layout.FAULTY_EVENT]
        last, burst = (machine.work[machine.events["rows"] + k, lane] for k in (layout.LAST, layout.BURST))
        event, time = events[number], last[number] + self.model.origin
        name, where = quote(event.name), f"At t = {time:.6g}"
        if fault == layout.NEGATIVE_DELAY:
            detail = f"{where}, the delay of {name} is negative. Use max(0, …) if it should then be none."
            raise InvalidProblemError(detail, f"{event.pointer}/delay")
        if fault == layout.CROWDED:
            detail = (
                f"{where}, over {_MOST_WAITING} triggers are waiting for {name} and others. Shorten the "
                "delay."
            )
            raise InvalidProblemError(detail, f"{event.pointer}/delay", code="limit_exceeded")
        if fault == layout.RECROSSING:
            detail = (
                f"{where}, {name} leaves a path on its own level, which noise then crosses again and again "
                'without end. Add "once": true, or let it set a flag that `when` reads and another event '
                "clears, or move the state off the level."
            )
        else:
            others = (
                quote(events[k].name) for k in np.flatnonzero((burst > 0) & (last >= last.max() - self.slack))
            )
            detail = (
                f"{where}, events chatter without end: {listing(dict.fromkeys([name, *others]), 8)}. Move "
                "their levels apart, add a `delay` or a least speed to the condition, or write the switch "
                "in the equations, as in u*(x > 1), where paths slide along it."
            )
        raise InvalidProblemError(detail, event.pointer, code="events_chatter")
