"""What the exact mean-square test says about the exponent.

By Jensen's inequality E ln|z| ≤ ½·ln E|z|², so the exponent is at most half the rate of the second moment.
"""

from dataclasses import dataclass
from math import inf, isfinite, nan

import numpy as np

from stochstab.budget import in_time
from stochstab.environments import classified
from stochstab.errors import InvalidProblemError
from stochstab.exponents.subject import Subject
from stochstab.linear.drift import MARGINAL, STABLE, examine_drift, judge_drifts
from stochstab.linear.shift import shifted
from stochstab.linear.system import LinearSystem
from stochstab.model.kernels import Gamma
from stochstab.moments.constant.gain import exact_test
from stochstab.moments.constant.rate import second_moment_rate
from stochstab.moments.judge import judge
from stochstab.moments.protocol import Aims
from stochstab.stepping.linear_part import past_terms

# Up to so many states, the rate costs less than the paths did, in a constant and in a changing environment.
_MOST_CONSTANT, _MOST_CHANGING = 32, 8
# A witness is looked for this far above the computed rate, as shares of it, in turn.
_WITNESS_MARGINS = (1e-5, 1e-3, 1e-1)
# The relative error aimed at in a periodic rate, which is far below any step's bias.
_PERIODIC_TOLERANCE = 1e-6


@dataclass(frozen=True)
class MeanSquareBound:
    """`computed` is half the rate as it was found, and `witnessed` a bound on it that was put back and held.

    `stable` is the exact test's verdict.
    """

    stable: bool = False
    computed: float = inf
    witnessed: float = inf

    @classmethod
    def of_verdict(cls, stable: bool, computed: float) -> MeanSquareBound:
        """Return the bound whose only witness is the verdict's. `computed` may be NaN."""
        return cls(stable, computed if isfinite(computed) else inf, 0.0 if stable else inf)


def mean_square_bound(subject: Subject, high: float, is_negative: bool) -> MeanSquareBound:
    """Return what can be said against an interval that reaches `high`, and perhaps `is_negative` for sure."""
    if not subject.stays_at_equilibrium:
        return MeanSquareBound()
    try:
        found = in_time(
            lambda: (
                _of_constant(subject.system, high, is_negative)
                if subject.is_constant
                else _of_changing(subject, is_negative)
            )
        )
    except InvalidProblemError:
        return MeanSquareBound()  # The problem has no exact test.
    return found or MeanSquareBound()


def _of_constant(system: LinearSystem, high: float, is_negative: bool) -> MeanSquareBound:
    """A large system, or one with a delayed drift, is tested only where the verdict could differ."""
    with_rate = system.size <= _MOST_CONSTANT and not system.delayed
    if is_negative and not with_rate:
        return MeanSquareBound()
    system = system.balanced()[0]
    drift = examine_drift(system)[0]
    verdict = exact_test(system, drift).verdict[0]
    stable = bool(verdict[0] == STABLE)
    computed = float(second_moment_rate(system, drift, verdict)[0]) / 2 if with_rate else nan
    # A gamma kernel cannot be shifted past its pole.
    poles = [-1 / float(t.kernel.scale[0]) for t in past_terms(system) if isinstance(t.kernel, Gamma)]
    for bound in (computed + margin * abs(computed) for margin in _WITNESS_MARGINS):
        if max(poles, default=-inf) < bound < high and _decays(shifted(system, np.array([bound]))):
            return MeanSquareBound(stable, computed, bound)
    return MeanSquareBound.of_verdict(stable, computed)


def _decays(system: LinearSystem) -> bool:
    return bool(exact_test(system, judge_drifts(system)).verdict[0, 0] == STABLE)


def _of_changing(subject: Subject, is_negative: bool) -> MeanSquareBound:
    if len(subject.states) > _MOST_CHANGING or (is_negative and subject.setup.model.memories):
        return MeanSquareBound()
    setup, _ = classified(subject.setup)
    # With delays, a rate that is closer than the paths' own takes far longer than they do.
    with_rate = not setup.model.memories
    found = judge(
        setup, subject.point, Aims(rate=with_rate, tolerance=_PERIODIC_TOLERANCE if with_rate else None)
    )
    if found.verdict[0, 0] == MARGINAL:
        return MeanSquareBound()
    rate = float(found.rates()[0]) if with_rate else nan
    return MeanSquareBound.of_verdict(bool(found.verdict[0, 0] == STABLE), rate / 2)
