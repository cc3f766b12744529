"""The exact verdict at an equilibrium, and the certificates that back it."""

from math import isfinite

import numpy as np

from stochstab.budget import in_time
from stochstab.certificates.criteria.criterion import Question
from stochstab.equilibria import choose_equilibrium, reproduction_number
from stochstab.linear.drift import MARGINAL, STABLE, UNSTABLE, DriftReport, examine_drift
from stochstab.linear.linearise import linear_system
from stochstab.model.noise.domain import channel_that_leaves_domain
from stochstab.model.setup import Setup
from stochstab.moments.constant.bracket import ACCURACY
from stochstab.moments.constant.gain import ExactTest, exact_test
from stochstab.moments.constant.rate import second_moment_rate
from stochstab.moments.constant.tabulated import TabulatedLoop
from stochstab.questions.stability import residents
from stochstab.questions.stability.answer import TYPICAL_PATHS, Findings, shown_gain, stability_answer
from stochstab.questions.stability.extras import OUT_OF_TIME, criterion_outcomes, critical_levels
from stochstab.schema.routes.answers import Stability


def in_constant_environment(setup: Setup) -> Stability:
    """Return the verdict on an equation whose coefficients do not change."""
    equilibrium = choose_equilibrium(setup)
    system, scale = linear_system(setup, equilibrium.state).balanced()
    drift, roots, warnings = examine_drift(system)
    if not equilibrium.isolated and drift.verdict[0] == STABLE:
        drift = DriftReport(np.array([MARGINAL]), drift.sensitivity)
    test = exact_test(system, drift)
    verdict = int(test.verdict[0, 0])
    warnings += _gain_warnings(test) if drift.verdict[0] == STABLE else []
    leaving = (
        channel_that_leaves_domain(setup.model, setup.parameters, equilibrium.state[None])
        if verdict == STABLE
        else None
    )
    reproduction = reproduction_number(setup)
    warnings += residents.at_equilibrium(setup, verdict, equilibrium.state)

    critical, critical_warnings = critical_levels(setup, system, test)
    no_more_noise = np.zeros((1, system.size))
    question = Question(setup, setup.parameters[None], equilibrium.state[None], system, no_more_noise)
    outcomes = criterion_outcomes(question, verdict, scale[0])
    rightmost = np.array([roots.real.max(initial=-np.inf)])
    rate = in_time(lambda: float(second_moment_rate(system, drift, test.verdict[0], rightmost)[0]))
    if rate is None or not isfinite(rate):
        warnings.append(f"`second_moment_rate` {OUT_OF_TIME if rate is None else 'could not be computed.'}")
    found = Findings(
        equilibrium,
        verdict,
        int(drift.verdict[0]),
        complex(roots[0] if len(roots) else np.nan),
        float(test.gain[0, 0]),
        np.nan if rate is None else rate,
        critical,
        [*warnings, *critical_warnings],
    )
    if found.drift == STABLE:
        summary = _of_noise(test, bool(system.channels), leaving is None)
    else:
        summary = _of_drift(setup, found, bool(system.channels))
    return stability_answer(setup, found, summary, reproduction, outcomes, leaving)


def _bracket(test: ExactTest) -> str:
    """Return the bounds on the gain in words, rounded outwards."""
    bounds = (test.low[0, 0], -1), (test.high[0, 0], 1)
    low, high = (bound if bound == 1 else bound * (1 + side * ACCURACY / 10) for bound, side in bounds)
    return f"between {low:.8g} and {high:.8g}" if isfinite(high) else f"above {low:.8g}"


def _gain_warnings(test: ExactTest) -> list[str]:
    if test.width[0, 0] <= ACCURACY:
        return []
    if test.loop is not None and not isinstance(test.loop, TabulatedLoop):
        return [
            f"`noise_gain` is only known to lie {_bracket(test)}. A channel drives so many states that it "
            "is found by iteration, which stopped for want of time or of progress."
        ]
    if not isfinite(test.gain[0, 0]):
        return [
            "The integral behind `noise_gain` could not be computed: a lag is too long beside the fastest "
            "rate, or the numbers are too far apart for floating point."
        ]
    return [
        f"`noise_gain` is only known to lie {_bracket(test)}. Small errors in the model's numbers or in the "
        "integral move it that far, as they do when the system is far from normal or its drift barely stable."
    ]


def _of_drift(setup: Setup, found: Findings, noisy: bool) -> str:
    if found.drift == UNSTABLE:
        return (
            "Unstable even without noise: a characteristic root has a positive real part."
            + TYPICAL_PATHS * noisy
        )
    if not found.equilibrium.isolated:
        summary = (
            "Marginal: this point lies on a continuum of equilibria, so a push along it does not die out."
        )
        at_fixed_totals = found.equilibrium.at_fixed_totals
        is_free_anyway = setup.reduction is not None or (
            at_fixed_totals is not None and not at_fixed_totals.isolated
        )
        if found.equilibrium.label == "disease_free" and is_free_anyway:
            return f'{summary} To ask whether the infection dies out, add "invaders": "infected".'
        if setup.reduction is None:
            return f'{summary} If a total is conserved or a state only counts, add "reduce": true.'
        return summary
    return (
        "Marginal: even without noise, a characteristic root cannot be told from the imaginary axis, "
        "so the linear part does not decide stability."
    )


def _of_noise(test: ExactTest, noisy: bool, stays_in_domain: bool) -> str:
    verdict, gain = test.verdict[0, 0], float(test.gain[0, 0])
    shown = f"{shown_gain(gain)}, " * isfinite(gain)
    if verdict == STABLE:
        cause = (
            f"The noise gain is {shown}below 1."
            if noisy
            else "There is no noise; `critical_sigma` says how much it could take."
        )
        if stays_in_domain:
            return f"Mean-square stable in the linear part, and so stable in probability. {cause}"
        return f"Mean-square stable in the linear part, but noise can leave the equation's domain. {cause}"
    if verdict == UNSTABLE:
        return (
            f"Stable without noise, but not mean-square stable: the noise gain is {shown}above 1."
            + TYPICAL_PATHS
        )
    if not isfinite(gain):
        return (
            "Marginal: the drift is stable, but the noise gain could not be computed, so nothing is claimed."
        )
    if test.width[0, 0] <= ACCURACY:
        return (
            "Marginal: the noise gain is 1 to within rounding, so the system is on the boundary of stability."
        )
    return (
        f"Marginal: the drift is stable, but the noise gain is only known to lie {_bracket(test)}, "
        "so nothing is claimed."
    )
