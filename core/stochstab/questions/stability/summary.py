"""A verdict in a sentence or two."""

from math import isfinite

from stochstab.linear.drift import MARGINAL, STABLE, UNSTABLE
from stochstab.model.setup import Setup
from stochstab.moments.single import Assessment

TYPICAL_PATHS = (
    " That means the mean of the squared deviation of the linear part grows, not that typical paths do: "
    "POST /v1/exponents estimates whether almost every path still converges."
)
# A gain this near 1 is shown with enough digits to tell it from 1.
_NEAR_ONE = 1e-3


def summary(setup: Setup, found: Assessment, *, stays_in_domain: bool) -> str:
    """Return what the verdict is, and why."""
    part, model = found.part, setup.model
    setting = (
        " on a forced cycle (`equilibrium` is its state at t = 0)"
        if found.located.point.cycles
        else part.SETTING
    )
    if model.events:
        on_cycle = " on the cycle of its events (`equilibrium` is its state just after those at t = 0)"
        setting = on_cycle if found.located.point.cycles else " with its events"
    if found.verdict == MARGINAL:
        return f"Marginal{setting}: {_why_marginal(setup, found)}"
    if found.drift == UNSTABLE:
        is_random = part.is_noisy or "regime" in model.leaves
        return (
            f"Unstable{setting}{',' * bool(setting)} even without noise: {part.GROWTH}."
            + TYPICAL_PATHS * is_random
        )
    gain = float(found.verdicts.gain[0, 0])
    shown = (f"{gain:.4g}, " if abs(gain - 1) > _NEAR_ONE else f"{gain:.13g}, ") * isfinite(gain)
    if found.verdict == STABLE:
        outcome = (
            "and so stable in probability" if stays_in_domain else "but noise can leave the equation's domain"
        )
        cause = (
            f"The noise gain is {shown}below 1."
            if part.is_noisy
            else "There is no noise; `critical_sigma` says how much it could take."
        )
        return f"Mean-square stable in the linear part{setting}, {outcome}. {cause}"
    if found.drift == STABLE:
        return (
            f"Stable without noise, but not mean-square stable{setting}: the noise gain is {shown}above "
            f"1.{TYPICAL_PATHS}"
        )
    return f"Not mean-square stable{setting}, because of the noise.{TYPICAL_PATHS}"


def _why_marginal(setup: Setup, found: Assessment) -> str:
    equilibrium = found.equilibrium
    if not found.verdicts.proved[0]:
        return f"a premise of the verdict could not be proved. {' '.join(found.verdicts.unproved)}"
    if equilibrium.isolated or found.drift == STABLE:
        return found.part.why_marginal()
    reason = "this point lies on a continuum of equilibria, so a push along it does not die out."
    at_fixed_totals = equilibrium.at_fixed_totals
    is_free_anyway = setup.reduction is not None or (
        at_fixed_totals is not None and not at_fixed_totals.isolated
    )
    if equilibrium.label == "disease_free" and is_free_anyway:
        return f'{reason} To ask whether the infection dies out, add "invaders": "infected".'
    if setup.reduction is None:
        return f'{reason} If a total is conserved or a state only counts, add "reduce": true.'
    return reason
