"""`reduce` and `invaders` are checked at the request's own values. They must hold in every cell too."""

from itertools import product

import numpy as np

from stochstab.arrays import Indices
from stochstab.errors import InvalidProblemError
from stochstab.model.targets import broken_premise
from stochstab.questions.sweep.choice import extremes
from stochstab.questions.sweep.grid import Grid
from stochstab.runtime import checkpoint

# So many cells are tried at random, and at most so many that have an extreme value on every axis.
_SCATTERED, _MOST_EXTREME = 8, 32


def require_premises(grid: Grid) -> None:
    """Refuse a sweep in one of whose cells they fail, and name a target that is to blame."""
    setup = grid.setup
    targets = [pair for axis in grid.axes for pair in zip(axis.columns, axis.targets, strict=True)]
    for row in grid.parameters_at(_telling_cells(grid)):
        checkpoint()
        if not (cause := broken_premise(setup, row)):
            continue
        moved = setup.parameters.copy()
        for column, target in targets:
            checkpoint()
            moved[column] = row[column]
            if np.array_equal(moved, row) or broken_premise(setup, moved):
                raise InvalidProblemError(f"At the value {row[column]:g} {cause}", target.pointer)


def _telling_cells(grid: Grid) -> Indices:
    random = np.random.default_rng(0)
    ends = (
        dict.fromkeys(extremes(np.column_stack([target.values for target in axis.targets])) or [0])
        for axis in grid.axes
    )
    corners = [
        np.ravel_multi_index(place, grid.shape)
        for place in product(*(list(end)[:_MOST_EXTREME] for end in ends))
    ]
    scattered = random.integers(np.prod(grid.shape), size=_SCATTERED)
    return np.union1d(random.permutation(corners)[:_MOST_EXTREME], scattered)
