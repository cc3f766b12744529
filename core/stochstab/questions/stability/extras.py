"""The parts of an answer that may be left out. None of them may cost the verdict its time."""

import numpy as np

from stochstab.arrays import Floats
from stochstab.budget import in_time
from stochstab.certificates.criteria import CRITERIA
from stochstab.certificates.criteria.criterion import Criterion, Question
from stochstab.errors import listing
from stochstab.linear.drift import STABLE
from stochstab.linear.system import LinearSystem
from stochstab.model.setup import Setup
from stochstab.moments.constant.bracket import ACCURACY
from stochstab.moments.constant.critical import critical_sigma
from stochstab.moments.constant.gain import ExactTest
from stochstab.moments.constant.stratonovich import LARGEST_SEARCHED, critical_sigma_by_search
from stochstab.schema.base import finite_or_none
from stochstab.schema.routes.answers import CriterionOutcome

OUT_OF_TIME = "was left out, because the time budget ran out. Send the request as a job to give it longer."


def critical_levels(setup: Setup, system: LinearSystem, test: ExactTest) -> tuple[Floats, list[str]]:
    """Return the critical σ of each state, and warnings on its accuracy."""
    model, noise, loop = setup.model, setup.problem.noise, test.loop
    missing, is_stable = np.full(system.size, np.nan), bool(test.verdict[0, 0] == STABLE)
    not_sigma = (
        c
        for c in system.channels
        if c.kind != "wiener" or model.centred_state(model.channels[c.number]) is None
    )
    rest = system.with_channels(not_sigma).diagonal_intensity[0]
    if noise.calculus == "stratonovich" and not noise.delay:
        if system.size > LARGEST_SEARCHED:
            return missing, [
                f"Under Stratonovich noise `critical_sigma` is given for up to {LARGEST_SEARCHED} states."
            ]
        found = in_time(lambda: critical_sigma_by_search(system, rest, is_stable))
    elif loop is None:
        return missing, []
    else:
        found = in_time(lambda: critical_sigma(loop, rest, is_stable))
    if found is None:
        return missing, [f"`critical_sigma` {OUT_OF_TIME}"]
    sigma, error = found
    warnings = []
    if (worst := error[np.isfinite(error)].max(initial=0)) > ACCURACY:
        bound = 10 ** np.ceil(np.log10(worst))
        warnings.append(
            f"The system is ill-conditioned, so `critical_sigma` has a relative error of up to {bound:.0e}."
        )
    if np.isinf(error).any():
        names = listing(name for name, e in zip(setup.linear_states, error, strict=True) if np.isinf(e))
        warnings.append(
            f"`critical_sigma` is null for {names}, where rounding hides how much noise can be added."
        )
    return sigma, warnings


def criterion_outcomes(question: Question, verdict: int, scale: Floats) -> dict[str, CriterionOutcome]:
    """Return what each sufficient condition says. `scale` is the balancing that the system has had."""
    chosen, outcomes = question.setup.problem.criteria, {}
    for name in CRITERIA if chosen is None else dict.fromkeys(chosen):
        reason = CRITERIA[name].why_not_applicable(question.setup, question.system)
        if reason is None:
            outcomes[str(name)] = _outcome(CRITERIA[name], question, verdict, scale)
        elif chosen is not None:
            outcomes[name] = CriterionOutcome(status="not_applicable", reason=reason)
    return outcomes


def _outcome(criterion: Criterion, question: Question, verdict: int, scale: Floats) -> CriterionOutcome:
    if verdict != STABLE:
        reason = "The exact test does not pass, so no sufficient condition can."
        return CriterionOutcome(status="not_certified", reason=reason)
    finding = in_time(lambda: criterion.decide(question))
    if finding is None:
        return CriterionOutcome(status="undecided", reason=f"This criterion {OUT_OF_TIME}")
    if not finding.proved[0]:
        if finding.why_undecided is not None:
            return CriterionOutcome(status="undecided", reason=finding.why_undecided)
        reason = "The condition is sufficient only, and too cautious to show that this system is stable."
        return CriterionOutcome(
            status="not_certified", margin=finite_or_none(finding.margin[0]), reason=reason
        )
    # Undo the balancing. The factors are powers of 2, so the matrices sent are exactly those verified.
    factors = scale[:, None] * scale
    matrices = {name: matrix[0] / factors for name, matrix in finding.certificate.items()}
    if not all((matrices[name] * factors == matrix[0]).all() for name, matrix in finding.certificate.items()):
        return CriterionOutcome(status="undecided", reason="The certificate overflows in these units.")
    certificate = {name: matrix.tolist() for name, matrix in matrices.items()}
    return CriterionOutcome(
        status="certified", margin=float(finding.margin[0]), certificate=certificate or None
    )
