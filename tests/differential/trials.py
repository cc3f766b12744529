"""Running seeded trials. Trial k of a seed is the same whatever others are run."""

from dataclasses import dataclass, field
from importlib import import_module
from time import monotonic, process_time

import numpy as np

from stochstab.errors import LimitExceededError
from stochstab.runtime import Runtime, using

# A trial that takes longer is stopped, and counts among those with a warning.
_MOST_SECONDS = 150


@dataclass(frozen=True)
class Trial:
    """One request and its judgement. `error` is empty if the answer was right.

    Where a problem `is_sensitive`, as chaos is, there is no answer after some time, and a warning is due.
    """

    name: str
    request: dict
    error: str = ""
    warnings: list = field(default_factory=list)
    is_sensitive: bool = False

    @property
    def is_silently_wrong(self):
        return bool(self.error) and not self.warnings

    @property
    def is_warned(self):
        return bool(self.warnings) and not self.is_sensitive


def run(kinds, seed, number):
    """Return one trial. The kinds take turns, so that a short run has them all."""
    return kinds[number % len(kinds)](np.random.default_rng([seed, number]))


def attempt(suite, seed, number):
    """Return a trial's number, the trial and its processor time, whatever it raises."""
    began = process_time()
    try:
        with using(Runtime(deadline=monotonic() + _MOST_SECONDS)):
            trial = run(import_module(f"tests.differential.{suite}").KINDS, seed, number)
    except LimitExceededError as error:
        trial = Trial("stopped", {}, warnings=[str(error)])
    except Exception as error:
        trial = Trial("raised", {}, repr(error))
    return number, trial, process_time() - began
