"""The rows of parameters at which a sweep's equilibria are held, and distances between rows."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from stochstab.arrays import Floats, Indices
from stochstab.equilibria.search.system import MANY_STATES

type Axis = Mapping[int, Floats]
"""By the number of a parameter, its values. Those of one axis move together, and the axes are crossed."""

# Nodes along an axis, by the number of axes: some hundreds in all, so that a cell is one step from a node.
NODES_PER_AXIS = {1: 65, 2: 21, 3: 8}
FEWEST_NODES = 4


@dataclass(frozen=True)
class Nodes:
    """A row of `values` for each node, of the parameters numbered `columns`.

    A row's place has, by column, its rank among the nodes' values times the column's `spacing`. Neighbours
    on a grid are then 1 apart, and so are the two ends of a column of a table.
    """

    columns: list[int]
    values: Floats
    spacing: Floats

    @classmethod
    def among(cls, axes: Sequence[Axis], read: Collection[int], states: int) -> Nodes:
        """Return nodes for the parameters that are `read`. A model of many states has fewer."""
        tables = [{c: v for c, v in axis.items() if c in read} for axis in axes]
        tables = [table for table in tables if table]
        # A step costs the cube of the states, so this keeps the work level.
        share = min(1, MANY_STATES / states) ** (3 / max(len(tables), 1))
        most = max(round(NODES_PER_AXIS.get(len(tables), FEWEST_NODES) * share), FEWEST_NODES)
        thinned = [_thinned(np.column_stack(list(table.values())), most) for table in tables]
        values = np.array([np.concatenate([[], *parts]) for parts in product(*thinned)])
        spacing = [1.0 if rows.shape[1] == 1 else 1 / len(rows) for rows in thinned for _ in rows.T]
        return cls([column for table in tables for column in table], values, np.array(spacing))

    def __len__(self) -> int:
        return len(self.values)

    def rows(self, parameters: Floats) -> Floats:
        """Return every node's parameters."""
        rows = np.tile(parameters, (len(self), 1))
        rows[:, self.columns] = self.values
        return rows

    def places(self, rows: Floats) -> Floats:
        """Return the places of rows of parameters."""
        places = np.empty((len(rows), len(self.columns)))
        for k, column in enumerate(self.columns):
            ranked = np.unique(self.values[:, k])
            places[:, k] = self.spacing[k] * np.interp(rows[:, column], ranked, np.arange(len(ranked)))
        return places

    @property
    def diagonal(self) -> float:
        """The distance across a box of the grid, with room for rounding."""
        return float(np.sqrt(len(self.columns))) + 1e-9


def distinct_rows(table: Floats) -> tuple[Indices, Indices]:
    """Return the first of each kind of row, and for each row the place of its kind among those."""
    padded = np.ascontiguousarray(np.column_stack([table, np.zeros(len(table))]))
    keys = padded.view(f"V{padded.shape[1] * padded.itemsize}").ravel()
    _, first, repeats = np.unique(keys, return_index=True, return_inverse=True)
    return first, repeats


def extremes(table: Floats) -> list[int]:
    """Return the rows in which each column that varies is least and greatest."""
    columns = [column for column in table.T if np.fmin.reduce(column) < np.fmax.reduce(column)]
    return [int(pick(column)) for column in columns for pick in (np.nanargmin, np.nanargmax)]


def _thinned(table: Floats, most: int) -> Floats:
    """Return at most so many distinct rows, evenly by rank in the first column, and the extreme ones."""
    rows = np.unique(table, axis=0) if table.shape[1] > 1 else np.unique(table)[:, None]
    even = np.linspace(0, len(rows) - 1, most).round().astype(np.intp)
    return np.asarray(rows[np.union1d(even, extremes(rows)[:most]).astype(np.intp)])
