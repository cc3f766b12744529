"""Means and variances that can be merged."""

from dataclasses import dataclass

import numpy as np

from stochstab.arrays import Floats


@dataclass(frozen=True)
class Moments:
    """For each of many series: how many values, their mean, and their sum of squares about it."""

    count: Floats
    mean: Floats
    squares: Floats

    @classmethod
    def of(cls, values: Floats, count: Floats) -> Moments:
        """Return the moments of the first `count` values in each row of `values`. The others are NaN."""
        pivot = np.where(count > 0, values[np.arange(len(values)), count.astype(np.intp) // 2], 0)
        deviations = values - pivot[:, None]
        if (count < values.shape[1]).any():
            deviations[np.isnan(deviations)] = 0
        shift = deviations.sum(axis=1) / np.maximum(count, 1)
        squares = np.einsum("ij,ij->i", deviations, deviations) - count * shift**2
        return cls(count, pivot + shift, np.maximum(squares, 0))

    def __add__(self, other: Moments) -> Moments:
        """Return the moments of both samples together (Chan, Golub and LeVeque)."""
        count = self.count + other.count
        share, gap = other.count / np.maximum(count, 1), other.mean - self.mean
        return Moments(
            count, self.mean + share * gap, self.squares + other.squares + self.count * share * gap**2
        )

    def packed(self) -> Floats:
        """Return one array, from which `Moments(*array)` is this again."""
        return np.array([self.count, self.mean, self.squares])

    @property
    def std(self) -> Floats:
        """The sample standard deviation. NaN for fewer than two values."""
        return np.sqrt(self.squares / np.where(self.count > 1, self.count - 1, np.nan))

    @property
    def error(self) -> Floats:
        """The standard error of the mean."""
        return np.asarray(self.std / np.sqrt(np.maximum(self.count, 1)))
