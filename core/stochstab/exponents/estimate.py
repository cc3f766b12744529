"""From the lengths of a block's paths to its exponent and an interval.

References
----------
Arnold (1998), Random Dynamical Systems, chapter 3, for the exponent as a subadditive limit.
Benettin, Galgani, Giorgilli and Strelcyn (1980), Lyapunov characteristic exponents for smooth dynamical
systems and for Hamiltonian systems; a method for computing all of them, Meccanica 15, 9.
"""

from dataclasses import dataclass
from functools import cached_property
from math import inf, log, sqrt

import numpy as np
from scipy.special import fdtri, stdtrit

from stochstab.arrays import Floats
from stochstab.exponents.block import Allowances
from stochstab.exponents.schedule import Schedule
from stochstab.stepping.moments import Moments

# E ln|Z| for a standard normal Z.
_MEAN_LOG_NORMAL = -(np.euler_gamma + log(2)) / 2
# The risk of taking sampling error for a transient, or for paths that have different long runs.
_FALSE_ALARM = 1e-5
# A term in the mean of ln|z| adds to its rise a multiple of its largest height above the chord. That is 3.7
# for the ln t of a repeated root, taken here with a margin, and 7.7 for the √t of two modes that tie.
_RISE_PER_BEND, _RISE_PER_BEND_IF_UNMIXED = 6, 8
# Two starts have merged if, under the same noise, the ratio of their lengths then varies by less than this
# share. Merging takes a random time, so the second share of the pairs may be late. Under a tie, half are.
_MERGED, _STRAGGLERS = 1e-2, 1 / 8
# Paths differ for good only if that also makes their spread this many times what chance does.
_LEAST_VARIANCE_RATIO = 4
_BRACKET, _CEILING, _CURVES = 0, 1, 2


def readings(schedule: Schedule, fine: Floats, coarse: Floats) -> Floats:
    """Return the quantities whose means make the estimate, a column a path, from ln|state| at the marks.

    They are the bracket, the ceiling, the slope up to each mark, and each mark's height above the chord.

    With slopes f at half the step and c at the step, the exponent lies between f and the bracket 3f − 2c
    for any order of convergence from 0.6 up. The ceiling is (ln|Φv| − E ln|v₁|)/T for the random start v.
    Its mean is at least E ln‖Φ‖/T, which by subadditivity is at least the exponent, however short T is.
    """
    times = schedule.dt * (schedule.marks[1:, None] - schedule.marks[0])
    rises = fine[1:] - fine[0]
    slopes = rises / times
    bracket = 3 * slopes[-1] - 2 * (coarse[-1] - coarse[0]) / times[-1]
    ceiling = (fine[-1] - _MEAN_LOG_NORMAL) / (schedule.dt * schedule.steps)
    return np.vstack([bracket, ceiling, slopes, rises - slopes[-1] * times])


def have_merged(lengths: Floats, from_other_starts: Floats) -> bool:
    """Return whether the start has no bearing on the paths' growth after the transient.

    It keeps one where the top two exponents are equal or nearly so, as in a defective or nilpotent system.
    """
    ratios = lengths - from_other_starts
    changes = np.ptp(ratios[:, np.isfinite(ratios).all(axis=0)], axis=0)
    return bool((changes > _MERGED).sum() <= _STRAGGLERS * len(changes))


@dataclass(frozen=True)
class Estimate:
    """A block's exponent, from the moments of its `readings` over all paths.

    `extremes` are the least and the largest slope of any path. A block is `mixed` if its paths
    `have_merged`, and `depleted` if jumps put some paths on 0, which are then left out.
    """

    schedule: Schedule
    allowances: Allowances
    moments: Moments
    extremes: tuple[float, float]
    mixed: bool
    depleted: bool

    @property
    def slopes(self) -> slice:
        """Where the running estimate is among the readings."""
        return slice(_CURVES, (_CURVES + len(self.moments.mean)) // 2)

    @property
    def exponent(self) -> float:
        """The mean slope after the transient, at half the step."""
        return float(self.moments.mean[self.slopes][-1])

    def margins(self, risk: float) -> Floats:
        """Return how far each true mean may lie on one side of the reading, but for a chance of `risk`."""
        return np.asarray(-stdtrit(self.moments.count[0] - 1, risk) * self.moments.error)

    def high(self, risk: float) -> float:
        """Return a bound that the exponent exceeds with a chance of about `risk` or less."""
        upper, allowed = self.moments.mean + self.margins(risk), self.allowances
        bound = max(upper[self.slopes][-1], upper[_BRACKET]) + self.unsettled
        if allowed.needs_ceiling:
            bound = max(bound, upper[_CEILING] + max(self.moments.mean[_BRACKET] - self.exponent, 0))
        if self.paths_disagree:
            bound = max(bound, self.extremes[1])
        return float(bound + allowed.unseen_gain + allowed.far_gain + allowed.floor + allowed.unrelaxed)

    def low(self, risk: float) -> float:
        """Return a bound that the exponent is below with a chance of about `risk` or less."""
        if self.depleted:
            return -inf
        lower, allowed = self.moments.mean - self.margins(risk), self.allowances
        bound = min(lower[self.slopes][-1], lower[_BRACKET]) - max(self.unsettled, self._unmixed(risk))
        if self.paths_disagree:
            bound = min(bound, self.extremes[0])
        bound -= allowed.unseen_loss + allowed.far_loss
        return float(bound - allowed.turning - allowed.floor - allowed.unrelaxed)

    @cached_property
    def unsettled(self) -> float:
        """The allowance for a bend in the mean of ln|state| that sampling does not explain."""
        bends = (abs(self.moments.mean) - self.margins(_FALSE_ALARM))[self.slopes.stop :]
        return float(_RISE_PER_BEND * max(bends.max(), 0) / self.schedule.window)

    def _unmixed(self, risk: float) -> float:
        """Paths that have not merged may gain a power of t, so the bend is taken at its upper limit."""
        if self.mixed:
            return 0.0
        bends = (self.moments.mean + self.margins(risk))[self.slopes.stop :]
        gain = _RISE_PER_BEND_IF_UNMIXED * max(bends.max(), 0) / self.schedule.window
        return float(gain + self.allowances.rounded_coupling)

    @cached_property
    def paths_disagree(self) -> bool:
        """Whether paths keep to rates of their own, as they do on different attractors.

        If the increments of ln|state| are independent, the height above the chord at a share s of the window
        has s(1 − s) times the variance of the whole rise. A lasting difference adds to the rise alone.
        """
        marks, std, count = self.schedule.marks, self.moments.std, self.moments.count[0]
        middle = len(marks) // 2
        share = (marks[middle] - marks[0]) / (marks[-1] - marks[0])
        if share == 1:
            return False
        by_chance = std[self.slopes.stop + middle - 1] / sqrt(share * (1 - share)) / self.schedule.window
        ratio = max(fdtri(count - 1, count - 1, 1 - _FALSE_ALARM), _LEAST_VARIANCE_RATIO)
        return bool(std[self.slopes][-1] > sqrt(ratio) * by_chance + self.allowances.floor)
