"""An indexed expression, and its steps once its indices have labels.

The steps keep their positions in the text that was written, so any later error speaks of that text.
"""

import operator
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from re import Match

from stochstab.errors import listing, quote
from stochstab.expressions.functions import FUNCTIONS
from stochstab.expressions.syntax import Source, Step, canonical, parse
from stochstab.model.indices.space import SUBSCRIPTED, Bindings, Family, Indices, Pattern

_COMPARISONS: dict[str, Callable[[float, float], bool]] = {
    **dict.fromkeys(("!=", "≠"), operator.ne),
    **dict.fromkeys(("<=", "≤"), operator.le),
    **dict.fromkeys((">=", "≥"), operator.ge),
    "==": operator.eq,
    "<": operator.lt,
    ">": operator.gt,
}


@dataclass(frozen=True)
class _Entry:
    """A name with brackets. It is a call if it has `arguments`, as x[j](t − h) has."""

    step: Step
    pattern: Pattern
    arguments: Sequence[_Item]


@dataclass(frozen=True)
class _Sum:
    step: Step
    indices: Sequence[str]
    body: Sequence[_Item]


type _Item = Step | _Entry | _Sum


@dataclass(frozen=True)
class Names:
    """A model's indices, all its `declared` names, and the `families` among them with their `entries`."""

    indices: Indices
    declared: Collection[str]
    families: Mapping[str, Family]
    entries: dict[str, Collection[tuple[int, ...]]]


class Formula:
    """An expression in which indices may stand."""

    def __init__(self, source: Source, indices: Indices, declared: Collection[str]) -> None:
        self.source, self._indices = source, indices
        patterns: dict[int, Pattern] = {}

        def masked(found: Match[str]) -> str:
            pattern = Pattern(canonical(found[1]), indices.places(found[2]))
            is_function = pattern.name.lower() in FUNCTIONS and pattern.name not in declared
            reads_time = "t" in found[2] and any("t" in _words(place.label) for place in pattern.places)
            is_call = reads_time or pattern.name not in declared or pattern.name.lower() in FUNCTIONS
            if is_function or (is_call and not indices.are_subscripts(pattern.places)):
                return found[0]
            patterns[found.start()] = pattern
            return "_" * len(found[0])

        self._items = self._nested(parse(source, SUBSCRIPTED.sub(masked, source.text)), patterns)

    def _nested(self, steps: Sequence[Step], patterns: Mapping[int, Pattern]) -> list[_Item]:
        items: list[_Item] = []
        starts: list[int] = []
        for step in steps:
            own = starts[len(starts) - step.count :]
            starts[len(starts) - step.count :] = own[:1] or [len(items)]
            if step.kind in ("name", "call") and step.position in patterns:
                pattern = patterns[step.position]
                if step.text.strip("_"):
                    self.source.fail(step.position, "an operator is missing. For a product, write '*'.")
                items[starts[-1] :] = [_Entry(step, pattern, items[starts[-1] :])]
            elif step.kind == "call" and step.text == "sum":
                heads = items[own[0] : own[-1]]
                names = [canonical(h.text) for h in heads if isinstance(h, Step) and h.kind == "name"]
                if not 0 < len(names) == len(heads) or not set(names) <= self._indices.labels.keys():
                    known = listing(self._indices.labels)
                    self.source.fail(
                        step.position, f"write sum(index, expression). The indices are: {known}."
                    )
                items[own[0] :] = [_Sum(step, list(dict.fromkeys(names)), items[own[-1] :])]
            else:
                items.append(step)
        return items

    def patterns(self) -> Iterator[Pattern]:
        """Yield each name with brackets."""
        return (item.pattern for item, _ in _all(self._items, ()) if isinstance(item, _Entry))

    def bare_names(self) -> Iterator[Step]:
        """Yield each name that has no brackets, and each that is called."""
        steps = (item for item, _ in _all(self._items, ()) if isinstance(item, Step))
        return (step for step in steps if step.kind in ("name", "call"))

    def size(self) -> int:
        """Return the number of `steps`, without making them."""
        return sum(self._indices.count(summed) for _, summed in _all(self._items, ()))

    def check(self, names: Names, bound: Collection[str], like: Family | None) -> None:
        """Refuse an index that is not `bound` or summed, and a name with the wrong brackets.

        A family with the labels of `like` may stand bare, for the same entry.
        """
        for item, summed in _all(self._items, ()):
            if isinstance(item, _Sum):
                for index in (index for index in item.indices if index in bound or index in summed):
                    detail = f'{index} already has a label here. Add another index, as in "k": "{index}".'
                    self.source.fail(item.step.position, detail)
            elif isinstance(item, _Entry):
                self._check_entry(item, names, [*bound, *summed])
            elif item.kind == "name" or (item.kind == "call" and item.text.lower() not in FUNCTIONS):
                name = canonical(item.text)
                if (family := names.families.get(name)) and not (like and like.axes == family.axes):
                    self.source.fail(
                        item.position, f"{quote(name)} has entries. {_ways_to_read(family, names)}"
                    )
                if name in self._indices.labels and name not in (*names.declared, *bound, *summed):
                    self.source.fail(item.position, _unbound(name))

    def _check_entry(self, item: _Entry, names: Names, bound: Collection[str]) -> None:
        name, position = item.pattern.name, item.step.position
        if name in names.families:
            if fault := self._indices.misfit(names.families[name], item.pattern.places):
                self.source.fail(position, fault)
        elif name in names.declared:
            self.source.fail(position, f"{quote(name)} has no entries. Drop the brackets, or index its key.")
        for index in (index for index in item.pattern.indices if index not in bound):
            self.source.fail(position, _unbound(index))

    def steps(self, names: Names, bound: Bindings, at: Sequence[int]) -> list[Step]:
        """Return the expression of a `check`ed formula. A bare family is read `at` these positions."""
        steps: list[Step] = []

        def name_entry(step: Step, name: str, where: Sequence[int]) -> None:
            entry = names.families[name].entry(where)
            if tuple(where) not in names.entries[name]:
                self.source.fail(step.position, f"{quote(entry)} is not defined. Give it a key of its own.")
            steps.append(Step(step.kind, entry, step.position, step.count))

        def add(items: Sequence[_Item], bound: Bindings) -> None:
            for item in items:
                if isinstance(item, _Sum):
                    for k, more in enumerate(self._indices.combinations(item.indices, bound)):
                        add(item.body, more)
                        steps.extend([Step("operator", "+", item.step.position, 2)] * (k > 0))
                elif isinstance(item, _Entry):
                    name = item.pattern.name
                    if name not in names.families:
                        steps.append(Step("name", name, item.step.position))
                    elif (where := names.families[name].locate(item.pattern.places, bound)) is None:
                        steps.append(Step("number", "0", item.step.position))
                    else:
                        add(item.arguments, bound)
                        name_entry(item.step, name, where)
                elif item.kind == "operator":
                    _add_operator(steps, item)
                elif item.kind == "number" or (item.kind == "call" and item.text.lower() in FUNCTIONS):
                    steps.append(item)
                elif (name := canonical(item.text)) in names.families:
                    name_entry(item, name, at)
                elif item.kind == "name" and name in bound and name not in names.declared:
                    steps.append(replace(item, kind="number", text=self._number(name, bound[name])))
                else:
                    steps.append(item)

        add(self._items, bound)
        return steps

    def _number(self, index: str, label: str) -> str:
        """Return what an index counts as: its label if all are whole numbers, or else its position from 1."""
        labels = self._indices.labels[index]
        is_numbered = all(each.isascii() and each.removeprefix("-").isdigit() for each in labels)
        return label if is_numbered else str(labels.index(label) + 1)


def _words(text: str) -> list[str]:
    return "".join(c if c.isalnum() or c == "_" else " " for c in text).split()


def _all(items: Sequence[_Item], summed: tuple[str, ...]) -> Iterator[tuple[_Item, tuple[str, ...]]]:
    """Yield the items and those within them, each with the indices of the sums around it."""
    for item in items:
        yield item, summed
        if isinstance(item, _Sum):
            yield from _all(item.body, (*summed, *item.indices))
        elif isinstance(item, _Entry):
            yield from _all(item.arguments, summed)


def _add_operator(steps: list[Step], step: Step) -> None:
    """A comparison of two numbers is decided at once, so that (i != j) leaves no switch behind."""
    if step.text in _COMPARISONS and all(side.kind == "number" for side in steps[-2:]):
        holds = _COMPARISONS[step.text](*(float(side.text) for side in steps[-2:]))
        steps[-2:] = [Step("number", str(int(holds)), step.position)]
    else:
        steps.append(step)


def _unbound(index: str) -> str:
    return f"nothing gives the index {index} a label. Write sum({index}, …) around it, or put it in the key."


def _ways_to_read(family: Family, names: Names) -> str:
    first = family.entry(next(iter(names.entries[canonical(family.name)])))
    return f"Name one, as in {first}, or give it indices, within sum(index, …) for a total."
