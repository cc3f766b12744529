"""`reduce` and `invaders` are checked at the request's own values. A sweep must end within them too.

The judge asks about every cell. Where the premises fail at an end of an axis, the request itself is amiss.
"""

from itertools import product

import numpy as np

from stochstab.arrays import Indices
from stochstab.equilibria.branches.nodes import extremes
from stochstab.errors import InvalidProblemError
from stochstab.model.targets import broken_premise
from stochstab.questions.sweep.grid import Grid
from stochstab.runtime import checkpoint

# At most so many corners of the grid are tried.
_MOST_CORNERS = 32


def require_premises(grid: Grid) -> None:
    """Refuse a sweep at one of whose corners they fail, and name a target that is to blame."""
    setup = grid.setup
    targets = [pair for axis in grid.axes for pair in zip(axis.columns, axis.targets, strict=True)]
    for row in grid.parameters_at(_corners(grid)):
        checkpoint()
        if not (cause := broken_premise(setup, row)):
            continue
        moved = setup.parameters.copy()
        for column, target in targets:
            checkpoint()
            moved[column] = row[column]
            if np.array_equal(moved, row) or broken_premise(setup, moved):
                raise InvalidProblemError(f"At the value {row[column]:g} {cause}", target.pointer)


def _corners(grid: Grid) -> Indices:
    ends = (
        dict.fromkeys(extremes(np.column_stack([target.values for target in axis.targets])) or [0])
        for axis in grid.axes
    )
    corners = [
        np.ravel_multi_index(place, grid.shape)
        for place in product(*(list(end)[:_MOST_CORNERS] for end in ends))
    ]
    return np.unique(corners[:: len(corners) // _MOST_CORNERS + 1])
