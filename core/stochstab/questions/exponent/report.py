"""From the blocks' estimates to the result."""

from dataclasses import dataclass, replace
from math import inf

from stochstab.exponents.estimate import Estimate
from stochstab.exponents.mean_square import MeanSquareBound, mean_square_bound
from stochstab.exponents.schedule import Schedule
from stochstab.exponents.subject import Subject
from stochstab.model.noise.wording import noise_terms
from stochstab.model.targets import unproved_premises
from stochstab.questions.chunked import Plan
from stochstab.questions.exponent import wording
from stochstab.questions.shared import point, reduction_report
from stochstab.schema.base import finite_or_none
from stochstab.schema.routes.exponent import AlmostSure, ExponentRequest, ExponentResult, RunningEstimate

_ONE_SIDE = 0.025
_WRONGLY_STABLE = 1e-5
"""The sampling risk that the verdict "stable" accepts when the exponent is in truth 0."""


@dataclass(frozen=True)
class _Interval:
    """An estimate, its 95 % interval, and whether it is below 0 surely enough for "stable"."""

    exponent: float = -inf
    low: float = -inf
    high: float = -inf
    is_negative: bool = True

    def below(self, bound: MeanSquareBound) -> _Interval:
        """Return it within what the second moment allows. An estimate that moves down takes `low` along."""
        excess = max(self.exponent - bound.computed, self.exponent - bound.witnessed, 0)
        exponent = min(self.exponent, bound.computed, bound.witnessed)
        return _Interval(
            exponent, self.low - excess, min(self.high, bound.witnessed), self.is_negative or bound.stable
        )


def report(plan: Plan[ExponentRequest], subject: Subject, estimates: list[Estimate]) -> ExponentResult:
    """Return the result. `estimates` leaves out the blocks that jumps wipe out, whose exponent is −∞."""
    request, setup, equilibrium = plan.request, subject.setup, subject.equilibrium
    warnings, found, schedule = wording.on_the_start(subject), _Interval(), Schedule(*plan.shared["forecast"])
    running = RunningEstimate(times=[], exponent=[], low=[], high=[])
    terms = noise_terms(setup.noise_model, setup.parameters, subject.centre[: len(setup.model.states)])
    has_long_run = all(estimate.allowances.representative for estimate in estimates)
    is_bounded = all(estimate.allowances.bounded for estimate in estimates)
    is_representative = has_long_run and is_bounded
    if estimates:
        leader = max(estimates, key=lambda estimate: estimate.exponent)
        schedule, running = leader.schedule, _running(leader)
        # The largest of several estimates that are too close to rank tends to be too large.
        rivals = [e for e in estimates if e.high(_ONE_SIDE) >= leader.low(_ONE_SIDE)]
        found = _Interval(
            leader.exponent,
            max(e.low(_ONE_SIDE / len(rivals)) for e in rivals),
            max(e.high(_ONE_SIDE) for e in estimates),
            is_representative and max(e.high(_WRONGLY_STABLE) for e in estimates) < 0,
        )
        warnings += wording.on_the_paths(request, leader, rivals, found.high - found.low)
        found = found.below(mean_square_bound(subject, found.high, found.is_negative))
    else:
        warnings.append(wording.WIPED_OUT)
    warnings += wording.on_gamma_tails(subject, found.high) + [wording.TOO_SHORT] * (not has_long_run)
    warnings += [wording.UNBOUNDED_TAIL] * (not is_bounded)
    on_continuum = subject.kind == "equilibrium" and equilibrium is not None and not equilibrium.isolated
    # Noise can draw paths in along a continuum. Any other decay there is the error of a root at 0.
    is_drawn_in = bool(terms) and found.high * schedule.t_end < -1
    if on_continuum and found.is_negative and not is_drawn_in:
        found = replace(found, exponent=max(found.exponent, 0.0), high=0.0, is_negative=False)
        warnings.append(wording.CONTINUUM)
    is_positive = is_representative and found.low > 0
    if (unproved := unproved_premises(setup, setup.parameters[None])[0]) is not None:
        found, is_positive = replace(found, is_negative=False), False
        warnings.append(unproved)
    verdict: AlmostSure = "stable" if found.is_negative else "unstable" if is_positive else "undecided"
    if verdict == "undecided" and found.high < 0 and is_representative and unproved is None:
        warnings.append(wording.NARROWLY)
    states = [subject.model.states[i] for i in subject.states]
    return ExponentResult(
        states=states,
        exponent_of=subject.kind,
        equilibrium=None if equilibrium is None else point(setup, equilibrium),
        exponent=finite_or_none(found.exponent),
        low=finite_or_none(found.low),
        high=finite_or_none(found.high),
        almost_sure=verdict,
        running=running,
        t_end=schedule.t_end,
        dt=schedule.dt,
        paths=plan.shared["paths"],
        seed=request.seed or 0,
        noise_terms=terms,
        reduction=reduction_report(setup, equilibrium),
        summary=wording.summary(subject.kind, states, verdict, (found.low, found.exponent, found.high)),
        warnings=warnings,
    )


def _running(estimate: Estimate) -> RunningEstimate:
    mean, margin = estimate.moments.mean[estimate.slopes], estimate.margins(_ONE_SIDE)[estimate.slopes]
    return RunningEstimate(
        times=[Schedule(estimate.schedule.dt, mark).t_end for mark in estimate.schedule.marks[1:].tolist()],
        exponent=finite_or_none(mean),
        low=finite_or_none(mean - margin),
        high=finite_or_none(mean + margin),
    )
