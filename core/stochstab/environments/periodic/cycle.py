"""A forced cycle: a solution with the period of the model, by Newton's method on its collocation equations.

It is followed from the equilibrium of the averaged model as the forcing is turned up, so it need not be
stable. States that are 0 there and stay 0 are held at exactly 0.

References
----------
Ascher, Mattheij and Russell, Numerical Solution of Boundary Value Problems for Ordinary Differential
Equations, SIAM (1995), chapters 5 and 8.
"""

from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from stochstab.arrays import Floats, Mask, solve_each
from stochstab.environments.periodic.delay_lines import Realisation, realisation
from stochstab.environments.periodic.floquet import collocate
from stochstab.environments.periodic.mesh import INTEGRALS, Mesh
from stochstab.environments.periodic.resolution import Discretisation
from stochstab.environments.periodic.slopes import lifted, node_parameters
from stochstab.expressions.environment import GENERIC_PHASE
from stochstab.model.equation import Model
from stochstab.numerics.ode import steps

# Newton's method has converged at this relative step, or at the looser one if rounding stops it there.
TOLERANCE, STALLED, MAX_ITERATIONS = 1e-11, 1e-6, 12
# Multipliers are moved this far from 1 in a Newton step, which then keeps any conserved total as it is.
SHIFT = 1e-7
# The forcing is turned up in steps no shorter than this, and at most so many.
SHORTEST_STEP, MAX_STEPS = 1e-3, 60
# A step that shrinks a population below this share has jumped to the cycle on which it is extinct.
COLLAPSE = 0.02
# A state may dip below 0 by this share of its largest value, which is the error of a coarse mesh.
UNDERSHOOT = 1e-6
# A path that supplies a first guess is this accurate, and takes at most so many steps.
PATH_TOLERANCE, MAX_PATH_STEPS = 1e-6, 50_000


@dataclass(frozen=True)
class Cycle:
    """The states and memories of one cell at the nodes of a mesh. `pinned` states are exactly 0."""

    model: Model
    parameters: Floats
    pinned: Mask
    mesh: Mesh
    path: Floats

    @classmethod
    def resting(cls, model: Model, parameters: Floats, state: Floats, mesh: Mesh) -> "Cycle":
        """Return a constant first guess."""
        times = mesh.times.ravel()
        pinned, environment = state == 0, np.column_stack([times, np.zeros_like(times)])
        generic = np.where(pinned, 1, state) * (1 + GENERIC_PHASE / np.arange(2, len(state) + 2))
        while True:
            drift = model.residual(np.where(pinned, 0, generic), parameters, environment=environment)
            if not (driven := pinned & (drift != 0).any(axis=0)).any():
                return cls(model, parameters, pinned, mesh, np.tile(state, (*mesh.times.shape, 1)))
            pinned = pinned & ~driven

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

    def refined(
        self, on: Discretisation, averaged: Model | None = None, forcing: float = 1.0
    ) -> "Cycle | None":
        """Return the nearby cycle of a discretisation, if any. A `forcing` below 1 blends in `averaged`."""
        n, kernels = len(self.pinned), np.array([m.kernel for m in self.model.memories], dtype=np.intp)
        system = realisation(n, 1, kernels, np.ones(len(kernels), dtype=np.bool_), on.filters)
        blend = [(lifted(self.model), forcing)]
        if averaged is not None and forcing < 1:
            blend.append((lifted(averaged), 1 - forcing))
        equations = _Equations(blend, node_parameters(self.parameters[None], on.mesh.times), on.mesh, system)
        guess = np.zeros((*on.mesh.times.shape, system.inner.shape[-1]))
        guess[..., :n] = self.at(on.mesh.times)
        unknown = np.arange(guess.shape[-1])
        if len(unknown) > n:  # The filters are linear, so one step with the states held solves them.
            guess = equations.newton_step(guess, unknown < n)
        last = np.inf
        for _ in range(MAX_ITERATIONS):
            previous, guess = (
                guess,
                equations.newton_step(guess, np.isin(unknown, np.flatnonzero(self.pinned))),
            )
            size = abs(guess[..., :n]).max(axis=(0, 1, 2))
            step = (abs(guess - previous)[..., :n] / np.where(size > 0, size, 1)).max()
            if step <= TOLERANCE or last / 2 < step <= STALLED:
                is_negative = self.model.nonnegative and (guess[..., :n] < -UNDERSHOOT * size).any()
                return None if is_negative else replace(self, mesh=on.mesh, path=equations.path(guess))
            if not np.isfinite(step):
                break
            last = step
        return None

    def forced(self, on: Discretisation, averaged: Model) -> "Cycle | None":
        """Return the cycle that this equilibrium of `averaged` becomes as the forcing is turned up."""
        cycle, forcing, step = self, 0.0, 1.0
        for _ in range(MAX_STEPS):
            found = cycle.refined(on, averaged, min(forcing + step, 1.0))
            if found is not None and not found.has_collapsed_from(cycle):
                cycle, forcing, step = found, min(forcing + step, 1.0), 1.5 * step
            else:
                step = min(step, 1 - forcing) / 3
            if forcing == 1 or step < SHORTEST_STEP:
                break
        return cycle if forcing == 1 else None

    def along_path(self, on: Discretisation, start: Floats, periods: int) -> "Cycle | None":
        """Return the cycle near the last of so many periods of the undelayed path from `start`."""
        period = float(on.mesh.periods[0])

        def drift(t: float, x: Floats) -> Floats:
            rates = self.model.residual(x, self.parameters, environment=np.array([t % period, 0.0]))
            return np.where(self.pinned, 0, rates)

        times = (periods - 1) * period + on.mesh.times.ravel()
        start, floor = np.where(self.pinned, 0, start), PATH_TOLERANCE**2 * (abs(start).max() or 1)
        taken = steps(drift, start, 0.0, times[-1], rtol=PATH_TOLERANCE, atol=floor)
        path = np.array([[0.0, *start], *([t, *x] for t, x in islice(taken, MAX_PATH_STEPS))])
        if path[-1, 0] < times[-1]:
            return None
        guess = np.column_stack([np.interp(times, path[:, 0], x) for x in path.T[1:]])
        found = replace(self, mesh=on.mesh, path=guess.reshape(*on.mesh.times.shape, -1)).refined(on)
        return None if found is None or found.has_collapsed_from(self) else found

    def has_collapsed_from(self, other: "Cycle") -> bool:
        """Return whether a population of the other cycle has all but vanished from this one."""
        return self.model.nonnegative and bool(
            (self.states.max(axis=0) < COLLAPSE * other.states.max(axis=0)).any()
        )


@dataclass(frozen=True)
class _Equations:
    """The realised equations of a weighted sum of lifted models."""

    blend: list[tuple[Model, float]]
    parameters: Floats
    mesh: Mesh
    system: Realisation

    def path(self, unknowns: Floats) -> Floats:
        """Return the states and memories."""
        path = unknowns @ self.system.outputs[0].T
        if count := self.system.direct.shape[1]:
            path[..., -count:] += self.system.direct[0] * self._drift(path)[..., -count:]
        return np.asarray(path)

    def newton_step(self, unknowns: Floats, held: Mask) -> Floats:
        """Return the periodic solution of the equations linearised about `unknowns`, with some held."""
        system, path = self.system, self.path(unknowns)
        points, size = path.reshape(-1, path.shape[-1]), len(held)
        slopes = np.sum(
            [share * m.residual_jacobian(points, self.parameters) for m, share in self.blend], axis=0
        )
        slopes = np.nan_to_num(slopes, posinf=0, neginf=0).reshape(*path.shape, -1)
        matrices = system.matrices(slopes) * np.outer(~held, ~held)
        rates = unknowns @ system.inner[0].T + self._drift(path) @ system.inputs[0].T
        forcing = np.where(held, 0, rates - (matrices @ unknowns[..., None])[..., 0])
        integrals = INTEGRALS @ forcing * self.mesh.widths[..., None, None]
        right = np.concatenate([np.broadcast_to(np.eye(size), matrices.shape), integrals[..., None]], axis=-1)
        flow = collocate(matrices, self.mesh.widths, right)[0]
        # Affine maps, as matrices on the unknowns followed by a 1.
        to_panel = np.tile(np.eye(size + 1), (len(flow) + 1, 1, 1))
        for k, nodes in enumerate(flow):
            to_panel[k + 1, :size] = nodes[-1] @ to_panel[k]
        start = np.append(unknowns[0, -1, -1], 1)
        gap = (to_panel[-1] @ start - start)[:size, None]
        start[:size] += solve_each((1 + SHIFT) * np.eye(size) - to_panel[-1, :size, :size], gap)[:, 0]
        return np.where(held, unknowns, (flow @ (to_panel[:-1] @ start)[:, None, :, None])[None, ..., 0])

    def _drift(self, path: Floats) -> Floats:
        points = path.reshape(-1, path.shape[-1])
        drifts = [share * model.residual(points, self.parameters) for model, share in self.blend]
        return np.asarray(np.sum(drifts, axis=0)).reshape(path.shape)
