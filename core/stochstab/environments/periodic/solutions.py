"""Periodic solutions with their linear parts, and the convergence check behind every figure about them."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, fields, replace
from functools import lru_cache, partial

import numpy as np

from stochstab.arrays import Floats, Indices, Mask
from stochstab.environments.periodic.cycle import Cycle
from stochstab.environments.periodic.forcing import Forcing, at_states, has_switches
from stochstab.environments.periodic.mesh import Mesh, meshes, panel_counts
from stochstab.environments.periodic.resolution import Demands, Discretisation, demands_of, discretise
from stochstab.environments.periodic.slopes import Slopes, slopes_along
from stochstab.errors import Fault
from stochstab.expressions.program import Program
from stochstab.model.equation import Model
from stochstab.model.premises.rest import STATE_ERROR

# An error is put at this many times the change from the level before. Convergence of first order needs 4.
SAFETY = 5.0
# Where convergence is uneven, the larger of the last two changes counts, and so many times more.
UNEVEN_SAFETY = 2.0
LEVELS = 8
# The slopes are first surveyed on at least so many panels.
SURVEY_PANELS = 3
# Noise vanishes on a computed cycle if it does so within this share of the cycle's swing.
CYCLE_ERROR = 1e-4
# A cycle further from the point in `near` than this share of their size is not the one that was meant.
FAR = 0.25
# A path is given so many periods to settle on a cycle.
SETTLING_PERIODS = 40


@dataclass(frozen=True)
class Estimates:
    """Figures by cell, with bounds on their errors. Both are NaN for a figure that was not computed."""

    values: Floats
    errors: Floats
    cycle: Cycle | None = None
    """As it was on the finest mesh."""


@dataclass(frozen=True)
class Solutions:
    """A stack of constant equilibria of a periodic model, or one `cycle`.

    `faults` says by cell why there is no linear part.
    """

    model: Model
    parameters: Floats
    states: Floats
    forcing: Forcing
    demands: Demands
    faults: Mapping[int, Fault]
    cycle: Cycle | None = None
    is_from_path: bool = False
    """Whether the cycle was found along a path, and not by turning the forcing up."""

    @classmethod
    def constant(cls, model: Model, parameters: Floats, states: Floats, forcing: Forcing) -> "Solutions":
        """Survey the linear parts at constant states."""
        cells, kernels = len(states), model.kernels_at(parameters)
        forcing, faults = at_states(forcing, model, parameters, states)
        shape = (cells, len(kernels))
        demands = Demands(
            np.zeros(cells),
            np.zeros(cells),
            np.zeros(shape, np.intp),
            np.zeros(shape, np.bool_),
            np.diff(forcing.corners),
        )
        solutions = cls(model, parameters, states, forcing, demands, faults)
        for own, mesh in _survey_meshes(forcing):
            slopes, found = solutions.slopes_on(own, mesh)
            faults |= {int(own[cell]): fault for cell, fault in found.items()}
            block, own_kernels = _block(model, slopes), [kernel.take(own) for kernel in kernels]
            part = demands_of(block, mesh, forcing.corners[own], own_kernels, every_memory=False)
            for field in fields(Demands):
                getattr(demands, field.name)[own] = getattr(part, field.name)
        return solutions

    @classmethod
    def forced(
        cls,
        model: Model,
        parameters: Floats,
        averaged: Model,
        state: Floats,
        forcing: Forcing,
        near: Mapping[int, float],
        *,
        prefers_other: bool = False,
    ) -> "Solutions | None":
        """Return the cycle that comes from an equilibrium of `averaged`, or one that is closer to `near`.

        A search that began on such another cycle `prefers_other`, however far that has moved from `near`.
        """
        forcing = at_states(forcing, model, parameters[None], state[None])[0]
        ((own, mesh),) = _survey_meshes(forcing)
        guess, rows = Cycle.resting(model, parameters, state, mesh), parameters[None]
        rough = cls.constant(model, rows, state[None], forcing)
        survey = partial(
            demands_of, corners=forcing.corners, kernels=model.kernels_at(rows), every_memory=True
        )
        rough = replace(rough, demands=survey(rough.slopes_on(own, mesh)[0], mesh))
        on = next(rough.discretised(own, 2, for_noise=False), None)
        if on is None:
            return None
        given, target = list(near), np.array(list(near.values()))

        cycle = continued = guess.forced(on, averaged)

        def is_other(found: Cycle) -> bool:
            return continued is None or not np.allclose(
                found.states, continued.states, rtol=CYCLE_ERROR, atol=0
            )

        def distance(found: Cycle | None) -> float:
            if found is None or (prefers_other and not is_other(found)):
                return np.inf
            return float(np.linalg.norm(found.start[given] - target))

        start = state.copy()
        start[given] = target
        for periods, near_enough in ((1, CYCLE_ERROR), (SETTLING_PERIODS, FAR)):
            if distance(cycle) > near_enough * np.linalg.norm(target):
                cycle = min(cycle, guess.along_path(on, start, periods), key=distance)
        if cycle is None:
            return None
        rough = replace(rough, states=cycle.start[None], cycle=cycle, is_from_path=is_other(cycle))
        slopes, faults = rough.slopes_on(own, on.mesh, cycle)
        return replace(rough, demands=survey(slopes, on.mesh), faults=faults)

    @property
    def is_uneven(self) -> Mask:
        """By cell, whether a delay line must pass a kink. Its error can then stand still for two levels."""
        return np.asarray(self.demands.filters.any(axis=1) & has_switches(self.model))

    def discretised(self, cells: Indices, level: int, *, for_noise: bool) -> Iterator[Discretisation]:
        """Yield the discretisations of some cells at a level of refinement."""
        size = len(self.model.states if self.cycle else self.model.invaders or self.model.states)
        kernels = self.model.kernels_at(self.parameters[cells])
        forcing, demands = self.forcing.take(cells), self.demands.take(cells)
        for on in discretise(
            size, kernels, forcing, demands, level, for_noise=for_noise, is_cycle=self.cycle is not None
        ):
            yield replace(on, cells=cells[on.cells])

    def slopes_on(
        self, cells: Indices, mesh: Mesh, cycle: Cycle | None = None, model: Model | None = None
    ) -> tuple[Slopes, dict[int, Fault]]:
        """Return the slopes on every state, of this model or of another with the same states and memories."""
        times, parameters = mesh.times, self.parameters[cells]
        if cycle is None:
            environment = np.column_stack([times[:, 0, 0], np.zeros(len(cells))])
            memories = _memories(self.model)(self.states[cells], parameters, environment=environment)
            point = np.hstack([self.states[cells], memories])[:, None, None]
            path = np.broadcast_to(point, (*times.shape, point.shape[-1]))
            errors = STATE_ERROR * abs(path)
        else:
            path = cycle.path
            errors = STATE_ERROR * abs(path) + CYCLE_ERROR * np.ptp(path, axis=(1, 2), keepdims=True)
        return slopes_along(model or self.model, path, errors, parameters, times)

    def converge(
        self,
        measure: Callable[["Level"], Floats],
        count: int,
        is_settled: Callable[[Estimates, Indices, int], Mask],
        *,
        for_noise: bool,
        cells: Indices | None = None,
    ) -> Estimates:
        """Refine each cell until its `count` figures are settled, or the work grows too large.

        `is_settled` gets the estimates of the cells still open, their numbers, and the level.
        """
        values, errors, changes = np.full((3, len(self.states), count), np.nan)
        is_uneven = self.is_uneven[:, None]
        cells = np.setdiff1d(np.arange(len(self.states)) if cells is None else cells, list(self.faults))
        cycle = self.cycle
        for level in range(LEVELS):
            reached = []
            for on in self.discretised(cells, level, for_noise=for_noise) if len(cells) else ():
                reached.append(on.cells)
                if cycle is not None:
                    if (refined := cycle.refined(on)) is None:
                        values[:], errors[:] = np.nan, np.nan
                        continue
                    cycle = refined
                slopes, faults = self.slopes_on(on.cells, on.mesh, cycle)
                new = measure(Level(on, _block(self.model, slopes), cycle))
                # A figure that has grown too large to compute keeps what the coarser levels made of it.
                old, is_new = values[on.cells], ~np.isnan(new)
                change = abs(new - old)
                largest = np.where(
                    is_uneven[on.cells], UNEVEN_SAFETY * np.maximum(change, changes[on.cells]), change
                )
                errors[on.cells] = np.where(is_new, SAFETY * largest, errors[on.cells])
                changes[on.cells] = change
                values[on.cells] = np.where(is_new, new, old)
                values[on.cells[list(faults)]] = errors[on.cells[list(faults)]] = np.nan
            if not reached:
                break
            cells = np.sort(np.concatenate(reached))
            cells = cells[~is_settled(Estimates(values[cells], errors[cells]), cells, level)]
        return Estimates(values, errors, cycle)


@dataclass(frozen=True)
class Level:
    """A discretisation, the slopes on it of the states in question, and the cycle if there is one."""

    on: Discretisation
    slopes: Slopes
    cycle: Cycle | None


def _block(model: Model, slopes: Slopes) -> Slopes:
    return slopes.restricted(np.array(model.invaders)) if model.invaders else slopes


def _survey_meshes(forcing: Forcing) -> Iterator[tuple[Indices, Mesh]]:
    density = np.maximum(forcing.density, SURVEY_PANELS / forcing.corners[:, -1])
    return meshes(forcing.corners, panel_counts(forcing.corners, density[:, None]))


@lru_cache(maxsize=32)
def _memories(model: Model) -> Program:
    return Program(model.at_rest([memory.expression for memory in model.memories]))
