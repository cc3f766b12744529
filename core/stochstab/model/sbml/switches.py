"""Events that switch parameters at set times, as assignment rules that are piecewise in time.

A switched parameter has the value of the latest assignment to have happened. Times stay formulas, so they
follow overridden parameters, in whatever order those put them. Unlike an event, such a rule can repeat with
a `period`, and each value that it takes is a parameter for requests to set.

References
----------
Hucka et al. (2019), SBML Level 3 Version 2 Core, Release 2, J. Integr. Bioinform. 16(2), section 4.12.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from math import isfinite, nan

from stochstab.errors import Notice, listing, quote
from stochstab.model.sbml.document import (
    CLOCK,
    MOST_NAMED,
    TIME,
    Document,
    Event,
    Math,
    Quantity,
    dependents,
    fresh,
    name,
    number,
    symbols,
)
from stochstab.model.sbml.formulas import UnsupportedError
from stochstab.model.sbml.translation import Translation
from stochstab.model.sbml.triggers import FALSE, TRUE, ZERO, Firing, Trigger, both, compare, either, plus
from stochstab.model.sbml.values import evaluate
from stochstab.runtime import checkpoint, enforce


class NoRulesError(Exception):
    """Some event does more than switch parameters at set times."""


@dataclass(frozen=True, eq=False)
class _Step:
    """A firing's execution at `time`. Ranks give the order, at the file's values, of it and of its reading.

    `values` has, by target, the name of the value that it assigns.
    """

    firing: Firing
    time: Math
    rank: tuple[float, ...]
    reading_rank: tuple[float, ...]
    values: dict[str, Math] = field(default_factory=dict)


def without_events(document: Document) -> Document:
    """Return the document with rules in place of its events, or raise `NoRulesError`."""
    try:
        return _Schedule(document).document() if document.events else document
    except UnsupportedError, RecursionError:
        raise NoRulesError from None


class _Schedule:
    def __init__(self, document: Document) -> None:
        self._source, self._warnings = document, list(document.warnings)
        self._quantities = quantities = dict(document.quantities)
        self._taken = {*quantities, *(key for quantity in quantities.values() for key in quantity.local)}
        states = [key for key, quantity in quantities.items() if quantity.is_state]
        unswitched = dependents([CLOCK, *states], quantities, document.functions)
        self._steps: dict[str, list[_Step]] = {}
        for target in dict.fromkeys(key for event in document.events for key in event.assignments):
            quantity = quantities.get(target)
            if quantity and target not in unswitched and not quantity.rule and quantity.kind != "compartment":
                before = self._add(f"{target}_before", quantity).text
                quantities[target] = Quantity(quantity.kind, rule=TIME, before=before)
                self._steps[target] = []
        self._unknown = dependents([*states, "<delay>", "<rateOf>"], quantities, document.functions)
        self._varying = self._unknown | dependents([CLOCK], quantities, document.functions)
        self._switched = replace(document, quantities=quantities)
        self._constants = Translation(self._switched)
        self._known = {
            CLOCK,
            "<delay>",
            "<rateOf>",
            *document.quantities,
            *(f"{f}()" for f in document.functions),
        }
        self._named: dict[tuple[str, str, Math], Math] = {}
        self._ordered: set[str] = set()

    def document(self) -> Document:
        steps = []
        for position, event in enumerate(self._source.events):
            checkpoint()
            steps += self._steps_of(event, position)
        steps.sort(key=lambda step: step.rank)
        for step in steps:
            for target in step.firing.event.assignments:
                self._steps[target].append(step)
        for step in steps:
            self._assign(step)
        for target, own in self._steps.items():
            self._quantities[target].rule = self._latest(target, own, lambda s: compare("geq", TIME, s.time))
            self._warn_of_ties(target, pairwise(own))
        if self._ordered:
            self._warnings.append(
                Notice(
                    "sbml_event_order",
                    f"The events {listing(sorted(self._ordered), MOST_NAMED)} read values that events set. "
                    "What they assign is undefined if an override moves a later one of those events before "
                    "them.",
                )
            )
        return Document(self._quantities, self._source.functions, self._warnings)

    def _add(self, wanted: str, quantity: Quantity) -> Math:
        identifier = fresh(wanted.replace(" ", "_"), self._taken)
        self._quantities[identifier] = quantity
        enforce("max_names", len(self._quantities), "", "Use fewer events.")
        return name(identifier)

    def _steps_of(self, event: Event, position: int) -> list[_Step]:
        if other := [key for key in event.assignments if key not in self._steps]:
            raise UnsupportedError(f"{quote(other[0])} is set, and is no parameter")
        formulas = (event.trigger, event.delay, event.priority or ZERO, *event.assignments.values())
        if missing := {symbol for math in formulas for symbol in symbols(math)} - self._known:
            raise UnsupportedError(f"{quote(min(missing))} is not defined")
        for part, math in (("delay", event.delay), ("priority", event.priority or ZERO)):
            if symbols(math) & self._varying:
                raise UnsupportedError(f"the {part} is not constant")
        if any(symbols(math) & self._unknown for math in event.assignments.values()):
            raise UnsupportedError("an assignment reads a state, a rate or a delayed value")
        steps = []
        for firing in Trigger(event, self._switched, self._varying, self._number).firings():
            time = plus(firing.time, event.delay)
            triggered, executed, priority = map(self._number, (firing.time, time, event.priority or ZERO))
            if not (isfinite(triggered + executed + priority) and executed >= triggered):
                raise UnsupportedError("a time or a priority is not finite, or the delay is negative")
            is_late = firing.is_late and executed == triggered
            rank = (executed, is_late, -priority, position)
            steps.append(
                _Step(firing, time, rank, (triggered, firing.is_late) if event.reads_at_trigger else rank)
            )
        return steps

    def _number(self, math: Math) -> float:
        return evaluate(self._constants, [math])[0]

    def _assign(self, step: _Step) -> None:
        """Name the values that a step assigns. A plain number becomes a parameter, for requests to set."""
        event = step.firing.event
        known: dict[str, Math] = {}
        for target, math in event.assignments.items():
            value = self._read(math, step, known)
            quantity = (
                Quantity("parameter", value) if value.op == "number" else Quantity("parameter", rule=value)
            )
            key = (target, event.label, value)  # An event that happens twice has one name for one value.
            if key not in self._named:
                self._named[key] = self._add(f"{target}_{event.label}", quantity)
            step.values[target] = self._named[key]

    def _read(self, math: Math, step: _Step, known: dict[str, Math]) -> Math:
        """Return a formula's value at the moment when a step reads it, as a constant."""
        event = step.firing.event
        moment = step.firing.time if event.reads_at_trigger else step.time
        if math.op == "time":
            return moment
        if math.op == "call" and f"{math.text}()" in self._varying:
            raise UnsupportedError(f"the function {quote(math.text)} reads the time, and not as an argument")
        if math.op != "name" or math.text not in self._varying:
            return replace(math, args=tuple(self._read(arg, step, known) for arg in math.args))
        if math.text not in known:
            checkpoint()
            quantity = self._quantities[math.text]
            if quantity.before:
                value = self._earlier(math.text, step, moment)
            elif quantity.rule and not quantity.local:
                value = self._read(quantity.rule, step, known)
            else:
                raise UnsupportedError(f"an assignment reads {quote(math.text)}, which changes")
            label = f"{math.text}_at_{event.label}"
            known[math.text] = self._add(label, Quantity("parameter", rule=value)) if value.args else value
        return known[math.text]

    def _earlier(self, target: str, reader: _Step, moment: Math) -> Math:
        """Return what a switched parameter is when a step reads it.

        The steps that come later at the file's values cannot be read, as their values may follow from this.
        """
        steps = [step for step in self._steps[target] if step is not reader]
        if not reader.firing.event.reads_at_trigger:
            self._warn_of_ties(target, ((step, reader) for step in steps))
        earlier = [step for step in steps if step.rank < reader.reading_rank]
        ties = {step for step in earlier if step.rank[0] == reader.reading_rank[0]}
        value = self._latest(target, earlier, lambda s: compare("leq" if s in ties else "lt", s.time, moment))
        later = (step for step in steps if step.rank >= reader.reading_rank)
        overtaken = either(*(both(s.firing.condition, compare("lt", s.time, moment)) for s in later))
        if overtaken == FALSE:
            return value
        self._ordered.add(reader.firing.event.label)
        return Math("piecewise", (number(nan), overtaken, value))

    def _latest(self, target: str, steps: Sequence[_Step], is_due: Callable[[_Step], Math]) -> Math:
        """Return the value from the latest of the steps that have happened."""
        checkpoint()
        happened = {step: both(step.firing.condition, is_due(step)) for step in steps}
        if len(steps) > 1 and any(step.time.op != "number" for step in steps):
            times = tuple(Math("piecewise", (step.time, happened[step], ZERO)) for step in steps)
            last = self._add(f"{target}_last_switch", Quantity("parameter", rule=Math("max", times)))
            happened = {step: both(happened[step], compare("geq", step.time, last)) for step in steps}
        pieces: list[Math] = []
        otherwise = name(self._quantities[target].before or "")
        for step in reversed(steps):
            if happened[step] == TRUE:
                otherwise = step.values[target]
                break
            if happened[step] != FALSE:
                pieces += [step.values[target], happened[step]]
        return Math("piecewise", (*pieces, otherwise)) if pieces else otherwise

    def _warn_of_ties(self, target: str, pairs: Iterable[tuple[_Step, _Step]]) -> None:
        for first, second in pairs:
            if first.rank[:-1] == second.rank[:-1] and first.firing.event is not second.firing.event:
                self._warnings.append(
                    Notice(
                        "sbml_event_order",
                        f"The events {quote(first.firing.event.label)} and "
                        f"{quote(second.firing.event.label)} use {quote(target)} at the same time, and no "
                        "priority orders them. The file's order is used.",
                    )
                )
