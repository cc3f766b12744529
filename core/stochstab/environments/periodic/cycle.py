"""A forced cycle: a solution with the period of the model, by Newton's method on its collocation equations.

It is followed from the equilibrium of the averaged model as the forcing is turned up, so it need not be
stable. States that are 0 there and stay 0 are held at exactly 0.

References
----------
Ascher, Mattheij and Russell, Numerical Solution of Boundary Value Problems for Ordinary Differential
Equations, SIAM (1995), chapters 5 and 8.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import islice

import numpy as np

from stochstab.arrays import Floats, Indices, Mask, solve_each
from stochstab.environments.averaging import balanced_totals
from stochstab.environments.periodic.delay_lines import Realisation, realisation
from stochstab.environments.periodic.floquet import collocate
from stochstab.environments.periodic.forcing import Forcing, forcing_of
from stochstab.environments.periodic.mesh import INTEGRALS, STAGES, Mesh, meshes, panel_counts
from stochstab.environments.periodic.resets.maps import after_event, reset_of
from stochstab.environments.periodic.resolution import Discretisation
from stochstab.environments.periodic.slopes import lifted, node_parameters
from stochstab.expressions.program import Program
from stochstab.model.equation import Model
from stochstab.model.premises.invaders import invariant_zeros
from stochstab.numerics.continuation import continuation
from stochstab.numerics.ode import steps

# Newton's method has converged at this relative step, or at the looser one if rounding stops it there.
TOLERANCE, STALLED, MAX_ITERATIONS = 1e-11, 1e-6, 12
# The slopes are first surveyed on at least so many panels.
SURVEY_PANELS = 3
# Multipliers are moved this far from 1 in a Newton step, which then keeps any conserved total as it is.
SHIFT = 1e-7
# The forcing is turned up in steps no shorter than this, and at most so many.
SHORTEST_STEP, MAX_STEPS = 1e-3, 60
# Such a step has no measure of its error. With this one, the next is half as long again.
STEADY_ERROR = 0.53
# A step that shrinks a population below this share has jumped to the cycle on which it is extinct.
COLLAPSE = 0.02
# A state may dip below 0 by this share of its largest value, which is the error of a coarse mesh.
UNDERSHOOT = 1e-6
# A path that supplies a first guess is this accurate, and takes at most so many steps.
PATH_TOLERANCE, MAX_PATH_STEPS = 1e-6, 50_000

type Blend = list[tuple[Model, float]]
"""Models whose drifts are added with these weights."""


@dataclass(frozen=True)
class Cycle:
    """The states and memories of one cell at the nodes of a mesh. `pinned` states are exactly 0.

    Each of the `balanced` totals has a cycle for every value, so Newton's method holds it at t = 0.
    """

    model: Model
    parameters: Floats
    pinned: Mask
    mesh: Mesh
    path: Floats
    balanced: Floats | None = None

    @classmethod
    def resting(cls, model: Model, parameters: Floats, state: Floats, mesh: Mesh | None = None) -> Cycle:
        """Return a constant, as a first guess."""
        mesh = mesh or next(survey_meshes(forcing_of(model, parameters[None])))[1]
        point = with_memories(model, state[None], parameters[None], mesh.times[0, 0, :1])[0]
        return cls(
            model, parameters, state == 0, mesh, np.tile(point, (*mesh.times.shape, 1))
        ).with_parameters(parameters)

    def with_parameters(self, parameters: Floats) -> Cycle:
        """Return it as a guess at other parameters, under which fewer states may stay at 0."""
        pinned = invariant_zeros(self.model, parameters, self.pinned)
        cycle = replace(self, parameters=parameters, pinned=pinned)
        return cycle if self.balanced is None else cycle._with_balanced_totals()

    def _with_balanced_totals(self) -> Cycle:
        laws = balanced_totals(self.model, self.parameters, self.pinned)
        return replace(self, balanced=laws if len(laws) else None)

    @property
    def states(self) -> Floats:
        """By node, in order of time."""
        return self.path[..., : len(self.pinned)].reshape(-1, len(self.pinned))

    @property
    def start(self) -> Floats:
        """The states at t = 0."""
        return np.asarray(self.states[-1] + 0.0)

    def at(self, times: Floats) -> Floats:
        """Return the states at some times, interpolated."""
        panels, weights = self.mesh.locate(times.reshape(1, -1))
        nodes = self.path[0, panels[0] % self.path.shape[1], :, : len(self.pinned)]
        return np.asarray(weights[0, :, None] @ nodes).reshape(*times.shape, -1)

    def on(self, mesh: Mesh) -> Cycle:
        """Return the states alone on another mesh, whose period may differ, at the same phases."""
        times, panels = self.mesh.matching(mesh)
        path = self.at(times)
        if panels is not None:
            path[mesh.is_reset] = self.path[0, panels, :, : len(self.pinned)]
        return replace(self, mesh=mesh, path=path)

    def distance(self, other: Cycle) -> float:
        """Return the largest difference from a cycle on the same mesh, as a share of each state's size."""
        size = np.maximum(abs(self.states), abs(other.states)).max(axis=0)
        return float((abs(self.states - other.states) / np.where(size > 0, size, 1)).max())

    def newton_step(self, on: Discretisation) -> Cycle:
        """Return what one step of Newton's method makes of it on a discretisation."""
        return next(self._iterates(on, [(self.model, 1.0)]))

    def refined(self, on: Discretisation, blend: Blend | None = None) -> Cycle | None:
        """Return the nearby cycle of a discretisation, if any: of the model, or of a `blend` of models."""
        previous, last = self.on(on.mesh), np.inf
        for cycle in islice(self._iterates(on, blend or [(self.model, 1.0)]), MAX_ITERATIONS):
            step = cycle.distance(previous)
            if step <= TOLERANCE or last / 2 < step <= STALLED:
                amounts = cycle._amounts
                return None if (amounts < -UNDERSHOOT * abs(amounts).max(axis=0)).any() else cycle
            if not np.isfinite(step):
                break
            previous, last = cycle, step
        return None

    def _iterates(self, on: Discretisation, blend: Blend) -> Iterator[Cycle]:
        n, kernels = len(self.pinned), np.array([m.kernel for m in self.model.memories], dtype=np.intp)
        system = realisation(n, 1, kernels, np.ones(len(kernels), dtype=np.bool_), on.filters)
        shares = [(model, share) for model, share in blend if share]
        equations = _Equations(shares, node_parameters(self.parameters[None], on.mesh.times), on.mesh, system)
        guess = np.zeros((*on.mesh.times.shape, system.inner.shape[-1]))
        guess[..., :n] = self.on(on.mesh).path
        unknown = np.arange(guess.shape[-1])
        if len(unknown) > n:  # The filters are linear, so one step with the states held solves them.
            guess = equations.newton_step(guess, unknown < n)
        while True:
            guess = equations.newton_step(guess, np.isin(unknown, np.flatnonzero(self.pinned)), self.balanced)
            yield replace(self, mesh=on.mesh, path=equations.path(guess))

    def forced(self, on: Discretisation, averaged: Model) -> Cycle | None:
        """Return the cycle that this equilibrium of `averaged` becomes as the forcing is turned up.

        Any cycle will do on the way, so a step may leap over a fold, but not to extinction.
        """
        reached = [self._with_balanced_totals()]

        def try_step(rows: Indices, here: Floats, there: Floats) -> Floats:
            found = reached[-1].refined(on, [(self.model, there[0]), (averaged, 1 - there[0])])
            if found is None or found.has_collapsed_from(reached[-1]):
                return np.array([np.inf])
            reached.append(found)
            return np.array([STEADY_ERROR])

        return reached[-1] if continuation(try_step, 1, SHORTEST_STEP, MAX_STEPS)[0] == 1 else None

    def along_path(self, on: Discretisation, start: Floats, periods: int) -> Cycle | None:
        """Return the cycle near the last of so many periods of the undelayed path from `start`."""
        period = float(on.mesh.periods[0])

        def drift(t: float, x: Floats) -> Floats:
            rates = self.model.residual(x, self.parameters, environment=np.array([t % period, 0.0]))
            return np.where(self.pinned, 0, rates)

        mesh, before = on.mesh, (periods - 1) * period
        times, guess = before + mesh.times.ravel(), np.empty((*mesh.times.shape, len(start)))
        start, floor = np.where(self.pinned, 0, start), PATH_TOLERANCE**2 * (abs(start).max() or 1)
        points, panels = [(0.0, start)], np.flatnonzero(mesh.is_reset[0]).tolist()
        stops = [(turn * period + mesh.edges[0, k], k) for turn in range(periods) for k in panels]
        for end, k in [*stops, (min(times[-1], periods * period), None)]:
            if end > points[-1][0]:
                taken = steps(drift, points[-1][1], points[-1][0], end, rtol=PATH_TOLERANCE, atol=floor)
                points += islice(taken, max(MAX_PATH_STEPS - len(points), 0))
            if points[-1][0] < end:
                return None
            if k is not None:
                place, time = int(mesh.events[0, k]), float(mesh.times[0, k, 0])
                points.append((end, after_event(self.model, self.parameters, place, time, points[-1][1])))
                guess[0, k], guess[0, k, -1] = points[-2][1], points[-1][1]
        known, path = map(np.array, zip(*points, strict=True))
        between = np.column_stack([np.interp(times, known, x) for x in path.T]).reshape(guess.shape)
        guess[~mesh.is_reset] = between[~mesh.is_reset]
        found = replace(self, mesh=mesh, path=guess).refined(on)
        return None if found is None or found.has_collapsed_from(self) else found

    def has_collapsed_from(self, other: Cycle) -> bool:
        """Return whether a population of the other cycle has all but vanished from this one."""
        return bool((self._amounts.max(axis=0) < COLLAPSE * other._amounts.max(axis=0)).any())

    @property
    def _amounts(self) -> Floats:
        """The `states` that cannot be negative."""
        return self.states[:, [x in self.model.domain for x in self.model.state_leaves]]


def with_memories(model: Model, states: Floats, parameters: Floats, times: Floats) -> Floats:
    """Return rows of constant states, followed by their memories."""
    environment = np.column_stack([times, np.zeros(len(times))])
    return np.hstack([states, _memories(model)(states, parameters, environment=environment)])


def survey_meshes(forcing: Forcing) -> Iterator[tuple[Indices, Mesh]]:
    """Yield cells with a mesh that resolves their forcing, on which to see what else they need."""
    density = np.maximum(forcing.density, SURVEY_PANELS / forcing.corners[:, -1])
    return meshes(forcing.corners, panel_counts(forcing.corners, density[:, None]), forcing.resets)


@lru_cache(maxsize=32)
def _memories(model: Model) -> Program:
    return Program(model.at_rest([memory.expression for memory in model.memories]))


@dataclass(frozen=True)
class _Equations:
    """The realised equations of a weighted sum of models. An event acts by the share of its model."""

    blend: Blend
    parameters: Floats
    mesh: Mesh
    system: Realisation

    def path(self, unknowns: Floats) -> Floats:
        """Return the states and memories."""
        path = unknowns @ self.system.outputs[0].T
        if count := self.system.direct.shape[1]:
            path[..., -count:] += self.system.direct[0] * self._drift(path)[..., -count:]
        return np.asarray(path)

    def newton_step(self, unknowns: Floats, held: Mask, totals: Floats | None = None) -> Floats:
        """Return the periodic solution of the equations linearised about `unknowns`, with some held."""
        system, path = self.system, self.path(unknowns)
        points, size = path.reshape(-1, path.shape[-1]), len(held)
        slopes = np.sum(
            [share * lifted(m).residual_jacobian(points, self.parameters) for m, share in self.blend], axis=0
        )
        slopes = np.nan_to_num(slopes, posinf=0, neginf=0).reshape(*path.shape, -1)
        matrices = system.matrices(slopes) * np.outer(~held, ~held)
        rates = unknowns @ system.inner[0].T + self._drift(path) @ system.inputs[0].T
        forcing = np.where(held, 0, rates - (matrices @ unknowns[..., None])[..., 0])
        integrals = INTEGRALS @ forcing * self.mesh.widths[..., None, None]
        right = np.concatenate([np.broadcast_to(np.eye(size), matrices.shape), integrals[..., None]], axis=-1)
        flow = collocate(matrices, self.mesh.widths, right)[0]
        self._put_resets(flow, unknowns, held)
        # Affine maps, as matrices on the unknowns followed by a 1.
        to_panel = np.tile(np.eye(size + 1), (len(flow) + 1, 1, 1))
        for k, nodes in enumerate(flow):
            to_panel[k + 1, :size] = nodes[-1] @ to_panel[k]
        start = np.append(unknowns[0, -1, -1], 1)
        gap = (to_panel[-1] @ start - start)[:size, None]
        matrix = (1 + SHIFT) * np.eye(size) - to_panel[-1, :size, :size]
        if totals is not None:  # A border holds them, and takes up the mesh's error in bringing them back.
            matrix = np.block([[matrix, totals.T], [totals, np.zeros((len(totals),) * 2)]])
            gap = np.pad(gap, ((0, len(totals)), (0, 0)))
        start[:size] += solve_each(matrix, gap)[:size, 0]
        return np.where(held, unknowns, (flow @ (to_panel[:-1] @ start)[:, None, :, None])[None, ..., 0])

    def _put_resets(self, flow: Floats, unknowns: Floats, held: Mask) -> None:
        """Make the last node of each event's panel x + share·(h(x) − x), linearised about its first node."""
        for model, share in self.blend:
            n = len(model.states)
            for place in range(len(model.events)):
                reset, panels = reset_of(model, place), np.flatnonzero(self.mesh.events[0] == place)
                states, rows = unknowns[0, panels, 0, :n], reset.at_means(self.parameters[panels * STAGES])
                slopes = reset.model.residual_jacobian(states, rows).reshape(-1, n, n)
                slopes = np.nan_to_num(slopes, posinf=0, neginf=0) * ~held[:n]
                offsets = reset.model.residual(states, rows) - (slopes @ states[..., None])[..., 0]
                moved = np.flatnonzero(~held[:n])
                flow[panels[:, None], -1, moved, :n] = (share * slopes + (1 - share) * np.eye(n))[:, moved]
                flow[panels[:, None], -1, moved, -1] = share * offsets[:, moved]

    def _drift(self, path: Floats) -> Floats:
        points = path.reshape(-1, path.shape[-1])
        drifts = [share * lifted(model).residual(points, self.parameters) for model, share in self.blend]
        return np.asarray(np.sum(drifts, axis=0)).reshape(path.shape)
