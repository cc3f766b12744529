"""The answer to a question about stability, from what was found in any kind of environment."""

from dataclasses import dataclass

import numpy as np

from stochstab.arrays import Floats
from stochstab.equilibria import Equilibrium
from stochstab.linear.drift import MARGINAL, STABLE, UNSTABLE
from stochstab.model.equation import Channel
from stochstab.model.noise.wording import noise_terms
from stochstab.model.setup import Setup
from stochstab.questions.shared import conserved_totals, point, reduction_report, root
from stochstab.schema.base import finite_or_none
from stochstab.schema.routes.answers import CriterionOutcome, Drift, MeanSquare, Stability

TYPICAL_PATHS = (
    " That means the mean of the squared deviation of the linear part grows, not that typical paths do: "
    "POST /v1/exponents estimates whether almost every path still converges."
)

_VERDICTS: dict[int, MeanSquare] = {STABLE: "stable", MARGINAL: "marginal", UNSTABLE: "unstable"}
# A gain this near 1 is shown with enough digits to tell it from 1.
_NEAR_ONE = 1e-3


@dataclass(frozen=True)
class Findings:
    """`verdict` is that with noise and `drift` that without. A figure that was not found is NaN.

    If the equilibrium `is_cycle`, it is the state at t = 0.
    """

    equilibrium: Equilibrium
    verdict: int
    drift: int
    rightmost_root: complex
    gain: float
    rate: float
    critical_sigma: Floats
    warnings: list[str]
    is_cycle: bool = False


def shown_gain(gain: float) -> str:
    """Return a gain as a summary gives it."""
    return f"{gain:.4g}" if abs(gain - 1) > _NEAR_ONE else f"{gain:.13g}"


def stability_answer(
    setup: Setup,
    found: Findings,
    summary: str,
    reproduction: tuple[float | None, list[str]],
    criteria: dict[str, CriterionOutcome],
    leaving: Channel | None,
) -> Stability:
    """Return the answer. `leaving` is a channel that can take a path out of the equation's domain."""
    (r0, notes), equilibrium = reproduction, found.equilibrium
    warnings = [*equilibrium.warnings, *notes, *found.warnings]
    if leaving is not None:
        warnings.append(
            f"The noise at {leaving.pointer} can carry a path from beside the equilibrium to where the "
            "equation has no value, as below 0 under a root. So stability in probability does not follow."
        )
    critical = dict(zip(setup.linear_states, finite_or_none(found.critical_sigma), strict=True))
    reduction = reduction_report(setup, equilibrium)
    if reduction is not None:  # A state that stays, held at its total, can have no noise of its own.
        critical |= dict.fromkeys(critical.keys() & reduction.eliminated)
    has_root = np.isfinite(found.rightmost_root)
    return Stability(
        states=setup.linear_states,
        equilibrium=point(setup, equilibrium),
        r0=r0,
        mean_square=_VERDICTS[found.verdict],
        stable_in_probability=True if found.verdict == STABLE and leaving is None else None,
        noise_gain=finite_or_none(found.gain),
        second_moment_rate=finite_or_none(found.rate),
        critical_sigma=critical,
        drift=Drift(
            stable=found.drift == STABLE, rightmost_root=root(found.rightmost_root) if has_root else None
        ),
        criteria=criteria,
        noise_terms=noise_terms(setup.model, setup.parameters, None if found.is_cycle else equilibrium.state),
        reduction=reduction,
        totals=conserved_totals(setup, equilibrium),
        summary=summary,
        warnings=warnings,
    )
