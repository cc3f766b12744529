"""Indices, and the entries that they give to names.

A name with entries is a `Family`. A key such as `S[a,1]` is a `Pattern`: each place in its brackets is an
index, a neighbour of one, or a label.
"""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from math import prod

from stochstab.errors import InvalidProblemError, listing, pointer_to, quote, suggest
from stochstab.expressions.syntax import NAME, canonical, is_name
from stochstab.runtime import enforce

type Labels = tuple[str, ...]
type Bindings = Mapping[str, str]
"""By index, the label that it stands for."""

SUBSCRIPTED = re.compile(rf"(?<!\w)({NAME})\s*\[([^][]*)\]")
_NEIGHBOUR = re.compile(rf"({NAME})\s*([-+−–])\s*([0-9]{{1,9}})")
# These would make an entry's name, or a target that holds it, ambiguous.
_NOT_IN_A_LABEL = re.compile(r"[][,.]")
_LONGEST_LABEL = 60


@dataclass(frozen=True)
class Place:
    """A `label`, or else an `index` moved by `shift` along the family's own labels."""

    label: str = ""
    index: str = ""
    shift: int = 0


@dataclass(frozen=True)
class Pattern:
    """A `name`, canonical, and the `places` in its brackets. A bare name has none."""

    name: str
    places: tuple[Place, ...] = ()

    @property
    def indices(self) -> list[str]:
        """Its indices, each once."""
        return list(dict.fromkeys(place.index for place in self.places if place.index))


@dataclass(frozen=True)
class Family:
    """A name as it was spelled, and the labels at each place of its brackets."""

    name: str
    axes: tuple[Labels, ...]

    @cached_property
    def positions(self) -> list[dict[str, int]]:
        """By place, where each label stands. A label is found by its canonical spelling."""
        return [{canonical(label): k for k, label in enumerate(axis)} for axis in self.axes]

    def entry(self, at: Sequence[int]) -> str:
        """Return the name of the entry at these positions."""
        return f"{self.name}[{','.join(axis[k] for axis, k in zip(self.axes, at, strict=True))}]"

    def locate(self, places: Sequence[Place], bound: Bindings) -> tuple[int, ...] | None:
        """Return the positions that some places stand for, or None if a neighbour is past an end."""
        at = tuple(
            positions[canonical(place.label or bound[place.index])] + place.shift
            for place, positions in zip(places, self.positions, strict=True)
        )
        return at if all(0 <= k < len(axis) for k, axis in zip(at, self.axes, strict=True)) else None


class Indices:
    """A model's `indices`."""

    def __init__(self, given: Mapping[str, int | str | Sequence[str | int]]) -> None:
        self.labels: dict[str, Labels] = {}
        spelled = {canonical(name): name for name in given}
        for name in given:
            pointer, seen = pointer_to("model", "indices", name), [name]
            if not is_name(name) or name == "t" or canonical(name) in self.labels:
                detail = f"{quote(name)} cannot name an index. Use a name of its own other than t, such as i."
                raise InvalidProblemError(detail, pointer)
            while isinstance(value := given[seen[-1]], str):
                if canonical(value) not in spelled or spelled[canonical(value)] in seen:
                    detail = (
                        f"{quote(value)} is not an index with labels. Give a list, a count, or such an index."
                    )
                    raise InvalidProblemError(detail, pointer)
                seen.append(spelled[canonical(value)])
            self.labels[canonical(name)] = _labels(value, spelled, pointer_to("model", "indices", seen[-1]))
        self._known = {canonical(label) for labels in set(self.labels.values()) for label in labels}

    def places(self, text: str) -> tuple[Place, ...]:
        """Return what stands in a pair of brackets. Whatever is no index is taken for a label."""
        return tuple(self._place(canonical(part).strip()) for part in text.split(","))

    def _place(self, text: str) -> Place:
        if text in self.labels:
            return Place(index=text)
        if text not in self._known and (moved := _NEIGHBOUR.fullmatch(text)) and moved[1] in self.labels:
            return Place(index=moved[1], shift=int(moved[3]) * (1 if moved[2] == "+" else -1))
        return Place(label=text or "…")

    def are_subscripts(self, places: Iterable[Place]) -> bool:
        """Return whether each place is an index or a label of one, so that the brackets are no call."""
        return all(place.index or place.label in self._known for place in places)

    def pattern(self, key: str) -> Pattern:
        """Return what a key names."""
        found = SUBSCRIPTED.fullmatch(key.strip())
        return Pattern(canonical(found[1]), self.places(found[2])) if found else Pattern(canonical(key))

    def count(self, indices: Iterable[str]) -> int:
        """Return the number of `combinations`."""
        return prod(len(self.labels[index]) for index in indices)

    def combinations(self, indices: Sequence[str], bound: Bindings) -> Iterator[Bindings]:
        """Yield `bound` with each way to give labels to more indices. The last runs fastest."""
        for labels in product(*(self.labels[index] for index in indices)):
            yield {**bound, **dict(zip(indices, labels, strict=True))}

    def axis(self, places: Iterable[Place], length: int | None = None) -> Labels | None:
        """Return the labels of a place in a family, from all that stand there, and any list's `length`.

        They are those of the first index that has them all, among the indices that stand there and then the
        others. Without one, they are those that stand there, or 1, 2, … for a list.
        """
        places = list(dict.fromkeys(places))
        own = [self.labels[place.index] for place in places if place.index]
        seen = dict.fromkeys(
            [*(label for labels in own for label in labels), *(p.label for p in places if p.label)]
        )
        wanted = set(map(canonical, seen))
        for labels in (*own, *self.labels.values(), *([] if length is None else [_numbered(length)])):
            if length in (None, len(labels)) and wanted <= set(map(canonical, labels)):
                return labels
        return tuple(seen) if length is None else None

    def misfit(self, family: Family, places: Sequence[Place]) -> str | None:
        """Return why some places name no entries of a family, if they do not."""
        if len(places) != len(family.axes):
            wanted = "one index" if len(family.axes) == 1 else f"{len(family.axes)} indices"
            return f"{quote(family.name)} takes {wanted} in its brackets, and has {len(places)} here."
        for place, axis, positions in zip(places, family.axes, family.positions, strict=True):
            for label in self.labels[place.index] if place.index else [place.label]:
                if canonical(label) not in positions:
                    owner = f", which the index {place.index} has" if place.index else ""
                    hint = "" if place.index else suggest(label, [*axis, *self.labels])
                    return (
                        f"{quote(family.name)} has no entry for {quote(label)}{owner}.{hint} Its labels "
                        f"there are: {listing(axis)}."
                    )
        return None


def _numbered(count: int) -> Labels:
    return tuple(map(str, range(1, count + 1)))


def _labels(given: int | Sequence[str | int], indices: Mapping[str, str], pointer: str) -> Labels:
    enforce("max_names", given if isinstance(given, int) else len(given), pointer, "Use fewer labels.")
    if isinstance(given, int):
        return _numbered(given)
    labels, seen = tuple(str(label).strip() for label in given), set()
    for k, label in enumerate(labels):
        if not (0 < len(label) <= _LONGEST_LABEL and label.isprintable()) or _NOT_IN_A_LABEL.search(
            canonical(label)
        ):
            detail = (
                f"{quote(label)} cannot be a label. Use up to {_LONGEST_LABEL} characters with no square "
                "bracket, comma or point, as in child, 0-4 or 65+."
            )
        elif canonical(label) in seen or canonical(label) in indices:
            detail = f"{quote(label)} is already a label here, or an index. Rename it."
        else:
            seen.add(canonical(label))
            continue
        raise InvalidProblemError(detail, f"{pointer}/{k}")
    return labels
