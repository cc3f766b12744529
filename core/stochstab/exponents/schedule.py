"""A block's step and horizon, and the rules for them that hold for every kind of block."""

from dataclasses import dataclass
from math import ceil

import numpy as np
from scipy.special import exprel

from stochstab.arrays import Floats, Indices
from stochstab.errors import InvalidProblemError
from stochstab.runtime import enforce
from stochstab.schema.routes.exponent import ExponentRequest

DELAYED_NOISE_REFINEMENT = 5
"""Delayed noise takes Euler's step, whose bias stops rising with the step this much sooner."""
TRANSIENT = 0.1
"""The share of a path that is discarded."""
FEWEST_STEPS = 100
"""A step for each mark."""
ROUNDING_IN_ULPS = 10_000
"""The rounding of a step, in units of the last place of the fastest rate, with a wide margin."""

# A horizon of so many of the fastest times brings the sampling error of 256 paths to a thousandth of that
# rate. One of so many of the slowest leaves exp(−20) of the transient after the part that is discarded.
_FAST_TIMES, _SLOW_TIMES = 4000, 200
# A group of paths may take the first time, in nanoseconds. It may take up to the second to have this many
# steps, since a large block would otherwise never leave its transient.
_USUAL_WORK, _MOST_WORK, _ENOUGH_STEPS = 2e9, 2e10, 50_000
# The number of readings after the transient.
_MARKS = 100
# Products of a few such times, or of their inverses, still fit in floating point.
_SHORTEST = 1e-100


@dataclass(frozen=True)
class Schedule:
    """`steps` steps of `dt`. The same paths also take twice as many steps of half the length.

    Lengths are read only at multiples of `stride` steps: whole periods, if the model has a period.
    """

    dt: float
    steps: int
    stride: int = 1

    @property
    def t_end(self) -> float:
        """The horizon."""
        return float(f"{self.dt * self.steps:.15g}")

    @property
    def marks(self) -> Indices:
        """The steps at which the length is read, from the end of the transient on.

        They are uneven, so that no oscillation can keep time with them.
        """
        counts = np.arange(_MARKS + 1)
        places = (counts + 0.5 * np.sin(counts**2) * (counts < _MARKS)) / _MARKS
        strides = np.rint(self.steps // self.stride * (TRANSIENT + (1 - TRANSIENT) * places))
        return self.stride * np.unique(np.maximum(strides, 1).astype(np.intp))

    @property
    def window(self) -> float:
        """The time after the transient."""
        return float(self.dt * (self.steps - self.marks[0]))

    @property
    def transient(self) -> float:
        """The time before the window."""
        return self.t_end - self.window

    def weight_of_start(self, decays: Floats) -> Floats:
        """Return the mean of exp(−decay·t) after the transient, for each rate of decay."""
        return np.asarray(np.exp(-decays * self.transient) * exprel(-decays * self.window))


def usual_horizon(fast: float, slow: float) -> float:
    """Return the horizon for a block whose time scales are these rates."""
    return max(_FAST_TIMES / fast, _SLOW_TIMES / slow)


def affordable_steps(a_step: float, allowed: int) -> int:
    """Return the most steps that a chosen horizon may have, at `a_step` nanoseconds a group each."""
    steps = max(int(_USUAL_WORK / a_step), min(_ENOUGH_STEPS, int(_MOST_WORK / a_step)))
    return max(min(steps, allowed), 1)


def check_times(request: ExponentRequest, least_horizon: float, name_of_least: str) -> None:
    """Refuse a `t_end` or a `dt` that is too short."""
    floors = (("t_end", request.t_end, max(least_horizon, _SHORTEST)), ("dt", request.dt, _SHORTEST))
    for name, value, least in floors:
        if value is not None and value < least:
            what = f"{name_of_least}, " * (least == least_horizon)
            detail = f"`{name}` is below {what}{least:g}. Raise it, or leave it out to have it chosen."
            raise InvalidProblemError(detail, f"/{name}")


def counted_steps(steps: float, coarsest: float) -> int:
    """Return a whole number of steps, or refuse them as too many. `coarsest` is the longest step allowed."""
    mend = (
        f"Use a smaller `t_end`, or a `dt` of up to {coarsest:g}, which is the most that this system allows."
    )
    enforce("max_steps", 2 * steps, "/t_end", mend)
    return max(ceil(steps * (1 - 1e-12)), FEWEST_STEPS)


def dividing(span: float, dt: float) -> float:
    """Return the longest step of at most `dt` that divides a span."""
    return span / ceil(span / dt - 1e-9)


def fitted_to_lags(dt: float, lags: list[float]) -> float:
    """Return a step that divides the shortest lag, leaving out lags that would cost over four times more."""
    lags = [lag for lag in lags if dt / 4 <= lag < 1e15 * dt]
    return dividing(min(lags), dt) if lags else dt


def rounded_down(value: float) -> float:
    """Return a number with two significant digits that is at most `value`, and within a fifth of it."""
    near = float(f"{value:.1e}")
    return near if near <= value * (1 + 1e-12) else float(f"{0.94 * value:.1e}")
