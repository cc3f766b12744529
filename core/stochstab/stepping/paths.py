"""Stepping paths on the compiled kernel. This module loads Numba."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stochstab.arrays import Floats
from stochstab.runtime import enforce
from stochstab.stepping.compiled.callbacks import raising
from stochstab.stepping.compiled.codegen import compile_routines
from stochstab.stepping.compiled.driver import advance
from stochstab.stepping.compiled.events import take_events
from stochstab.stepping.compiled.primitives import address_of
from stochstab.stepping.compiled.vectors import WIDTH
from stochstab.stepping.grid import Grid
from stochstab.stepping.layout import (
    BETWEEN_CHECKPOINTS,
    CURSOR_SIZE,
    GROUP,
    LANES,
    MARK,
    PROCESS_ROWS,
    STEPS,
    STRETCH,
    TAKE_EVENTS,
    WORK,
    Machine,
    rows,
)
from stochstab.stepping.system import System

_STATE = ("work", "kept", "bridges", "counters", "past", "cursor", "queue", "log")


class Group:
    """A system's compiled routines, and the `machine` that holds one group of its paths.

    The history has ticks of `tick`, and no step is longer than `longest`. Only the first `paths` of a group
    are sure to be stepped.
    """

    def __init__(
        self, system: System, tick: float, longest: float, seed: int, paths: int, merge: int = 1
    ) -> None:
        step = system.step
        self._compiled = compile_routines(step.routines.bodies)
        tables: list[float] = []
        processes, (jumps, laws) = system.processes(longest), system.jumps(tables)
        history, outlooks = system.memories(tick, tables)
        self._agenda = agenda = system.agenda
        events, event_laws = agenda.tables(step.events, len(laws), tables)
        start = np.concatenate([system.initial, np.zeros(step.rows - len(system.initial))])
        agenda.write_start(step.events, start)
        uniform = [own[k] for w, own in zip(system.watchers, step.watched, strict=True) for k in w.uniform]
        self.machine = Machine(
            routines=np.array([*self._compiled.addresses, 0], np.intp),
            numbers=system.numbers(tick),
            start=start,
            normal=np.array(sorted(system.model.random_start), np.intp),
            uniform=np.array(uniform, np.intp),
            processes=processes,
            jumps=jumps,
            laws=np.concatenate([laws, event_laws]),
            memories=history.memories,
            taps=history.taps,
            stages=history.stages,
            outlooks=outlooks,
            tables=np.array(tables, np.float64),
            work=rows(step.rows),
            kept=rows(PROCESS_ROWS * len(processes)),
            bridges=rows((PROCESS_ROWS + 1) * len(processes) + 2),
            counters=rows(2 * len(jumps)),
            past=rows(history.size),
            cursor=np.zeros(CURSOR_SIZE, np.intp),
            events=events,
            set_times=agenda.set_times,
            queue=agenda.empty_queue(),
            log=agenda.empty_log(),
            agenda=step.events.shared[0].index if len(events) else -1,
            slack=agenda.slack,
            substep=step.substep,
            direct=system.is_direct,
            tick=float(tick),
            merge=merge,
            lanes=min(-(-paths // WIDTH) * WIDTH, LANES),
            seed=seed,
        )
        if len(events):
            self.machine.routines[TAKE_EVENTS] = address_of(take_events, self.machine, 0, (0.0,) * 3, False)
        self.rewind()

    def rewind(self) -> None:
        """Go back to before time 0."""
        self.machine.cursor[:] = 0
        self.machine.cursor[STRETCH] = -1

    def arrays(self) -> dict[str, NDArray[Any]]:
        """Return views of all that changes as the paths move. Writing to them restores it."""
        state = {name: getattr(self.machine, name) for name in _STATE}
        return state | {"past": self.machine.past[:, : self.machine.lanes]}

    def check_work(self) -> None:
        """Refuse to go on once a path has taken too many substeps, or its events have gone wrong."""
        self._agenda.raise_fault(self.machine)
        mend = "Its jumps, switches or events come too fast to take one by one. Use a smaller `t_end`."
        enforce("max_steps", self.machine.cursor[WORK] - self.machine.cursor[STEPS], "/t_end", mend)


class Paths:
    """Batches of at most `most` paths along a grid, a little at a time.

    At time 0 and at each mark, the rows `shown` go to `values` (rows, marks, paths). They go as NaN once the
    row `gate`, if there is one, is past `DIVERGED` squared. At the end the rows `final` go to `ends`
    (rows, paths). With `merge` 2, the noise is that of the same paths on `grid.halved()`.
    """

    def __init__(
        self,
        system: System,
        grid: Grid,
        seed: int,
        most: int,
        shown: Sequence[int],
        final: Sequence[int] = (),
        gate: int = -1,
        merge: int = 1,
    ) -> None:
        self._group, self._grid = Group(system, grid.tick, grid.longest, seed, most, merge), grid
        self._shown, self._final, self._gate = np.array(shown, np.intp), np.array(final, np.intp), gate
        self._budget = max(1, int(BETWEEN_CHECKPOINTS / (LANES * system.cost(grid))))
        self._space = np.empty(len(shown) * grid.marks * most)
        self.start(0, most)

    def start(self, first_path: int, count: int) -> None:
        """Begin a batch. `first_path` is a multiple of `LANES`."""
        shape = (len(self._shown), self._grid.marks, count)
        self.values: Floats = self._space[: int(np.prod(shape))].reshape(shape)
        self.ends: Floats = np.zeros((len(self._final), count))
        self._first_group = first_path // LANES
        self._group.rewind()

    def advance(self) -> bool:
        """Carry on for some hundredths of a second, and return whether the batch is done."""
        self._group.check_work()
        outputs = (self._shown, self._gate, self.values, self._final, self.ends)
        with raising():
            return advance(
                self._group.machine, self._grid.segments, self._first_group, *outputs, self._budget
            )

    @property
    def log(self) -> Floats:
        """By event, the first times at which it took effect on path 0, and then NaN."""
        return self._group.machine.log

    @property
    def done(self) -> float:
        """How many of the batch's paths are done, counting those under way in part."""
        cursor, count = self._group.machine.cursor, self.values.shape[2]
        behind = min(cursor[GROUP] * LANES, count)
        share = cursor[STEPS] / self._grid.steps if cursor[STRETCH] >= 0 else 0
        return float(behind + share * min(LANES, count - behind))

    def save(self) -> dict[str, NDArray[Any]]:
        """Return all that `restore` needs to carry the batch on."""
        return {name: array.copy() for name, array in self._arrays().items()}

    def restore(self, saved: dict[str, NDArray[Any]]) -> None:
        """Carry on from where the same batch was saved."""
        self._group.machine.cursor[:] = saved["cursor"]
        for name, array in self._arrays().items():
            array[...] = saved[name]

    def _arrays(self) -> dict[str, NDArray[Any]]:
        cursor = self._group.machine.cursor
        column, marks = cursor[GROUP] * LANES, cursor[MARK] if cursor[STRETCH] >= 0 else 0
        finished, begun = self.values[:, :, :column], self.values[:, :marks, column : column + LANES]
        return self._group.arrays() | {"finished": finished, "begun": begun, "ends": self.ends}
