"""Running a constant block's paths on the compiled kernel. This module loads Numba."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from stochstab.exponents.constant.kernel import advance
from stochstab.exponents.constant.splitting import POWERS, Memories, Splitting, cost
from stochstab.exponents.lengths import NORM_ROWS
from stochstab.exponents.schedule import Schedule
from stochstab.linear.system import LinearSystem
from stochstab.stepping.laws import law_entry
from stochstab.stepping.layout import BETWEEN_CHECKPOINTS, LANES, LAW, PROCESS_ROWS, rows


class MatrixStepper:
    """A `block.Stepper`: the tables and workspace at the schedule's step, or at half of it."""

    def __init__(self, block: LinearSystem, schedule: Schedule, seed: int, halved: bool, stiff: bool) -> None:
        dt, memories = schedule.dt / (1 + halved), Memories.of(block)
        history, step = memories.history(dt), Splitting.of(block, memories, dt, stiff)
        tables: list[float] = []
        laws = np.array([law_entry(channel.marks, tables) for channel in block.channels], LAW)
        live = block.size + 2 * len(memories.reads)
        places = np.concatenate([np.arange(live), -1 - np.arange(history.size)])
        kept, past = rows(PROCESS_ROWS * len(step.processes)), rows(history.size)
        work, norms = rows(live + block.size + POWERS), rows(NORM_ROWS)
        self._marks, self._taken = schedule.marks * (1 + halved), np.zeros(1, np.intp)
        self.lengths = rows(len(self._marks))
        self._state = {"kept": kept, "past": past, "work": work, "norms": norms, "lengths": self.lengths}
        self._arguments = (
            *(block.size, step.drift, step.entries, step.flows, step.processes, laws, np.array(tables), kept),
            *(history.memories, history.taps, history.stages, past, work, places, norms),
            *(self._marks, self.lengths, dt, not halved, seed),
        )
        self._steps_at_once = max(1, int(BETWEEN_CHECKPOINTS / (LANES * cost(block, memories, history))))

    def start(self, group: int, variant: int) -> None:
        """Begin a group."""
        self._run, self._taken[0] = (group, variant), 0

    def advance(self) -> float:
        """Carry on, and return the share that is done."""
        begin, steps = int(self._taken[0]), int(self._marks[-1])
        end = self._taken[0] = min(begin + self._steps_at_once, steps)
        advance(
            *self._arguments, *self._run, (begin, end), int(self._marks.searchsorted(begin, side="right"))
        )
        return end / steps

    def arrays(self) -> dict[str, NDArray[Any]]:
        """Return all that changes as the paths move."""
        return self._state | {"taken": self._taken}
