"""Delay kernels as filters on a sequence of steps.

∫ u(t − s) dK(s) is taken over the straight lines between the values of u at the steps, so a lag need not be
a multiple of the step, and every filter keeps the mean lag exactly.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from math import ceil, floor, sqrt

import numpy as np
from scipy.special import exprel, gammainc, roots_jacobi

from stochstab.arrays import Complexes, Floats
from stochstab.model.kernels import Gamma, Kernel, Lags, Uniform
from stochstab.runtime import enforce
from stochstab.stepping.layout import MEMORY, ROW_BYTES, STAGE, TAP, Table

_SHORTEN = "Use a larger `dt`, or shorter delays."


@dataclass(frozen=True)
class Filter:
    """A weighted sum of old values, passed through exponential stages.

    `taps` has the weight of the value so many steps ago, and each of `count` values from `first` steps ago
    has `weight`. The sum passes through the first `chain` of `stages` in turn, then through the others side
    by side. A stage gives y = gain·u + held, and then holds decay·y + carry·u.
    """

    taps: dict[int, float]
    first: int = 0
    count: int = 0
    weight: float = 0.0
    stages: Table = field(default_factory=lambda: np.empty(0, STAGE))
    chain: int = 0

    @property
    def length(self) -> int:
        """The number of values that it keeps, the present included."""
        return max(*self.taps, self.first + self.count) + 1

    @property
    def size(self) -> int:
        """The number of rows that it keeps."""
        return self.length + 1 + len(self.stages)

    @property
    def cost(self) -> int:
        """The number of passes over a row in one step."""
        return 2 + len(self.taps) + 4 * bool(self.count) + 3 * len(self.stages)

    @property
    def present(self) -> float:
        """The weight of the newest value."""
        gains = self.stages["weight"] * self.stages["gain"]
        side_by_side = gains[self.chain :].sum() if len(gains) > self.chain else 1.0
        return float(self.taps.get(0, 0.0) * gains[: self.chain].prod() * side_by_side)

    def response(self, angles: Floats) -> Complexes:
        """Return what it multiplies the sequence exp(i·angle·step) by."""
        total = np.zeros(len(angles), np.complex128)
        for offset, weight in self.taps.items():
            total += weight * np.exp(-1j * offset * angles)
        if self.count:
            spread = self.count * np.sinc(self.count * angles / (2 * np.pi)) / np.sinc(angles / (2 * np.pi))
            total += self.weight * spread * np.exp(-1j * (self.first + (self.count - 1) / 2) * angles)
        change = np.expm1(-1j * angles)

        def through(stage: np.void) -> Complexes:
            passed = stage["gain"] + stage["carry"]
            return np.asarray((passed + stage["carry"] * change) / (passed - stage["decay"] * change))

        if self.chain:
            total *= through(self.stages[0]) ** self.chain
        if len(self.stages) > self.chain:
            total *= sum(stage["weight"] * through(stage) for stage in self.stages[self.chain :])
        return total


def discretise(kernel: Kernel, dt: float, horizon: int = 10**15) -> Filter:
    """Return the filter of a kernel. Whatever lies `horizon` or more steps back is taken to be constant."""
    if isinstance(kernel, Lags):
        lags = [lag / dt for lag in kernel.lags[0].tolist()]
        return Filter(_points(lags, kernel.shares[0].tolist(), horizon))
    if isinstance(kernel, Uniform):
        return _uniform(
            min(float(kernel.low[0]) / dt, 1e200), min(float(kernel.high[0]) / dt, 1e200), horizon
        )
    assert isinstance(kernel, Gamma)
    return _gamma(float(kernel.shape[0]), min(float(kernel.average[0]) / dt, 1e200), horizon)


def _points(lags: Sequence[float], weights: Sequence[float], horizon: int) -> dict[int, float]:
    """Share each weight between the steps on either side of its lag."""
    taps: dict[int, float] = {}
    for lag, weight in zip(lags, weights, strict=True):
        lag = min(lag, horizon)
        near = round(lag) if abs(lag - round(lag)) <= 1e-14 * lag else lag
        whole = floor(near)
        for offset, share in ((whole, 1 - (near - whole)), (whole + 1, near - whole)):
            if weight * share:
                taps[offset] = taps.get(offset, 0.0) + weight * share
    return taps


def _uniform(low: float, high: float, horizon: int) -> Filter:
    """The mean over a stretch within one step is the value at its middle. Whole steps make the window."""
    end = min(high, horizon)
    if end <= low or floor(low) == floor(high):
        return Filter(_points([(low + high) / 2], [1.0], horizon))
    width, first, last = high - low, ceil(low), floor(end)
    lags, spans = [(low + first) / 2, (last + end) / 2, horizon], [first - low, end - last, high - end]
    if last > first:
        lags, spans = [*lags, first, last], [*spans, 0.5, 0.5]
    taps = _points(lags, [span / width for span in spans], horizon)
    return Filter(taps, first + 1, last - first - 1, 1 / width) if last > first + 1 else Filter(taps)


def _gamma(shape: float, mean: float, horizon: int) -> Filter:
    """Return stages for a wide kernel and taps for a narrow one, whichever is less work.

    The whole part of the shape is a chain of stages. For the rest, α, a gamma variable is an exponential
    one times a Beta(α, 1 − α) one, so Gauss–Jacobi quadrature makes it a mixture of stages.
    """
    if shape < 1e-12 or mean < 1e-12:
        return Filter({0: 1.0})
    if shape > 1e12:
        return Filter(_points([mean], [1.0], horizon))
    scale = mean / shape
    chain = floor(shape + 1e-9)
    rest = shape - chain
    bank = 0 if chain and rest < 1e-9 else min(max(ceil(2 * sqrt(scale)), 12), 200)
    reach = 9 * sqrt(shape) * scale
    first, last = floor(min(max(mean - reach, 0), horizon)), ceil(min(mean + reach + 40 * scale, horizon))
    work = min(last - first, 3 * (chain + bank))
    enforce("max_history_bytes", work // 3 * ROW_BYTES, "/dt", _SHORTEN)
    if work == last - first:
        return Filter(_gamma_taps(shape, scale, first, last))
    scales, weights = np.full(chain, scale), np.ones(chain)
    if bank:
        with np.errstate(all="ignore"):
            nodes, masses = roots_jacobi(bank, -rest, rest - 1)
        scales = np.concatenate([scales, scale * np.maximum((1 + nodes) / 2, 1e-30)])
        weights = np.concatenate([weights, masses / masses.sum()])
    stages = np.empty(len(scales), STAGE)
    stages["decay"], stages["weight"] = np.exp(-1 / scales), weights
    stages["gain"] = 1 - exprel(-1 / scales)
    stages["carry"] = -np.expm1(-1 / scales) - stages["gain"]
    return Filter({0: 1.0}, stages=stages, chain=chain)


def _gamma_taps(shape: float, scale: float, first: int, last: int) -> dict[int, float]:
    """The weights are the second differences of E max(offset − lag, 0), with both tails on the end taps."""
    offsets = np.arange(first, last + 1)
    x = offsets / scale
    ramp = scale * (x * gammainc(shape, x) - shape * gammainc(shape + 1, x))
    below = np.maximum.accumulate(np.clip(np.diff(ramp), 0, 1))
    weights = np.diff(below, prepend=0.0, append=1.0)
    return {offset: w for offset, w in zip(offsets.tolist(), weights.tolist(), strict=True) if w}


@dataclass(frozen=True)
class History:
    """Filters as the tables that the kernels read, and the `size` in rows of the past that they keep."""

    memories: Table
    taps: Table
    stages: Table
    size: int
    cost: int

    @classmethod
    def of(cls, filters: Sequence[tuple[int, int, Filter]]) -> History:
        """Lay out (source row, target row, filter) triples, and refuse a past that is too large."""
        size = sum(f.size for _, _, f in filters)
        enforce("max_history_bytes", size * ROW_BYTES, "/dt", _SHORTEN)
        memories = np.empty(len(filters), MEMORY)
        taps: list[tuple[int, float]] = []
        ring = stage = 0
        for j, (source, target, f) in enumerate(filters):
            sums = (len(taps), len(f.taps), f.first, f.count)
            stages = (stage, f.chain, len(f.stages) - f.chain)
            memories[j] = (source, target, ring, f.length, *sums, *stages, f.weight)
            taps += f.taps.items()
            ring, stage = ring + f.size, stage + len(f.stages)
        every_stage = np.concatenate([np.empty(0, STAGE), *(f.stages for _, _, f in filters)], dtype=STAGE)
        return cls(memories, np.array(taps, TAP), every_stage, size, sum(f.cost for _, _, f in filters))
