"""How fine a mesh, and how long the delay lines, must be to see everything that could grow."""

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace

import numpy as np

from stochstab.arrays import Floats, Indices, Mask, eigenvalues
from stochstab.environments.periodic.delay_lines import (
    Filter,
    fastest_poles,
    filter_of,
    filtered_memories,
    orders_for,
)
from stochstab.environments.periodic.forcing import Forcing, with_corners
from stochstab.environments.periodic.mesh import STAGES, Mesh, meshes, panel_counts
from stochstab.environments.periodic.slopes import Slopes
from stochstab.model.kernels import Gamma, Kernel, Lags

# On the first mesh a panel spans this much of the fastest rate, and of a filter's, whose modes carry little.
RATE_SPAN, FILTER_SPAN = 3.0, 7.0
# From this level on, noise gets a mesh that resolves the filters, with this span and within this work.
RESOLVED_LEVEL, RESOLVED_SPAN, RESOLVED_WORK = 3, 5.0, 2e9
# Each level of refinement multiplies the panels by this, and adds one between any two switches.
GROWTH = 1.2
# Without noise, Radau's method damps a fast decay that it does not resolve. So many panels are spent on one.
PANELS_FOR_DECAY = 128
# Delay lines resolve each piece between two switches from the start, down to this share of the period.
BRIEFEST_PIECE = 0.125
# No mesh has more panels, nor more work: the panels in a period or lag, times the cube of a panel's unknowns.
# That is several seconds.
MAX_PANELS, MAX_WORK = 8000, 2e10
# The drift at a constant equilibrium is so many times cheaper, since its filters are solved once.
DRIFT_ALLOWANCE = 10
# Cells are computed together up to about so many entries in their propagators.
_ENTRIES_AT_ONCE = 400_000


@dataclass(frozen=True)
class Demands:
    """What each cell asks of a discretisation.

    `frequency` bounds that of any mode that does not decay, and `speed` bounds every rate. By kernel,
    `filters` counts the memories that need a filter, and `echoed` says whether noise reads it. Between each
    two corners of the forcing, no rate is above the `ceiling`, so that a brief pulse refines only itself.
    """

    frequency: Floats
    speed: Floats
    filters: Indices
    echoed: Mask
    ceiling: Floats

    def take(self, cells: Indices) -> Demands:
        """Return some of the cells."""
        return Demands(*(getattr(self, field.name)[cells] for field in fields(self)))


@dataclass(frozen=True)
class Discretisation:
    """Some `cells` that are alike in size. `lags` is by cell and kernel, and 0 unless that is one lag.

    A kernel is `instant` if its filter is taken to respond within a panel. A lag longer than the panel does
    not. Its filter does, with ripples that are best left out unless the mesh resolves them.
    """

    cells: Indices
    mesh: Mesh
    filters: dict[int, Filter]
    lags: Floats
    instant: Mask
    periods_reached: int
    """About how many periods the longest delay spans, and at least 1."""

    def take(self, cells: Indices) -> Discretisation:
        """Return some of the cells, by their places here."""
        filters = {k: line.take(cells) for k, line in self.filters.items()}
        return Discretisation(
            self.cells[cells],
            self.mesh.take(cells),
            filters,
            self.lags[cells],
            self.instant,
            self.periods_reached,
        )


def single_lags(kernels: list[Kernel], cells: int) -> Floats:
    """Return by cell and kernel the lag, or 0 where the kernel is not one lag."""
    lags = np.zeros((cells, len(kernels)))
    for k, kernel in enumerate(kernels):
        if isinstance(kernel, Lags) and kernel.lags.shape[1] == 1:
            lags[:, k] = kernel.mean
    return lags


def demands_of(
    slopes: Slopes, mesh: Mesh, corners: Floats, kernels: list[Kernel], *, every_memory: bool
) -> Demands:
    """Return the demands of slopes that were sampled on any mesh. A cycle needs `every_memory` filtered."""
    loops, n, cells = slopes.feedback(), slopes.size, len(slopes.drift)
    if mesh.is_reset.any():  # An event takes no time, and so has no rate.
        flows = ~mesh.is_reset[..., None, None, None]
        loops = replace(loops, drift=loops.drift * flows).with_noise(
            replace(c, rows=c.rows * flows) for c in loops.noise
        )
    largest = abs(loops.drift).max(axis=(1, 2))
    signals = largest[:, n:, :n]
    magnitude = largest[:, :n, :n] + largest[:, :n, n:] @ signals
    # For Re s ≥ 0, |s − a| ≥ |s| when a < 0. So a state's own decay cannot make anything oscillate faster.
    own = loops.drift[..., range(n), range(n)]
    decay = abs(own).max(axis=(1, 2)) - own.max(axis=(1, 2)).clip(0)
    variance = np.zeros_like(magnitude)
    local = abs(loops.drift[..., :n, :]).max(axis=2)
    row_sums = (local[..., :n] + local[..., n:] @ signals[:, None]).sum(axis=3)
    echoed = np.zeros(len(kernels), dtype=np.bool_)
    for channel in loops.noise:
        rows = abs(channel.rows).max(axis=(1, 2))
        variance[:, channel.driven] += rows[..., :n] ** 2 / 2
        row_sums[..., channel.driven] += (channel.rows[..., :n] ** 2).max(axis=2).sum(axis=3)
        echoed[slopes.kernels[rows[..., n:].any(axis=(0, 1))]] = True
    frequency, speed, noise = (
        np.asarray(abs(eigenvalues(matrix)).max(axis=1), np.float64)
        for matrix in (magnitude - decay[:, :, None] * np.eye(n), magnitude, variance)
    )
    used = filtered_memories(loops, np.asarray(single_lags(kernels, cells).any(axis=0))) | every_memory
    filters = np.bincount(slopes.kernels[used], minlength=len(kernels))
    ceiling = np.zeros((cells, corners.shape[1] - 1))
    np.maximum.at(ceiling, (np.arange(cells)[:, None], _pieces(corners, mesh.edges)), row_sums.max(axis=2))
    by_cell = (cells, 1)
    return Demands(
        frequency, np.maximum(speed, noise), np.tile(filters, by_cell), np.tile(echoed, by_cell), ceiling
    )


def _pieces(corners: Floats, edges: Floats) -> Indices:
    """Return, for the gap between each two `edges`, the number of the gap between `corners` that holds it."""
    middles = (edges[:, 1:] + edges[:, :-1]) / 2
    return np.asarray((middles[:, :, None] > corners[:, None, 1:-1]).sum(axis=2))


def discretise(
    size: int,
    kernels: list[Kernel],
    forcing: Forcing,
    demands: Demands,
    level: int,
    *,
    for_noise: bool,
    is_cycle: bool,
) -> Iterator[Discretisation]:
    """Yield the discretisations of a level, for so many states. Cells that are too large are left out."""
    cells, periods = len(forcing.density), forcing.corners[:, -1]
    lags, orders = single_lags(kernels, cells), np.zeros((cells, len(kernels)), dtype=np.intp)
    shapes, shortest, corners = np.zeros_like(lags), np.zeros_like(lags), forcing.corners
    # Forcing puts side bands on every mode.
    frequency = np.maximum(demands.frequency, np.maximum(2 * np.pi / periods, np.pi * forcing.density))
    pieces = np.diff(corners)
    briefest = np.where(pieces > 0, pieces, np.inf).min(axis=1)
    frequency = np.maximum(frequency, np.pi / np.maximum(briefest, BRIEFEST_PIECE * periods))
    for_delays, poles, longest = np.zeros((3, cells))
    for k, kernel in enumerate(kernels):
        orders[:, k] = np.where(demands.filters[:, k] > 0, orders_for(kernel, frequency, level), 0)
        if isinstance(kernel, Gamma):
            shapes[:, k] = kernel.shape
            for_delays = np.maximum(for_delays, np.where(orders[:, k] > 0, 1 / kernel.scale / RATE_SPAN, 0))
        else:
            shortest[:, k] = kernel.edges.min(axis=1)
            poles = np.maximum(poles, fastest_poles(kernel, orders[:, k]))
        # An echo must come from an earlier panel, and repeats each switch.
        is_echoed = demands.echoed[:, k] & (lags[:, k] > 0) & for_noise
        for_delays = np.maximum(for_delays, np.where(is_echoed, 1 / lags[:, k], 0))
        longest = np.maximum(longest, np.where((orders[:, k] > 0) | is_echoed, kernel.mean, 0))
        if (forcing.corners.shape[1] > 2 or forcing.resets) and is_echoed.any():
            corners = with_corners(corners, (forcing.corners + lags[:, k, None]) % periods[:, None])
    unknowns = size + (orders * demands.filters).sum(axis=1)
    ceiling = np.take_along_axis(demands.ceiling, _pieces(forcing.corners, corners), axis=1)
    for_decay = np.maximum(np.minimum(demands.speed[:, None], ceiling) / RATE_SPAN, for_delays[:, None])
    for_growth = np.maximum(
        np.minimum(demands.frequency[:, None], ceiling) / RATE_SPAN, forcing.density[:, None]
    )
    finer_by, reached = GROWTH**level, np.round(longest / periods).clip(1)

    def counts_for(span: float) -> tuple[Indices, Floats]:
        """Return the panels between each two corners, and the work."""
        density = np.maximum(for_decay * finer_by, poles[:, None] / span)
        if not for_noise:
            density = np.minimum(density, PANELS_FOR_DECAY / periods[:, None] * finer_by)
        density = np.nan_to_num(np.maximum(density, for_growth * finer_by), nan=np.inf)
        counts = panel_counts(corners, density, level)
        panels = counts.sum(axis=1) * reached
        return counts, np.where(panels <= MAX_PANELS, panels * (STAGES * 1.0 * unknowns) ** 3, np.inf)

    (counts, work), (finer, more_work) = counts_for(FILTER_SPAN), counts_for(RESOLVED_SPAN / finer_by)
    resolved = (more_work <= RESOLVED_WORK) & (for_noise and level >= RESOLVED_LEVEL)
    counts = np.where(resolved[:, None], finer, counts)
    widest = (np.diff(corners) / counts.clip(1)).max(axis=1, keepdims=True)
    instant = resolved[:, None] | (shortest < widest)
    feasible = np.flatnonzero(work <= MAX_WORK * (1 if for_noise or is_cycle else DRIFT_ALLOWANCE))
    kinds = np.column_stack([unknowns, reached, orders, shapes, lags > 0, instant])[feasible]
    labels = np.unique(kinds, axis=0, return_inverse=True)[1].ravel()
    for label in np.unique(labels):
        alike = feasible[labels == label]
        for among, found in meshes(
            corners[alike], counts[alike], forcing.resets and forcing.resets.take(alike)
        ):
            mesh = replace(found, level=level)
            most = max(1, _ENTRIES_AT_ONCE // (mesh.widths.shape[1] * STAGES * int(unknowns[alike[0]]) ** 2))
            for block in np.split(np.arange(len(among)), range(most, len(among), most)):
                own = alike[among[block]]
                filters = {
                    k: filter_of(kernel.take(own), int(orders[own[0], k])) for k, kernel in enumerate(kernels)
                }
                yield Discretisation(
                    own, mesh.take(block), filters, lags[own], instant[own[0]], int(reached[own[0]])
                )
