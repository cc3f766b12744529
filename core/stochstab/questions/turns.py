"""The one way in which a chunk pauses after about a second, and carries on later, perhaps in another process.

The work is written as plain code that is given a `Turn`. When it resumes, that code runs again from the top,
and the turn skips what was done: `once` reads an outcome back from a journal, `fold` goes straight to the
round that a loop had reached, and `finish` restores the task that was under way. The clock decides only where
the work pauses, never what it computes.
"""

from collections.abc import Callable
from time import monotonic
from typing import Protocol

import numpy as np

from stochstab.questions.chunked import Part, Paused, under, within
from stochstab.runtime import checkpoint

TURN_SECONDS = 1.0
"""How long a chunk computes before it pauses."""


class Task(Protocol):
    """A computation that goes a little at a time, and whose outcome does not depend on where it was saved."""

    def advance(self) -> bool:
        """Carry on, and return whether it has finished."""

    def save(self) -> Part:
        """Return its state."""

    def restore(self, saved: Part) -> None:
        """Take up a saved state."""


class TurnOverError(Exception):
    """The turn is over. `state` is for the next, and `done` is the share of the work that is done."""

    def __init__(self, state: Part, done: float = 0.0) -> None:
        self.state, self.done = state, done


class Turn:
    """One turn of a piece of work, which began at the `time.monotonic` reading `began`.

    The outcome of a `fold`, `finish` or `delegate` is not kept, so one that is followed by more work that
    may pause belongs within a `once`, or in a round of a `fold`.
    """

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

    def finish(self, task: Task, length: float = 1, done: Callable[[], float] = float) -> None:
        """Run a task to its end, or some way further and pause after `length` turns, at the share `done`."""
        if saved := self._take_unfinished():
            task.restore(saved)
        while True:
            checkpoint()
            if task.advance():
                return
            if self.spent >= length:
                raise self._over(task.save(), done())

    def fold(self, rounds: int, step: Callable[[int, Part, Turn], Part]) -> Part:
        """Return the last of carried = step(k, carried, turn) for k = 0 … rounds − 1, from an empty part.

        It pauses between two rounds, or within one, which is given a turn of its own with the same end.
        """
        saved = self._take_unfinished()
        first = int(saved["round"][0]) if saved else 0
        carried, inner = within("carried", saved), within("inner", saved)
        for number in range(first, rounds):
            checkpoint()
            try:
                if number > first and self.spent >= 1:
                    raise TurnOverError({})
                carried, inner = step(number, carried, Turn(inner, self._began)), {}
            except TurnOverError as pause:
                state = (
                    {"round": np.array([number])} | under("carried", carried) | under("inner", pause.state)
                )
                raise self._over(state, (number + pause.done) / rounds) from None
        return carried

    def delegate(self, advance: Callable[[Part | None], Part | Paused]) -> Part:
        """Return the part of another job's chunk, and pause whenever that does."""
        outcome = advance(self._take_unfinished() or None)
        if isinstance(outcome, Paused):
            raise self._over(outcome.state, outcome.done)
        return outcome

    def _take_unfinished(self) -> Part:
        saved, self._unfinished = self._unfinished, {}
        return saved

    def _over(self, unfinished: Part, done: float) -> TurnOverError:
        return TurnOverError(under("journal", self._journal) | under("task", unfinished), done)


def take_turn(work: Callable[[Turn], Part], state: Part | None) -> Part | Paused:
    """Give some work its first turn, or one that carries on from `state`."""
    try:
        return work(Turn(state or {}, monotonic()))
    except TurnOverError as pause:
        return Paused(pause.state, pause.done)
