"""One chunk of a sweep: the judge and the criteria, on a stack of cells."""

from collections import Counter

import numpy as np

from stochstab.arrays import Indices
from stochstab.certificates.criteria import CRITERIA
from stochstab.certificates.criteria.criterion import Question
from stochstab.certificates.regions import FAILS, HOLDS, NO_ANSWER, Levels, region
from stochstab.environments.following import Anchor
from stochstab.environments.points import Points, Stage
from stochstab.errors import Notice
from stochstab.linear.drift import MARGINAL, STABLE
from stochstab.moments.constant.part import ConstantPart
from stochstab.moments.judge import Verdicts, judge
from stochstab.moments.protocol import Aims
from stochstab.questions.chunked import Part
from stochstab.questions.sweep.grid import Grid
from stochstab.questions.sweep.quantities import RATE, measure
from stochstab.runtime import checkpoint

MARGINAL_CELLS = Notice(
    "marginal_cells", "are marginal, that is within rounding of the boundary, and are marked as not holding."
)


def criteria_of(grid: Grid) -> list[str]:
    """Return the criteria to try; by default all, of which only those that apply somewhere are reported."""
    chosen = grid.setup.problem.criteria
    return list(CRITERIA if chosen is None else dict.fromkeys(chosen))


@np.errstate(all="ignore")
def compute_cells(
    grid: Grid, anchor: Anchor | None, points: Indices, levels: Indices
) -> tuple[Part, Counter[Notice]]:
    """Return tables by point and level, and the number of cells that each warning is about.

    The tables are `stage`, `gain`, `exact`, the criteria that applied, and the quantities. Without an
    `anchor` no cell has a verdict.
    """
    setup, shape = grid.setup, (len(points), len(levels))
    tables: Part = {
        "stage": np.full(shape, Stage.OUT_OF_RANGE, dtype=np.int8),
        "gain": np.full(shape, np.nan),
        "exact": np.full(shape, NO_ANSWER, dtype=np.int8),
    }
    (intensity, usable), parameters = grid.intensities(levels), grid.parameters(points)
    if not len(columns := np.flatnonzero(usable)):
        return tables, Counter()
    if anchor is None:
        tables["stage"][np.ix_(np.flatnonzero(setup.admissible(parameters)), columns)] = Stage.JUDGED
        return tables, Counter()
    located, intensity = anchor.locate(parameters), intensity[columns]
    added = intensity[:, list(setup.model.invaders)] if setup.model.invaders else intensity
    is_constant = grid.environment == "constant"
    found = judge(setup, located, Aims(rate=RATE in grid.quantities, added=added if is_constant else None))
    is_judged = (found.stage == Stage.JUDGED)[:, None]
    own: Part = {
        "stage": found.stage[:, None].astype(np.int8),
        "gain": np.where(is_judged, found.gain, np.nan),
        "exact": np.where(is_judged, np.where(found.verdict == STABLE, HOLDS, FAILS), NO_ANSWER),
    }
    if is_constant:
        lines = (levels[columns] - levels[0] + levels[0] % grid.line) // grid.line
        own |= _criteria(grid, located, found, Levels(added, lines, intensity[:, grid.line_state]))
    elif grid.environment == "periodic":
        own["root"] = found.roots(1).real
    own |= measure(grid, located, found, points, levels[columns])
    for name, values in own.items():
        blank = (
            np.full(shape, np.nan) if values.dtype.kind == "f" else np.full(shape, NO_ANSWER, dtype=np.int8)
        )
        tables.setdefault(name, blank)[:, columns] = values
    marked = {
        MARGINAL_CELLS: is_judged & found.proved[:, None] & (found.verdict == MARGINAL)
    } | found.warnings
    return tables, Counter({notice: int(cells.sum()) for notice, cells in marked.items() if cells.any()})


def _criteria(grid: Grid, points: Points, found: Verdicts, noise: Levels) -> Part:
    """Return the outcomes of the criteria that apply somewhere."""
    tables: Part = {}
    for rows, part in found.parts:
        assert isinstance(part, ConstantPart)
        question = Question(
            grid.setup, points.parameters[rows], part.states, part.system, noise.intensity[:0]
        )
        for name in criteria_of(grid):
            if CRITERIA[name].why_not_applicable(grid.setup, part.system) is None:
                checkpoint()
                table = tables.setdefault(name, np.full(found.verdict.shape, NO_ANSWER, dtype=np.int8))
                table[rows] = region(CRITERIA[name], question, noise, found.verdict[rows] == STABLE)
    return tables
