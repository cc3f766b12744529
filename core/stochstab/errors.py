"""The exception tree, warnings, and the helpers that word their messages.

Each error, fault and warning has a `code` for programs beside its text for people. Texts may be reworded;
codes stay. docs/codes.md lists them.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from difflib import get_close_matches
from typing import Self

UNSPECIFIED = "unspecified"
"""The code of a warning that was stored without one."""


class StochstabError(Exception):
    """Base of every error that stochstab raises on purpose."""

    code = "internal_error"


@dataclass(frozen=True)
class Fault:
    """One thing wrong with a request: a JSON Pointer to the field, what would mend it, and its code."""

    pointer: str
    detail: str
    code: str = "invalid_value"


class InvalidProblemError(StochstabError):
    """The request cannot be answered as it stands. `faults` lists every field known to be wrong.

    Its `code` is that of the first fault.
    """

    code = "invalid_value"

    def __init__(
        self, detail: str, pointer: str = "", others: tuple[Fault, ...] = (), *, code: str | None = None
    ) -> None:
        super().__init__(detail, pointer, others)
        self.code = code or self.code
        self.faults = (Fault(pointer, detail, self.code), *others)

    def __str__(self) -> str:
        return " ".join(f"{f.pointer}: {f.detail}" if f.pointer else f.detail for f in self.faults)


class LimitExceededError(InvalidProblemError):
    """The request is valid, but larger or slower than a configured limit allows."""

    code = "limit_exceeded"


def raise_faults(faults: list[Fault]) -> None:
    """Raise one error for all of `faults`, if there are any."""
    if faults:
        first = faults[0]
        raise InvalidProblemError(first.detail, first.pointer, tuple(faults[1:20]), code=first.code)


class Notice(str):
    """A warning: its text, which carries a `code`. Tell warnings apart by the code, never by the text."""

    code: str

    def __new__(cls, code: str, text: str) -> Self:
        """Return `text` with a code."""
        notice = super().__new__(cls, text)
        notice.code = code
        return notice

    def __reduce__(self) -> tuple[type[Self], tuple[str, str]]:
        return type(self), (self.code, str(self))

    def to_json(self) -> list[str]:
        """Return a form that keeps the code through JSON, as a job's plan needs."""
        return [self.code, str(self)]

    @classmethod
    def from_json(cls, stored: str | list[str]) -> Self:
        """Read what `to_json` gave, or a bare text."""
        return cls(UNSPECIFIED, stored) if isinstance(stored, str) else cls(*stored)


def code_of(warning: str) -> str:
    """Return a warning's code."""
    return warning.code if isinstance(warning, Notice) else UNSPECIFIED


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
