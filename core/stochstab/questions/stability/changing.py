"""The verdict on an equation whose coefficients repeat in time, or switch between regimes."""

from math import isfinite

import numpy as np

from stochstab.budget import in_time
from stochstab.environments import resting_point
from stochstab.environments.kinds import require_shared
from stochstab.environments.periodic.choice import on_cycle, require_solution
from stochstab.environments.periodic.cycle import Cycle
from stochstab.linear.drift import MARGINAL, STABLE, UNSTABLE
from stochstab.model.noise.domain import channel_that_leaves_domain
from stochstab.model.setup import Setup
from stochstab.moments.periodic import verdict as periodic
from stochstab.moments.periodic.critical import critical_sigma
from stochstab.moments.regimes import moments as regimes
from stochstab.moments.regimes.system import switched_system
from stochstab.moments.reproduction import reproduction_number_in
from stochstab.questions.stability import residents
from stochstab.questions.stability.answer import TYPICAL_PATHS, Findings, shown_gain, stability_answer
from stochstab.questions.stability.extras import OUT_OF_TIME
from stochstab.schema.routes.answers import CriterionOutcome, Stability

# A relative error up to this goes without saying. The bounds of a convergence check are generous.
UNREMARKED = 1e-4


def with_period(setup: Setup) -> Stability:
    """Return the verdict at a constant equilibrium of a periodic model, or on its forced cycle."""
    resting = resting_point(setup)
    solutions = require_solution(setup, resting)
    found = periodic.judge(solutions, periodic.FINE, with_rate=True)
    exponent, gain, rate = complex(found.exponent[0]), float(found.gain[0]), float(found.rate[0])
    errors = {
        "drift.rightmost_root": (exponent.real, found.errors[0, periodic.EXPONENT]),
        "noise_gain": (gain, found.errors[0, periodic.GAIN]),
        "second_moment_rate": (rate, found.errors[0, periodic.RATE]),
    }
    # R₀ is wanted more than the critical levels, so it has first call on the time.
    reproduction = in_time(lambda: reproduction_number_in(setup)) or (None, [f"`r0` {OUT_OF_TIME}"])
    warnings = residents.under_period(setup, int(found.verdict[0]), resting)
    critical = np.full(len(setup.linear_states), np.nan)
    if found.drift[0] == STABLE or _moves_drift(setup):
        sigmas = in_time(lambda: critical_sigma(solutions, moves_drift=_moves_drift(setup)))
        if sigmas is None:
            warnings.append(f"`critical_sigma` {OUT_OF_TIME}")
        else:
            critical = sigmas.values
            if np.isfinite(critical).any():
                worst = np.nanargmax(sigmas.errors / critical)
                errors["critical_sigma"] = (critical[worst], sigmas.errors[worst])
            if found.verdict[0] == STABLE and np.isnan(critical).any():
                warnings.append("Where `critical_sigma` is null, it did not settle within the work allowed.")
    if found.verdict[0] != MARGINAL and not isfinite(rate):
        warnings.append("`second_moment_rate` did not settle within the work allowed.")
    if found.verdict[0] != MARGINAL:
        warnings += [
            f"The discretisation converged slowly, so `{name}` has an error of up to {error:.0e}."
            for name, (value, error) in errors.items()
            if error > UNREMARKED * abs(value) > 0
        ]
    if not found.is_on_boundary[0]:
        what = "second moment" if found.drift[0] == STABLE else "Floquet exponent"
        cause = (
            f"the {what} did not settle as the mesh was refined, so nothing is claimed. The period or a "
            "lag is too long beside the fastest rate, or the model is too large. Try /v1/exponents."
        )
    elif found.drift[0] == STABLE:
        cause = "the noise gain cannot be told from 1, so the system is on the boundary of stability."
    else:
        cause = (
            "even without noise, a Floquet multiplier cannot be told from the unit circle, as when a total "
            "is conserved or nothing is damped. The linear part does not decide stability."
        )
    equilibrium, setting = resting.equilibrium, "under periodic forcing"
    if found.cycle is not None:
        equilibrium, setting = (
            on_cycle(setup, resting, found.cycle),
            "on a forced cycle (`equilibrium` is its state at t = 0)",
        )
    verdict, drift, is_cycle = int(found.verdict[0]), int(found.drift[0]), found.cycle is not None
    findings = Findings(equilibrium, verdict, drift, exponent, gain, rate, critical, warnings, is_cycle)
    return _answer(setup, findings, reproduction, setting, cause, found.cycle)


def under_regimes(setup: Setup) -> Stability:
    """Return the verdict at an equilibrium that the regimes share."""
    resting = resting_point(setup)
    require_shared(setup, resting)
    system = switched_system(setup, resting.equilibrium.state)
    flow = regimes.MomentFlow(system)
    verdict, drift, gain = (values[0] for values in regimes.judge(flow))
    critical = np.full(len(setup.linear_states), np.nan)
    warnings = residents.under_regimes(setup, int(verdict), resting.equilibrium.state)
    if drift == STABLE or _moves_drift(setup):
        sigmas = in_time(lambda: regimes.critical_sigma(setup.model, system, moves_drift=_moves_drift(setup)))
        if sigmas is None:
            warnings.append(f"`critical_sigma` {OUT_OF_TIME}")
        else:
            critical = sigmas
    rate, quiet_rate = (float(flow.rates(factor)[0]) for factor in (1.0, 0.0))
    if gain > 0 and verdict != MARGINAL:
        sides = [flow.witness((1 + sign * UNREMARKED) / gain)[0] for sign in (-1, 1)]
        if sides != [STABLE, UNSTABLE]:
            warnings.append(
                "The verdict has a witness, but rounding may have spoilt the value of `noise_gain`."
            )
    if np.sign(rate) == verdict != MARGINAL:
        rate = np.nan
        warnings.append("The verdict has a witness, but rounding spoilt `second_moment_rate`.")
    cause = (
        "no witness was found either way. The second moment's rate cannot be told from 0, as when a total is "
        "conserved, or rounding hides it."
    )
    exponent = complex(quiet_rate / 2)
    findings = Findings(
        resting.equilibrium, int(verdict), int(drift), exponent, float(gain), rate, critical, warnings
    )
    return _answer(setup, findings, reproduction_number_in(setup), "under switching regimes", cause)


def _moves_drift(setup: Setup) -> bool:
    """Return whether `sigma` has a Stratonovich correction."""
    return setup.problem.noise.calculus == "stratonovich" and not setup.problem.noise.delay


def _answer(
    setup: Setup,
    found: Findings,
    reproduction: tuple[float | None, list[str]],
    setting: str,
    cause: str,
    cycle: Cycle | None = None,
) -> Stability:
    """`setting` and `cause` complete the summary: where the verdict holds, and why a marginal one is so."""
    leaving = (
        channel_that_leaves_domain(
            setup.model, setup.parameters, found.equilibrium.state[None] if cycle is None else cycle.states
        )
        if found.verdict == STABLE
        else None
    )
    outcome = CriterionOutcome(
        status="not_applicable", reason="It is a condition for constant coefficients, and these change."
    )
    criteria = {str(name): outcome for name in setup.problem.criteria or ()}
    if found.verdict == MARGINAL:
        summary = f"Marginal {setting}: {cause}"
    else:
        summary = _summary(setup, found, setting, stays=leaving is None)
    return stability_answer(setup, found, summary, reproduction, criteria, leaving)


def _summary(setup: Setup, found: Findings, setting: str, *, stays: bool) -> str:
    noisy, random = bool(setup.model.channels), "regime" in setup.model.leaves
    if found.drift == UNSTABLE:
        cause = (
            "the switching alone makes the second moment grow"
            if random
            else "a Floquet multiplier is outside the unit circle"
        )
        return f"Unstable {setting}, even without noise: {cause}." + TYPICAL_PATHS * (noisy or random)
    gain = shown_gain(found.gain)
    side = "below" if found.verdict == STABLE else "above"
    cause = f" The noise gain is {gain}, {side} 1." if noisy and isfinite(found.gain) else ""
    if found.verdict == STABLE:
        outcome = "and so stable in probability" if stays else "but noise can leave the equation's domain"
        return f"Mean-square stable in the linear part {setting}, {outcome}.{cause}"
    return f"Not mean-square stable {setting}, because of the noise.{cause}{TYPICAL_PATHS}"
