"""The exception tree, and the helpers that word its messages."""

from collections.abc import Iterable
from dataclasses import dataclass
from difflib import get_close_matches


class StochstabError(Exception):
    """Base of every error that stochstab raises on purpose."""


@dataclass(frozen=True)
class Fault:
    """One thing wrong with a request: a JSON Pointer to the field, and what would mend it."""

    pointer: str
    detail: str


class InvalidProblemError(StochstabError):
    """The request cannot be answered as it stands. `faults` lists every field known to be wrong."""

    def __init__(self, detail: str, pointer: str = "", others: tuple[Fault, ...] = ()) -> None:
        super().__init__(detail, pointer, others)
        self.faults = (Fault(pointer, detail), *others)

    def __str__(self) -> str:
        return " ".join(f"{f.pointer}: {f.detail}" if f.pointer else f.detail for f in self.faults)


class LimitExceededError(InvalidProblemError):
    """The request is valid, but larger or slower than a configured limit allows."""


def raise_faults(faults: list[Fault]) -> None:
    """Raise one error for all of `faults`, if there are any."""
    if faults:
        raise InvalidProblemError(faults[0].detail, faults[0].pointer, tuple(faults[1:20]))


def pointer_to(*path: str | int) -> str:
    """Return the JSON Pointer (RFC 6901) for a path of keys."""
    return "".join("/" + _printable(str(key), 100).replace("~", "~0").replace("/", "~1") for key in path)


def quote(text: object, width: int = 60) -> str:
    """Return a user's text in quotes, shortened and free of control characters."""
    return f"'{_printable(str(text), width)}'"


def listing(names: Iterable[str], most: int = 30) -> str:
    """Return names separated by commas, cut off after `most`."""
    shown = [_printable(name, 60) for name in names]
    return ", ".join(shown[:most]) + (", …" if len(shown) > most else "") or "none"


def suggest(name: str, known: Iterable[str]) -> str:
    """Return " Did you mean 'x'?" for the known name nearest to `name`, or "" when none is near."""
    folded = {other.casefold(): other for other in known if len(other) <= 100}
    matches = get_close_matches(name[:100].casefold(), folded, n=1)
    return f" Did you mean {quote(folded[matches[0]])}?" if matches else ""


def spelled_out(text: str) -> str:
    """Return a user's text with each control character as its escape, so that it cannot forge a line."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def _printable(text: str, width: int) -> str:
    return spelled_out(text[:width]) + "…" * (len(text) > width)
