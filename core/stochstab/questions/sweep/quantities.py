"""The further grids that `quantities` asks for. Exponents have chunks of their own."""

from dataclasses import replace

import numpy as np

from stochstab.arrays import Floats, Indices
from stochstab.counts.branching.outbreak import chances_by_point, process_in, types_of
from stochstab.environments.points import Points, Stage
from stochstab.equilibria.branches.rows import with_removed_states
from stochstab.errors import InvalidProblemError, listing, quote, suggest
from stochstab.fluctuations import standard_deviations, states_of
from stochstab.model.names import state_index
from stochstab.moments.judge import Verdicts, judge
from stochstab.moments.protocol import Aims
from stochstab.moments.reproduction import reproduction_numbers
from stochstab.questions.sweep.grid import Grid
from stochstab.schema.routes.sweep import QUANTITIES

R0, RATE, EXPONENT = "r0", "second_moment_rate", "exponent"
WIDE = "wide"
"""The table that is 1 where a state asked for is within `NEAR_ZERO` standard deviations of 0."""
NEAR_ZERO = 3
_OF_A_STATE = ("state", "std", "outbreak")


def check_quantities(grid: Grid) -> None:
    """Refuse a quantity that does not exist, or that this problem does not have."""
    setup = grid.setup
    for name, pointer in grid.quantities.items():
        kind, _, state = name.partition(".")
        detail, is_known = None, name in (R0, RATE, EXPONENT) or (kind in _OF_A_STATE and state)
        if kind in _OF_A_STATE and state:
            state_index(state, states_of(setup), pointer)
        elif name not in (R0, RATE, EXPONENT):
            detail = (
                f"{quote(name)} is not a quantity.{suggest(name, (R0, RATE, EXPONENT))} Use {QUANTITIES}."
            )
        if name == R0 and not setup.model.infected:
            detail = "R₀ needs the model's `infected` states. Add them."
        elif name == R0 and grid.environment == "regimes":
            detail = 'R₀ is undefined under `regimes`. Ask for "exponent", with `invaders`.'
        elif kind == "std" and grid.environment != "constant":
            detail = "A changing environment has no stationary spread to give here. /v1/simulations shows it."
        elif kind == "std" and setup.model.invaders:
            detail = "`invaders` stay at 0, and have no spread. Leave them out, as for /v1/fluctuations."
        elif kind == "outbreak" and state and state not in (names := process_in(setup).names):
            detail = f"{quote(state)} is not infected. Use {listing(names)}."
        if detail:
            raise InvalidProblemError(
                detail, pointer, code="unsupported_combination" if is_known else "invalid_value"
            )


def measure(
    grid: Grid, located: Points, judged: Verdicts, points: Indices, levels: Indices
) -> dict[str, Floats]:
    """Return tables by point and level, or by point alone."""
    setup, by_point, shape = grid.setup, located.parameters, (len(points), len(levels))
    if not set(grid.quantities) - {EXPONENT}:
        return {}
    whole = with_removed_states(setup, judged.states, by_point)[1]
    places = {
        name: state_index(name.partition(".")[2], states_of(setup), "")
        for name in grid.quantities
        if "." in name
    }
    found = {name: whole[:, [i]] for name, i in places.items() if name.startswith("state.")}
    if R0 in grid.quantities:
        found[R0], in_range = np.full((len(points), 1), np.nan), located.stage != Stage.OUT_OF_RANGE
        if in_range.any():
            found[R0][in_range, 0] = reproduction_numbers(setup, by_point[in_range])
    if outbreaks := {name: i for name, i in places.items() if name.startswith("outbreak.")}:
        chances = chances_by_point(setup, located)
        found |= {name: chances[:, [types_of(setup).index(i)]] for name, i in outbreaks.items()}
    spreads = {name: i for name, i in places.items() if name.startswith("std.")}
    if RATE not in grid.quantities and not spreads:
        return found

    rows = grid.cell_parameters(points, levels)
    cells = replace(located.take(np.repeat(np.arange(len(points)), len(levels))), parameters=rows)
    at_cells = np.where(np.repeat(judged.proved, len(levels))[:, None], cells.states, np.nan)
    if RATE in grid.quantities:
        found[RATE] = (
            (judge(setup, cells, Aims(rate=True)) if grid.noise_axes else judged).rates().reshape(shape)
        )
    if spreads:
        exists, std = np.isfinite(at_cells).all(axis=1), np.full((len(rows), whole.shape[1]), np.nan)
        if exists.any():
            std[exists] = standard_deviations(setup, at_cells[exists], rows[exists])
        found |= {name: std[:, i].reshape(shape) for name, i in spreads.items()}
        is_wide = [NEAR_ZERO * found[name] > whole[:, [i]] for name, i in spreads.items()]
        found[WIDE] = 1.0 * np.any(is_wide, axis=0) * setup.model.nonnegative
    return found
