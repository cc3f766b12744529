"""SBML's events as a model object's.

What an event sets is a parameter if it is a plain number, and otherwise a state. A compartment that is
resized keeps the amounts in it, and a concentration that is assigned is read at the size just before.

References
----------
Hucka et al. (2019), SBML Level 3 Version 2 Core, Release 2, J. Integr. Bioinform. 16(2), section 4.12.
"""

from dataclasses import dataclass, replace

from stochstab.errors import InvalidProblemError, quote
from stochstab.model.sbml.document import (
    STILL,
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
from stochstab.model.sbml.translation import Key, Translation
from stochstab.model.sbml.values import evaluate
from stochstab.schema.model import EventSpec

_ZERO = number(0)
_CONDITIONS = frozenset({"eq", "neq", "lt", "leq", "gt", "geq", "and", "or", "xor", "implies"})


def with_targets_marked(document: Document) -> Document:
    """Return the document with what its events set marked as changing."""
    quantities = dict(document.quantities)
    has_states = any(quantity.is_state for quantity in quantities.values())
    for event in document.events:
        for target in event.assignments:
            quantity = quantities.get(target)
            if quantity is None or quantity.rule:
                fault = "is not defined" if quantity is None else "a rule sets at all times"
                raise InvalidProblemError(
                    f"The event {quote(event.label)} sets {quote(target)}, which {fault}. Remove that "
                    "assignment."
                )
            is_plain = has_states and quantity.value and not quantity.start
            needs_rate = not (is_plain or quantity.is_state)
            quantities[target] = replace(quantity, is_set=True, rate=STILL if needs_rate else quantity.rate)
    if document.events and not any(quantity.is_state for quantity in quantities.values()):
        # A model object needs a state, though these events set nothing.
        plain = (key for key, quantity in quantities.items() if not quantity.rule)
        key = next(plain, None) or fresh("still", set(quantities))
        quantities[key] = replace(quantities.get(key, Quantity("parameter", _ZERO)), rate=STILL)
    return replace(document, quantities=quantities)


@dataclass(frozen=True)
class _Formulas:
    """The keys of an event's formulas: by field, by the id that it sets, and by name in `at_trigger`."""

    event: Event
    fields: dict[str, Key]
    changes: dict[str, Key]
    captured: dict[str, Key]


class Events:
    """The events of a document that has its targets marked, in a translation of it."""

    def __init__(self, document: Document, translation: Translation) -> None:
        self._translation, self._document = translation, document
        self._formulas = [self._formulas_of(event) for event in document.events]

    @property
    def keys(self) -> list[Key]:
        """Those of their formulas. Each is written out in its event, and has no name of its own."""
        return [
            key
            for own in self._formulas
            for part in (own.fields, own.changes, own.captured)
            for key in part.values()
        ]

    @property
    def targets(self) -> list[Key]:
        """Those of what they set."""
        return [("value", target) for own in self._formulas for target in own.changes]

    def specs(self) -> dict[str, EventSpec]:
        """Return the events by name."""
        translation, found = self._translation, {}
        for own in self._formulas:
            fields, changes, captured = (
                {key: translation.entry(formula).text for key, formula in part.items()}
                for part in (own.fields, own.changes, own.captured)
            )
            flags = {"at_start": not own.event.was_true, "persistent": own.event.persistent}
            written = {"set": {translation.name(("value", key)): text for key, text in changes.items()}}
            found[own.event.label] = EventSpec.model_validate(
                fields | written | {"at_trigger": captured} | (flags if "when" in fields else {})
            )
        return found

    def _formulas_of(self, event: Event) -> _Formulas:
        translation = self._translation

        def formula(math: Math) -> Key:
            return translation.add_inline(math, f"The event {quote(event.label)}")

        time = self._set_time(event.trigger)
        is_condition = event.trigger.op in _CONDITIONS and len(event.trigger.args) > 1
        condition = event.trigger if is_condition else Math("neq", (event.trigger, _ZERO))
        fields = {"when": formula(condition)} if time is None else {"at": formula(time)}
        fields |= {"delay": formula(event.delay)} if event.delay != _ZERO else {}
        fields |= {"priority": formula(event.priority)} if event.priority else {}
        values, captured = dict(event.assignments), {}
        for target, value in event.assignments.items():
            if self._may_change_after_trigger(event, value):
                local = translation.add_local(f"{target}_at_trigger")
                values[target], captured[local] = name(local), formula(value)
        changes = {key: formula(math) for key, math in self._in_stored_units(values).items()}
        return _Formulas(event, fields, changes, captured)

    def _set_time(self, trigger: Math) -> Math | None:
        """Return the time of a trigger that asks only whether a constant time after 0 has come."""
        if trigger.op not in ("gt", "geq", "lt", "leq") or len(trigger.args) != 2:
            return None
        clock, time = trigger.args if trigger.op.startswith("g") else reversed(trigger.args)
        known = {*self._document.quantities, *(f"{function}()" for function in self._document.functions)}
        is_constant = all(
            symbol in known and not self._translation.varies(symbol) for symbol in symbols(time)
        )
        return time if clock == TIME and is_constant and evaluate(self._translation, [time])[0] > 0 else None

    def _may_change_after_trigger(self, event: Event, value: Math) -> bool:
        """Return whether a value is due at the trigger, and a delay or another event may come in between."""
        document, read = self._document, symbols(value)
        if not event.reads_at_trigger or not any(map(self._translation.varies, read)):
            return False
        if event.delay != _ZERO:
            return True
        # With priorities, an event can be triggered again before it has taken effect.
        others = (other for other in document.events if other is not event or event.priority)
        changed = [target for other in others for target in other.assignments]
        return "<rateOf>" in read or not read.isdisjoint(
            dependents(changed, document.quantities, document.functions)
        )

    def _in_stored_units(self, values: dict[str, Math]) -> dict[str, Math]:
        """Return assignments to the states and parameters that stand for some ids."""
        translation, found = self._translation, {}
        for key, value in values.items():
            if (amount := translation.amounts.get(key)) is None:
                found[key] = value
            else:
                found[amount] = Math("times", (value, name(self._document.quantities[key].volume or "")))
        for key, quantity in translation.quantities.items():
            if quantity.is_state and quantity.volume and (size := self._after(quantity.volume, values)):
                amount_now = Math("times", (found.get(key, name(key)), name(quantity.volume)))
                found[key] = Math("divide", (amount_now, size))
        return found

    def _after(self, key: str, values: dict[str, Math]) -> Math | None:
        """Return the value of an id after some assignments, or None if they leave it as it is."""
        document = self._document
        if key in values or key not in dependents(values, document.quantities, document.functions):
            return values.get(key)
        rule = document.quantities[key].rule or name(key)
        read = symbols(rule) & document.quantities.keys() - {key}
        return rule.bound({other: after for other in read if (after := self._after(other, values))})
