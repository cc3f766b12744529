"""Running a varying block's paths on the stepping engine. This module loads Numba."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from stochstab.arrays import Floats, Mask
from stochstab.exponents.lengths import NORM_ROWS
from stochstab.exponents.schedule import Schedule
from stochstab.exponents.varying.kernel import advance
from stochstab.exponents.varying.system import grid_of, system_of
from stochstab.exponents.varying.variational import Variational
from stochstab.expressions.graph import ZERO, indices, walk
from stochstab.expressions.operations import traits
from stochstab.stepping.layout import BETWEEN_CHECKPOINTS, LANES, STEPS, TRIGGERS, rows
from stochstab.stepping.paths import Group

# Without noise, all paths would be one. Starts that differ by this share stay on the same attractor, and on
# a chaotic one they part within 14 Lyapunov times.
_NUDGE = 1e-6
# Substeps between renormalisations, a power of 2: few, or more if that takes a pass over a long history. In
# the larger number z grows by less than the 1e60 at which the engine gives a path up.
_OFTEN, _SELDOM = 8, 256


class EngineStepper:
    """A `block.Stepper`: a group of the engine's paths at the schedule's step, or at half of it.

    `residents` are typical values, by which the steps in a brief window are set.
    """

    def __init__(
        self, equation: Variational, schedule: Schedule, residents: Floats, seed: int, halved: bool
    ) -> None:
        system, grid = system_of(equation, schedule.t_end), grid_of(equation, schedule, residents)
        self._grid = grid = grid.halved() if halved else grid
        self._group = Group(system, grid.tick, grid.longest, seed, LANES, merge=1 if halved else 2)
        self._residents, step, machine = equation.residents, system.step, self._group.machine
        places = list(range(equation.residents, len(system.initial)))
        ends = np.append(machine.memories["ring"], len(machine.past))
        for k, recall in enumerate(step.recalls):
            if recall.number >= equation.first_linear_memory:
                places += [
                    recall.source,
                    recall.target,
                    recall.slope,
                    *(-1 - np.arange(ends[k], ends[k + 1])),
                ]
        self.lengths, self._norms = rows(len(schedule.marks)), rows(NORM_ROWS)
        self._arguments = (
            *(machine, grid.segments, np.array(places, np.intp), self._norms, self.lengths),
            np.where(_takes_nudge(equation), _NUDGE, 0.0),
            step.watched[0][0] if step.watched else -1,
            _OFTEN if len(places) < 2 * _OFTEN else _SELDOM,
        )
        self._budget = max(1, int(BETWEEN_CHECKPOINTS / (LANES * system.cost(grid))))

    def start(self, group: int, variant: int) -> None:
        """Begin a group."""
        self._run = (group, variant)
        self._group.rewind()

    def advance(self, substeps: int | None = None) -> float:
        """Carry on, for so many substeps if they are given, and return the share that is done."""
        advance(*self._arguments, *self._run, substeps or self._budget)
        self._group.check_work()
        return float(self._group.machine.cursor[STEPS] / self._grid.steps)

    @property
    def residents(self) -> Floats:
        """The residents' states, a row a path."""
        return self._group.machine.work[: self._residents].T.copy()

    @property
    def triggers(self) -> Floats:
        """How often each event has been triggered, by path."""
        machine = self._group.machine
        return np.asarray(machine.work[machine.events["rows"] + TRIGGERS])

    def arrays(self) -> dict[str, NDArray[Any]]:
        """Return all that changes as the paths move."""
        return self._group.arrays() | {"norms": self._norms, "lengths": self.lengths}


def _takes_nudge(equation: Variational) -> Mask:
    """Return which residents are neither a parameter, nor a flag or a count that only events move."""
    model = equation.model
    tested = indices(
        (node for node in walk([*model.drift, *model.event_expressions]) if traits(node).jumps), "state"
    )
    exact = {i for i in tested if model.events and model.drift[i] is ZERO} | model.settings.keys()
    return ~np.isin(np.arange(equation.residents), list(exact))
