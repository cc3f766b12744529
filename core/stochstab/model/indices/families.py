"""Finding which names have entries, and their labels, from the keys and from how parameters are read."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from math import prod

from stochstab.errors import InvalidProblemError, listing, quote
from stochstab.expressions.syntax import canonical
from stochstab.model.indices.space import Family, Indices, Labels, Pattern, Place
from stochstab.runtime import enforce


@dataclass(frozen=True)
class Key:
    """A key as it was written, where it stands, and its value."""

    text: str
    pointer: str
    value: object = None


def is_array(value: object) -> bool:
    """Return whether a value is a list, or an object by label."""
    return isinstance(value, list | dict)


def defined_by(
    keys: Iterable[Key], indices: Indices, limit: str
) -> tuple[dict[str, Family], dict[str, Collection[tuple[int, ...]]]]:
    """Return the families that some keys define, and the entries of each in order, within a `limit`."""
    by_name: dict[str, list[tuple[Key, Pattern]]] = defaultdict(list)
    for key in keys:
        pattern = indices.pattern(key.text)
        by_name[pattern.name].append((key, pattern))
    entries: dict[str, Collection[tuple[int, ...]]] = {}
    families, count = {}, 0
    for name, own in by_name.items():
        if not (indexed := [(key, pattern) for key, pattern in own if pattern.places]):
            continue
        patterns, first = [pattern for _, pattern in indexed], indexed[0][0]
        axes = [indices.axis(_at(patterns, k)) or () for k in range(len(patterns[0].places))]
        family = families[name] = Family(first.text.partition("[")[0].strip(), tuple(axes))
        found: set[tuple[int, ...] | None] = set()
        for key, pattern in indexed:
            if fault := indices.misfit(family, pattern.places):
                raise InvalidProblemError(fault, key.pointer)
            enforce(limit, count + indices.count(pattern.indices), key.pointer, "Use fewer labels.")
            found |= {
                family.locate(pattern.places, each) for each in indices.combinations(pattern.indices, {})
            }
        entries[name] = dict.fromkeys(sorted(at for at in found if at is not None))
        count += len(entries[name])
    return families, entries


def of_parameter(keys: Sequence[Key], readings: Sequence[Pattern], indices: Indices) -> Family | None:
    """Return a parameter's family if it has one, from its keys and from where expressions read it."""
    own = [indices.pattern(key.text) for key in keys]
    patterns = [pattern for pattern in (*own, *readings) if pattern.places]
    whole = next(
        (key for key, p in zip(keys, own, strict=True) if not p.places and is_array(key.value)), None
    )
    if whole is None and not patterns:
        return None
    name, levels = keys[0].text.partition("[")[0].strip(), [] if whole is None else _levels(whole)
    axes = []
    for k in range(len(levels) or len(patterns[0].places)):
        places, level = _at(patterns, k), levels[k] if levels else None
        if isinstance(level, Mapping):
            places += [Place(label=canonical(label)) for label in level if not places]
        axis = indices.axis(places, len(level) if isinstance(level, list) else None)
        # A list of the wrong length is refused when it is read, with the length that it should have.
        axes.append(axis or indices.axis(places) or ())
    enforce("max_names", prod(map(len, axes)), keys[0].pointer, "Use fewer labels.")
    return Family(name, tuple(axes))


def _levels(key: Key) -> list[object]:
    """Return an array, its first entry, and so on while they are arrays."""
    levels, value = [], key.value
    while isinstance(value, list | dict):
        if not value:
            raise InvalidProblemError("This is empty. Give a value for each label.", key.pointer)
        levels.append(value)
        value = next(iter(value.values() if isinstance(value, dict) else value))
    return list(levels)


def _at(patterns: Iterable[Pattern], place: int) -> list[Place]:
    return [pattern.places[place] for pattern in patterns if place < len(pattern.places)]


def wrong_length(name: str, given: int, axis: Labels) -> str:
    """Return the complaint about a list that does not fit some labels."""
    return (
        f"The list has {given} values, and {quote(name)} has {len(axis)} labels there: {listing(axis, 12)}. "
        "Give one value for each, or one for all."
    )
