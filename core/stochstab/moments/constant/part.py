"""Linear parts with constant coefficients: a stable drift, and a noise gain below 1."""

from collections.abc import Iterator
from math import isfinite
from typing import Self

import numpy as np

from stochstab.arrays import Complexes, Floats, Indices
from stochstab.environments.points import Points
from stochstab.errors import Notice, code_of
from stochstab.linear.drift import MARGINAL, STABLE, examine_drift, judge_drifts
from stochstab.linear.leading import leading_roots
from stochstab.linear.linearise import linear_system, linear_systems
from stochstab.linear.system import LinearSystem
from stochstab.model.setup import Setup
from stochstab.moments.constant import bracket, critical
from stochstab.moments.constant.gain import exact_test
from stochstab.moments.constant.rate import second_moment_rate
from stochstab.moments.constant.tabulated import TabulatedLoop
from stochstab.moments.protocol import IMPRECISE_GAIN, Aims, LinearPart, Sigma
from stochstab.runtime import checkpoint

_IMPRECISE = Notice(
    IMPRECISE_GAIN, "`noise_gain` is known to fewer than six digits. /v1/stability gives its bounds."
)


class ConstantPart(LinearPart):
    """`system` is balanced: its states are the model's over `scale`."""

    ACCURACY = bracket.ACCURACY
    GROWTH = "a characteristic root has a positive real part"

    def __init__(self, system: LinearSystem, points: Points, aims: Aims) -> None:
        self.system, self.scale = system.balanced()
        self.is_noisy = bool(system.channels)
        self.states, self.speed, self.warnings = points.states, self.system.speed, {}
        self.resolved, self._roots = np.ones(system.cells, dtype=np.bool_), None
        if aims.thorough:
            self._drift, self._roots, notices = examine_drift(self.system)
            self.warnings = {Notice(code_of(text), text): self.resolved for text in notices}
        else:
            self._drift = judge_drifts(self.system)
        self.drift = self._drift.verdict
        self.drift[~points.isolated & (self.drift == STABLE)] = MARGINAL
        self._test = exact_test(self.system, self._drift, aims.added)
        self.verdict, self.gain = self._test.verdict, self._test.gain
        if (is_wide := (self.drift == STABLE)[:, None] & ~(self._test.width <= self.ACCURACY)).any():
            self.warnings[self._why_imprecise() if aims.thorough else _IMPRECISE] = is_wide

    @classmethod
    def at(cls, setup: Setup, points: Points, aims: Aims) -> Iterator[tuple[Indices, Self]]:
        for rows, system in linear_systems(setup.model, points.states, points.parameters):
            checkpoint()
            yield rows, cls(system, points.take(rows), aims)

    @classmethod
    def require(cls, setup: Setup, point: Points) -> None:
        linear_system(setup, point.states[0])

    def rates(self) -> Floats:
        rightmost = None if self._roots is None else np.array([float(self._roots.real.max(initial=-np.inf))])
        return second_moment_rate(self.system, self._drift, self.verdict[:, 0], rightmost)

    def roots(self, count: int) -> Complexes:
        return leading_roots(self.system, count) if self._roots is None else self._roots[None, :count]

    def critical_sigma(self, sigma: Sigma) -> tuple[Floats, Floats]:
        system, loop, is_stable = self.system, self._test.loop, bool(self.verdict[0, 0] == STABLE)
        rest = system.with_channels(c for c in system.channels if sigma.on[c.number] is None)
        if sigma.moves_drift:
            return critical.by_search(system, rest.diagonal_intensity[0])
        if loop is None:
            return np.full(system.size, np.nan), np.zeros(system.size)
        return critical.by_rank_one(loop, rest.diagonal_intensity[0], is_stable)

    def why_marginal(self) -> str:
        if self.drift[0] != STABLE:
            return (
                "even without noise, a characteristic root cannot be told from the imaginary axis, so the "
                "linear part does not decide stability."
            )
        if not isfinite(self.gain[0, 0]):
            return "the drift is stable, but the noise gain could not be computed, so nothing is claimed."
        if self._test.width[0, 0] <= self.ACCURACY:
            return "the noise gain is 1 to within rounding, so the system is on the boundary of stability."
        return (
            f"the drift is stable, but the noise gain is only known to lie {self._bounds()}, so nothing is "
            "claimed."
        )

    def _bounds(self) -> str:
        """Return the bounds on one cell's gain in words, rounded outwards."""
        bounds = (self._test.low[0, 0], -1), (self._test.high[0, 0], 1)
        low, high = (
            bound if bound == 1 else bound * (1 + side * self.ACCURACY / 10) for bound, side in bounds
        )
        return f"between {low:.8g} and {high:.8g}" if isfinite(high) else f"above {low:.8g}"

    def _why_imprecise(self) -> Notice:
        loop, known = self._test.loop, f"`noise_gain` is only known to lie {self._bounds()}."
        if loop is not None and not isinstance(loop, TabulatedLoop):
            text = (
                f"{known} A channel drives so many states that it is found by iteration, which stopped for "
                "want of time or of progress."
            )
        elif isfinite(self.gain[0, 0]):
            text = (
                f"{known} Small errors in the model's numbers or in the integral move it that far, as they "
                "do when the system is far from normal or its drift barely stable."
            )
        else:
            text = (
                "The integral behind `noise_gain` could not be computed: a lag is too long beside the "
                "fastest rate, or the numbers are too far apart for floating point."
            )
        return Notice(IMPRECISE_GAIN, text)
