"""The time scales of a block with constant coefficients."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from math import inf, sqrt

import numpy as np

from stochstab.arrays import EPSILON, Floats
from stochstab.exponents.jumps import NEARLY_NOTHING, Jumps
from stochstab.exponents.schedule import ROUNDING_IN_ULPS
from stochstab.linear.system import LinearChannel, LinearSystem
from stochstab.stepping.linear_part import past_terms, present_matrix

# A delayed term refills a state, so however fast that decays, its past loses at most about exp(−20) a lag.
_DECAY_A_LAG = 20
# Jumps are applied exactly, so the step need only resolve a twentieth of their rate.
_JUMPS_A_RESOLVED_TIME = 20
# A horizon of 200 slow times then has 20 jumps of each channel on each path.
_SLOW_TIMES_A_JUMP = 10
# Rates are kept positive: at least the first, and the others at least these shares of the fastest.
_SLOWEST, _LEAST_ESSENTIAL, _LEAST_SLOW = 1e-100, 1e-9, 1e-15


def jumps_of(channel: LinearChannel) -> Jumps:
    """Return a Poisson channel's jumps."""
    return Jumps(float(channel.rate[0]), present_matrix(channel), channel.magnitude[0], channel.marks)


def wipes_out(channel: LinearChannel) -> bool:
    """Return whether a channel's jumps can send some direction to 0, or nearly."""
    return channel.kind == "poisson" and jumps_of(channel).least_factor < NEARLY_NOTHING


def correction(channel: LinearChannel, matrix: Floats) -> Floats:
    """Return what one of a channel's matrices C takes from the drift when its noise is applied as a flow.

    That is ½·C₀C for Stratonovich's form of white noise, C₀ reading the present, and rate·E J·C for jumps.
    """
    if channel.kind == "wiener":
        return present_matrix(channel) @ matrix / 2
    return np.asarray(channel.rate[0] * (1 if channel.marks is None else channel.marks.moments()[0]) * matrix)


def summed(
    size: int, channels: Iterable[LinearChannel], matrix_of: Callable[[LinearChannel], Floats]
) -> Floats:
    """Return the sum of a matrix from each channel, which lies on that channel's states alone."""
    whole = np.zeros((size, size))
    for channel in channels:
        whole[channel.states[:, None], channel.states] += matrix_of(channel)
    return whole


def norm(matrix: Floats) -> float:
    """Return the largest sum of a row's absolute values."""
    return float(abs(matrix).sum(axis=1).max())


@dataclass(frozen=True)
class Rates:
    """A block's time scales, as rates.

    A step should resolve `fast`, and must resolve `essential`, which leaves out quickly damped modes: the
    undelayed drift is stepped exactly. A path should last many times 1/`slow`. `noise` is the intensity of
    the noise, and `rounding` how far rounding in the matrices may have moved the exponent.
    """

    fast: float
    essential: float
    slow: float
    noise: float
    rounding: float

    @classmethod
    def of(cls, block: LinearSystem) -> Rates:
        """Return the rates of a block."""
        n, channels = block.size, block.channels
        jumps = [c for c in channels if c.kind == "poisson"]
        variance = summed(n, channels, lambda c: c.intensity[0] * c.magnitude[0] @ c.magnitude[0].T)
        modes = np.linalg.eigvals(
            block.A[0] - summed(n, channels, lambda c: correction(c, present_matrix(c)))
        )
        is_disturbed = bool(channels or block.delayed)
        refill = min((_DECAY_A_LAG / float(term.kernel.mean[0]) for term in block.delayed), default=inf)
        essential = max(
            modes.real.max(),
            min(-modes.real.max(), refill),
            abs(modes[abs(modes.imag) > -modes.real]).max(initial=0) * is_disturbed,
            norm(variance),
            norm(sum((abs(term.matrix[0]) for term in block.delayed), np.zeros((n, n)))),
            norm(summed(n, jumps, lambda c: c.rate[0] * sqrt(c.intensity[0] / c.rate[0]) * c.magnitude[0])),
            sum(c.rate[0] for c in jumps if wipes_out(c)),
            *(c.rate[0] / _JUMPS_A_RESOLVED_TIME for c in jumps),
        )
        fast = max(float(max(essential, block.speed[0])) or 1.0, _SLOWEST)
        at_rest = np.linalg.eigvals(sum((term.matrix[0] for term in block.delayed), block.A[0]))
        slow = min(
            [
                max(abs(at_rest.real).min(), variance.diagonal().min()) if n > 1 else fast,
                *(1 / float(t.kernel.mean[0]) for t in past_terms(block) if t.kernel is not None),
                *(_SLOW_TIMES_A_JUMP * c.rate[0] for c in jumps),
            ]
        )
        return cls(
            fast,
            float(max(essential, _LEAST_ESSENTIAL * fast)),
            float(max(slow, _LEAST_SLOW * fast)),
            norm(variance),
            norm(block.uncertainty[0]) + ROUNDING_IN_ULPS * EPSILON * fast,
        )
