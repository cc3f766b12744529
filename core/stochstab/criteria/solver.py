"""The one semidefinite programme behind every LMI, in CVXPY: maximise t with Σ xⱼFⱼ ⪰ tI and ‖x‖ ≤ 1."""

import warnings
from dataclasses import dataclass
from functools import lru_cache
from threading import Lock
from typing import Any

import cvxpy as cp
import numpy as np
from scipy.sparse import csc_array

from stochstab.arrays import Floats
from stochstab.runtime import current, seconds_left

_LARGEST_CACHED = 40_000
"""Up to this many coefficients, a programme is compiled once with parameters and reused."""

_lock = Lock()


@dataclass(frozen=True)
class Solution:
    """The solver's claim, which proves nothing yet. `trouble` is set unless it converged."""

    point: Floats | None
    margin: float
    trouble: str | None


@dataclass(frozen=True)
class _Programme:
    problem: Any
    point: Any
    slopes: list[Any]


def maximise_margin(slopes: list[Floats]) -> Solution:
    """Solve the programme for inequalities given as stacks (variables, N, N) of the Fⱼ."""
    solver = current().solver
    if not all(np.isfinite(slope).all() for slope in slopes):
        return Solution(None, 0.0, "The LMI's numbers are too far apart for floating point.")
    columns = [slope.reshape(len(slope), -1).T for slope in slopes]
    seconds = float(np.clip(seconds_left() / 3, 0.1, 600))
    options: dict[str, dict[str, Any]] = {
        "clarabel": {"solver": cp.CLARABEL, "time_limit": seconds, "max_threads": 1},
        "scs": {"solver": cp.SCS, "time_limit_secs": seconds, "eps": 1e-9, "max_iters": 50_000},
    }
    with _lock, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # An inaccurate solution is reported through its status.
        if sum(column.size for column in columns) <= _LARGEST_CACHED:
            programme = _with_parameters(tuple(column.shape for column in columns))
            for parameter, column in zip(programme.slopes, columns, strict=True):
                parameter.value = column
        else:
            programme = _build([csc_array(column) for column in columns])
        try:
            programme.problem.solve(warm_start=False, **options[solver])
        except (KeyboardInterrupt, SystemExit):
            raise
        except BaseException as error:  # A panic in Clarabel's Rust code is not an Exception.
            return Solution(None, 0.0, f"The solver {solver} failed ({type(error).__name__}).")
        status, point, margin = programme.problem.status, programme.point.value, programme.problem.value
    trouble = None if status == cp.OPTIMAL else f"The solver {solver} stopped with the status {status}."
    return Solution(None if point is None else np.array(point), float(margin or 0), trouble)


@lru_cache(maxsize=16)
def _with_parameters(shapes: tuple[tuple[int, ...], ...]) -> _Programme:
    return _build([cp.Parameter(shape) for shape in shapes])


def _build(slopes: list[Any]) -> _Programme:
    point, margin = cp.Variable(slopes[0].shape[1]), cp.Variable()
    constraints = [cp.SOC(cp.Constant(1), point)]
    for slope in slopes:
        size = round(slope.shape[0] ** 0.5)
        constraints.append(cp.reshape(slope @ point, (size, size), order="C") >> margin * np.eye(size))
    return _Programme(cp.Problem(cp.Maximize(margin), constraints), point, slopes)
