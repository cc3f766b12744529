"""What the rows of a table say together: how often a criterion holds, and which targets matter.

References
----------
Marino, Hogue, Ray and Kirschner (2008), A methodology for performing global uncertainty and sensitivity
analysis in systems biology, Journal of Theoretical Biology 254.
"""

from math import prod

import numpy as np

from stochstab.arrays import Floats, Mask
from stochstab.questions.shared import proportion
from stochstab.questions.sweep.grid import Grid
from stochstab.schema.base import finite_or_none
from stochstab.schema.routes.simulation import Proportion

# Ranks of which less than this share of the variance is left are explained by the others.
EXPLAINED = 1e-10
# Values that agree to so many bits tie, so that rounding gives no order to what is constant.
TIE_BITS = 36


def share_of(grid: Grid, holds: Mask) -> Proportion:
    """Return the share of the cells, with Wilson's interval for as many draws as the shortest table has."""
    draws, fraction = min(len(axis) for axis in grid.axes if axis.is_table), float(holds.mean())
    return proportion(fraction * draws, draws).model_copy(update={"fraction": fraction})


def partial_rank_correlations(
    grid: Grid, quantities: dict[str, Floats]
) -> dict[str, dict[str, float | None]]:
    """Return by quantity and target the correlation of their ranks, less what the other targets explain."""
    places = np.unravel_index(np.arange(prod(grid.shape)), grid.shape)
    inputs = {t.text: t.values[at] for axis, at in zip(grid.axes, places, strict=True) for t in axis.written}
    found, ranked = {}, {}
    for name, values in quantities.items():
        known = ~np.isnan(values.ravel())
        # The regression takes up one row for each target and one for the mean. Two more give any correlation.
        correlations = np.full(len(inputs), np.nan)
        if known.sum() > len(inputs) + 2:
            if (key := known.tobytes()) not in ranked:
                ranked[key] = [_ranks(column[known]) for column in inputs.values()]
            fractions, exponents = np.frexp(values.ravel()[known])
            rounded = np.ldexp(np.round(fractions * 2.0**TIE_BITS), exponents - TIE_BITS)
            correlations = _partial(np.array([*ranked[key], _ranks(rounded)]))
        found[name] = dict(zip(inputs, finite_or_none(correlations), strict=True))
    return found


def _ranks(values: Floats) -> Floats:
    """Return mid-ranks, centred and of unit length. They are all 0 if the values are equal."""
    _, places, counts = np.unique(values, return_inverse=True, return_counts=True)
    centred = (np.cumsum(counts) - counts / 2 - len(values) / 2)[places]
    return np.asarray(centred / (np.linalg.norm(centred) or 1))


def _partial(ranks: Floats) -> Floats:
    """Return the partial correlation of each row of ranks with the last."""
    gram, last = ranks @ ranks.T, len(ranks) - 1
    found = np.full(last, np.nan)
    for j in range(last if gram[last, last] else 0):
        pair, others = np.array([j, last]), np.delete(np.arange(last), j)
        across = gram[np.ix_(others, pair)]
        explained = across.T @ np.linalg.lstsq(gram[np.ix_(others, others)], across, EXPLAINED)[0]
        (x, both), (_, y) = gram[np.ix_(pair, pair)] - explained
        if x > EXPLAINED:
            found[j] = np.clip(both / np.sqrt(x * y), -1, 1) if y > EXPLAINED else 0.0
    return found
