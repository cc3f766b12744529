"""The one driver for a path without noise, y′ = f(t, y).

References
----------
Petzold, Automatic selection of methods for solving stiff and nonstiff systems of ordinary differential
equations, SIAM J. Sci. Stat. Comput. 4 (1983) 136–148.
"""

import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from stochstab.arrays import Floats
from stochstab.runtime import checkpoint

type Field = Callable[[float, Floats], Floats]

# LSODA can keep to its method for mild problems, at the step that stiffness forces on it. It has done so if,
# over this many steps, h·‖J‖ stays near that method's limit of stability and it evaluates no Jacobian.
_STALLED_STEPS, _STABILITY_LIMIT = 500, 0.2
# A step that moves no state by this share of the largest is far shorter than accuracy asks.
_STILL = 1e-3
# BDF cannot start with an absolute tolerance below about this share of the states.
_LEAST_BDF_TOLERANCE = 1e-12


def steps(
    drift: Field,
    start: Floats,
    begin: float,
    end: float,
    *,
    rtol: float,
    atol: float | Floats,
    jacobian: Field | None = None,
    max_step: float = np.inf,
    first_step: float | None = None,
) -> Iterator[tuple[float, Floats]]:
    """Yield t and y after each step from y(`begin`) = `start`. The last t is `end` unless the path breaks.

    The keywords are SciPy's. Steps are LSODA's, and BDF's from where that fails or stalls. The caller bounds
    the work, by taking only so many.
    """
    from scipy.integrate import BDF, LSODA  # Slow to import, and most requests never integrate.

    options = {"rtol": rtol, "jac": jacobian, "max_step": max_step}
    t, y = begin, start
    solver: Any = LSODA(drift, t, y, end, atol=atol, first_step=first_step, **options)
    jacobians = 0
    for count, (t, y) in enumerate(_advance(solver), 1):
        yield t, y
        if jacobian is not None and count % _STALLED_STEPS == 0:
            speed = abs(np.linalg.eigvals(np.nan_to_num(jacobian(t, y)))).max()
            if solver.njev == jacobians and solver.step_size * speed > _STABILITY_LIMIT and _is_still(solver):
                break
            jacobians = solver.njev
    if solver.status == "finished" or not np.isfinite(solver.y).all():
        return
    floor = np.maximum(atol, _LEAST_BDF_TOLERANCE * min(abs(start[start != 0]), default=1.0))
    try:
        with warnings.catch_warnings(action="ignore"):
            solver = BDF(drift, t, y, end, atol=floor, **options)
        yield from _advance(solver)
    except ValueError:  # SciPy refuses a residual or a Jacobian that is not finite.
        return


def _is_still(solver: Any) -> bool:
    """Return whether the last step moved the states too little for accuracy to have limited it."""
    moves = abs(solver.fun(solver.t, solver.y)) * solver.step_size
    return bool(moves.max() <= _STILL * abs(solver.y).max())


def _advance(solver: Any) -> Iterator[tuple[float, Floats]]:
    while solver.status == "running":
        checkpoint()
        before = solver.t
        with warnings.catch_warnings(action="ignore"):  # A failure shows in the solver's status.
            solver.step()
        if solver.status == "failed" or solver.t == before or not np.isfinite(solver.y).all():
            return
        yield solver.t, solver.y.copy()
