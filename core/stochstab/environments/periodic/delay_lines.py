"""Delays as ordinary equations: each memory becomes the output of a linear filter.

A lag is the transport equation over the past, by the Legendre tau method. Its end is then the diagonal Padé
approximant of the lag, which passes every frequency at full size, as the lag does. That is why it suits
noise, and it does not matter whether the lag fits the period.

References
----------
Ito and Teglas, Legendre-tau approximations for functional differential equations, SIAM J. Control Optim. 24
(1986).
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.polynomial import legendre

from stochstab.arrays import Floats, Indices, Mask
from stochstab.environments.periodic.slopes import Slopes
from stochstab.linear.realisation import realise
from stochstab.linear.system import Delay, LinearSystem
from stochstab.model.kernels import Gamma, Kernel, Lags, Uniform

# A line of order N is accurate up to a phase ω·lag of nearly 2N. It starts with this many orders to spare.
SPARE_ORDERS = 1.5
# Each level of refinement multiplies the order by this, and adds 1.
GROWTH = 1.25
# A gamma kernel of whole shape up to this is a chain of so many stages, with no error.
LONGEST_CHAIN = 60
# Orders are cut off here, far past what can be computed, so that they fit an integer.
_HUGE_ORDER = 10_000


@dataclass(frozen=True)
class Filter:
    """u′ = dynamics·u + entry·y, whose output reading·u + direct·y is the memory of y. By cell."""

    dynamics: Floats
    entry: Floats
    reading: Floats
    direct: Floats

    @property
    def order(self) -> int:
        """The number of its states."""
        return int(self.entry.shape[1])

    def take(self, cells: Indices) -> Filter:
        """Return some of the cells."""
        return Filter(self.dynamics[cells], self.entry[cells], self.reading[cells], self.direct[cells])


@dataclass(frozen=True)
class Realisation:
    """By cell, the equations of the realised states: the model's states, followed by those of the filters.

    `inner` is the filters' own dynamics. `inputs` adds to it the drift of the states, and the signals that
    the memories read. `outputs` gives the states and memories, apart from the `direct` share of each signal.
    A memory without a filter is 0.
    """

    inputs: Floats
    inner: Floats
    outputs: Floats
    direct: Floats

    def matrices(self, drift: Floats) -> Floats:
        """Return the matrix of the ordinary equations by cell, panel and node."""
        n = drift.shape[-1] - self.direct.shape[1]
        outputs = np.tile(self.outputs[:, None, None], (1, *drift.shape[1:3], 1, 1))
        outputs[..., n:, :n] = self.direct[:, None, None, :, None] * drift[..., n:, :n]
        return np.asarray(self.inner[:, None, None] + self.inputs[:, None, None] @ (drift @ outputs))


def orders_for(kernel: Kernel, frequency: Floats, level: int) -> Indices:
    """Return by cell the order that resolves a kernel up to a frequency, at a level of refinement."""
    length = kernel.mean if isinstance(kernel, Gamma) else kernel.edges.max(axis=1)
    orders = np.ceil(np.minimum(frequency * length / 2 + SPARE_ORDERS, _HUGE_ORDER))
    for _ in range(level):
        orders = np.floor(GROWTH * orders) + 1
    if isinstance(kernel, Gamma):
        orders = np.where((kernel.shape % 1 == 0) & (kernel.shape <= LONGEST_CHAIN), kernel.shape, orders)
    return np.where(kernel.mean > 0, orders, 0).astype(np.intp)


def fastest_poles(kernel: Kernel, orders: Indices) -> Floats:
    """Return by cell about the largest modulus of a pole of a delay line."""
    return np.where(orders > 0, 2 * orders / kernel.edges.max(axis=1), 0)


def filter_of(kernel: Kernel, order: int) -> Filter:
    """Return the filter of some cells. Those of a gamma kernel must have the same shape."""
    cells = len(kernel.mean)
    if not order:
        return Filter(np.zeros((cells, 0, 0)), np.zeros((cells, 0)), np.zeros((cells, 0)), np.ones(cells))
    if isinstance(kernel, Gamma):
        dynamics, entry, reading, direct = _gamma(float(kernel.shape[0]), order)
        rate = 1 / kernel.scale[:, None]
        readings, directs = np.tile(reading, (cells, 1)), np.full(cells, direct)
        return Filter(rate[:, None] * dynamics, rate * entry, readings, directs)
    if isinstance(kernel, Uniform):
        nodes, weights = legendre.leggauss(order // 2 + 1)
        lags = kernel.mean[:, None] + nodes * (kernel.high - kernel.low)[:, None] / 2
        shares = np.tile(weights / 2, (cells, 1))
    else:
        assert isinstance(kernel, Lags)
        lags, shares = kernel.lags, kernel.shares
    # The past is a Legendre series on [−1, 1], with the present at 1. That fixes the last coefficient.
    length = kernel.edges.max(axis=1, keepdims=True)
    slope = legendre.legder(np.eye(order + 1)) * (2 / length[:, None])
    values = (shares[:, :, None] * legendre.legvander(1 - 2 * lags / length, order)).sum(axis=1)
    last_slope, last_value = slope[:, :, -1], values[:, -1]
    return Filter(
        slope[:, :, :-1] - last_slope[:, :, None],
        last_slope,
        values[:, :-1] - last_value[:, None],
        last_value,
    )


def realisation(
    size: int, cells: int, kernels: Indices, used: Mask, filters: Mapping[int, Filter]
) -> Realisation:
    """Return the ordinary equations for so many states, with a filter for each `used` memory."""
    total = size + sum(filters[k].order for k in kernels[used].tolist())
    inputs, inner = np.zeros((cells, total, size + len(kernels))), np.zeros((cells, total, total))
    outputs, direct = np.zeros((cells, size + len(kernels), total)), np.zeros((cells, len(kernels)))
    inputs[:, :size, :size] = outputs[:, :size, :size] = np.eye(size)
    start = size
    for j in np.flatnonzero(used):
        line = filters[int(kernels[j])]
        own = slice(start, start + line.order)
        inner[:, own, own], inputs[:, own, size + j] = line.dynamics, line.entry
        outputs[:, size + j, own], direct[:, j] = line.reading, line.direct
        start = own.stop
    return Realisation(inputs, inner, outputs, direct)


def filtered_memories(slopes: Slopes, sharp: Mask) -> Mask:
    """Return which memories need a filter. `sharp` marks the kernels that are one positive lag.

    A channel that reads only one such lag needs none, since its variance is one of the past.
    """
    n = slopes.size
    used = slopes.drift[..., :n, n:].any(axis=(0, 1, 2, 3))
    for channel in slopes.noise:
        reads = np.asarray(channel.rows.any(axis=(0, 1, 2, 3)))
        kernels = np.unique(slopes.kernels[reads[n:]])
        if reads[:n].any() or len(kernels) > 1 or not sharp[kernels].all():
            used |= reads[n:]
    return np.asarray(used)


@lru_cache(maxsize=256)
def _gamma(shape: float, order: int) -> tuple[Floats, Floats, Floats, float]:
    """Return the filter for a scale of 1, read off a system whose second state is the memory of its first."""
    zero, kernel = np.zeros((1, 2, 2)), Gamma(np.array([shape]), np.array([shape]))
    memory = Delay(np.array([[[0.0, 0.0], [1.0, 0.0]]]), kernel)
    matrix = realise(LinearSystem(zero, (memory,), (), zero), min(order, 4 * LONGEST_CHAIN))
    return matrix[2:, 2:], matrix[2:, 0], matrix[1, 2:], float(matrix[1, 0])
