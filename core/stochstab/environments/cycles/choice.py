"""The forced cycle that a problem names."""

from collections.abc import Mapping

import numpy as np

from stochstab.arrays import Floats
from stochstab.environments.periodic.cycle import Cycle, survey_meshes
from stochstab.environments.periodic.forcing import Forcing, at_states, forcing_of
from stochstab.environments.periodic.solutions import CYCLE_ERROR, Solutions
from stochstab.environments.resting import UNSETTLED, RestingPoint
from stochstab.equilibria import Equilibrium
from stochstab.equilibria.equilibrium import describe, label_of
from stochstab.errors import InvalidProblemError, Notice, code_of
from stochstab.expressions.program import Program
from stochstab.model.equation import Model
from stochstab.model.setup import Setup

# A cycle further from the point in `near` than this share of their size is not the one that was meant.
FAR = 0.25
# A path is given so many periods to settle on a cycle.
SETTLING_PERIODS = 40


def cycle_from(
    model: Model,
    parameters: Floats,
    averaged: Model,
    state: Floats,
    forcing: Forcing,
    near: Mapping[int, float],
    prefers_other: bool = False,
) -> tuple[Cycle | None, bool]:
    """Return the cycle that a `state` of the `averaged` model becomes as the forcing is turned up.

    If a path from `near`, which has states at t = 0, leads to one that is closer to it, return that one, and
    True. A sweep that began on such another cycle `prefers_other`, however far that has moved from `near`.
    """
    forcing = at_states(forcing, model, parameters[None], state[None])[0]
    guess = Cycle.resting(model, parameters, state, next(survey_meshes(forcing))[1])
    if (on := Solutions.on_cycle(model, guess, forcing).for_newton()) is None:
        return None, False
    given, target = list(near), np.array(list(near.values()))
    cycle = continued = guess.forced(on, averaged)

    def is_other(found: Cycle) -> bool:
        return continued is None or not np.allclose(found.states, continued.states, rtol=CYCLE_ERROR, atol=0)

    def distance(found: Cycle | None) -> float:
        if found is None or (prefers_other and not is_other(found)):
            return np.inf
        return float(np.linalg.norm(found.start[given] - target))

    start = state.copy()
    start[given] = target
    if model.events:  # They can hold a population far from its mean, or where the averaged model has none.
        guess = Cycle.resting(model, parameters, start, guess.mesh)
    for periods, near_enough in ((1, CYCLE_ERROR), (SETTLING_PERIODS, FAR)):
        if distance(cycle) > near_enough * np.linalg.norm(target):
            cycle = min(cycle, guess.along_path(on, start, periods), key=distance)
    return cycle, cycle is not None and is_other(cycle)


def cycle_beside(setup: Setup, point: RestingPoint) -> Cycle | None:
    """Return a cycle of events that starts nearer to `near` than a constant point does, if one is found."""
    model, state, given = setup.model, point.equilibrium.state, list(point.near)
    target = np.array(list(point.near.values()))
    if not model.events or model.regimes or not (distance := np.linalg.norm(state[given] - target)):
        return None
    forcing = forcing_of(model, setup.parameters[None])
    cycle, is_other = cycle_from(model, setup.parameters, point.constant.model, state, forcing, point.near)
    if cycle is None or not is_other or np.ptp(cycle.states, axis=0).max() <= CYCLE_ERROR * distance:
        return None
    return cycle


def require_cycle(setup: Setup, point: RestingPoint) -> tuple[Cycle, bool]:
    """Return what `cycle_from` does for a point that the forcing moves, or refuse it."""
    model, state = setup.model, point.equilibrium.state
    forcing = forcing_of(model, setup.parameters[None])
    cycle, is_other = cycle_from(model, setup.parameters, point.constant.model, state, forcing, point.near)
    if cycle is None:
        raise InvalidProblemError(
            f"The forcing moves the averaged model's equilibrium {describe(model, state)}, and no cycle with "
            "the model's period was found there. Give a point of the cycle at t = 0 in `near`, or a multiple "
            "of the period for a subharmonic. /v1/simulations shows where the paths go.",
            "/equilibrium",
            code="no_cycle",
        )
    return cycle, is_other


def on_cycle(setup: Setup, point: RestingPoint, cycle: Cycle, start: Floats | None = None) -> Equilibrium:
    """Return a cycle's state at t = 0 as an equilibrium. A finer mesh may have given a better `start`."""
    near, start = point.near, cycle.start if start is None else start
    target = np.array(list(near.values()))
    is_far = np.linalg.norm(start[list(near)] - target) > FAR * np.linalg.norm(target) > 0
    meant = "where `initial` leads" if setup.problem.equilibrium == "initial" else "the point in `near`"
    warning = Notice(
        "far_from_near", f"The cycle starts at {describe(setup.model, start)}, far from {meant}."
    )
    label = label_of(setup.model, abs(cycle.states).max(axis=0))
    warnings = (warning,) * bool(is_far) + tuple(
        w for w in point.equilibrium.warnings if code_of(w) == UNSETTLED.code
    )
    return Equilibrium(label, start, point.equilibrium.isolated, warnings, written=_written(setup, start))


def _written(setup: Setup, state: Floats) -> dict[str, float] | None:
    """Return the states by name, with those that `reduce` removed unless their total is partly in transit."""
    if (reduction := setup.reduction) is None:
        return None
    whole = np.zeros(len(reduction.whole.states))
    whole[list(reduction.kept)] = state
    known = {i: each for i, each in reduction.totals.items() if i in reduction.settled and not each.transit}
    for i in sorted(known.keys() - set(reduction.kept)):
        (remainder,) = Program([known[i].value - known[i].held(skipping=i)])(whole, setup.parameters)
        whole[i] = remainder / known[i].weights[i]
    return {reduction.whole.states[i]: float(whole[i]) for i in sorted({*reduction.kept, *known})}
