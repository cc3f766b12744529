"""The warnings for a step whose mean-square stability is not that of the equation."""

from collections.abc import Callable

import numpy as np

from stochstab.errors import InvalidProblemError, Notice
from stochstab.linear.drift import STABLE, UNSTABLE, examine_drift
from stochstab.linear.linearise import linear_system
from stochstab.moments.constant.gain import exact_test
from stochstab.questions.simulation.run import Run
from stochstab.questions.simulation.steps.discrete_gain import as_stepped, is_stable
from stochstab.questions.simulation.steps.ladder import round_steps
from stochstab.schema.routes.simulation import SchemeName
from stochstab.stepping.linear_part import past_terms, with_acting_noise
from stochstab.stepping.schemes import SCHEMES


@np.errstate(all="ignore")
def step_warnings(run: Run, name: SchemeName, dt: float) -> list[Notice]:
    """Compare a scheme of order 1 with the equation, in the linear part at the equilibrium."""
    request, model, scheme = run.request, run.setup.model, SCHEMES[name]
    if (
        scheme.weak_order > 1
        or request.dt is None
        or model.events
        or not model.leaves.isdisjoint({"time", "regime"})
    ):
        return []  # The recursion is not the one that is known here, and only its accuracy is checked.
    try:
        bare, _ = linear_system(run.asked, run.centre[run.kept]).balanced()
    except InvalidProblemError:
        return []  # Without a linear part there is no stability for the step to lose.
    system = with_acting_noise(bare)
    bernoulli = request.jump_sampling == "bernoulli"

    def stable_at(step: float) -> bool | None:
        try:
            return is_stable(as_stepped(system, step, scheme.differentiates_noise, bernoulli), step)
        except InvalidProblemError, np.linalg.LinAlgError:
            return None

    verdict = stable_at(dt)
    if verdict is None:
        text = (
            "Whether `dt` is itself mean-square stable was not checked, because the system is too large or "
            "its delays too long for that. Compare with a run at half the step."
        )
        return [Notice("step_stability_unchecked", text)]
    # Without delays, and with all the variance of the jumps, a step can only add to the second moment.
    if verdict and not bernoulli and not past_terms(system):
        return []
    try:
        exact = exact_test(bare, examine_drift(bare)[0]).verdict[0, 0]
    except InvalidProblemError:
        return []
    if verdict and exact == UNSTABLE:
        text = (
            f"The equation is not mean-square stable, but the step dt = {dt:g} hides that: with it, the "
            f"{scheme.title} scheme makes the second moment decay near the equilibrium. Use a smaller `dt`."
        )
        return [Notice("step_hides_instability", text)]
    if verdict or exact != STABLE:
        return []
    step = _stable_step(stable_at, dt)
    mend = "Use a much smaller one." if step is None else f"The step dt = {step:g} is stable."
    text = (
        f"The equation is mean-square stable, but the step dt = {dt:g} is not: with it, the {scheme.title} "
        f"scheme makes the second moment grow near the equilibrium. {mend}"
    )
    return [Notice("step_unstable", text)]


def _stable_step(stable_at: Callable[[float], bool | None], unstable: float) -> float | None:
    """Return a stable step of 1, 2 or 5 times a power of ten, where the next one down is not unstable."""
    found = None
    for step in round_steps(unstable):
        verdict = stable_at(step)
        if verdict is None or (verdict and found):
            return found
        found = step if verdict else None
    return None
