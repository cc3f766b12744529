"""The linear part along a periodic solution, on the states z followed by the memories m.

    dz = (A z + B m) dt + Σ (C z + D m) dξ,    mⱼ(t) = ∫ (G z)ⱼ(t − s) dKⱼ(s).

G is taken at the past time and B at the present one, so a delayed term may have forcing at both.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from stochstab.arrays import EPSILON, Floats, Indices, Mask, reachable
from stochstab.environments.coefficients import parametrised
from stochstab.environments.periodic.mesh import Mesh
from stochstab.errors import Fault, quote
from stochstab.expressions.calculus import SLACK
from stochstab.expressions.graph import leaf, walk
from stochstab.expressions.operations import traits
from stochstab.expressions.program import Program
from stochstab.linear.derivatives import derivatives_of
from stochstab.linear.linearise import KINK, SIMULATE, rough_noise, routes_for_lasting_noise
from stochstab.linear.system import LinearSystem
from stochstab.model.equation import Model


@dataclass(frozen=True)
class Noise:
    """The rows of √intensity·[C D] for the `driven` states, of the model's channel `number`.

    Higher numbers are those of events' draws.
    """

    number: int
    driven: Indices
    rows: Floats


@dataclass(frozen=True)
class Slopes:
    """Arrays by cell, panel and node. `drift` is [[A, B], [G, 0]], and `kernels` numbers each memory's."""

    drift: Floats
    noise: tuple[Noise, ...]
    kernels: Indices

    @property
    def size(self) -> int:
        """The number of states."""
        return int(self.drift.shape[-1]) - len(self.kernels)

    def take(self, cells: Indices | Mask) -> Slopes:
        """Return some of the cells."""
        noise = tuple(replace(c, rows=c.rows[cells]) for c in self.noise)
        return Slopes(self.drift[cells], noise, self.kernels)

    def with_noise(self, noise: Iterable[Noise]) -> Slopes:
        """Return the same drift under other noise."""
        return replace(self, noise=tuple(noise))

    def restricted(self, states: Indices) -> Slopes:
        """Return the block of some states, given in rising order."""
        kept = np.concatenate([states, self.size + np.arange(len(self.kernels))])
        noise = []
        for channel in self.noise:
            inside = np.isin(channel.driven, states)
            driven = np.searchsorted(states, channel.driven[inside])
            noise.append(Noise(channel.number, driven, channel.rows[..., inside, :][..., kept]))
        return Slopes(self.drift[..., kept[:, None], kept], tuple(noise), self.kernels)

    def with_probe(self, state: int, kernel: int | None, mesh: Mesh) -> Slopes:
        """Return the slopes with a last channel z·dw on one state, read now or through a kernel."""
        slopes, column = self, state
        if kernel is not None:
            column, widths = self.drift.shape[-1], [(0, 0)] * 3
            drift = np.pad(self.drift, [*widths, (0, 1), (0, 1)])
            drift[..., column, state] = 1
            noise = tuple(replace(c, rows=np.pad(c.rows, [*widths, (0, 0), (0, 1)])) for c in self.noise)
            slopes = Slopes(drift, noise, np.append(self.kernels, kernel))
        rows = np.zeros_like(slopes.drift[..., :1, :])
        rows[~mesh.is_reset, ..., column] = 1
        return slopes.with_noise([*slopes.noise, Noise(-1, np.array([state]), rows)])

    def feedback(self) -> Slopes:
        """Return the slopes that lie on a loop, in units that even them out. Growth rates are unchanged."""
        magnitude = abs(self.drift).max(axis=(1, 2))
        pattern = magnitude.any(axis=0)
        for channel in self.noise:
            pattern[channel.driven] |= channel.rows.any(axis=(0, 1, 2))
        paths = reachable(pattern)
        on_loop = paths & paths.T
        scale = LinearSystem(magnitude * on_loop, (), (), magnitude).balanced()[1]
        factors = (on_loop * scale[:, None, :] / scale[:, :, None])[:, None, None]
        noise = (replace(c, rows=c.rows * factors[..., c.driven, :]) for c in self.noise)
        return Slopes(self.drift * factors, tuple(c for c in noise if c.rows.any()), self.kernels)


@lru_cache(maxsize=32)
def lifted(model: Model) -> Model:
    """Return a model without delays, whose further states are the memories, with what they read as drift.

    The time and the regime are its last two parameters.
    """
    n, count = len(model.states), len(model.memories)
    flat = parametrised(model).substituted({leaf("memory", j): leaf("state", n + j) for j in range(count)})
    return replace(
        flat,
        states=(*model.states, *(f".memory{j}" for j in range(count))),
        drift=(*flat.drift, *(memory.expression for memory in flat.memories)),
        memories=(),
        kernels=(),
        invaders=(),
    )


def node_parameters(parameters: Floats, times: Floats) -> Floats:
    """Return the parameters of the lifted model, a row for each cell and time."""
    rows = np.repeat(parameters, times[0].size, axis=0)
    return np.column_stack([rows, times.ravel(), np.zeros(times.size)])


def slopes_along(
    model: Model, path: Floats, errors: Floats, parameters: Floats, times: Floats
) -> tuple[Slopes, dict[int, Fault]]:
    """Return the slopes, and why some cells have none.

    `path` has the states and memories at `times`, and `errors` how far they may be from the true ones.
    """
    flat, shape, width = lifted(model), times.shape, path.shape[-1]
    table, n = derivatives_of(flat), len(model.states)
    points, rows = path.reshape(-1, width), node_parameters(parameters, times)
    values = table.slopes(points, rows)
    _, rough = table.settle(values, points, rows, EPSILON * abs(points))
    faults: dict[int, Fault] = {}

    def note(where: Mask, pointer: str, detail: str, code: str = "no_derivative") -> None:
        by_cell = where.reshape(len(times), -1)
        for cell in np.flatnonzero(by_cell.any(axis=1)).tolist():
            time = times[cell].flat[by_cell[cell].argmax()]
            faults.setdefault(cell, Fault(pointer, f"At t = {time:.6g} {detail}", code))

    drift_block, *noise_blocks = table.blocks
    note(
        np.asarray(rough[:, drift_block.entries].any(axis=1)),
        "/model",
        f"the drift has no derivative at the equilibrium: {KINK} Use a smooth form, or simulate: {SIMULATE}",
    )
    steps = _steps(flat)(points, rows).reshape(len(times), times[0].size, -1)
    # At a constant equilibrium the drift is 0 on both sides of such a change, so it does not jump.
    is_cycle = np.ptp(path[..., :n], axis=(1, 2)).any(axis=1)
    note(
        np.asarray((steps != steps[:, :1]).any(axis=2) & is_cycle[:, None]),
        "/model",
        "a condition on the states changes, and the drift may jump there, which a linear part does not see. "
        "Write a kink with min, max or abs, or use /v1/simulations.",
    )
    noise = []
    if model.channels:
        rates, sizes = flat.rates_at(points, rows), flat.sizes_at(rows)
        offsets, bounds = np.hsplit(table.coefficients(points, rows, errors.reshape(-1, width)), 2)
        stays = ~(abs(offsets) <= SLACK * np.where(bounds < np.inf, bounds, 0))
        for number, (channel, block) in enumerate(zip(model.channels, noise_blocks, strict=True)):
            rate = rates[:, number]
            note(
                ~((rate >= 0) & (rate < np.inf)),
                f"{channel.pointer}/rate",
                "this rate is negative or infinite.",
                code="invalid_value",
            )
            root = np.sqrt(rate * channel.mark_moments[1]) * sizes[:, number]
            is_rough = rough[:, block.entries].any(axis=1) & (root != 0)
            fact, routes = rough_noise(model, number)
            note(is_rough, channel.pointer, f"{fact[0].lower()}{fact[1:]} {routes}", code=fact.code)
            driven = np.array(sorted(channel.coefficients), dtype=np.intp)
            matrix = np.zeros((len(points), len(driven), width))
            matrix[:, :, block.states] = block.matrix(values)[:, np.searchsorted(block.states, driven)]
            matrix = np.where(root[:, None, None] != 0, matrix * root[:, None, None], 0)
            noise.append(Noise(number, driven, matrix.reshape(*shape, len(driven), width)))
        for column, (owner, state) in enumerate(table.owners[width:]):
            assert owner is not None
            channel = model.channels[owner]
            # The papers' noise is centred on the solution itself, at whatever time it reads.
            if model.centred_state(channel) is None:
                note(
                    stays[:, column] & (sizes[:, owner] * rates[:, owner] != 0),
                    channel.pointer,
                    f"this noise is not 0 on {quote(model.states[min(state, n - 1)])} at the equilibrium, so "
                    "paths do not stay there. "
                    f"{routes_for_lasting_noise(model, points[0], is_constant=False)}",
                    code="noise_does_not_vanish",
                )
    drift = drift_block.matrix(values).reshape(*shape, width, width)
    kernels = np.array([memory.kernel for memory in model.memories], dtype=np.intp)
    return Slopes(drift, tuple(noise), kernels), faults


@lru_cache(maxsize=32)
def _steps(flat: Model) -> Program:
    """Return the drift's step functions of the states."""
    return Program([node for node in walk(flat.drift) if traits(node).jumps and "state" in node.leaves])
