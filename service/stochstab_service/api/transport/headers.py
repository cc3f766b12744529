"""Headers that hold a list, such as `Accept` and `Prefer` (RFC 9110, section 5.6)."""

import re
from contextlib import suppress

from fastapi import Request

# A quoted string, which may hold separators and may be unclosed; a separator; or a run of anything else.
_TOKEN = re.compile(r'"(?:[^"\\]|\\.)*"?|[,;]|[^",;]+')


def joined(request: Request, name: str) -> str:
    """Return all of a request's headers of one name as one list."""
    return ",".join(request.headers.getlist(name))


def items(header: str) -> list[list[tuple[str, str]]]:
    """Return each item of a list as pairs of a lower-case name and a value: its own, then any parameters."""
    found = [[""]]
    for token in _TOKEN.findall(header):
        if token == ",":
            found.append([""])
        elif token == ";":
            found[-1].append("")
        else:
            found[-1][-1] += token
    split = ([pair.partition("=") for pair in item] for item in found)
    return [[(name.strip().lower(), value.strip(' \t"')) for name, _, value in item] for item in split]


def ratings(header: str) -> dict[str, float]:
    """Return the quality that a header such as `Accept` gives each thing that it names."""
    rated = {}
    for (name, _), *parameters in items(header):
        with suppress(ValueError):
            rated[name] = float(dict(parameters).get("q") or 1)
    return rated
