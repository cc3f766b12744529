"""Where each of a stack of parameter rows is to be judged: at an equilibrium, on a cycle, or nowhere."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stochstab.arrays import Floats, Indices, Mask
from stochstab.environments.periodic.cycle import Cycle
from stochstab.environments.periodic.forcing import Forcing
from stochstab.errors import Notice

type Warnings = dict[Notice, Mask]
"""Each warning, and the rows that it is about."""


class Stage(IntEnum):
    """How far a row got towards a verdict. Its equilibrium exists from `NO_LINEAR_PART` on."""

    OUT_OF_RANGE = 0
    NOT_PERIODIC = 1
    ABSENT = 2
    AMBIGUOUS = 3
    NO_LINEAR_PART = 4
    UNRESOLVED = 5
    JUDGED = 6


@dataclass(frozen=True)
class Points:
    """By row: the `states` of the equilibrium, or of its entry in `cycles` at t = 0.

    They are NaN where there is none, and `stage` says why. A point that is not `isolated` stands for a
    continuum. `forcing` is that of a periodic model's rows, if it has been surveyed.
    """

    parameters: Floats
    states: Floats
    stage: Indices
    isolated: Mask
    cycles: dict[int, Cycle] = field(default_factory=dict)
    warnings: Warnings = field(default_factory=dict)
    forcing: Forcing | None = None

    @classmethod
    def at(cls, parameters: Floats, states: Floats) -> Points:
        """Return isolated constant equilibria. A row of NaN is absent."""
        stage = np.where(np.isfinite(states).all(axis=1), Stage.NO_LINEAR_PART, Stage.ABSENT)
        return cls(parameters, states, stage, np.ones(len(states), dtype=np.bool_))

    @classmethod
    def joined(cls, stacks: Sequence[Points]) -> Points:
        """Return several stacks as one."""
        arrays = zip(*((p.parameters, p.states, p.stage, p.isolated) for p in stacks), strict=True)
        parameters, states, stage, isolated = map(np.concatenate, arrays)
        whole, first = cls(parameters, states, stage, isolated), 0
        for points in stacks:
            whole.put(first + np.arange(len(points)), points)
            first += len(points)
        return whole

    def __len__(self) -> int:
        return len(self.parameters)

    @property
    def exists(self) -> Mask:
        """Which rows have an equilibrium or a cycle."""
        return np.asarray(self.stage >= Stage.NO_LINEAR_PART)

    def take(self, rows: Indices) -> Points:
        """Return some of the rows."""
        cycles = enumerate(rows.tolist() if self.cycles else ())
        return Points(
            self.parameters[rows],
            self.states[rows],
            self.stage[rows],
            self.isolated[rows],
            {new: self.cycles[old] for new, old in cycles if old in self.cycles},
            {notice: marked[rows] for notice, marked in self.warnings.items()},
            None if self.forcing is None else self.forcing.take(rows),
        )

    def put(self, rows: Indices, found: Points) -> None:
        """Replace some of the rows, with all that is said of them."""
        self.states[rows], self.stage[rows], self.isolated[rows] = found.states, found.stage, found.isolated
        for row in set(self.cycles).intersection(rows.tolist()):
            del self.cycles[row]
        self.cycles.update({int(rows[row]): cycle for row, cycle in found.cycles.items()})
        for marked in self.warnings.values():
            marked[rows] = False
        mark(self.warnings, found.warnings, rows, (len(self),))

    def remove(self, rows: Indices | Mask, stage: Stage) -> None:
        """Note that some rows have no point, and why."""
        self.states[rows], self.stage[rows] = np.nan, stage


def mark(
    warnings: Warnings, more: Mapping[Notice, NDArray[Any]], rows: Indices | slice, shape: tuple[int, ...]
) -> None:
    """Add warnings about some `rows` to those about a whole table. A row's holds at all its levels."""
    for notice, marked in more.items():
        if marked.any():
            whole = warnings.setdefault(notice, np.zeros(shape, dtype=np.bool_))
            whole[rows] |= marked[:, None] if marked.ndim < len(shape) else marked
