"""Cutting a sweep into chunks, by a rough model of what its cells cost. Only speed depends on it."""

from dataclasses import dataclass
from math import ceil, log2

import numpy as np

from stochstab.arrays import Floats, Indices
from stochstab.certificates.criteria import CRITERIA
from stochstab.environments.following import Anchor
from stochstab.equilibria.branches import choose_rows
from stochstab.linear.linearise import linear_systems
from stochstab.model.premises.period import periods_of
from stochstab.moments.constant.integral.delay_lyapunov import LARGEST_DELAYED
from stochstab.questions.sweep.grid import Grid

_WANTED_CHUNKS = 8
_SHORTEST, _LONGEST = 0.25, 1.0
# The cost of a cell grows with a power of ω·τ: the model's fastest rate, times its longest lag or its period.
# The guesses hold up to this ω·τ, or to the second with both a lag and a period. Past it, a chunk is cut into
# up to so many strips, between which it can pause.
_PREDICTABLE, _PREDICTABLE_WITH_BOTH, _STRIPS = 1000, 40, 128


@dataclass(frozen=True)
class Layout:
    """A chunk is a rectangle of so many consecutive points by so many consecutive levels."""

    points: int
    levels: int

    def count(self, grid: Grid) -> int:
        """Return the number of chunks."""
        return ceil(grid.points / self.points) * ceil(grid.levels / self.levels)

    def chunk(self, grid: Grid, index: int) -> tuple[Indices, Indices]:
        """Return one chunk's points and levels."""
        row, column = divmod(index, ceil(grid.levels / self.levels))
        return (
            np.arange(row * self.points, min((row + 1) * self.points, grid.points)),
            np.arange(column * self.levels, min((column + 1) * self.levels, grid.levels)),
        )


def lay_out(grid: Grid, anchor: Anchor | None) -> Layout:
    """Return chunks of at most about a second, and several of them unless the whole sweep is trivial."""
    a_point, a_level = np.add(_seconds(grid, anchor), _extra_seconds(grid, anchor))
    a_row = a_point + a_level * grid.levels
    target = float(np.clip(a_row * grid.points / _WANTED_CHUNKS, _SHORTEST, _LONGEST))
    if a_row <= target:
        return Layout(_even(grid.points, int(target / a_row)), grid.levels)
    levels = max(1, int(max(target, a_point) / a_level))
    if levels < grid.line and a_level * grid.line > _LONGEST:
        return Layout(1, levels)
    return Layout(1, grid.line * _even(grid.levels // grid.line, max(1, levels // grid.line)))


def count_strips(grid: Grid, anchor: Anchor | None, sample: Floats) -> int:
    """Return the stacks in which to compute a chunk's points, going by a sample of rows of parameters.

    A stack has a fixed cost, so one is best while chunks are short. The number cannot follow the clock,
    because the last digits of a cell depend on its stack.
    """
    model, is_periodic = grid.setup.model, grid.environment == "periodic"
    if anchor is None or not len(sample) or not (is_periodic or model.memories):
        return 1
    states = choose_rows(anchor.atlas, sample, len(sample) * grid.has_table).states
    found = np.isfinite(states).all(axis=1)
    states, sample = states[found], sample[found]
    if not found.any():
        return 1
    spans = [kernel.mean for kernel in model.kernels_at(sample)]
    longest = np.max([*spans, periods_of(model, sample)] if is_periodic else spans, axis=0)
    systems = linear_systems(anchor.atlas.rule.asked.model, states, sample)
    largest = max(((system.balanced()[0].speed * longest[rows]).max() for rows, system in systems), default=0)
    predictable = _PREDICTABLE_WITH_BOTH if is_periodic and model.memories else _PREDICTABLE
    return _STRIPS if largest > predictable else 1


def _even(total: int, most: int) -> int:
    """Return the size of an even number of equal pieces, so that two workers finish together."""
    pieces = ceil(total / most)
    return ceil(total / (pieces + pieces % 2)) if pieces > 1 else total


def _seconds(grid: Grid, anchor: Anchor | None) -> tuple[float, float]:
    """Return the time for each point, and for each level of it."""
    model, criteria = grid.setup.model, grid.setup.problem.criteria
    n, general = len(model.states), grid.general_channels
    pairs = n * (n + 1) / 2
    if anchor is None:
        return 1e-6, 1e-6
    if grid.environment == "periodic":
        return _periodic_seconds(grid, anchor), 1e-6
    if model.regimes is not None:
        return 5e-5 + 1e-8 * (len(model.regimes.names) * pairs) ** 3, 1e-6
    sources = pairs if general else n
    a_point = 2e-5 + 1e-7 * pairs**2 * (1 + len(general)) + 5e-11 * pairs**3
    a_level = 2e-6 + 2e-7 * sources**2
    if any("memory" in e.leaves for c in general for e in c.coefficients.values()):
        a_point += 1e-3 * n**2
    if any("memory" in expression.leaves for expression in model.drift):
        sharp = [form.kind for form in model.kernels if form.pointer != "/noise/delay"] == [
            "discrete"
        ] and n <= LARGEST_DELAYED
        a_point += 3e-6 * n**4 + 1e-4 if sharp else 1e-3 * n**2
        solvers = sum(CRITERIA[name].needs_solver for name in (CRITERIA if criteria is None else criteria))
        a_solve = solvers * 5e-3 * max(1, n / 3) ** 4
        a_level += a_solve * min(2, 1 + log2(grid.line)) / grid.line
    return a_point, a_level


def _extra_seconds(grid: Grid, anchor: Anchor | None) -> tuple[float, float]:
    """Return what the choice of equilibria and the quantities add to each point, and to each level."""
    setup, a_point, a_level = grid.setup, 0.0, 0.0
    n, is_constant = len(setup.model.states), grid.environment == "constant"
    if anchor is not None and anchor.atlas.is_searched:
        a_point += (0.02 + 1e-4 * n**2) * min(1, anchor.atlas.distinct / grid.points)
    elif anchor is not None and anchor.atlas.needs_every_root:
        a_point += 1e-5 * n**2
    if "r0" in grid.quantities:
        a_point += 1e-6 * n**2 if is_constant else 0.05
    if any(name.startswith("std.") for name in grid.quantities):
        a_level += 1e-3 * n**2 if setup.model.memories else 2e-5 + 1e-7 * n**4
    if "second_moment_rate" in grid.quantities and is_constant:
        a_level += 2e-3 * n**2 + 5e-3 if setup.model.memories else 2e-5 + 2e-7 * n**4
    return a_point, a_level


def _periodic_seconds(grid: Grid, anchor: Anchor) -> float:
    """Return the time for a cell of a periodic model."""
    model = grid.setup.model
    a_cell = 5e-5 * len(model.states) ** 2 * (2 if model.channels else 1) * (20 if model.memories else 1)
    # Cycles are solved one by one, and so are paths.
    return (a_cell if anchor.is_constant else 0.03 + 10 * a_cell) + 0.3 * anchor.follows_each_path
