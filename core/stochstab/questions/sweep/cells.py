"""One chunk of a sweep: the whole pipeline, on stacks of cells."""

from typing import Any

import numpy as np

from stochstab.arrays import Floats, Indices, Mask
from stochstab.certificates.criteria import CRITERIA
from stochstab.certificates.criteria.criterion import Question
from stochstab.certificates.regions import FAILS, HOLDS, NO_ANSWER, Levels, region
from stochstab.linear.drift import MARGINAL, STABLE, judge_drifts
from stochstab.linear.linearise import linear_systems
from stochstab.moments.constant.gain import exact_test
from stochstab.moments.stack import Judgement, branch_setup, follow_rows, judge_rows
from stochstab.questions.chunked import Part
from stochstab.questions.sweep.choice import choose_rows
from stochstab.questions.sweep.grid import Grid
from stochstab.questions.sweep.quantities import RATE, measure
from stochstab.runtime import checkpoint

OUT_OF_RANGE, NO_EQUILIBRIUM, NO_LINEAR_PART, ON_BOUNDARY, DECIDED, UNRESOLVED, NO_VERDICT = range(7)
NOT_PERIODIC, AMBIGUOUS = -2, -3
"""How far a cell got. The equilibrium exists from `NO_LINEAR_PART` on."""


def criteria_of(grid: Grid) -> list[str]:
    """Return the criteria to try; by default all, of which only those that apply somewhere are reported."""
    chosen = grid.setup.problem.criteria
    return list(CRITERIA if chosen is None else dict.fromkeys(chosen))


def equilibria_at(grid: Grid, anchor: dict[str, Any], parameters: Floats) -> tuple[Floats, Mask]:
    """Return the equilibrium at each admissible row, or NaN, and the rows in which the choice fits several.

    A grid follows one branch. The rows of a table have no order, so each makes its own choice.
    """
    if grid.has_table:
        return choose_rows(branch_setup(grid.setup, anchor), parameters)
    return follow_rows(grid.setup, anchor, parameters), np.zeros(len(parameters), dtype=np.bool_)


@np.errstate(all="ignore")
def compute_cells(grid: Grid, anchor: dict[str, Any] | None, points: Indices, levels: Indices) -> Part:
    """Return tables by point and level: `stage`, `gain`, `exact`, the criteria that applied, and quantities.

    Without an `anchor` no cell has a verdict.
    """
    setup, shape = grid.setup, (len(points), len(levels))
    part: Part = {
        "stage": np.full(shape, OUT_OF_RANGE, dtype=np.int8),
        "gain": np.full(shape, np.nan),
        "exact": np.full(shape, NO_ANSWER, dtype=np.int8),
    }
    intensity, usable = grid.intensities(levels)
    parameters = grid.parameters(points)
    rows, columns = np.flatnonzero(setup.admissible(parameters)), np.flatnonzero(usable)
    if not len(rows) or not len(columns):
        return part
    cells = np.ix_(rows, columns)
    if anchor is None:
        part["stage"][cells] = NO_VERDICT
        return part
    states, is_ambiguous = equilibria_at(grid, anchor, parameters[rows])
    if grid.environment == "constant":
        intensity = intensity[columns]
        noise = Levels(
            intensity[:, list(setup.model.invaders)] if setup.model.invaders else intensity,
            (levels[columns] - levels[0] + levels[0] % grid.line) // grid.line,
            intensity[:, grid.line_state],
        )
        _judge(grid, part, rows, columns, parameters, states, noise)
        judged = None
    else:
        options = {"with_rate": RATE in grid.quantities, "with_roots": grid.environment == "periodic"}
        judged = judge_rows(setup, anchor, parameters[rows], states=states, tolerance=None, **options)
        _record(part, rows, judged)
        states = judged.states
    part["stage"][np.ix_(rows[is_ambiguous], columns)] = AMBIGUOUS
    for name, values in measure(grid, anchor, points[rows], levels[columns], states, judged).items():
        part[name] = np.full(shape, np.nan)
        part[name][cells] = values
    return part


def _judge(
    grid: Grid, part: Part, rows: Indices, columns: Indices, parameters: Floats, states: Floats, noise: Levels
) -> None:
    """Enter the exact verdicts and the criteria's, in a constant environment."""
    setup, intensity, shape = grid.setup, noise.intensity, part["stage"].shape
    found = np.isfinite(states).all(axis=1)
    part["stage"][np.ix_(rows, columns)] = np.where(found, NO_LINEAR_PART, NO_EQUILIBRIUM)[:, None]
    rows, states = rows[found], states[found]
    for group, system in linear_systems(setup.model, states, parameters[rows]) if len(rows) else ():
        checkpoint()
        cells = np.ix_(rows[group], columns)
        system = system.balanced()[0]
        test = exact_test(system, judge_drifts(system), intensity)
        stable = test.verdict == STABLE
        part["stage"][cells] = np.where(test.verdict == MARGINAL, ON_BOUNDARY, DECIDED)
        part["gain"][cells], part["exact"][cells] = test.gain, np.where(stable, HOLDS, FAILS)
        question = Question(setup, parameters[rows[group]], states[group], system, intensity[:0])
        for name in criteria_of(grid):
            if CRITERIA[name].why_not_applicable(setup, system) is None:
                checkpoint()
                table = part.setdefault(name, np.full(shape, NO_ANSWER, dtype=np.int8))
                table[cells] = region(CRITERIA[name], question, noise, stable)


def _record(part: Part, rows: Indices, found: Judgement) -> None:
    """Enter verdicts in a changing environment, where each point has one level and no criterion applies."""
    exists, is_marginal = np.isfinite(found.states).all(axis=1), found.verdict == MARGINAL
    stage = np.select(
        [~found.periodic, ~exists, ~found.linear, ~found.resolved, is_marginal],
        [NOT_PERIODIC, NO_EQUILIBRIUM, NO_LINEAR_PART, UNRESOLVED, ON_BOUNDARY],
        DECIDED,
    )
    is_judged = np.isin(stage, [ON_BOUNDARY, DECIDED])
    part["stage"][rows, 0], part["gain"][rows, 0] = stage, np.where(is_judged, found.gain, np.nan)
    part["exact"][rows, 0] = np.where(is_judged, np.where(found.verdict == STABLE, HOLDS, FAILS), NO_ANSWER)
    if found.roots.size:
        part["root"] = np.full(part["gain"].shape, np.nan)
        part["root"][rows, 0] = found.roots[:, 0].real
