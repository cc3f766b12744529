"""The paths at the end: their covariance and histograms, in forms that merge exactly.

A histogram's bins are a power of two wide and start at multiples of that, so any two histograms can be added
once the finer has been coarsened. Only bins with paths in them are kept, so a heavy tail costs little.
"""

from dataclasses import dataclass
from math import ceil, frexp, log2

import numpy as np

from stochstab.arrays import Floats
from stochstab.questions.chunked import Part
from stochstab.schema.routes.simulation import Final, Histogram

MOST_BINS = 1024
"""The most that are kept for a state."""
# A batch's bulk, without this share at each end, is spread over about this many bins.
_TAIL, _FINE_BINS = 0.005, 256
# The result has between half this many and this many, or about √paths if that is fewer.
_SHOWN_BINS, _LEAST_SHOWN = 80, 12
# The bins shown reach this many times the bulk's width beyond it, where there are paths.
_REACH = 0.5
# Bins are no narrower than this many bits below the largest value, so that their numbers are exact.
_PRECISION, _LEAST_EXPONENT = 48, -1000


@dataclass(frozen=True)
class _Bins:
    """`counts` paths lie from `numbers`·2^`exponent` up to the next multiple. All values may be `whole`."""

    exponent: int
    whole: bool
    numbers: Floats
    counts: Floats

    @classmethod
    def of(cls, values: Floats) -> _Bins:
        if not len(values):
            return cls(_LEAST_EXPONENT, True, values, values)
        values = np.sort(values)
        cut, largest = int(_TAIL * len(values)), max(-values[0], values[-1])
        width = values[-1 - cut] - values[cut] or values[-1] - values[0]
        exponent = frexp(max(width / _FINE_BINS, largest * 2.0**-_PRECISION, 2.0**_LEAST_EXPONENT))[1]
        numbers, counts = np.unique(np.floor(np.ldexp(values, -exponent)), return_counts=True)
        return cls(
            exponent, bool((values == np.rint(values)).all()), numbers, counts.astype(np.float64)
        ).bounded()

    def coarsened(self, exponent: int) -> _Bins:
        scaled = np.floor(np.ldexp(self.numbers, max(self.exponent - exponent, -2 * _PRECISION)))
        numbers, places = np.unique(scaled, return_inverse=True)
        return _Bins(exponent, self.whole, numbers, np.bincount(places, self.counts).astype(np.float64))

    def bounded(self) -> _Bins:
        return self if len(self.numbers) <= MOST_BINS else self.coarsened(self.exponent + 1).bounded()

    def __add__(self, other: _Bins) -> _Bins:
        exponent = max(self.exponent, other.exponent)
        a, b = self.coarsened(exponent), other.coarsened(exponent)
        both = np.concatenate([a.numbers, b.numbers]), np.concatenate([a.counts, b.counts])
        return _Bins(exponent, a.whole and b.whole, *both).coarsened(exponent).bounded()

    def shown(self) -> Histogram:
        """Whole numbers get bins of 1 or wider, so that none is empty by construction."""
        passed = np.cumsum(self.counts)
        low, high = self.numbers[np.searchsorted(passed, passed[-1] * np.array([_TAIL, 1 - _TAIL]))]
        reach = _REACH * (high - low) or np.inf
        near = self.numbers[(self.numbers >= low - reach) & (self.numbers <= high + reach)]
        wanted = min(_SHOWN_BINS, max(_LEAST_SHOWN, 2 * passed[-1] ** 0.5))
        exponent = self.exponent + max(0, ceil(log2((near[-1] - near[0] + 1) / wanted)))
        bins = self.coarsened(max(exponent, 0) if self.whole else exponent)
        first, last = np.floor(np.ldexp(near[[0, -1]], max(self.exponent - bins.exponent, -2 * _PRECISION)))
        is_shown = (bins.numbers >= first) & (bins.numbers <= last)
        counts = np.bincount((bins.numbers[is_shown] - first).astype(np.intp), bins.counts[is_shown])
        return Histogram(
            edges=np.ldexp(np.arange(first, last + 2), bins.exponent).tolist(),
            counts=counts.astype(np.int64).tolist(),
            below=int(bins.counts[bins.numbers < first].sum()),
            above=int(bins.counts[bins.numbers > last].sum()),
        )


@dataclass(frozen=True)
class Ending:
    """`count` paths, their `mean`, the sums of `products` about it, and each state's bins."""

    count: int
    mean: Floats
    products: Floats
    bins: list[_Bins]

    @classmethod
    def of(cls, values: Floats) -> Ending:
        """Return the summary of values (states, paths). Paths that are not numbers are left out."""
        values = values[:, ~np.isnan(values[0])]
        count = values.shape[1]
        shifted = values - values[:, :1]
        offset = shifted.sum(axis=1) / max(count, 1)
        deviations = shifted - offset[:, None]
        mean = values[:, 0] + offset if count else offset
        return cls(count, mean, deviations @ deviations.T, [_Bins.of(row) for row in values])

    def __add__(self, other: Ending) -> Ending:
        count, gap = self.count + other.count, other.mean - self.mean
        share = other.count / max(count, 1)
        products = self.products + other.products + self.count * share * np.outer(gap, gap)
        bins = [a + b for a, b in zip(self.bins, other.bins, strict=True)]
        return Ending(count, self.mean + share * gap, products, bins)

    def packed(self) -> Part:
        """Return it as arrays."""
        return {
            "count": np.array([self.count]),
            "moments": np.vstack([self.mean, self.products]),
            "shapes": np.array([(b.exponent, b.whole, len(b.numbers)) for b in self.bins]),
            "bins": np.hstack([np.array([b.numbers, b.counts]) for b in self.bins]),
        }

    @classmethod
    def unpacked(cls, part: Part) -> Ending:
        """Undo `packed`."""
        pieces = np.hsplit(part["bins"], np.cumsum(part["shapes"][:-1, 2]))
        bins = [
            _Bins(e, bool(w), *piece)
            for (e, w, _), piece in zip(part["shapes"].tolist(), pieces, strict=True)
        ]
        return cls(int(part["count"][0]), part["moments"][0], part["moments"][1:], bins)

    def result(self, states: tuple[str, ...]) -> Final | None:
        """Return it as it is sent."""
        if not self.count:
            return None
        histograms = {name: bins.shown() for name, bins in zip(states, self.bins, strict=True)}
        return Final(covariance=(self.products / max(self.count - 1, 1)).tolist(), histograms=histograms)
