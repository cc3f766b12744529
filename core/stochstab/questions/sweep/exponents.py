"""The `exponent` of each cell: the job of /v1/exponents, with one seed for all, so that contours are smooth.

A cell may take a moment or a minute. So a chunk has a few cells, and pauses after each second or so.
"""

from collections import Counter
from functools import partial
from math import ceil, prod
from typing import Any

import numpy as np

from stochstab.arrays import Floats, Indices
from stochstab.environments.following import Anchor
from stochstab.equilibria.branches import choose_rows
from stochstab.errors import InvalidProblemError, LimitExceededError, Notice
from stochstab.model.targets import with_values
from stochstab.questions.chunked import Part, Plan, under, within
from stochstab.questions.exponent import EXPONENT
from stochstab.questions.sweep.grid import Grid
from stochstab.questions.sweep.tally import with_counts
from stochstab.questions.turns import Turn
from stochstab.runtime import enforce, seconds_left
from stochstab.schema.problem import Near
from stochstab.schema.routes.sweep import SweepRequest
from stochstab.schema.validation import validate

# A chunk has at most so many cells, and fewer if there would not be so many chunks.
MOST_CELLS, WANTED_CHUNKS = 16, 16
# The request is refused if /v1/exponents refuses so many cells, spread over the grid.
PROBES = 8
# A chunk of /v1/exponents counts as so many steps of a path against the limit.
STEPS_A_CHUNK = 10**7
VALUE, UNDECIDED, REFUSED = range(3)
"""The columns of a chunk's `estimates`."""


def chunk_count(grid: Grid) -> int:
    """Return the number of chunks for the exponents."""
    return ceil(prod(grid.shape) / _size(grid)) if "exponent" in grid.quantities else 0


def _size(grid: Grid) -> int:
    return min(MOST_CELLS, ceil(prod(grid.shape) / WANTED_CHUNKS))


def require_exponents(request: SweepRequest, grid: Grid, *, strictly: bool) -> None:
    """Refuse a sweep that is too large or has no exponent. Want of an equilibrium counts only `strictly`."""
    count, errors = prod(grid.shape), []
    rows = grid.parameters_at(np.unique(np.linspace(0, count - 1, PROBES).astype(np.intp)))
    for row in rows[grid.setup.admissible(rows)]:
        try:
            plan = _plan(request, grid, row, {})
        except InvalidProblemError as error:
            errors.append(error)
        else:
            enforce("max_path_steps", count * plan.chunks * STEPS_A_CHUNK, "/axes", "Use fewer points.")
            return
    if errors and (strictly or all(error.faults[0].pointer != "/equilibrium" for error in errors)):
        raise errors[0]


def estimate_cells(request: SweepRequest, grid: Grid, anchor: Anchor | None, index: int, turn: Turn) -> Part:
    """Return the `estimates` of one chunk's cells, and the counts of their warnings."""
    cells = np.arange(index * _size(grid), min((index + 1) * _size(grid), prod(grid.shape)))
    cases = _cases(grid, anchor, cells)

    def add_cell(number: int, found: Part, turn: Turn) -> Part:
        row, choice = cases[number]
        try:
            estimate, warnings = [np.nan, 0.0, 0.0], Counter[Notice]()
            if choice is not None:
                estimate, warnings = _estimate(_plan(request, grid, row, choice), turn)
        except InvalidProblemError as error:
            if isinstance(error, LimitExceededError) and seconds_left() <= 0:
                raise
            estimate[REFUSED] = float(error.faults[0].pointer != "/equilibrium")
        return with_counts(found | {"estimates": np.array([*found.get("estimates", ()), estimate])}, warnings)

    return turn.fold(len(cases), add_cell)


def _estimate(own: Plan[Any], turn: Turn) -> tuple[list[float], Counter[Notice]]:
    """Run one cell's job, and return its row of `estimates` and its warnings."""

    def add_part(index: int, parts: Part, turn: Turn) -> Part:
        return parts | under(str(index), turn.delegate(partial(EXPONENT.advance, own, index)))

    parts = turn.fold(own.chunks, add_part)
    result = EXPONENT.merge(own, [within(str(index), parts) for index in range(own.chunks)])
    value = -np.inf if result.exponent is None else result.exponent
    warnings = Counter(map(Notice, result.warning_codes, result.warnings, strict=True))
    return [value, float(result.almost_sure == "undecided"), 0.0], warnings


def _cases(grid: Grid, anchor: Anchor | None, cells: Indices) -> list[tuple[Floats, dict[str, Any] | None]]:
    """Return each cell's parameters, and the fields that name its equilibrium or None if it has none.

    A label names the same one in every cell. `near` and `initial` may not, so a grid's own is named anew,
    unless the cell needs a search, which its own request then makes.
    """
    setup, rows = grid.setup, grid.parameters_at(cells)
    in_range, choice = setup.admissible(rows), setup.problem.equilibrium
    choices: list[dict[str, Any] | None] = [{} if fits else None for fits in in_range]
    is_placed = isinstance(choice, Near) or (choice == "initial" and grid.environment == "constant")
    if is_placed and anchor is not None and in_range.any() and not grid.has_table:
        chosen = choose_rows(anchor.atlas, rows[in_range], most_searches=0)
        sure = ~chosen.unsure
        for k, state in zip(np.flatnonzero(in_range)[sure], chosen.states[sure], strict=True):
            if np.isnan(state).any():
                choices[k] = None
            elif grid.environment == "constant" and (setup.reduction is None or setup.initial):
                choices[k] = {
                    "equilibrium": {"near": dict(zip(setup.model.states, state.tolist(), strict=True))}
                }
    return list(zip(rows, choices, strict=True))


def _plan(request: SweepRequest, grid: Grid, row: Floats, choice: dict[str, Any]) -> Plan[Any]:
    values = {column: float(row[column]) for axis in grid.axes for column in axis.columns}
    body = with_values(request, grid.setup, values) | choice | {"seed": request.seed, "criteria": None}
    return EXPONENT.split(validate(EXPONENT.request, body))
