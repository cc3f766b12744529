"""Where a starting point leads, with every delay set to 0."""

import numpy as np

from stochstab.arrays import Floats
from stochstab.equilibria.newton import found, polish
from stochstab.equilibria.system import System
from stochstab.runtime import checkpoint


def destination(system: System, start: Floats, accuracy: float, steps: int) -> tuple[Floats, bool]:
    """Return the equilibrium where the path ends, as one row or none, and whether the path got there.

    A path that has not come to rest after `steps` steps gives the root that Newton's method finds from it.
    """
    if system.holds(start[None])[0]:
        return start[None] + 0.0, True
    floor = accuracy * 1e-3 * min(abs(start[start != 0]), default=1e-6)
    end, arrived = _integrate(system, start, accuracy, floor, steps)
    guesses = np.vstack([np.where(abs(end) <= 100 * floor, 0.0, end), end])
    roots = found(polish(system, guesses, least_squares=True))[:1]
    return roots, arrived and bool((abs(roots - end) <= 1e-3 * abs(end) + 1e4 * floor).all())


def _integrate(system: System, x: Floats, accuracy: float, floor: float, steps: int) -> tuple[Floats, bool]:
    from scipy.integrate import Radau  # Slow to import, and most requests never integrate.

    model, parameters, n = system.model, system.parameters, len(x)

    def drift(_: float, y: Floats) -> Floats:
        return model.residual(y, parameters)

    def slopes(_: float, y: Floats) -> Floats:
        values = model.residual_jacobian(y, parameters)
        return np.where(np.isfinite(values), values, 0.0).reshape(n, n)

    if not (abs(drift(0.0, x)) < 1e150).all():
        return x, False
    try:
        solver = Radau(drift, 0.0, x, 1e200, rtol=accuracy, atol=floor, jac=slopes)
        for _ in range(steps):
            checkpoint()
            solver.step()
            if solver.status != "running" or not (abs(solver.y) < 1e100).all():
                break
            x = solver.y
            values = model.residual_and_error(x, parameters, 1e-3 * accuracy * abs(x) + floor)
            if (abs(values[:n]) <= values[n:]).all():
                return x, True
            # The next step's matrix I/h − J would be singular to rounding.
            if solver.step_size * abs(slopes(0.0, x)).max() > 1e13:
                break
    except ValueError:  # SciPy refuses a matrix or a residual that has overflowed.
        pass
    return x, False
