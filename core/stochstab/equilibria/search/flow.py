"""Where a starting point leads, with every delay set to 0."""

from itertools import islice

import numpy as np

from stochstab.arrays import Floats
from stochstab.equilibria.search.newton import LARGEST_STATE, found, polish
from stochstab.equilibria.search.system import System
from stochstab.numerics.ode import steps

# The relative tolerance and the count of steps: of a path whose end is reported, and of one that is a guess.
ACCURATE_PATH, ROUGH_PATH = (1e-8, 3000), (1e-4, 600)
# The relative tolerance of a path that has not come to rest at the accuracy asked for.
ROUGH_ACCURACY = 1e-5
# The absolute tolerance, and the test for rest, are finer than the relative tolerance by this factor.
MARGIN = 1e-3
# The size assumed for states when all start at 0.
DEFAULT_SIZE = 1e-6
# A path has arrived when each state is within this share of its peak from the root.
ARRIVAL = 1e-4
# A state within this many absolute tolerances of 0 may be tending to 0.
FADED = 100
# A path that passes this size has diverged. The horizon is never reached: the count of steps ends a path.
DIVERGED, HORIZON = 1e100, 1e200
# The first step, as a share of the fastest time scale.
FIRST_STEP = 1e-6


def limit_of_path(system: System, start: Floats, accuracy: float, most: int) -> tuple[Floats, bool]:
    """Return the equilibrium where the path ends, as one row or none, and whether the path got there.

    An accurate path that has not come to rest after `most` steps goes on with less accuracy. One that never
    does gives the root that Newton's method finds from its end.
    """
    if system.holds(start[None])[0]:
        return start[None] + 0.0, True
    floor = accuracy * MARGIN * min(abs(start[start != 0]), default=DEFAULT_SIZE)
    path, resting = _integrate(system, start, accuracy, floor, most)
    if not resting and accuracy < ROUGH_ACCURACY:
        path = np.vstack([path, _integrate(system, path[-1], ROUGH_ACCURACY, floor, most // 2)[0]])
    end, peak = path[-1], abs(path).max(axis=0) + floor
    faded = [abs(end) <= FADED * floor, abs(end) <= ARRIVAL * peak, np.zeros(len(end), dtype=np.bool_)]
    roots = found(polish(system, np.where(faded, 0.0, end), least_squares=True))
    gaps = (abs(roots - end) / peak).max(axis=1)
    nearest = np.argsort(np.maximum(gaps, ARRIVAL), kind="stable")[:1]
    return roots[nearest], bool((gaps <= ARRIVAL).any())


def _integrate(system: System, x: Floats, accuracy: float, floor: float, most: int) -> tuple[Floats, bool]:
    """Return the points of a path, and whether it has come to rest."""
    model, parameters, n = system.model, system.parameters, len(x)

    def drift(_: float, y: Floats) -> Floats:
        return model.residual(y, parameters)

    def slopes(_: float, y: Floats) -> Floats:
        values = model.residual_jacobian(y, parameters)
        return np.where(np.isfinite(values), values, 0.0).reshape(n, n)

    path = [x]
    if not (abs(drift(0.0, x)) < LARGEST_STATE).all():
        return np.array(path), False
    first = FIRST_STEP / (abs(slopes(0.0, x)).sum(axis=1).max() or 1.0)
    taken = steps(
        drift, x, 0.0, HORIZON, rtol=accuracy, atol=floor, jacobian=slopes, first_step=min(first, 1)
    )
    for _, y in islice(taken, most):
        if not (abs(y) < DIVERGED).all():
            break
        path.append(y)
        values = model.residual_and_error(y, parameters, MARGIN * accuracy * abs(y) + floor)
        if (abs(values[:n]) <= values[n:]).all():
            return np.array(path), True
    return np.array(path), False
