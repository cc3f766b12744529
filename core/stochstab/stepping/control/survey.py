"""Finding how long a step may be at each time, from one group of paths. This module loads Numba."""

from math import inf, sqrt
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stochstab.arrays import Floats
from stochstab.stepping.compiled.callbacks import raising
from stochstab.stepping.compiled.controller import (
    CAP,
    KNOTS,
    SPEED,
    STIFFNESS,
    STRIDE,
    WANTED,
    Controller,
    control,
)
from stochstab.stepping.control.growth import Demands
from stochstab.stepping.layout import BETWEEN_CHECKPOINTS, LANES, STEPS, rows
from stochstab.stepping.paths import Group
from stochstab.stepping.system import System

# The local error may be this share of the accuracy. The sum of such errors is measured afterwards.
_LOCAL_SHARE = 0.1
# One smooth path is cheap. Its local error is held below these shares of a state and of the step's change,
# so that an oscillation is followed however small it is.
_OF_THE_STATE, _OF_THE_CHANGE = 3e-5, 1e-3
_MOST_KNOTS = 2**17
# Steps that are no round share of the horizon cannot keep time with a forcing's period, and so miss it.
_FIRST_SHARE, _LEAST_STEPS = 0.381966, 161.8034
# A try costs three steps of the drift and one whole step, and about as much again in bookkeeping.
_STEPS_A_TRY = 8
_CHANGING = ("seen", "weights", "knots", "floats", "integers")


class Survey:
    """Steps a system, which must have `probes`, with error control.

    It lands on `stops`, which start with 0, and on each `tick` of the history. Its tolerances follow from
    `accuracy`, divided by `tightness`. It also meets what an earlier path's growth `demands`. It gives up
    after about `most` steps.
    """

    def __init__(
        self,
        system: System,
        stops: Floats,
        tick: float,
        seed: int,
        accuracy: float,
        tightness: float,
        demands: Demands,
        most: int,
    ) -> None:
        n, step, paths = len(system.initial), system.step, LANES if system.is_random else 1
        self._group, self._most = Group(system, tick, float(np.diff(stops).max()), seed, paths), most
        longest = system.t_end / (_LEAST_STEPS if "time" in system.model.leaves else 1)
        is_smooth = not (system.is_random or system.may_slide)
        self._controller = Controller(
            stops=stops[1:].copy(),
            caps=np.column_stack(
                [demands.until, np.minimum(demands.longest, longest) / (1 + (tightness > 1))]
            ),
            tolerance=min(_LOCAL_SHARE * accuracy, _OF_THE_STATE if is_smooth else 1.0) / tightness,
            of_change=_OF_THE_CHANGE / sqrt(tightness) if is_smooth else inf,
            lost_variance=accuracy,
            floors=np.where(demands.regrows, 0.0, system.negligible),
            reaches_zero=system.reaches_zero.astype(np.float64),
            quiet=system.numbers(tick, loudness=0),
            probes=step.probes,
            whole=rows(step.rows),
            halves=rows(step.rows),
            seen=np.zeros((SPEED + 1, n)),
            weights=np.ones(paths),
            knots=np.zeros((_MOST_KNOTS, 2)),
            floats=np.zeros(STIFFNESS + 1),
            integers=np.zeros(CAP + 1, np.intp),
        )
        self._controller.floats[WANTED] = _FIRST_SHARE * min(stops[1], longest)
        self._controller.integers[STRIDE] = 1
        a_try = LANES * _STEPS_A_TRY * (step.cost + n)
        self._budget = max(1, min(int(BETWEEN_CHECKPOINTS / a_try), most // 4))
        self.is_complete = False

    def advance(self) -> bool:
        """Carry on for some hundredths of a second, and return whether it has finished or given up."""
        with raising():
            self.is_complete = control(self._group.machine, self._controller, self._budget)
        self._group.check_work()
        return self.is_complete or self._group.machine.cursor[STEPS] >= self._most

    @property
    def is_stiff(self) -> bool:
        """Whether some step was longer than a state's time scale, 1/|∂fᵢ/∂xᵢ|."""
        return bool(self._controller.floats[STIFFNESS] > 1)

    def knots(self, as_taken: bool) -> Floats:
        """Return times from 0, and under them how many steps reach each: as taken, or the longest allowed."""
        integers = self._controller.integers
        times, counts = np.vstack([[0, 0], self._controller.knots[: integers[KNOTS]]]).T
        if as_taken:
            counts = np.minimum(np.arange(len(times)) * integers[STRIDE], self._group.machine.cursor[STEPS])
        return np.stack([times, counts])

    def save(self) -> dict[str, NDArray[Any]]:
        """Return all that `restore` needs to carry on."""
        return {name: array.copy() for name, array in self._arrays().items()}

    def restore(self, saved: dict[str, NDArray[Any]]) -> None:
        """Carry on from where the same survey was saved."""
        for name, array in self._arrays().items():
            array[...] = saved[name]

    def _arrays(self) -> dict[str, NDArray[Any]]:
        return self._group.arrays() | {name: getattr(self._controller, name) for name in _CHANGING}
