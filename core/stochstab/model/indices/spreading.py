"""Spreading the keys of a field over the entries that they name, each with its own value."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any

from stochstab.errors import InvalidProblemError, listing, pointer_to, quote, suggest
from stochstab.expressions.syntax import Source, canonical
from stochstab.model.indices.families import is_array, wrong_length
from stochstab.model.indices.formula import Formula, Names
from stochstab.model.indices.space import Bindings, Family, Labels, Pattern
from stochstab.model.names import Written
from stochstab.runtime import checkpoint, enforce


@dataclass(frozen=True)
class Share:
    """What a key gives to one entry: a `value`, which stands at `pointer`, and the labels of its indices.

    A bare key gives no labels. It has the `family` and the positions `at` which it is read instead. Of the
    keys that meet, the one with the least `reach` counts.
    """

    name: str
    value: Any
    pointer: str
    bound: Bindings
    reach: float = 0
    family: Family | None = None
    at: tuple[int, ...] = ()


class Spreader:
    """Spreads fields. `origins` says where the parts of lists and of reactions were written."""

    def __init__(self, names: Names, formulas: dict[Source, Formula]) -> None:
        self.names, self._indices, self._formulas = names, names.indices, formulas
        self.origins: dict[str, str] = {}
        self._checked: dict[tuple[object, ...], int] = {}
        self._spread: list[tuple[str, list[Share]]] = []
        self._size = 0

    def shares(self, key: str, value: Any, pointer: str, bound: Bindings) -> Iterator[Share]:
        """Yield what one key gives to each entry. Its indices that are not `bound` take every label."""
        checkpoint()
        pattern = self._indices.pattern(key)
        family = self.names.families.get(pattern.name)
        if family is None:
            if pattern.name in self.names.declared and (pattern.places or is_array(value)):
                detail = f"{quote(pattern.name)} has no entries. Give it one value, with no brackets."
                raise InvalidProblemError(detail, pointer)
            # A name that is unknown is refused by whatever reads the field.
            yield Share(key, value, pointer, bound)
            return
        entries = self.names.entries[pattern.name]
        if not pattern.places:
            if isinstance(value, list) and value and hasattr(value[0], "model_fields_set"):
                axes: Sequence[Labels] = [tuple(map(family.entry, entries))]
                places: Iterator[tuple[int, ...]] = iter(entries)
            else:
                axes, places = family.axes, product(*(range(len(axis)) for axis in family.axes))
            for at, (own, where) in zip(places, _picked(family.name, value, axes, pointer), strict=True):
                if at in entries and own is not None:
                    yield Share(family.entry(at), own, where, bound, float("inf"), family, at)
            return
        if fault := self._indices.misfit(family, pattern.places):
            raise InvalidProblemError(fault, pointer)
        free = [index for index in pattern.indices if index not in bound]
        picked = _picked(key, value, [self._indices.labels[index] for index in free], pointer)
        reach = self._indices.count(free)
        for labels, (own, where) in zip(self._indices.combinations(free, bound), picked, strict=True):
            if (found := family.locate(pattern.places, labels)) is None or own is None:
                continue
            if found not in entries:
                raise InvalidProblemError(f"There is no {quote(family.entry(found))}.", pointer)
            yield Share(family.entry(found), own, where, labels, reach, at=found)

    def spread(self, field: Mapping[str, Any], pointer: str, bound: Bindings | None = None) -> list[Share]:
        """Return the share that counts for each entry of a field. A family's entries are in their order."""
        groups: dict[str, dict[str, list[Share]]] = {}
        for key, value in field.items():
            group = groups.setdefault(self._indices.pattern(key).name, {})
            for share in self.shares(key, value, pointer + pointer_to(key), bound or {}):
                group.setdefault(share.name, []).append(share)
        found = [
            share
            for group in groups.values()
            for share in sorted(map(_counting, group.values()), key=lambda s: s.at)
        ]
        self._spread.append((pointer, found))
        return found

    def values(self, field: Mapping[str, Any], pointer: str) -> dict[str, Any]:
        """Return a field by entry."""
        return {share.name: share.value for share in self.spread(field, pointer)}

    def expressions(
        self, field: Mapping[str, Any], pointer: str, bound: Bindings | None = None
    ) -> dict[str, Any]:
        """Return a field of expressions by entry."""
        return {share.name: self.expression(share) for share in self.spread(field, pointer, bound)}

    def listed(self, names: Sequence[str], pointer: str) -> list[str]:
        """Return the entries that a list of names stands for."""
        found: dict[str, str] = {}
        for k, name in enumerate(names):
            for share in self.shares(name, True, f"{pointer}/{k}", {}):
                found.setdefault(share.name, share.pointer)
        self.origins |= {f"{pointer}/{k}": origin for k, origin in enumerate(found.values())}
        return list(found)

    def expression(self, share: Share) -> Any:
        """Return a share's expression, checked. Its steps are made when it is compiled."""
        if not isinstance(share.value, str):
            return share.value
        source = Source(share.value, share.pointer)
        formula = self._formulas.get(source) or Formula(source, self._indices, self.names.declared)
        if (use := (source, share.family, *share.bound)) not in self._checked:
            formula.check(self.names, share.bound, share.family)
            self._formulas[source], self._checked[use] = formula, formula.size()
        self._size += self._checked[use]
        mend = "That is with every sum written out. Use fewer labels, or name inner sums in `definitions`."
        enforce("max_model_length", self._size, share.pointer, mend)
        steps = partial(formula.steps, self.names, share.bound, share.at)
        return Written(f"{share.value}{dict(share.bound) or ''}", Source(source.text, source.pointer, steps))

    def written_pointer(self, pointer: str) -> str:
        """Return where a place in the rewritten request was written. An expression knows that already."""
        origins = {field + pointer_to(s.name): s.pointer for field, shares in self._spread for s in shares}
        origins |= self.origins
        head, tail = "" if any(pointer == source.pointer for source in self._formulas) else pointer, ""
        while head and head not in origins:
            head, _, last = head.rpartition("/")
            tail = f"/{last}{tail}"
        return origins[head] + tail if head else pointer

    def instances(self, key: str, pointer: str) -> Iterator[tuple[str, Bindings]]:
        """Yield the names and labels of what is named for itself alone, as a reaction is."""
        pattern = self._indices.pattern(key)
        if not pattern.indices:
            yield key, {}
            return
        enforce("max_names", self._indices.count(pattern.indices), pointer, "Use fewer labels.")
        for bound in self._indices.combinations(pattern.indices, {}):
            yield _instance(key, pattern, bound), bound


def _instance(key: str, pattern: Pattern, bound: Bindings) -> str:
    labels = (p.label or bound[p.index] + (f"{p.shift:+}" if p.shift else "") for p in pattern.places)
    return f"{key.partition('[')[0].strip()}[{','.join(labels)}]"


def _counting(shares: list[Share]) -> Share:
    first, *others = sorted(shares, key=lambda share: share.reach)
    if others and others[0].reach == first.reach:
        detail = f"An earlier key gives {quote(first.name)} a value too. Give that entry a key of its own."
        raise InvalidProblemError(detail, others[0].pointer)
    return first


def _picked(name: str, value: Any, axes: Sequence[Labels], pointer: str) -> Iterator[tuple[Any, str]]:
    """Yield the value and its pointer for each combination of labels. An object may leave some None."""
    if not axes:
        if is_array(value):
            raise InvalidProblemError(f"{quote(name)} has no further index, so give one value here.", pointer)
        yield value, pointer
        return
    axis, parts = axes[0], [(value, pointer)] * len(axes[0])
    if isinstance(value, list):
        if len(value) != len(axis):
            raise InvalidProblemError(wrong_length(name, len(value), axis), pointer)
        if len(axes) > 1 and not all(map(is_array, value)):
            detail = (
                f"{quote(name)} has {len(axes)} indices here, so give a list of lists, or one value for all."
            )
            raise InvalidProblemError(detail, pointer)
        parts = [(part, f"{pointer}/{k}") for k, part in enumerate(value)]
    elif isinstance(value, dict):
        given = {canonical(label): (part, pointer + pointer_to(label)) for label, part in value.items()}
        parts = [given.pop(canonical(label), (None, pointer)) for label in axis]
        for label, (_, where) in given.items():
            detail = f"{quote(label)} is not a label here.{suggest(label, axis)} They are: {listing(axis)}."
            raise InvalidProblemError(detail, where)
    for part, where in parts:
        yield from _picked(name, part, axes[1:], where)
