"""The summary and the warnings of an exponent."""

from math import isfinite, log

import numpy as np

from stochstab.errors import Notice, listing
from stochstab.exponents.estimate import Estimate
from stochstab.exponents.subject import Subject
from stochstab.model.kernels import Gamma
from stochstab.moments.judge import are_unstable
from stochstab.schema.routes.exponent import AlmostSure, ExponentOf, ExponentRequest
from stochstab.stepping.linear_part import past_terms

WIPED_OUT = Notice(
    "infinite_exponent",
    "The exponent is −∞: sooner or later, jumps or events put every path of the linear part exactly on the "
    "equilibrium. Until then a path may still grow.",
)
CONTINUUM = Notice("continuum", "The equilibrium lies on a continuum, along which a push does not die out.")
NARROWLY = Notice(
    "undecided_exponent",
    'The interval is below 0, but too narrowly for "stable", which needs more than 95 % confidence. '
    "Use more `paths` or a longer `t_end`.",
)
TOO_SHORT = Notice(
    "no_long_run",
    "The other states, the regimes or the coefficients in `t` had not reached their long run by `t_end`, so "
    "the estimate speaks for that time alone. Use a longer `t_end`, or `at_time` to ask about one phase. A "
    "state that grows steadily or walks at random has no long run: pull it back, or make it a parameter. "
    "Nor is there one while an event's `when` is met too seldom to be sampled.",
)
UNBOUNDED_TAIL = Notice(
    "heavy_tail",
    "Noise gives the other states so heavy a tail that no run bounds the mean growth rate. The estimate and "
    "its interval speak for the time that was run, and there is no verdict.",
)
# An allowance is pointed out from these shares of the interval's width and of the exponent. Without noise
# there is no sampling error, so even a harmless one is most of a very narrow interval.
_OF_THE_WIDTH, _OF_THE_EXPONENT = 1 / 8, 1 / 100

_FINDINGS: dict[ExponentOf, dict[AlmostSure, str]] = {
    "invaders": {
        "stable": "The invaders ({states}) die out when rare, on almost every path.",
        "unstable": "The invaders ({states}) do not die out: when rare they grow, on almost every path.",
        "undecided": "It is undecided whether the invaders ({states}) die out.",
    },
    "equilibrium": {
        "stable": "Almost every path of the linear part returns to the equilibrium.",
        "unstable": "Almost every path of the linear part leaves the equilibrium.",
        "undecided": "It is undecided whether paths of the linear part return to the equilibrium.",
    },
    "attractor": {
        "stable": "Along the paths from `initial`, nearby paths draw together.",
        "unstable": "Along the paths from `initial`, nearby paths draw apart, as in chaos.",
        "undecided": "Along the paths from `initial`, nearby paths are not seen to draw together or apart. "
        "On a cycle, or with a conserved total, the exponent is 0.",
    },
}


def summary(
    kind: ExponentOf, states: list[str], verdict: AlmostSure, interval: tuple[float, float, float]
) -> str:
    """Return the finding in plain words, for an estimate between the ends of its interval."""
    finding = _FINDINGS[kind][verdict].replace("{states}", listing(states))
    low, exponent, high = (f"{value:.3g}".replace("inf", "∞") for value in interval)
    if not isfinite(interval[1]):
        return f"{finding} Jumps or events take them to exactly 0."
    figures = f"The exponent is {exponent}" + f" (95 % interval {low} to {high})" * (low != high)
    if verdict == "undecided" or not interval[1]:
        return f"{finding} {figures}."
    change = "halving" if verdict == "stable" else "doubling"
    return f"{finding} {figures}, which is a {change} time of {log(2) / abs(interval[1]):.3g}."


def on_the_start(subject: Subject) -> list[str]:
    """Return what a reader should know of where the paths start."""
    model, equilibrium = subject.setup.model, subject.equilibrium
    # Doubts about the equilibrium's own linear part do not bear on paths that leave it.
    warnings = list(equilibrium.warnings) if equilibrium is not None and subject.stays_at_equilibrium else []
    given = getattr(subject.setup.problem, "initial", None) or {}
    if present := [model.states[i] for i in model.invaders if given.get(model.states[i])]:
        warnings.append(
            Notice(
                "invaders_start_at_zero",
                f"The exponent is that of rare invaders, so the paths have {listing(present)} at 0.",
            )
        )
    residents = tuple(i for i in subject.held if i not in model.invaders and i < len(model.states))
    if model.invaders and residents and are_unstable(subject.setup, subject.point, residents)[0]:
        warnings.append(
            Notice(
                "unstable_residents",
                "The other states rest where they are themselves unstable, and nothing moves them off. To "
                "ask "
                "about the state that they would go to, start them elsewhere with `initial`.",
            )
        )
    return warnings


def on_the_paths(
    request: ExponentRequest, leader: Estimate, rivals: list[Estimate], width: float
) -> list[str]:
    """Return what widened the interval, or changed the step."""
    warnings: list[str] = []
    if request.dt is not None and leader.schedule.dt < request.dt:
        cause = "a coarser step's bias cannot be measured" + ", or so as to divide the period" * (
            leader.schedule.stride > 1
        )
        warnings.append(Notice("step_reduced", f"`dt` was reduced to {leader.schedule.dt:g}, since {cause}."))
    notable = [(e, max(_OF_THE_WIDTH * width, _OF_THE_EXPONENT * abs(e.exponent))) for e in rivals]
    if any(e.unsettled + e.allowances.unrelaxed > least for e, least in notable):
        warnings.append(
            Notice(
                "unsettled_growth",
                "The growth rate had not settled by the end of the transient, and the interval was widened "
                "for "
                "that. Use a longer `t_end`.",
            )
        )
    if any(e.allowances.unseen_gain for e in rivals):
        warnings.append(
            Notice(
                "rare_jumps",
                "Some jumps were too rare to be sampled well, and the interval was widened by the most that "
                "they "
                "could change. Use more `paths` or a longer `t_end`.",
            )
        )
    if any(e.allowances.far_gain + e.allowances.far_loss > least for e, least in notable):
        warnings.append(
            Notice(
                "heavy_tail",
                "Noise takes the other states to values that the run shows too seldom: a far tail, or "
                "another "
                "attractor. The estimate is the rate that the paths had, and the interval was widened for "
                "the "
                "long run. More `paths` or a longer `t_end` may narrow it.",
            )
        )
    if any(e.paths_disagree for e in rivals):
        warnings.append(
            Notice(
                "paths_disagree",
                "The paths keep to different growth rates, as they do when they end in different states or "
                "regimes. The estimate is their mean, and the interval was widened to hold them all.",
            )
        )
    if any(e.depleted for e in rivals):
        warnings.append(
            Notice(
                "infinite_exponent",
                "Jumps or events put some paths exactly on 0. The estimate is of the others, and has no "
                "`low`.",
            )
        )
    return warnings


def on_gamma_tails(subject: Subject, high: float) -> list[str]:
    """Return a warning if a gamma kernel forgets more slowly than every feedback loop decays."""
    if subject.is_constant:
        kernels = [term.kernel for term in past_terms(subject.system)]
    else:
        linearisation = subject.linearisation
        every, memories = (
            linearisation.model.kernels_at(linearisation.parameters[None]),
            linearisation.model.memories,
        )
        kernels = [every[memory.kernel] for memory in memories if linearisation.slopes[memory.expression]]
    slowest = min(
        (1 / float(k.scale[0]) for k in kernels if isinstance(k, Gamma) and k.scale[0]), default=np.inf
    )
    if not high < -slowest:
        return []
    return [
        Notice(
            "slow_tail",
            f"A gamma kernel forgets only at the rate {slowest:.3g}, so the states that it feeds can "
            "decay that slowly. The exponent is that of the feedback loops.",
        )
    ]
