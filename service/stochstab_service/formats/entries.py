"""The entries of an indexed name, such as S[child] and S[adult], which are shown together."""

import re
from collections.abc import Iterable

_ENTRY = re.compile(r"(\w+)\[([^][]+)\]")


def families(names: Iterable[str]) -> dict[str, list[str]]:
    """Return names in groups, in their order: the entries of each indexed name, and any other by itself."""
    found: dict[str, list[str]] = {}
    for name in names:
        entry = _ENTRY.fullmatch(name)
        found.setdefault(entry[1] if entry else name, []).append(name)
    return {own[0] if len(own) == 1 else name: own for name, own in found.items()}


def labels_of(entry: str) -> str:
    """Return what stands in an entry's brackets."""
    return entry.partition("[")[2][:-1]
