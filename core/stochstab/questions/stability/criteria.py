"""What each sufficient condition says of one problem. None may cost the verdict its time."""

import numpy as np

from stochstab.arrays import Floats
from stochstab.budget import in_time, left_out
from stochstab.certificates.criteria import CRITERIA
from stochstab.certificates.criteria.criterion import Criterion, Question
from stochstab.linear.drift import STABLE
from stochstab.model.setup import Setup
from stochstab.moments.constant.part import ConstantPart
from stochstab.moments.single import Assessment
from stochstab.schema.base import finite_or_none
from stochstab.schema.routes.answers import CriterionOutcome

_CHANGING = "It is a condition for constant coefficients, and these change."


def criterion_outcomes(setup: Setup, found: Assessment) -> dict[str, CriterionOutcome]:
    """Return the outcomes of the criteria that the problem names, or else of all that apply."""
    chosen, outcomes, part = setup.problem.criteria, {}, found.part
    if not isinstance(part, ConstantPart):
        return {name: CriterionOutcome(status="not_applicable", reason=_CHANGING) for name in chosen or ()}
    no_more_noise = np.zeros((1, part.system.size))
    question = Question(setup, setup.parameters[None], part.states, part.system, no_more_noise)
    for name in CRITERIA if chosen is None else dict.fromkeys(chosen):
        reason = CRITERIA[name].why_not_applicable(setup, part.system)
        if reason is None:
            outcomes[str(name)] = _outcome(CRITERIA[name], question, found.verdict, part.scale[0])
        elif chosen is not None:
            outcomes[name] = CriterionOutcome(status="not_applicable", reason=reason)
    return outcomes


def _outcome(criterion: Criterion, question: Question, verdict: int, scale: Floats) -> CriterionOutcome:
    if verdict != STABLE:
        reason = "The exact test does not pass, so no sufficient condition can."
        return CriterionOutcome(status="not_certified", reason=reason)
    finding = in_time(lambda: criterion.decide(question))
    if finding is None:
        return CriterionOutcome(status="undecided", reason=str(left_out("This criterion")))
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
