"""What the job needs of a diagonal block, whether its coefficients are constant or vary."""

from dataclasses import dataclass
from typing import Any, Protocol

from numpy.typing import NDArray

from stochstab.arrays import Floats, Mask
from stochstab.exponents.schedule import Schedule

STEPS_TAKEN = 3
"""A step of the schedule is taken once whole and once as two halves."""


@dataclass(frozen=True)
class Allowances:
    """What a block's interval must allow for that the spread of its paths does not show, as rates.

    `floor` is rounding, and bias that two steps share. `turning` is what a change of direction alone can add,
    `rounded_coupling` what rounding can add by coupling two equal modes, and `unrelaxed` what the start of
    the coefficients' process can add or take away. Jumps too rare to be sampled may add `unseen_gain` and
    take away `unseen_loss`. A block that is not `representative` has not met the conditions of its long run.
    One that `needs_ceiling` may hide growth within its horizon (see `estimate.readings`). Values of the
    residents that no path shows may add `far_gain` and take away `far_loss`, or more if not `bounded`.
    """

    floor: float
    unseen_gain: float
    unseen_loss: float
    turning: float = 0.0
    rounded_coupling: float = 0.0
    unrelaxed: float = 0.0
    representative: bool = True
    needs_ceiling: bool = True
    far_gain: float = 0.0
    far_loss: float = 0.0
    bounded: bool = True


class Stepper(Protocol):
    """One group of paths at a time. `lengths` has ln|state| at each of the schedule's marks, by path."""

    @property
    def lengths(self) -> Floats: ...

    def start(self, group: int, variant: int) -> None:
        """Begin a group. Each `variant` has the same noise, and its own random start."""

    def advance(self) -> float:
        """Carry on for some hundredths of a second, and return the share that is done."""

    def arrays(self) -> dict[str, NDArray[Any]]:
        """Return all that changes as the paths move. Writing to it restores them."""


class Block(Protocol):
    """States that feed back on each other. No schedule that it chooses itself has over `allowed` steps."""

    @property
    def has_direction(self) -> bool:
        """Whether its state is more than one number, counting its history."""

    def forecast(self, allowed: int) -> tuple[Schedule, float]:
        """Return a schedule without running any path, and a rough time for a group in nanoseconds."""

    def design(self, allowed: int, paths: int) -> tuple[Schedule, Allowances]:
        """Return the schedule to run, and what an estimate from so many paths on it must allow for."""

    def stepper(self, schedule: Schedule, halved: bool) -> Stepper:
        """Return a stepper at the schedule's step, or at half of it. This loads Numba."""

    def is_wiped_out(self, ends_at_zero: Mask) -> bool:
        """Return whether the exponent is −∞, given which paths of a group ended exactly on 0."""

    @property
    def may_reach_zero(self) -> bool:
        """Whether a jump can put a path exactly on 0. If none can, only underflow does."""


def interpolation_floor(noise: float, lags: list[float], dt: float) -> float:
    """Return the bias of delayed noise of this intensity, where a lag falls between two steps.

    Interpolating there smooths a rough path, by an amount that halving the step need not change.
    """
    is_between = any(abs(lag / dt - round(lag / dt)) > 1e-6 for lag in lags)
    return noise * (noise * dt) / 8 if is_between else 0.0
