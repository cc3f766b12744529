"""Arrays from NumPy, pandas or a file, as the lists and objects of a request. None of them is imported."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

TABLE_SUFFIXES = (".csv", ".tsv", ".txt")
"""A value that ends so is the path of a file, which the command line reads."""


def in_plain_form(request: Any) -> Any:
    """Return a request in which each array is nested lists, or an object by label if its names are labels."""
    indices = indices_of(request)

    def plain(value: Any) -> Any:
        if type(value) in (float, str, int):
            return value
        if isinstance(value, Mapping):
            return {key: plain(part) for key, part in value.items()}
        if isinstance(value, list | tuple):
            return [plain(part) for part in value]
        if hasattr(value, "to_numpy") and hasattr(value, "index"):
            rows = value.to_numpy().tolist()
            if hasattr(value, "columns"):
                rows = [by_label(value.columns, row, indices) for row in rows]
            return by_label(value.index, rows, indices)
        return value.tolist() if hasattr(value, "tolist") else value

    return plain(request)


def indices_of(request: Any) -> list[list[str]]:
    """Return the labels of each index of a request that has not been checked, less those that are a count."""
    model = request.get("model") if isinstance(request, Mapping) else None
    indices = model.get("indices") if isinstance(model, Mapping) else None
    given = indices.values() if isinstance(indices, Mapping) else ()
    return [[str(x) for x in own] for own in given if hasattr(own, "__len__") and not isinstance(own, str)]


def by_label(names: Sequence[object], values: list[Any], indices: Sequence[Sequence[str]]) -> Any:
    """Return values by label if their names are those of an index, and otherwise in their order.

    Names match as R would change them, so X0.4 is 0-4. If only some match, and those are out of place, the
    order cannot be trusted. The names are then kept, and refused when the request is read.
    """
    given = [str(name) for name in names]
    keys, alike = [_key(name) for name in given], [own for own in indices if len(own) == len(given)]
    if any(set(own) == set(given) for own in alike):
        return dict(zip(given, values, strict=True))
    if given == [str(k) for k in range(len(given))] or len(set(keys)) < len(keys):
        return values
    for labels in ({_key(label): label for label in own} for own in alike):
        if labels.keys() == set(keys):
            return {labels[key]: value for key, value in zip(keys, values, strict=True)}
    is_misplaced = any(
        key != _key(label) and key in map(_key, own)
        for own in alike
        for key, label in zip(keys, own, strict=True)
    )
    return dict(zip(given, values, strict=True)) if is_misplaced else values


def _key(name: str) -> str:
    return re.sub(r"[\W_]+", " ", re.sub(r"\AX(?=[\d.])", "", name)).strip().casefold()
