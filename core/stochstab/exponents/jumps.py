"""What jumps z → (I + J·C)·z can do to the length of a path, for a mark J."""

from collections.abc import Iterable
from dataclasses import dataclass
from math import inf, log, log1p, sqrt

import numpy as np

from stochstab.arrays import Floats
from stochstab.schema.distribution import Discrete, Distribution

# From this many jumps in a whole run, the spread among the paths measures their effect.
ENOUGH_JUMPS = 100
# A jump that leaves less than this share of some direction counts as wiping it out.
NEARLY_NOTHING = 1e-3


@dataclass(frozen=True)
class Jumps:
    """A Poisson channel. `present` is C, and `magnitude` adds up the absolute values of its terms.

    Where they vary, each is a stack of samples.
    """

    rate: float
    present: Floats
    magnitude: Floats
    marks: Distribution | None

    @property
    def atoms(self) -> list[float]:
        """The marks that have a positive chance."""
        if self.marks is None:
            return [1.0]
        if isinstance(self.marks, Discrete):
            return [value for value, w in zip(self.marks.values, self.marks.weights, strict=True) if w]
        mean, square = self.marks.moments()
        return [mean] if square <= mean * mean else []

    @property
    def least_factor(self) -> float:
        """The smallest factor, up to 1, by which one of the `atoms` multiplies the present state's length."""
        identity = np.eye(self.present.shape[-1])
        singular = (np.linalg.svd(identity + mark * self.present, compute_uv=False) for mark in self.atoms)
        return min([1.0, *(float(values.min()) for values in singular)])

    @property
    def most_gain(self) -> float:
        """A bound on what the jumps add to the exponent, by Jensen's inequality."""
        typical_mark = 1.0 if self.marks is None else sqrt(self.marks.moments()[1])
        return self.rate * log1p(typical_mark * np.linalg.norm(self.magnitude, 2, axis=(-2, -1)).max())

    @property
    def most_loss(self) -> float:
        """A bound on what they take from it. Marks with a density may come as near to wiping out as any."""
        return -self.rate * log(self.least_factor) if self.atoms and self.least_factor else inf


def unseen_effects(channels: Iterable[Jumps], time_observed: float) -> tuple[float, float]:
    """Return the most that jumps too rare to be sampled can add to the exponent, and take from it."""
    rare = [jumps for jumps in channels if 0 < jumps.rate * time_observed < ENOUGH_JUMPS]
    return sum(jumps.most_gain for jumps in rare), sum(jumps.most_loss for jumps in rare)
