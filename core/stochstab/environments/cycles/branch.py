"""A forced cycle, followed along one parameter to where its branch ends."""

from dataclasses import replace

import numpy as np

from stochstab.arrays import Floats, Indices
from stochstab.environments.periodic.cycle import Cycle
from stochstab.environments.periodic.forcing import forcing_of
from stochstab.environments.periodic.resolution import Discretisation
from stochstab.environments.periodic.solutions import Solutions
from stochstab.numerics.continuation import TANGENT_TOLERANCE, between, continuation

# The end of a branch is located to this share of the parameter, within so many steps.
END_TOLERANCE, MAX_STEPS = 1e-8, 150
# A secant is one-sided, so it is held to a closer share of the change, and to so many times its own length.
SECANT_TOLERANCE, LONGEST_EXTRAPOLATION = 0.1, 10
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
            moved, error = self._step(reached[-1], value)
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

    def _step(self, here: float, there: float) -> tuple[tuple[Cycle, Discretisation] | None, float]:
        """Return the cycle at another value, and the step's error over the tolerance.

        The step is sound if the secant through two known cycles foretells it closely. Failing that, Newton's
        first step from each end, under the other's parameters, must foretell the other, as a tangent would.
        """
        cycle, on = self._known[here]
        parameters = cycle.parameters.copy()
        parameters[self._column] = there
        guess = cycle.with_parameters(parameters)
        if on is None or (moved_on := _discretised(guess)) is None:
            return None, np.inf
        start = guess.on(moved_on.mesh)
        along = self._along_secant(start, here, there)
        first = along.newton_step(moved_on)
        second = first.newton_step(moved_on)
        # Along one branch the corrections shrink fast, so most steps that are too long end here.
        if not second.distance(first) <= TANGENT_TOLERANCE * first.distance(along) + MESH_ERROR:
            return None, np.inf
        moved = second.refined(moved_on)
        if moved is None or moved.has_collapsed_from(cycle):
            return None, np.inf
        change = moved.distance(start)
        if (error := moved.distance(along) / (SECANT_TOLERANCE * change + MESH_ERROR)) > 1:
            forward = first if along is start else start.newton_step(moved_on)
            back = replace(moved, parameters=cycle.parameters).newton_step(on)
            missed = max(moved.distance(forward), back.distance(cycle.on(on.mesh)))
            error = missed / (TANGENT_TOLERANCE * change + MESH_ERROR)
        return (moved, moved_on), error if np.isfinite(error) else np.inf

    def _along_secant(self, start: Cycle, here: float, there: float) -> Cycle:
        """Return `start` moved along the secant to a known cycle about a step away, if any."""
        ratios = {other: (there - here) / (other - here) for other in self._known if other != here}
        other = min(ratios, key=lambda value: abs(np.log(abs(ratios[value]))), default=None)
        if other is None or abs(ratios[other]) > LONGEST_EXTRAPOLATION:
            return start
        slope = self._known[other][0].on(start.mesh).path - start.path
        return replace(start, path=start.path + ratios[other] * slope)


def _discretised(cycle: Cycle) -> Discretisation | None:
    forcing = forcing_of(cycle.model, cycle.parameters[None])
    if not np.isfinite(forcing.density[0]):
        return None
    edges = cycle.mesh.edges * (forcing.corners[0, -1] / cycle.mesh.periods[0])
    stretched = replace(cycle, mesh=replace(cycle.mesh, edges=edges))
    return Solutions.on_cycle(cycle.model.without_noise, stretched, forcing).for_newton()
