"""From a problem to its verdict, with the figures that only a single answer has.

The verdict comes first. The rest may be left out for want of time, and is taken in the order of its worth.
"""

from math import inf, isfinite

import numpy as np

from stochstab.budget import in_time, left_out
from stochstab.environments import EVERY_CHANGE, classified
from stochstab.errors import Notice
from stochstab.linear.drift import STABLE, VERDICT_NAMES
from stochstab.model.noise.domain import channel_that_leaves_domain
from stochstab.model.noise.wording import noise_terms
from stochstab.model.setup import Setup, prepare
from stochstab.moments.critical import critical_sigma
from stochstab.moments.protocol import Aims
from stochstab.moments.reproduction import reproduction_number_in
from stochstab.moments.single import Assessment, assess
from stochstab.questions.shared import conserved_totals, point, reduction_report, root
from stochstab.questions.stability.criteria import criterion_outcomes
from stochstab.questions.stability.summary import summary
from stochstab.schema.base import finite_or_none
from stochstab.schema.problem import Problem
from stochstab.schema.routes.answers import Drift, Stability


@np.errstate(all="ignore")
def assess_stability(problem: Problem) -> Stability:
    """Decide mean-square stability exactly, and try the sufficient conditions."""
    setup, _ = classified(prepare(problem, EVERY_CHANGE))
    found = assess(setup, Aims(rate=True))
    equilibrium, cycle, warnings = found.equilibrium, found.located.point.cycles.get(0), found.warnings
    states = equilibrium.state[None] if cycle is None else cycle.states
    leaving = (
        channel_that_leaves_domain(setup.model, setup.parameters, states) if found.verdict == STABLE else None
    )
    if leaving is not None:
        text = (
            f"The noise at {leaving.pointer} can carry a path from beside the equilibrium to where the "
            "equation has no value, as below 0 under a root. So stability in probability does not follow."
        )
        warnings.append(Notice("leaves_domain", text))
    r0, notes = in_time(lambda: reproduction_number_in(setup)) or (None, [left_out("`r0`")])
    critical = _critical_sigma(setup, found, warnings)
    criteria = criterion_outcomes(setup, found)
    rate = _rate(found, warnings)
    reduction = reduction_report(setup, equilibrium)
    if reduction is not None:  # A state that stays, held at its total, can have no noise of its own.
        critical |= dict.fromkeys(critical.keys() & reduction.eliminated)
    rightmost = found.verdicts.roots(1)[0, 0]
    return Stability(
        states=setup.linear_states,
        equilibrium=point(setup, equilibrium),
        r0=r0,
        mean_square=VERDICT_NAMES[found.verdict],
        stable_in_probability=True if found.verdict == STABLE and leaving is None else None,
        noise_gain=finite_or_none(found.verdicts.gain[0, 0]),
        second_moment_rate=rate,
        critical_sigma=critical,
        drift=Drift(
            stable=found.drift == STABLE, rightmost_root=root(rightmost) if np.isfinite(rightmost) else None
        ),
        criteria=criteria,
        noise_terms=noise_terms(setup.noise_model, setup.parameters, None if cycle else equilibrium.state),
        reduction=reduction,
        totals=conserved_totals(setup, equilibrium),
        summary=summary(setup, found, stays_in_domain=leaving is None),
        warnings=list(dict.fromkeys([*equilibrium.warnings, *notes, *warnings])),
    )


def _critical_sigma(setup: Setup, found: Assessment, warnings: list[str]) -> dict[str, float | None]:
    if not found.verdicts.proved[0]:
        return dict.fromkeys(setup.linear_states)
    values, notices = critical_sigma(setup, found.part)
    warnings += notices
    return dict(zip(setup.linear_states, finite_or_none(values), strict=True))


def _rate(found: Assessment, warnings: list[str]) -> float | None:
    rate = in_time(lambda: float(found.verdicts.rates()[0]))
    if rate is None:
        warnings.append(left_out("`second_moment_rate`"))
    elif rate == -inf:
        text = (
            "The events leave nothing of a small deviation, so `second_moment_rate` is −∞ and is given as "
            "null."
        )
        warnings.append(Notice("no_second_moment_rate", text))
    elif not isfinite(rate) and found.verdicts.proved[0] and found.part.resolved[0]:
        text = "`second_moment_rate` could not be computed: rounding spoilt it, or it did not settle."
        warnings.append(Notice("no_second_moment_rate", text))
    return rate if rate is not None and isfinite(rate) else None
