"""Checking matrices that a user brings."""

import numpy as np

from stochstab.certificates.criteria import CRITERIA
from stochstab.certificates.criteria.criterion import Certificate
from stochstab.certificates.criteria.lmi import Coefficients, Lmi, Unknown
from stochstab.certificates.criteria.rational import holds_exactly
from stochstab.environments.following import Located
from stochstab.errors import Fault, InvalidProblemError, Notice, listing, pointer_to, quote, raise_faults
from stochstab.linear.drift import STABLE
from stochstab.linear.linearise import linear_system
from stochstab.model.setup import prepare
from stochstab.moments.judge import Verdicts, judge
from stochstab.schema.problem import CertificateProblem
from stochstab.schema.routes.answers import CertificateCheck

# Fractions are slow above this many states. Floating point then decides whatever is beyond its rounding,
# as a scaled margin below the second number is.
_LARGEST_ALWAYS_EXACT, _CLEARLY_NEGATIVE = 24, 1e-6
_ONLY_AS_ROUNDED = Notice(
    "holds_only_as_rounded",
    "The matrices hold for the linear part as it was rounded, but that is within its rounding error of "
    "losing stability, as at R₀ = 1. So they prove nothing about the model itself.",
)


@np.errstate(all="ignore")
def check_certificate(problem: CertificateProblem) -> CertificateCheck:
    """Decide in exact rational arithmetic whether the matrices satisfy the criterion's LMIs."""
    setup = prepare(problem)
    located = Located.of(setup)
    system = linear_system(setup, located.point.states[0])
    lmi = CRITERIA[problem.criterion]
    assert isinstance(lmi, Lmi)
    if reason := lmi.why_not_applicable(setup, system):
        raise InvalidProblemError(
            f"`{lmi.name}` does not apply here. {reason}", "/criterion", code="unsupported_combination"
        )
    given = Coefficients.of(system)
    unknowns = lmi.unknowns(given)
    certificate = _matrices(problem, unknowns, system.size)
    symmetric = {name: m / 2 + m.mT / 2 if unknowns[name].symmetric else m for name, m in certificate.items()}
    proved, margins = lmi.verify(given, symmetric)
    margin = float(np.nan_to_num(margins[0]))
    clear = system.size > _LARGEST_ALWAYS_EXACT and (proved[0] or margin < -_CLEARLY_NEGATIVE)
    holds = bool(proved[0]) if clear else holds_exactly(lmi, system, certificate)
    warnings = _doubts(judge(setup, located.point)) if holds else []
    # Within rounding of 0 the computed margin can have the wrong sign; the exact answer decides.
    margin = max(margin, float(np.nextafter(0, 1))) if holds else min(margin, 0.0)
    return CertificateCheck(holds=holds, margin=margin, warnings=warnings)


def _doubts(found: Verdicts) -> list[Notice]:
    """Return why matrices that hold for the linear part may prove nothing about the model."""
    return found.unproved or [_ONLY_AS_ROUNDED] * bool(found.verdict[0, 0] != STABLE)


def _matrices(problem: CertificateProblem, unknowns: dict[str, Unknown], size: int) -> Certificate:
    expected = f"A `{problem.criterion}` certificate has the {size} × {size} matrices {listing(unknowns)}."
    faults = [
        Fault(pointer_to("certificate", name), f"{quote(name)} is missing. {expected}", "missing_field")
        for name in unknowns
        if name not in problem.certificate
    ]
    for name, rows in problem.certificate.items():
        widths = sorted({len(row) for row in rows}) or [0]
        if name not in unknowns:
            faults.append(
                Fault(
                    pointer_to("certificate", name),
                    f"{quote(name)} is not part of it. {expected}",
                    "unknown_field",
                )
            )
        elif len(rows) != size or widths != [size]:
            shape = f"{len(rows)} × {' or '.join(map(str, widths[:3]))}"
            faults.append(Fault(pointer_to("certificate", name), f"{name} is {shape}. {expected}"))
    raise_faults(faults)
    return {name: np.array([rows], dtype=np.float64) for name, rows in problem.certificate.items()}
