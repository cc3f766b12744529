"""Work that is wanted but not needed, and so must not use up the time of the answer."""

from collections.abc import Callable
from dataclasses import replace
from math import inf
from time import monotonic

from stochstab.errors import LimitExceededError, Notice
from stochstab.runtime import current, seconds_left, using

# Each such step may take this share of the time that is left. The rest is for the others and the answer.
_TIME_SHARE = 0.6


def in_time[Value](compute: Callable[[], Value]) -> Value | None:
    """Return what `compute` does, or None if it runs past its share of the time."""
    if current().deadline == inf:
        return compute()
    deadline = monotonic() + _TIME_SHARE * seconds_left()
    try:
        with using(replace(current(), deadline=deadline)):
            return compute()
    except LimitExceededError:
        if monotonic() < deadline:
            raise
        return None


def left_out(what: str) -> Notice:
    """Return the warning for something that `in_time` gave up."""
    text = (
        f"{what} was left out, because the time budget ran out. Send the request as a job to give it longer."
    )
    return Notice("out_of_time", text)
