"""Timing side by side."""

from collections.abc import Callable
from time import perf_counter


def stopwatch(call: Callable[[], object]) -> Callable[[], float]:
    """Return a function that makes the call and gives the seconds it took."""

    def run() -> float:
        started = perf_counter()
        call()
        return perf_counter() - started

    return run


def turns(rounds: int, *timers: Callable[[], float]) -> list[tuple[float, ...]]:
    """Return each timer's times. They take turns, so that a change in the machine's speed meets them all."""
    return list(zip(*([timer() for timer in timers] for _ in range(rounds)), strict=True))


def shortest(rounds: int, *timers: Callable[[], float]) -> list[float]:
    """Return each timer's shortest time, since other load can only slow a run."""
    return [min(times) for times in turns(rounds, *timers)]
