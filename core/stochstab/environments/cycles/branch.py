"""A forced cycle, followed along one parameter to where its branch ends."""

from dataclasses import replace

import numpy as np

from stochstab.arrays import Floats, Indices
from stochstab.environments.periodic.cycle import Cycle
from stochstab.environments.periodic.forcing import forcing_of
from stochstab.environments.periodic.mesh import Mesh
from stochstab.environments.periodic.resolution import Discretisation
from stochstab.environments.periodic.solutions import Solutions
from stochstab.numerics.continuation import TANGENT_TOLERANCE, between, continuation

# The end of a branch is located to this share of the parameter, within so many steps.
END_TOLERANCE, MAX_STEPS = 1e-8, 150
# A change in the states below this share of their size is within the error of the mesh.
MESH_ERROR = 1e-6


class CycleBranch:
    """The cycles that continue one cycle as the parameter numbered `column` moves.

    Each is reached from the nearest that is known, so the branch is only ever walked once.
    """

    def __init__(self, cycle: Cycle, column: int) -> None:
        self._column, self._ends = column, [-np.inf, np.inf]
        self._known = {float(cycle.parameters[column]): (cycle, _discretised(cycle))}

    def at(self, parameters: Floats) -> Cycle | None:
        """Return the cycle at a row of parameters, or None if the branch ends on the way."""
        value = float(parameters[self._column])
        if value not in self._known and self._ends[0] < value < self._ends[1]:
            self._walk(min(self._known, key=lambda known: abs(known - value)), value)
        return self._known[value][0] if value in self._known else None

    def _walk(self, source: float, target: float) -> None:
        reached = [source]

        def try_step(rows: Indices, here: Floats, there: Floats) -> Floats:
            value = float(between(np.array([source]), np.array([target]), there)[0])
            cycle, on = self._known[reached[-1]]
            parameters = cycle.parameters.copy()
            parameters[self._column] = value
            moved, error = _step(cycle, on, parameters)
            if moved is not None and error <= 1:
                self._known[value] = moved
                reached.append(value)
            elif abs(value - reached[-1]) <= END_TOLERANCE * abs(value):
                return np.array([np.nan])
            return np.array([error])

        continuation(try_step, 1, END_TOLERANCE, MAX_STEPS)
        # A branch may have no cycle at 0 itself, as when a total is conserved there, and go on beyond.
        if reached[-1] != target and target and not min(self._known) < target < max(self._known):
            self._ends[target > source] = reached[-1]


def _discretised(cycle: Cycle) -> Discretisation | None:
    forcing = forcing_of(cycle.model, cycle.parameters[None])
    if not np.isfinite(forcing.density[0]):
        return None
    stretched = replace(cycle, mesh=Mesh(cycle.mesh.edges * (forcing.corners[0, -1] / cycle.mesh.periods[0])))
    return Solutions.on_cycle(cycle.model.without_noise, stretched, forcing).for_newton()


def _step(
    cycle: Cycle, on: Discretisation | None, parameters: Floats
) -> tuple[tuple[Cycle, Discretisation] | None, float]:
    """Return the cycle at other parameters, and the step's error over the tolerance.

    Newton's first step from either cycle, under the other's parameters, is the tangent's prediction.
    """
    guess = cycle.with_parameters(parameters)
    if on is None or (moved_on := _discretised(guess)) is None:
        return None, np.inf
    start = guess.on(moved_on.mesh)
    predicted = guess.newton_step(moved_on)
    second = predicted.newton_step(moved_on)
    # Along one branch the corrections shrink fast, so most steps that are too long end here.
    if not second.distance(predicted) <= TANGENT_TOLERANCE * predicted.distance(start) + MESH_ERROR:
        return None, np.inf
    moved = second.refined(moved_on)
    if moved is None or moved.has_collapsed_from(cycle):
        return None, np.inf
    back = replace(moved, parameters=cycle.parameters).newton_step(on)
    missed = max(moved.distance(predicted), back.distance(cycle.on(on.mesh)))
    error = missed / (TANGENT_TOLERANCE * moved.distance(start) + MESH_ERROR)
    return (moved, moved_on), error if np.isfinite(error) else np.inf
