"""Environments that change: coefficients that repeat in time, and regimes that switch at random.

`resting_point(setup)` is the way to the equilibrium of any model, whether it changes or not, and it checks
the model's `period`. If the result `is_constant`, its `equilibrium` holds at every time and in every regime.
Otherwise the states in `moving` follow a forced cycle or the regimes, and `equilibrium` is that of the
averaged model: a place to start a path from, but no x* to centre noise on. `require_period` is the check
alone, for a caller that needs no equilibrium.

For verdicts, `prepare` with `EVERY_CHANGE` and then call `classified`, which refuses what has none.
"""

from stochstab.environments.kinds import EVERY_CHANGE, Kind, classified
from stochstab.environments.periodic.period import require_period
from stochstab.environments.resting import RestingPoint, resting_point

__all__ = [
    "EVERY_CHANGE",
    "Kind",
    "RestingPoint",
    "classified",
    "require_period",
    "resting_point",
]
