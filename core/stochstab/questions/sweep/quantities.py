"""The further grids that `quantities` asks for. Exponents have chunks of their own."""

from typing import Any

import numpy as np

from stochstab.arrays import Floats, Indices
from stochstab.errors import InvalidProblemError, quote, suggest
from stochstab.fluctuations import standard_deviations, states_of
from stochstab.model.names import state_index
from stochstab.moments.stack import Judgement, judge_rows
from stochstab.questions.sweep.choice import written
from stochstab.questions.sweep.grid import Grid
from stochstab.questions.sweep.reproduction import reproduction_numbers
from stochstab.schema.routes.sweep import QUANTITIES

R0, RATE, EXPONENT = "r0", "second_moment_rate", "exponent"
WIDE = "wide"
"""The table that is 1 where a state asked for is within `NEAR_ZERO` standard deviations of 0."""
NEAR_ZERO = 3


def check_quantities(grid: Grid, names: list[str]) -> None:
    """Refuse a quantity that does not exist, or that this problem does not have."""
    setup = grid.setup
    for k, name in enumerate(names):
        pointer, (kind, _, state) = f"/quantities/{k}", name.partition(".")
        detail = None
        if kind in ("state", "std") and state:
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
        if detail:
            raise InvalidProblemError(detail, pointer)


def measure(
    grid: Grid,
    anchor: dict[str, Any],
    points: Indices,
    levels: Indices,
    states: Floats,
    judged: Judgement | None,
) -> dict[str, Floats]:
    """Return tables by point and level, or by point alone. In a changing environment, they are `judged`."""
    setup = grid.setup
    if not set(grid.quantities) - {EXPONENT}:
        return {}
    by_point, shape = grid.parameters(points), (len(points), len(levels))
    whole = written(setup, states, by_point)[1]
    places = {
        name: state_index(name.partition(".")[2], states_of(setup), "")
        for name in grid.quantities
        if "." in name
    }
    found = {name: whole[:, [i]] for name, i in places.items() if name.startswith("state.")}
    if R0 in grid.quantities:
        found[R0] = reproduction_numbers(setup, by_point)[:, None]
    spreads = {name: i for name, i in places.items() if name.startswith("std.")}
    if RATE not in grid.quantities and not spreads:
        return found

    rows, at_cells = grid.cell_parameters(points, levels), np.repeat(states, len(levels), axis=0)
    if RATE in grid.quantities:
        judged = judged or judge_rows(setup, anchor, rows, states=at_cells, with_rate=True)
        found[RATE] = judged.rate.reshape(shape)
    if spreads:
        exists, std = np.isfinite(at_cells).all(axis=1), np.full((len(rows), whole.shape[1]), np.nan)
        if exists.any():
            std[exists] = standard_deviations(setup, at_cells[exists], rows[exists])
        found |= {name: std[:, i].reshape(shape) for name, i in spreads.items()}
        is_wide = [NEAR_ZERO * found[name] > whole[:, [i]] for name, i in spreads.items()]
        found[WIDE] = 1.0 * np.any(is_wide, axis=0) * setup.model.nonnegative
    return found
