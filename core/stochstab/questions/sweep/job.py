"""A sweep as a job: split, compute, merge."""

from collections.abc import Iterable
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stochstab.arrays import Floats
from stochstab.certificates.regions import NO_ANSWER
from stochstab.errors import InvalidProblemError, LimitExceededError
from stochstab.linear.linearise import linear_system, linear_systems
from stochstab.moments.stack import anchor_rows
from stochstab.questions.chunked import JobKind, Part, Paused, Plan
from stochstab.questions.sweep import exponents
from stochstab.questions.sweep.axes import with_seeds
from stochstab.questions.sweep.cells import compute_cells, equilibria_at
from stochstab.questions.sweep.grid import Grid, read_grid
from stochstab.questions.sweep.layout import Layout, count_strips, lay_out
from stochstab.questions.sweep.premises import require_premises
from stochstab.questions.sweep.quantities import EXPONENT, RATE, check_quantities
from stochstab.questions.sweep.report import report
from stochstab.questions.turns import Turn, take_turn
from stochstab.schema.routes.sweep import SweepRequest, SweepResult

# A sweep is refused for what is wrong at all of so many points, spread over it. A table's are dearer.
_PROBES, _TABLE_PROBES = 24, 6


@np.errstate(all="ignore")
def split(request: SweepRequest) -> Plan[SweepRequest]:
    """Check the request, fix the branch of equilibria to follow, and cut the grid into chunks."""
    request = with_seeds(request)
    grid = read_grid(request)
    check_quantities(grid, request.quantities)
    if grid.setup.reduction is not None or grid.setup.model.invaders:
        require_premises(grid)
    anchor, refusal = None, "The model changes in a way that has no exact test."
    try:
        anchor = None if grid.environment is None else _anchor(grid)
    except InvalidProblemError as error:
        # Paths have an exponent where there is no equilibrium to judge, as under regimes that share none.
        is_of_paths = grid.quantities == [EXPONENT] and request.invaders is not None
        if not is_of_paths or isinstance(error, LimitExceededError):
            raise
        refusal = error.faults[0].detail
    if EXPONENT in grid.quantities:
        exponents.require_exponents(request, grid, strictly=anchor is None)
    # Noise that does not vanish leaves no verdict, but the other quantities remain.
    is_for_verdicts = not set(grid.quantities) - {RATE} and grid.environment == "constant"
    if anchor is not None and is_for_verdicts and (grid.general_channels or not grid.parameter_axes):
        _require_a_linear_part(grid, anchor)
    layout = lay_out(grid)
    shared: dict[str, Any] = {
        "anchor": anchor,
        "layout": asdict(layout),
        "refusal": refusal if anchor is None else None,
    }
    shared["strips"] = count_strips(grid, anchor, _probes(grid))
    return Plan(request, layout.count(grid) + exponents.chunk_count(grid), shared)


def _probes(grid: Grid) -> Floats:
    points = np.linspace(0, grid.points - 1, _PROBES).astype(np.intp)
    if grid.has_table:
        # Evenly spaced rows of a Sobol sample can all lie in one corner.
        points = np.random.default_rng(0).choice(grid.points, min(grid.points, _TABLE_PROBES), replace=False)
    rows = grid.parameters(np.unique(points))
    return rows[grid.setup.admissible(rows)]


def _anchor(grid: Grid) -> dict[str, Any]:
    """Return the branch of a grid. A table follows none, and needs one row at which its choice is sound."""
    if not grid.has_table:
        return anchor_rows(
            grid.setup, {axis.columns[0]: axis.targets[0].values for axis in grid.parameter_axes}
        )
    column, errors = grid.parameter_axes[0].columns[0], []
    for row in (*_probes(grid), grid.setup.parameters):
        try:
            return anchor_rows(replace(grid.setup, parameters=row), {column: row[[column]]})
        except LimitExceededError:
            raise
        except InvalidProblemError as error:
            errors.append(error)
    raise errors[0]


def _require_a_linear_part(grid: Grid, anchor: dict[str, Any]) -> None:
    """Refuse the sweep, with the reason, if no equilibrium in a sample of its points has a linear part."""
    sample = _probes(grid)
    states = equilibria_at(grid, anchor, sample)[0] if len(sample) else sample
    found = np.isfinite(states).all(axis=1)
    if found.any() and not linear_systems(grid.setup.model, states[found], sample[found]):
        linear_system(replace(grid.setup, parameters=sample[found][0]), states[found][0])


@np.errstate(all="ignore")
def compute(plan: Plan[SweepRequest], index: int, state: Part | None = None) -> Part | Paused:
    """Judge the cells of one chunk or, in the chunks after those, estimate their exponents."""
    grid, layout = read_grid(plan.request), Layout(**plan.shared["layout"])
    if index >= layout.count(grid):
        return take_turn(partial(exponents.estimate_cells, plan, grid, index - layout.count(grid)), state)
    points, levels = layout.chunk(grid, index)
    strips = np.array_split(points, min(plan.shared["strips"], len(points)))

    def add_strip(number: int, tables: Part, turn: Turn) -> Part:
        rows = strips[number] - points[0]
        for name, values in compute_cells(grid, plan.shared["anchor"], strips[number], levels).items():
            if name not in tables:
                tables[name] = _blank((len(points), len(levels)), values)
            tables[name][rows] = values
        return tables

    return take_turn(lambda turn: turn.fold(len(strips), add_strip), state)


def _blank(shape: tuple[int, int], like: NDArray[Any]) -> NDArray[Any]:
    """Return a table in which no cell has an answer."""
    return np.full(shape, np.nan if like.dtype.kind == "f" else NO_ANSWER, dtype=like.dtype)


@np.errstate(all="ignore")
def merge(plan: Plan[SweepRequest], parts: Iterable[Part]) -> SweepResult:
    """Lay the chunks out as grids, and report on them."""
    grid, layout = read_grid(plan.request), Layout(**plan.shared["layout"])
    tables, estimates = {}, [np.empty((0, 3))]
    for index, part in enumerate(parts):
        if index >= layout.count(grid):
            estimates.append(part["estimates"])
            continue
        points, levels = layout.chunk(grid, index)
        for name, values in part.items():
            if name not in tables:
                tables[name] = _blank((grid.points, grid.levels), values)
            tables[name][points[0] : points[-1] + 1, levels[0] : levels[-1] + 1] = values
    return report(
        plan, grid, {name: grid.arrange(table) for name, table in tables.items()}, np.vstack(estimates)
    )


SWEEP = JobKind("sweep", 3, SweepRequest, SweepResult, split, compute, merge, resume=compute)
