"""How a run ends."""

from enum import IntEnum
from typing import Any


class Exit(IntEnum):
    """The exit codes. No verdict has 1 or 2, so a crash or a wrong flag never reads as one."""

    OK = 0
    FAILED = 1
    BAD_INPUT = 2
    UNSTABLE = 3
    UNDECIDED = 4
    UNAVAILABLE = 5


class ClientError(Exception):
    """A run that ends without an answer: the exit code, and the lines that say why."""

    def __init__(self, code: Exit, *lines: str) -> None:
        super().__init__("\n".join(lines))
        self.code = code
        self.lines = lines


def bad_input(*lines: str) -> ClientError:
    """Return the error for something that the user must mend."""
    return ClientError(Exit.BAD_INPUT, *lines)


_VERDICT_FIELDS = {"stability": "mean_square", "exponent": "almost_sure"}
_VERDICTS = {"stable": Exit.OK, "unstable": Exit.UNSTABLE}


def exit_for(kind: str, result: dict[str, Any]) -> Exit:
    """Return the exit code of an answer."""
    if kind not in _VERDICT_FIELDS:
        return Exit.OK
    return _VERDICTS.get(result[_VERDICT_FIELDS[kind]], Exit.UNDECIDED)
