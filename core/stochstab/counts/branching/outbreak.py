"""The chances of an outbreak at a problem's point."""

import numpy as np

from stochstab.arrays import Floats
from stochstab.counts.branching.process import Process, process_of
from stochstab.counts.branching.seasons import Seasons
from stochstab.counts.network import Network
from stochstab.environments.points import Points
from stochstab.errors import InvalidProblemError, LimitExceededError
from stochstab.model.premises.invaders import invasion_failure
from stochstab.model.setup import Setup

SUBJECT = "The chance of an outbreak"


def types_of(setup: Setup) -> tuple[int, ...]:
    """Return the states whose individuals are followed."""
    return setup.model.invaders or tuple(sorted(setup.model.infected))


def process_in(setup: Setup) -> Process:
    """Return the branching process of a problem, or refuse one that has none."""
    model, types = setup.model, types_of(setup)
    network = Network.of(setup, types, SUBJECT)
    if not types:
        detail = "Name the model's `infected` states, or give the request `invaders`."
        raise InvalidProblemError(detail, "/model/infected", code="missing_field")
    if (failure := invasion_failure(model, types, setup.parameters.tobytes())) is not None:
        raise InvalidProblemError(
            failure, "/invaders" if model.invaders else "/model/infected", code="premise_fails"
        )
    return process_of(model, network, types)


def chances_at(setup: Setup, process: Process, points: Points, row: int, times: Floats) -> Floats:
    """Return by time and type the chance of a major outbreak from one individual, at one of some points."""
    model, state, parameters = setup.model, points.states[row], points.parameters[row]
    if "time" not in model.leaves:
        return np.tile(process.chances(process.rates(state, parameters)), (len(times), 1))
    return Seasons(process, model, parameters, state, points.cycles.get(row), types_of(setup)).chances(times)


def chances_by_point(setup: Setup, points: Points) -> Floats:
    """Return them at time 0, by point and type. They are NaN where a point is missing or has disease."""
    process, types = process_in(setup), list(types_of(setup))
    found = np.full((len(points), len(types)), np.nan)
    for row in np.flatnonzero(
        np.isfinite(points.states).all(axis=1) & ~points.states[:, types].any(axis=1)
    ).tolist():
        if invasion_failure(setup.model, tuple(types), points.parameters[row].tobytes()) is None:
            try:
                (found[row],) = chances_at(setup, process, points, row, np.zeros(1))
            except LimitExceededError:
                raise
            except InvalidProblemError:
                continue
    return found
