"""Periodic solutions with their linear parts, and the convergence check behind every figure about them."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, fields, replace

import numpy as np

from stochstab.arrays import Floats, Indices, Mask
from stochstab.environments.periodic.cycle import Cycle, survey_meshes, with_memories
from stochstab.environments.periodic.forcing import Forcing, at_states, has_switches
from stochstab.environments.periodic.mesh import Mesh
from stochstab.environments.periodic.resets.linear_part import with_resets
from stochstab.environments.periodic.resolution import Demands, Discretisation, demands_of, discretise
from stochstab.environments.periodic.slopes import Slopes, slopes_along
from stochstab.errors import Fault
from stochstab.model.equation import Model
from stochstab.model.premises.rest import STATE_ERROR

# An error is put at this many times the change from the level before. Convergence of first order needs 4.
SAFETY = 5.0
# Where convergence is uneven, the larger of the last two changes counts, and so many times more.
UNEVEN_SAFETY = 2.0
LEVELS = 8
# Noise vanishes on a computed cycle if it does so within this share of the cycle's swing.
CYCLE_ERROR = 1e-4
# A cycle is first solved for at this level of refinement, which gives it about seven digits.
NEWTON_LEVEL = 2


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

    @classmethod
    def constant(cls, model: Model, parameters: Floats, states: Floats, forcing: Forcing) -> Solutions:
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
        for own, mesh in survey_meshes(forcing):
            slopes, found = solutions.slopes_on(own, mesh)
            faults |= {int(own[cell]): fault for cell, fault in found.items()}
            block, own_kernels = _block(model, slopes), [kernel.take(own) for kernel in kernels]
            part = demands_of(block, mesh, forcing.corners[own], own_kernels, every_memory=False)
            for field in fields(Demands):
                getattr(demands, field.name)[own] = getattr(part, field.name)
        return solutions

    @classmethod
    def on_cycle(cls, model: Model, cycle: Cycle, forcing: Forcing) -> Solutions:
        """Survey the linear part along a cycle, or along a guess at one."""
        rows = cycle.parameters[None]
        forcing, unusable = at_states(forcing, model, rows, cycle.states.mean(axis=0)[None])
        slopes, faults = _slopes_on_cycle(model, cycle)
        demands = demands_of(slopes, cycle.mesh, forcing.corners, model.kernels_at(rows), every_memory=True)
        return cls(model, rows, cycle.start[None], forcing, demands, unusable | faults, cycle)

    def for_newton(self) -> Discretisation | None:
        """Return the discretisation on which a cycle is first solved for, unless it is too large."""
        return next(self.discretised(np.array([0]), NEWTON_LEVEL, for_noise=False), None)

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
        if cycle is not None:
            return _slopes_on_cycle(model or self.model, cycle)
        times, parameters = mesh.times, self.parameters[cells]
        point = with_memories(self.model, self.states[cells], parameters, times[:, 0, 0])[:, None, None]
        path = np.broadcast_to(point, (*times.shape, point.shape[-1]))
        return _slopes(model or self.model, path, STATE_ERROR * abs(path), parameters, mesh)

    def converge(
        self,
        measure: Callable[[Level], Floats],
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
                change = np.where(new == old, 0, abs(new - old))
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


def _slopes_on_cycle(model: Model, cycle: Cycle) -> tuple[Slopes, dict[int, Fault]]:
    errors = STATE_ERROR * abs(cycle.path) + CYCLE_ERROR * np.ptp(cycle.path, axis=(1, 2), keepdims=True)
    return _slopes(model, cycle.path, errors, cycle.parameters[None], cycle.mesh)


def _slopes(
    model: Model, path: Floats, errors: Floats, parameters: Floats, mesh: Mesh
) -> tuple[Slopes, dict[int, Fault]]:
    slopes, faults = slopes_along(model, path, errors, parameters, mesh.times)
    if not model.events:
        return slopes, faults
    slopes, of_events = with_resets(slopes, model, path, errors, parameters, mesh)
    return slopes, of_events | faults


def _block(model: Model, slopes: Slopes) -> Slopes:
    return slopes.restricted(np.array(model.invaders)) if model.invaders else slopes
