"""Propagators of periodic ordinary equations by Radau collocation, and the Floquet exponents they give."""

import numpy as np

from stochstab.arrays import Complexes, Floats, Indices, eigenvalues, solve_each
from stochstab.environments.periodic.delay_lines import Realisation
from stochstab.environments.periodic.mesh import INTEGRALS, NODES, STAGES, Mesh, interpolation
from stochstab.runtime import checkpoint

# Panels whose widths agree to so many digits differ by rounding alone.
SAME_WIDTH_DIGITS = 11
# Panels are solved in blocks of about so many matrix entries, which stay in the cache.
_ENTRIES_AT_ONCE = 200_000


def collocate(matrices: Floats, widths: Floats, right: Floats) -> Floats:
    """Solve Zᵢ − width·Σⱼ aᵢⱼ·matricesⱼ·Zⱼ = rightᵢ on each panel. Axes end in node, row, column."""
    size = matrices.shape[-1]
    if not size:
        return right
    scaled = (matrices * widths[..., None, None, None]).reshape(-1, STAGES, size, size)
    shape = (*matrices.shape[:-1], right.shape[-1])
    sides = np.broadcast_to(right, shape).reshape(len(scaled), STAGES * size, -1)
    weights = -np.repeat(INTEGRALS, size, axis=1)[:, None, :]
    solutions = np.empty(sides.shape)
    count = max(1, _ENTRIES_AT_ONCE // (STAGES * size) ** 2)
    for first in range(0, len(scaled), count):
        checkpoint()
        block = slice(first, first + count)
        side_by_side = scaled[block].transpose(0, 2, 1, 3).reshape(-1, 1, size, STAGES * size)
        system = (weights * side_by_side).reshape(-1, STAGES * size, STAGES * size)
        system.reshape(len(system), -1)[:, :: STAGES * size + 1] += 1
        solutions[block] = solve_each(system, sides[block])
    return solutions.reshape(shape)


def propagators(
    drift: Floats, system: Realisation, mesh: Mesh, driven: Indices
) -> tuple[Floats, Floats, Floats]:
    """Return by panel Φ(end, start), the states and memories that Φ(node, start) gives, and Φ(end, node).

    The last has only its `driven` columns. Across an event, `drift` holds the propagator of the states.
    """
    size = system.inner.shape[-1]
    at_nodes, at_end = _solve(drift, system, mesh.widths, driven, size)
    n = drift.shape[-1] - system.direct.shape[1]
    at_end[mesh.is_reset, :n, :n] = drift[mesh.is_reset, 0, :n, :n]
    return at_end[..., :size], at_nodes[..., :size], _by_impulse(at_end[..., size:])


def responses_within(drift: Floats, system: Realisation, mesh: Mesh, driven: Indices) -> Floats:
    """Return the states and memories at node i that an impulse gives, at each node s of the panel up to i.

    The axes are s, cell, panel, i, row and driven state. The inverse of a propagator would give the same more
    cheaply, but a delay line cannot be run backwards with any accuracy.
    """
    cells, panels, _, width, _ = drift.shape
    weights = interpolation(np.outer(NODES, NODES).ravel())
    parts = (weights @ drift.reshape(cells, panels, STAGES, -1)).reshape(cells, -1, STAGES, width, width)
    at_nodes, _ = _solve(parts, system, (mesh.widths[..., None] * NODES).reshape(cells, -1), driven, 0)
    return np.moveaxis(_by_impulse(at_nodes[:, :, -1].reshape(cells, panels, STAGES, width, -1)), 3, 0)


def _solve(
    drift: Floats, system: Realisation, widths: Floats, driven: Indices, starts: int
) -> tuple[Floats, Floats]:
    """Return the states and memories at the nodes, and the realised states at the end.

    There is a column for each of the first `starts` realised states, and then one for each impulse. The
    filters are eliminated first, so the equations to solve are only as many as the states at the nodes.
    """
    checkpoint()
    shape, count = widths.shape, system.direct.shape[1]
    n = drift.shape[-1] - count
    right = np.zeros((STAGES, n, starts + STAGES * len(driven)))
    right[..., : min(n, starts)] = np.eye(n)[:, :starts]
    right[..., starts:] = np.kron(INTEGRALS / INTEGRALS[-1], np.eye(n)[:, driven]).reshape(STAGES, n, -1)
    if not (system.inner.shape[-1] > n or system.direct.any()):
        states = collocate(drift[..., :n, :n], widths, right)
        return np.pad(states, [(0, 0)] * 3 + [(0, count), (0, 0)]), states[:, :, -1]

    # The filters' start and the signals at the nodes give the memories at the nodes, then the filters' end.
    of_start, of_signals = _filter_responses(system, widths)
    memories, reads = slice(STAGES * count), drift[..., :n, n:]
    of_states = (of_signals.reshape(*shape, -1, STAGES, count).swapaxes(2, 3) @ drift[..., n:, :n]).swapaxes(
        2, 3
    )
    of_states = of_states.reshape(*shape, -1, STAGES * n)
    rates = reads @ of_states[:, :, memories].reshape(*shape, STAGES, count, -1)
    rates.reshape(*shape, STAGES, n, STAGES, n)[:, :, range(STAGES), :, range(STAGES)] += np.moveaxis(
        drift[..., :n, :n], 2, 0
    )
    steps = widths[..., None, None] * INTEGRALS
    equations = np.eye(STAGES * n) - (steps @ rates.reshape(*shape, STAGES, -1)).reshape(
        *shape, STAGES * n, -1
    )
    sides = np.tile(right, (*shape, 1, 1, 1))
    if starts > n:
        pushes = reads @ of_start[:, :, memories].reshape(*shape, STAGES, count, -1)
        sides[..., n:starts] = (steps @ pushes.reshape(*shape, STAGES, -1)).reshape(pushes.shape)
    states = solve_each(equations, sides.reshape(*shape, STAGES * n, -1))
    outputs = of_states @ states
    if starts > n:
        outputs[..., n:starts] += of_start
    states = states.reshape(sides.shape)
    at_nodes = np.concatenate([states, outputs[:, :, memories].reshape(*shape, STAGES, count, -1)], axis=3)
    return at_nodes, np.concatenate([states[:, :, -1], outputs[:, :, STAGES * count :]], axis=2)


def _filter_responses(system: Realisation, widths: Floats) -> tuple[Floats, Floats]:
    """Return the filters' two maps by cell and panel. Equal filters on equal panels are solved once."""
    cells, count = system.direct.shape
    n = system.inputs.shape[-1] - count
    dynamics, entry, reading = system.inner[:, n:, n:], system.inputs[:, n:, n:], system.outputs[:, n:, n:]
    order = dynamics.shape[-1]
    numbers: dict[bytes, int] = {}
    signatures = np.hstack([dynamics.diagonal(axis1=1, axis2=2), reading.reshape(cells, -1), system.direct])
    kinds = np.array([numbers.setdefault(row.tobytes(), len(numbers)) for row in signatures])
    keys = kinds[:, None] + 1j * np.log(widths.clip(np.finfo(float).tiny)).round(SAME_WIDTH_DIGITS)
    _, first, repeats = np.unique(keys.ravel(), return_index=True, return_inverse=True)
    own, width = first // widths.shape[1], widths.flat[first]
    feeds = np.einsum("k,ij,kaq->kiajq", width, INTEGRALS, entry[own]).reshape(
        len(own), STAGES, order, STAGES * count
    )
    right = np.concatenate([np.broadcast_to(np.eye(order), (len(own), STAGES, order, order)), feeds], axis=-1)
    filters = collocate(np.repeat(dynamics[own, None], STAGES, axis=1), width, right)
    memories = (reading[own, None] @ filters).reshape(len(own), STAGES * count, -1)
    memories[..., order:] += np.tile(system.direct[own], STAGES)[:, None] * np.eye(STAGES * count)
    maps = np.concatenate([memories, filters[:, -1]], axis=1)[repeats.reshape(widths.shape)]
    return maps[..., :order], maps[..., order:]


def _by_impulse(columns: Floats) -> Floats:
    """Return the columns of the impulses as a matrix for each node."""
    return columns.reshape(*columns.shape[:-1], STAGES, columns.shape[-1] // STAGES).swapaxes(-2, -3)


def monodromy(steps: Floats) -> tuple[Floats, Floats]:
    """Return the product of each cell's `steps`, the first rightmost, as a matrix and the log of a factor."""
    logs = np.zeros(len(steps))
    while True:
        sizes = abs(steps).max(axis=(2, 3))
        steps, logs = steps / np.where(sizes, sizes, 1)[:, :, None, None], logs + np.log(sizes).sum(axis=1)
        if steps.shape[1] == 1:
            return steps[:, 0], logs
        even = steps.shape[1] // 2 * 2
        steps = np.concatenate([steps[:, 1:even:2] @ steps[:, :even:2], steps[:, even:]], axis=1)


def leading_exponents(steps: Floats, periods: Floats) -> Complexes:
    """Return each cell's rightmost Floquet exponent, with an imaginary part from 0 to π/period."""
    matrix, logs = monodromy(steps)
    multipliers = eigenvalues(matrix)
    leading = multipliers[np.arange(len(matrix)), abs(multipliers).argmax(axis=1)]
    # An event can leave nothing of a deviation, and the exponent is then −∞.
    return np.asarray((np.log(abs(leading)) + logs) / periods + 1j * (abs(np.angle(leading)) / periods))
