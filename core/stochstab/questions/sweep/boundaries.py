"""The lines on a two-axis sweep between the cells where a criterion holds and those where it fails."""

import numpy as np
from contourpy import LineType, contour_generator

from stochstab.arrays import Floats
from stochstab.certificates.regions import FAILS, HOLDS, NO_ANSWER
from stochstab.environments.following import Anchor
from stochstab.equilibria.branches.atlas import FEW_ROWS
from stochstab.moments.judge import judge
from stochstab.questions.sweep.grid import Grid
from stochstab.schema.routes.sweep import AxisValues

# Roots are computed for at most this many cells over the cube of the number of states, to which a delay adds
# so many. A border that is longer lies on a grid so fine that its steps do not show.
_ROOT_WORK, _STATES_OF_A_DELAY = 2e7, 25


def border_roots(
    grid: Grid, anchor: Anchor, outcomes: np.ndarray, gain: Floats, known: Floats | None
) -> Floats:
    """Return the rightmost root's real part where a stable drift adjoins one that is not, and else NaN.

    `known` has it for every cell, if the verdicts gave it.
    """
    stable, lost = np.isfinite(gain), (outcomes == FAILS) & np.isnan(gain)
    beside, roots = np.zeros(grid.shape, dtype=np.bool_), np.full(grid.shape, np.nan)
    for k, axis in enumerate(grid.axes if lost.any() else ()):
        order = np.argsort(axis.targets[0].values, kind="stable")
        marks, inside, outside = (np.moveaxis(cells, k, 0) for cells in (beside, stable, lost))
        for one, other in ((order[:-1], order[1:]), (order[1:], order[:-1])):
            adjoins = inside[one] & outside[other]
            marks[one] |= adjoins
            marks[other] |= adjoins
    if known is not None:
        return np.where(beside, known, np.nan)
    cells, model = np.flatnonzero(beside), grid.setup.model
    size = len(model.states) + _STATES_OF_A_DELAY * bool(model.memories)
    if model.regimes is not None:
        size = len(model.regimes.names) * size * (size + 1) // 2
    if 0 < len(cells) * size**3 <= _ROOT_WORK:
        roots.flat[cells] = (
            judge(grid.setup, anchor.locate(grid.parameters_at(cells), FEW_ROWS)).roots(1)[:, 0].real
        )
    return roots


def trace_boundary(
    axes: list[AxisValues], outcomes: np.ndarray, figures: tuple[Floats, Floats] | None
) -> list[list[list[float]]]:
    """Return polylines through the middle of the gaps, or placed by the `figures`: the gain and the root."""
    if min(outcomes.shape) < 2:
        return []
    orders = [np.argsort(axis.values, kind="stable") for axis in axes]
    outcomes = outcomes[np.ix_(*orders)]
    field = np.ma.masked_array(outcomes == HOLDS, outcomes == NO_ANSWER, dtype=np.float64)
    lines = contour_generator(z=field, line_type=LineType.Separate, corner_mask=False).lines(0.5)
    in_order = [figure[np.ix_(*orders)] for figure in figures or ()]
    polylines = []
    for line in lines:
        places = np.asarray(line)[:, ::-1]
        if in_order:
            low, high = np.floor(places).astype(np.intp), np.ceil(places).astype(np.intp)
            share = _crossing(*(figure[*end.T] for figure in in_order for end in (low, high)))
            places = low + (high - low) * np.where((share >= 0) & (share <= 1), share, 0.5)[:, None]
        columns = [_at(axis, order, place) for axis, order, place in zip(axes, orders, places.T, strict=True)]
        polylines.append(np.column_stack(columns).tolist())
    return polylines


@np.errstate(all="ignore")
def _crossing(before: Floats, after: Floats, root_before: Floats, root_after: Floats) -> Floats:
    """Return how far between two cells stability ends: where ln(gain) is 0, or else by the root.

    Towards a root on the axis 1/gain falls to 0 about linearly, so it passes 1 that much sooner.
    """
    by_gain = np.where(
        before * after > 0, np.log(before) / np.log(before / after), (1 - before) / (after - before)
    )
    on_axis = root_before / (root_before - root_after)
    by_root = np.where(np.isnan(after), on_axis * (1 - before), 1 - (1 - on_axis) * (1 - after))
    return np.where(np.isnan(before + after), by_root, by_gain)


def _at(axis: AxisValues, order: np.ndarray, places: Floats) -> Floats:
    values = np.array(axis.values)[order]
    low = np.minimum(places.astype(np.intp), len(values) - 2)
    share, before, after = places - low, values[low], values[low + 1]
    if axis.scale == "log":
        return np.asarray(before ** (1 - share) * after**share)
    return np.asarray(before * (1 - share) + after * share)
