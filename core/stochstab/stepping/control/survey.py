"""Finding how long a step may be at each time, from one group of paths. This module loads Numba."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from stochstab.arrays import Floats
from stochstab.stepping.compiled.scout import KNOTS, STIFFNESS, STRIDE, WANTED, scout
from stochstab.stepping.layout import BETWEEN_CHECKPOINTS, LANES, STEPS, rows
from stochstab.stepping.paths import Group
from stochstab.stepping.system import System

# The local error may be this share of the accuracy. The sum of such errors is measured afterwards. Without
# noise it is held below the second number: steps are then cheap, and long ones would damp a small
# growing oscillation before it could be seen.
_LOCAL_SHARE, _WITHOUT_NOISE = 0.1, 3e-5
_MOST_KNOTS = 2**17
# Steps that are no round share of the horizon cannot keep time with a forcing's period, and so miss it.
_FIRST_SHARE, _LEAST_STEPS = 0.381966, 161.8034
# A try costs three steps of the drift and one whole step, and about as much again in bookkeeping.
_STEPS_A_TRY = 8


class Survey:
    """Steps a system, which must have `probes`, with error control, landing on `stops` and on the ticks.

    It gives up after about `most` steps.
    """

    def __init__(
        self, system: System, stops: Floats, tick: float, seed: int, accuracy: float, most: int
    ) -> None:
        n, step, paths = len(system.initial), system.step, LANES if system.is_random else 1
        self._group, self._most = Group(system, tick, float(np.diff(stops).max()), seed, paths), most
        longest = system.t_end / (_LEAST_STEPS if "time" in system.model.leaves else 1)
        self._own: dict[str, NDArray[Any]] = {
            "seen": np.zeros((3, n)),
            "alive": np.ones(paths),
            "knots": np.zeros((_MOST_KNOTS, 2)),
            "floats": np.zeros(STIFFNESS + 1),
            "integers": np.zeros(3, np.intp),
        }
        self._own["floats"][WANTED], self._own["integers"][STRIDE] = _FIRST_SHARE * min(stops[1], longest), 1
        local = min(_LOCAL_SHARE * accuracy, 1 if system.is_random or system.may_slide else _WITHOUT_NOISE)
        trials, tolerances = (rows(step.rows), rows(step.rows)), (local, accuracy, longest)
        self._fixed = (
            system.numbers(tick, loudness=0),
            step.probes,
            stops[1:].copy(),
            tolerances,
            trials,
            system.negligible,
        )
        a_try = LANES * _STEPS_A_TRY * (step.cost + n)
        self._budget = max(1, min(int(BETWEEN_CHECKPOINTS / a_try), most // 4))
        self.is_complete = False

    def advance(self) -> bool:
        """Carry on for some hundredths of a second, and return whether it has finished or given up."""
        self._group.check_work()
        own = self._own
        arrays = (own["seen"], own["alive"], own["knots"], own["floats"], own["integers"])
        self.is_complete = scout(self._group.machine, *self._fixed, *arrays, self._budget)
        return self.is_complete or self._group.machine.cursor[STEPS] >= self._most

    @property
    def is_stiff(self) -> bool:
        """Whether some step was longer than a state's time scale, 1/|∂fᵢ/∂xᵢ|."""
        return bool(self._own["floats"][STIFFNESS] > 1)

    @property
    def knots(self) -> Floats:
        """Times from 0, and under them how many of the longest steps allowed would reach each."""
        return np.vstack([[0, 0], self._own["knots"][: self._own["integers"][KNOTS]]]).T

    def save(self) -> dict[str, NDArray[Any]]:
        """Return all that `restore` needs to carry on."""
        return {name: array.copy() for name, array in (self._group.arrays() | self._own).items()}

    def restore(self, saved: dict[str, NDArray[Any]]) -> None:
        """Carry on from where the same survey was saved."""
        for name, array in (self._group.arrays() | self._own).items():
            array[...] = saved[name]
