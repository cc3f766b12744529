"""A sweep as a job: split, compute, merge."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stochstab.arrays import Floats
from stochstab.certificates.regions import NO_ANSWER
from stochstab.environments.following import Anchor
from stochstab.equilibria.branches import choose_rows
from stochstab.errors import InvalidProblemError, LimitExceededError, Notice, code_of
from stochstab.linear.linearise import linear_system, linear_systems
from stochstab.moments.judge import PARTS
from stochstab.questions.chunked import JobKind, Part, Paused, Plan
from stochstab.questions.sweep import exponents
from stochstab.questions.sweep.axes import with_seeds
from stochstab.questions.sweep.cells import compute_cells
from stochstab.questions.sweep.grid import Grid, read_grid
from stochstab.questions.sweep.layout import Layout, count_strips, lay_out
from stochstab.questions.sweep.premises import require_premises
from stochstab.questions.sweep.quantities import EXPONENT, RATE, check_quantities
from stochstab.questions.sweep.report import report
from stochstab.questions.sweep.tally import WARNINGS, counts_in, with_counts
from stochstab.questions.turns import Turn, take_turn
from stochstab.schema.routes.sweep import SweepRequest, SweepResult

# A sweep is refused for what is wrong at all of so many points, spread over it. A table's are dearer.
_PROBES, _TABLE_PROBES = 24, 6


@np.errstate(all="ignore")
def split(request: SweepRequest) -> Plan[SweepRequest]:
    """Check the request, fix the branch of equilibria to follow, and cut the grid into chunks."""
    request = with_seeds(request)
    grid = read_grid(request)
    check_quantities(grid)
    if grid.setup.reduction is not None or grid.setup.model.invaders:
        require_premises(grid)
    anchor, refusal = None, "The model changes in a way that has no exact test."
    try:
        anchor = None if grid.environment is None else _anchor(grid)
    except InvalidProblemError as error:
        # Paths have an exponent where there is no equilibrium to judge, as under regimes that share none.
        is_of_paths = list(grid.quantities) == [EXPONENT] and request.invaders is not None
        if not is_of_paths or isinstance(error, LimitExceededError):
            raise
        refusal = error.faults[0].detail
    if EXPONENT in grid.quantities:
        exponents.require_exponents(request, grid, strictly=anchor is None)
    sample = _probes(grid)
    # Noise that does not vanish leaves no verdict, but the other quantities remain.
    is_for_verdicts = not set(grid.quantities) - {RATE}
    if anchor is not None and is_for_verdicts and (grid.general_channels or not grid.parameter_axes):
        _require_a_linear_part(grid, anchor, sample)
    layout = lay_out(grid, anchor)
    shared = {
        "anchor": None if anchor is None else anchor.as_json(),
        "warnings": [[code_of(text), str(text)] for text in (anchor.atlas.warnings if anchor else ())],
        "layout": asdict(layout),
        "refusal": refusal if anchor is None else None,
        "strips": count_strips(grid, anchor, sample),
    }
    return Plan(request, layout.count(grid) + exponents.chunk_count(grid), shared)


def _probes(grid: Grid) -> Floats:
    points = np.linspace(0, grid.points - 1, _PROBES).astype(np.intp)
    if grid.has_table:
        # Evenly spaced rows of a Sobol sample can all lie in one corner.
        points = np.random.default_rng(0).choice(grid.points, min(grid.points, _TABLE_PROBES), replace=False)
    rows = grid.parameters(np.unique(points))
    return rows[grid.setup.admissible(rows)]


def _anchor(grid: Grid) -> Anchor:
    """Survey the equilibria. Where coefficients change, refuse what the request's own point would be."""
    axes = [
        dict(zip(axis.columns, (t.values for t in axis.targets), strict=True)) for axis in grid.parameter_axes
    ]
    anchor = Anchor.of(grid.setup, axes, "table" if grid.has_table else "grid")
    if anchor.own is not None and grid.environment is not None:
        PARTS[grid.environment].require(grid.setup, anchor.own)
    return anchor


def _require_a_linear_part(grid: Grid, anchor: Anchor, sample: Floats) -> None:
    """Refuse the sweep, with the reason, if no equilibrium in a sample of its points has a linear part."""
    if grid.environment != "constant":
        return
    states = choose_rows(anchor.atlas, sample, _TABLE_PROBES * grid.has_table).states
    found = np.isfinite(states).all(axis=1)
    states, rows = states[found], sample[found]
    if len(rows) and not linear_systems(grid.setup.model, states, rows):
        linear_system(replace(grid.setup, parameters=rows[0]), states[0])


def _saved_anchor(plan: Plan[SweepRequest], grid: Grid) -> Anchor | None:
    return None if plan.shared["anchor"] is None else Anchor.from_json(grid.setup, plan.shared["anchor"])


@np.errstate(all="ignore")
def compute(plan: Plan[SweepRequest], index: int, state: Part | None = None) -> Part | Paused:
    """Judge the cells of one chunk or, in the chunks after those, estimate their exponents."""
    grid, layout = read_grid(plan.request), Layout(**plan.shared["layout"])
    anchor = _saved_anchor(plan, grid)
    if index >= layout.count(grid):
        return take_turn(
            partial(exponents.estimate_cells, plan.request, grid, anchor, index - layout.count(grid)), state
        )
    points, levels = layout.chunk(grid, index)
    strips = np.array_split(points, min(plan.shared["strips"], len(points)))

    def add_strip(number: int, tables: Part, turn: Turn) -> Part:
        rows = strips[number] - points[0]
        found, counts = compute_cells(grid, anchor, strips[number], levels)
        for name, values in found.items():
            if name not in tables:
                tables[name] = _blank((len(points), len(levels)), values)
            tables[name][rows] = values
        return with_counts(tables, counts)

    return take_turn(lambda turn: turn.fold(len(strips), add_strip), state)


def _blank(shape: tuple[int, int], like: NDArray[Any]) -> NDArray[Any]:
    """Return a table in which no cell has an answer."""
    return np.full(shape, np.nan if like.dtype.kind == "f" else NO_ANSWER, dtype=like.dtype)


@np.errstate(all="ignore")
def merge(plan: Plan[SweepRequest], parts: Iterable[Part]) -> SweepResult:
    """Lay the chunks out as grids, and report on them."""
    grid, layout = read_grid(plan.request), Layout(**plan.shared["layout"])
    tables, estimates = {}, [np.empty((0, 3))]
    counts: tuple[Counter[Notice], Counter[Notice]] = Counter(), Counter()
    for index, part in enumerate(parts):
        counts[index >= layout.count(grid)].update(counts_in(part))
        if index >= layout.count(grid):
            estimates.append(part["estimates"])
            continue
        points, levels = layout.chunk(grid, index)
        for name in part.keys() - {WARNINGS}:
            if name not in tables:
                tables[name] = _blank((grid.points, grid.levels), part[name])
            tables[name][points[0] : points[-1] + 1, levels[0] : levels[-1] + 1] = part[name]
    grids = {name: grid.arrange(table) for name, table in tables.items()}
    return report(plan, grid, _saved_anchor(plan, grid), grids, np.vstack(estimates), counts)


SWEEP = JobKind("sweep", 4, SweepRequest, SweepResult, split, compute, merge, resume=compute)
