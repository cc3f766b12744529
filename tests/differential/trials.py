"""Running seeded trials. Trial k of a seed is the same whatever others are run."""

from dataclasses import dataclass, field

import numpy as np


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
