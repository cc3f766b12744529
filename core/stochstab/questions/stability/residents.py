"""Whether the states that invaders meet would stay where they are. If not, dying out there says little."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

from stochstab.arrays import Floats
from stochstab.budget import in_time
from stochstab.environments.periodic.choice import solution_at
from stochstab.environments.resting import RestingPoint
from stochstab.errors import InvalidProblemError
from stochstab.linear.drift import STABLE, UNSTABLE, judge_drifts
from stochstab.linear.linearise import linear_systems
from stochstab.model.equation import Model
from stochstab.model.premises.invaders import with_invaders
from stochstab.model.setup import Setup
from stochstab.moments.periodic import verdict as periodic
from stochstab.moments.regimes.moments import MomentFlow
from stochstab.moments.regimes.system import switched_systems

_UNSTABLE = (
    "The invaders die out here, but the other states are themselves unstable and will not stay. Where they "
    "go, as onto a cycle, the invaders may grow. /v1/exponents with `invaders` and `initial` says whether."
)


def at_equilibrium(setup: Setup, verdict: int, state: Floats) -> list[str]:
    """Return a warning if invaders are stable beside a constant state that is not."""

    def is_unstable(whole: Model) -> bool:
        systems = linear_systems(whole, state[None], setup.parameters[None])
        return any(judge_drifts(system.balanced()[0]).verdict[0] == UNSTABLE for _, system in systems)

    return _warnings(setup.model, verdict, is_unstable)


def under_period(setup: Setup, verdict: int, point: RestingPoint) -> list[str]:
    """Return the same for the periodic solution that belongs to a point."""

    def is_unstable(whole: Model) -> bool:
        solutions = solution_at(replace(setup, model=whole), point)
        if solutions is None or solutions.faults:
            return False
        return bool(periodic.judge(solutions, periodic.COARSE, with_rate=False).drift[0] == UNSTABLE)

    return _warnings(setup.model, verdict, is_unstable)


def under_regimes(setup: Setup, verdict: int, state: Floats) -> list[str]:
    """Return the same for a state that the regimes share. A whole that has no exact test is not judged."""

    def is_unstable(whole: Model) -> bool:
        with suppress(InvalidProblemError):
            systems = switched_systems(whole, state[None], setup.parameters[None])
            return any(MomentFlow(system).witness()[0] == UNSTABLE for _, system in systems)
        return False

    return _warnings(setup.model, verdict, is_unstable)


def _warnings(model: Model, verdict: int, is_unstable: Callable[[Model], bool]) -> list[str]:
    if verdict != STABLE or len(model.invaders) in (0, len(model.states)):
        return []
    return [_UNSTABLE] if in_time(lambda: is_unstable(with_invaders(model.without_noise, ()))) else []
