"""What each SBML id becomes: a state, a definition or a parameter, with its text.

A species' id means its concentration unless it has only substance units. Reactions change its amount, so

    d[x]/dt = (conversion factor · Σ stoichiometry · rate) / V − [x] · V′/V.

Where V follows an assignment rule, V′ is not at hand, and the amount is the state instead.
"""

from collections import Counter
from dataclasses import dataclass, field, replace
from typing import Literal

from stochstab.errors import Notice, quote
from stochstab.expressions.functions import FUNCTIONS
from stochstab.model.sbml.document import (
    CLOCK,
    STILL,
    Document,
    Math,
    Quantity,
    dependents,
    fresh,
    name,
    number,
)
from stochstab.model.sbml.formulas import Text, UnsupportedError, Writer

_LONGEST_NAME = 200  # What the parser accepts.

type Key = tuple[Literal["value", "start", "rate", "start_rate"], str]
"""An id's value or rate of change, at any time or at the start."""


@dataclass
class Entry:
    """The text for a key, the keys and lags that it uses, and why it has no text if it has none.

    A `fixed` entry is a parameter whose value is that of its text. A `state` has no text of its own.
    """

    role: Literal["definition", "fixed", "state"]
    text: str = "0"
    uses: list[Key] = field(default_factory=list)
    lags: list[str] = field(default_factory=list)
    fault: str | None = None
    note: str | None = None
    reads_time: bool = False


class Translation:
    """Gives the name and the entry of any key. Only if it is `timed` may a formula read the time, as `t`."""

    def __init__(self, document: Document, *, timed: bool = False) -> None:
        self.timed = timed
        self.functions = document.functions
        self.quantities = dict(document.quantities)
        self.warnings = list(document.warnings)
        self.amounts: dict[str, str] = {}
        self._inline: dict[str, tuple[Math | None, str]] = {}
        self.kernels: dict[str, str] = {}
        self._writer = Writer(document.functions)
        self._taken = set(self.quantities)
        self._names: dict[Key, str] = {}
        self._entries: dict[Key, Entry] = {}
        self.locals = self._promote_locals()
        self._varying = self._find_varying()
        self._separate_amounts()
        self._varying = self._find_varying()
        self._rename()

    @property
    def states(self) -> list[str]:
        """The ids that have a differential equation."""
        return [key for key, quantity in self.quantities.items() if quantity.is_state]

    def name(self, key: Key) -> str:
        """Return what the model object calls a key."""
        if key not in self._names:
            suffix = {"start": "initial", "rate": "rate", "start_rate": "initial_rate"}.get(key[0])
            self._names[key] = fresh(f"{key[1]}_{suffix}", self._taken) if suffix else key[1]
        return self._names[key]

    def entry(self, key: Key) -> Entry:
        """Return the entry of a key."""
        if key not in self._entries:
            entry = self._entries[key] = Entry("definition")
            math, place = self._formula(key, entry)
            try:
                if math is not None:
                    timeless = (
                        key[0].startswith("start") or entry.role == "fixed" or key[1] not in self._varying
                    )
                    names = _Names(self, entry, self.locals.get(key[1], {}), timeless)
                    entry.text = self._writer.write(math, names).text
            except UnsupportedError as reason:
                entry.fault = (
                    f"{place} {quote(key[1])} {reason}" if key[1] in self.quantities else f"{place} {reason}"
                )
        return self._entries[key]

    def add(self, math: Math) -> Key:
        """Return a new key, for the value of a formula at time 0."""
        identifier = fresh(f"formula_{len(self.quantities)}", self._taken)
        self.quantities[identifier] = Quantity("parameter", math)
        return "value", identifier

    def add_inline(self, math: Math | None, place: str, wanted: str = "") -> Key:
        """Return a new key, for a formula along a path. `place` begins a message about it."""
        identifier = fresh(wanted or f"formula {len(self._inline)}", self._taken)
        self._inline[identifier] = math, place
        self._varying.add(identifier)
        return "value", identifier

    def add_local(self, wanted: str) -> str:
        """Return a new id that formulas may read, and whose value an event gives."""
        return self.add_inline(None, "", wanted)[1]

    def source(self, identifier: str) -> Quantity:
        """Return what an id stands for. An event's formula is like a parameter with a rule."""
        return self.quantities.get(identifier) or Quantity("parameter", rule=self._inline[identifier][0])

    def knows(self, identifier: str) -> bool:
        """Return whether formulas may read an id."""
        return identifier in self.quantities or identifier in self._inline

    def varies(self, identifier: str) -> bool:
        """Return whether an id's value changes with time."""
        return identifier in self._varying

    def _promote_locals(self) -> dict[str, dict[str, str]]:
        """Make each local parameter global: under its own id if nothing else has it, else reaction_id."""
        reactions = {key: q for key, q in self.quantities.items() if q.local}
        counts = Counter([*self.quantities, *(key for q in reactions.values() for key in q.local)])
        self._taken |= set(counts)
        promoted: dict[str, dict[str, str]] = {}
        for reaction, quantity in reactions.items():
            for key, value in quantity.local.items():
                new = key if counts[key] == 1 else fresh(f"{reaction}_{key}", self._taken)
                promoted.setdefault(reaction, {})[key] = new
                self.quantities[new] = Quantity("parameter", value)
        return promoted

    def _find_varying(self) -> set[str]:
        """Return the states and what events set, and all that depends on them or on time."""
        targets = (key for key, quantity in self.quantities.items() if quantity.is_set)
        return dependents([CLOCK, *self.states, *targets], self.quantities, self.functions)

    def _separate_amounts(self) -> None:
        """In a changing compartment, write a concentration as amount/size where only the amount is known."""
        for key, quantity in list(self.quantities.items()):
            volume = quantity.volume
            is_ruled = quantity.rule or (quantity.rate and quantity.rate is not STILL)
            if volume is None or volume not in self._varying or is_ruled:
                continue
            if quantity.flows and self.quantities[volume].rate:
                continue
            amount = self.amounts[key] = fresh(f"{key}_amount", self._taken)
            value, start = (_times_size(m, volume) for m in (quantity.value, quantity.start))
            self.quantities[amount] = replace(quantity, value=value, start=start, volume=None)
            self.quantities[key] = Quantity("species", rule=Math("divide", (name(amount), name(volume))))
            self.warnings.append(
                Notice(
                    "sbml_renamed",
                    f"The size of {quote(volume)} changes, so {quote(key)} is defined from its amount, "
                    f"{quote(amount)}.",
                )
            )

    def _rename(self) -> None:
        """Rename the ids that our language would misread: with a `t` about, exp(t) is a delay of `exp`."""
        has_t = self.timed or "t" in self.quantities
        for key in self.quantities:
            if len(key) > _LONGEST_NAME or (key in FUNCTIONS and has_t) or (key == "t" and self.timed):
                self._names["value", key] = new = fresh(f"{key}_", self._taken)
                self.warnings.append(Notice("sbml_renamed", f"{quote(key)} is renamed {quote(new)}."))

    def _formula(self, key: Key, entry: Entry) -> tuple[Math | None, str]:
        aspect, identifier = key
        if identifier in self._inline:
            return self._inline[identifier]
        quantity = self.quantities[identifier]
        if aspect in ("rate", "start_rate"):
            return quantity.rate or self._balance(identifier), "The rate of change of"
        if quantity.before and aspect == "start":
            return quantity.past, "The value of"
        if quantity.rule:
            return quantity.rule, "The kinetic law of" if quantity.kind == "reaction" else "The rule for"
        if aspect == "value" and identifier in self._varying and (quantity.is_state or not quantity.is_set):
            entry.role = "state"
            return None, ""
        if quantity.start:
            return quantity.start, "The initial assignment to"
        entry.role = "fixed" if aspect == "value" else "definition"
        if quantity.value:
            return quantity.value, "The value of"
        if quantity.kind in ("compartment", "stoichiometry") or aspect == "start":
            default = int(quantity.kind in ("compartment", "stoichiometry"))
            entry.note = Notice(
                "sbml_default_used",
                f"The {quantity.kind} {quote(identifier)} has no value, so {default} is used.",
            )
            return number(default), ""
        entry.fault = f"The {quantity.kind} {quote(identifier)} has no value. Give it one."
        return None, ""

    def _balance(self, identifier: str) -> Math:
        quantity = self.quantities[identifier]
        terms = []
        for sign, stoichiometry, reaction in quantity.flows:
            plain = stoichiometry.op == "number" and float(stoichiometry.text) == 1
            term = name(reaction) if plain else Math("times", (stoichiometry, name(reaction)))
            terms.append(term if sign > 0 else Math("minus", (term,)))
        change = Math("plus", tuple(terms))
        if quantity.conversion:
            change = Math("times", (name(quantity.conversion), change))
        if quantity.volume is None:
            return change
        if quantity.volume in self._varying:
            dilution = Math("times", (name(identifier), Math("rateOf", (name(quantity.volume),))))
            change = Math("minus", (change, dilution))
        return Math("divide", (change, name(quantity.volume)))


def _times_size(concentration: Math | None, volume: str) -> Math | None:
    if concentration is None:
        return None
    if concentration.op == "divide" and concentration.args[1:] == (name(volume),):
        return concentration.args[0]
    return Math("times", (concentration, name(volume)))


@dataclass(frozen=True)
class _Names:
    """The symbols of one entry's formula. A `timeless` formula reads everything at time 0."""

    translation: Translation
    entry: Entry
    own: dict[str, str]
    timeless: bool

    def value(self, identifier: str, /, *, local: bool) -> Text:
        identifier = self.own.get(identifier, identifier) if local else identifier
        if not self.translation.knows(identifier):
            raise UnsupportedError(f"uses {quote(identifier)}, which is not defined. Define it.")
        varies = self.translation.varies(identifier)
        key: Key = ("start" if varies and self.timeless else "value", identifier)
        return replace(self._use(key), varies=varies and not self.timeless, identifier=identifier)

    def time(self) -> Text:
        if self.timeless:
            return Text("0", varies=True)
        self.entry.reads_time = True
        if not self.translation.timed:
            raise UnsupportedError("depends on explicit time.")
        return Text("t", varies=True)

    def rate(self, identifier: str, /) -> Text:
        if not self.translation.varies(identifier):
            return Text("0")
        if self.translation.quantities[identifier].rule:
            raise UnsupportedError(
                f"takes rateOf {quote(identifier)}, which an assignment sets. Write it out."
            )
        return replace(
            self._use(("start_rate" if self.timeless else "rate", identifier)), varies=not self.timeless
        )

    def delayed(self, expression: Text, lag: Text, /) -> Text:
        if not expression.varies:
            return expression
        if lag.varies or self.timeless:
            raise UnsupportedError(
                "has a delay that changes with the state or time. Make the delay constant."
            )
        kernels = self.translation.kernels
        kernel = kernels.setdefault(lag.text, f"K{len(kernels) + 1}")
        self.entry.lags.append(lag.text)
        return Text(f"delayed({expression.text}, {kernel})", varies=True)

    def _use(self, key: Key) -> Text:
        self.entry.uses.append(key)
        return Text(self.translation.name(key))
