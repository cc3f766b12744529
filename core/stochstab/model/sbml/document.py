"""What an SBML model says, in plain data that outlives libSBML's objects."""

from collections.abc import Container, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Literal

MOST_NAMED = 10
"""Ids in one message: enough to find the pattern."""
_LONGEST_STEM = 150  # Leaves room for a suffix within the longest name.


@dataclass(frozen=True)
class Math:
    """A MathML node.

    `op` is an element's name, or one of: `number`, `name` and `call` with `text`; `time`, `delay`, `rateOf`.
    """

    op: str
    args: tuple[Math, ...] = ()
    text: str = ""

    def nodes(self) -> list[Math]:
        """Return this node and all below it."""
        found = [self]
        for node in found:
            found += node.args
        return found

    def bound(self, values: Mapping[str, Math]) -> Math:
        """Return the formula with ids replaced."""
        if self.op == "name":
            return values.get(self.text, self)
        return Math(self.op, tuple(arg.bound(values) for arg in self.args), self.text)


def number(value: float) -> Math:
    """Return the node for a number."""
    return Math("number", text=repr(float(value)))


def name(identifier: str) -> Math:
    """Return the node for an id."""
    return Math("name", text=identifier)


@dataclass
class Quantity:
    """Something with an id and a value. `value` is what its attributes say, in the units that its id means.

    `volume` is the compartment of a species whose id means a concentration. `flows` has a stoichiometry and
    a reaction's id for each way in which reactions change a species. `before` is the id that holds the value
    of a switched quantity until its first event. A reaction has `reversible`, None if that may be a mere
    default, and the boundary species on its two sides in `held`. It `is_set` if an event changes it.
    """

    kind: Literal["species", "compartment", "parameter", "stoichiometry", "reaction"]
    value: Math | None = None
    start: Math | None = None
    rule: Math | None = None
    rate: Math | None = None
    volume: str | None = None
    conversion: str | None = None
    flows: list[tuple[int, Math, str]] = field(default_factory=list)
    local: dict[str, Math | None] = field(default_factory=dict)
    before: str | None = None
    reversible: bool | None = None
    held: tuple[str, ...] = ()
    is_set: bool = False

    @property
    def is_state(self) -> bool:
        """Whether it has a differential equation."""
        return bool(self.rate or self.flows)

    @property
    def past(self) -> Math | None:
        """The formula that holds up to time 0, if there is one."""
        return name(self.before) if self.before else self.rule or self.start


@dataclass(frozen=True)
class Function:
    """A function definition."""

    arguments: tuple[str, ...]
    body: Math


@dataclass(frozen=True)
class Event:
    """Assignments that are made `delay` after `trigger` turns true.

    `was_true` is the trigger's value before time 0. One that is not `persistent` is called off if the trigger
    turns false during the delay. `reads_at_trigger` says whether the values are computed before the delay.
    """

    label: str
    trigger: Math
    assignments: dict[str, Math]
    delay: Math
    priority: Math | None
    was_true: bool
    persistent: bool
    reads_at_trigger: bool


@dataclass(frozen=True)
class Document:
    """A model's quantities and functions by id. A reaction is a quantity whose rule is its kinetic law."""

    quantities: dict[str, Quantity]
    functions: dict[str, Function]
    warnings: list[str]
    events: tuple[Event, ...] = ()


TIME = Math("time")
STILL = number(0)
"""The rate of a state that only events change."""
CLOCK = "<time>"
"""What `symbols` calls the time."""


def symbols(math: Math, hidden: Container[str] = ()) -> set[str]:
    """Return what a formula reads: ids that are not `hidden`, "f()" for a function f, and `CLOCK`."""
    nodes = math.nodes()
    found = {node.text for node in nodes if node.op == "name" and node.text not in hidden}
    found |= {f"{node.text}()" for node in nodes if node.op == "call"}
    return found | {f"<{node.op}>" for node in nodes if node.op in ("time", "delay", "rateOf")}


def dependents(
    roots: Iterable[str],
    quantities: Mapping[str, Quantity],
    functions: Mapping[str, Function],
    *,
    past: bool = False,
) -> set[str]:
    """Return the `symbols` that are among `roots` or follow from them, after time 0 or in the `past`."""
    reads = {f"{key}()": symbols(function.body, function.arguments) for key, function in functions.items()}
    for key, quantity in quantities.items():
        if math := quantity.past if past else quantity.rule:
            reads[key] = symbols(math, quantity.local)
        elif quantity.volume and not past:
            reads[key] = {quantity.volume}
    users: dict[str, list[str]] = {}
    for key, read in reads.items():
        for symbol in read:
            users.setdefault(symbol, []).append(key)
    found = list(roots)
    for key in found:
        found += users.pop(key, [])
    return set(found)


def fresh(wanted: str, taken: set[str]) -> str:
    """Return a name like `wanted` that is not taken, and take it."""
    wanted = wanted[:_LONGEST_STEM]
    found, count = wanted, 1
    while found in taken:
        count += 1
        found = f"{wanted}_{count}"
    taken.add(found)
    return found
