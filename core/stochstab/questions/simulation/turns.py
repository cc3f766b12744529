"""Work that stops about every second, and carries on later, perhaps in another process.

The work is written as plain code. When it resumes, that code runs again from the top: what it had finished
is read back from a journal, and the task that it was in the middle of is restored.
"""

from collections.abc import Callable
from time import monotonic
from typing import Protocol

from stochstab.questions.chunked import TURN_SECONDS, Part, under, within
from stochstab.runtime import checkpoint


class Task(Protocol):
    """A computation that goes a little at a time, and whose outcome does not depend on where it was saved."""

    def advance(self) -> bool:
        """Carry on, and return whether it has finished."""

    def save(self) -> Part:
        """Return its state."""

    def restore(self, saved: Part) -> None:
        """Take up a saved state."""


class TurnOverError(Exception):
    """The turn is over. `state` is for the next."""

    def __init__(self, state: Part) -> None:
        self.state = state


class Turn:
    """One turn of a piece of work, which began at the `time.monotonic` reading `began`."""

    def __init__(self, state: Part, began: float) -> None:
        self._journal, self._unfinished = within("journal", state), within("task", state)
        self._began, self._entries = began, 0

    @property
    def spent(self) -> float:
        """The share of the turn that has passed."""
        return (monotonic() - self._began) / TURN_SECONDS

    def once(self, work: Callable[[], Part]) -> Part:
        """Return the outcome of some work, from the journal if an earlier turn did it. These do not nest."""
        entry, self._entries = str(self._entries), self._entries + 1
        if not (outcome := within(entry, self._journal)):
            outcome = work()
            self._journal |= under(entry, outcome)
        return outcome

    def finish(self, task: Task, length: float = 1) -> None:
        """Run a task to its end, or some way further and raise `TurnOverError` after `length` turns."""
        if self._unfinished:
            task.restore(self._unfinished)
            self._unfinished = {}
        while True:
            checkpoint()
            if task.advance():
                return
            if self.spent >= length:
                raise TurnOverError(under("journal", self._journal) | under("task", task.save()))
