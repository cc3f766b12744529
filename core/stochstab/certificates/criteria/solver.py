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

# A solve may take this share of the time that is left, within these limits in seconds.
_TIME_SHARE, _SHORTEST, _LONGEST = 1 / 3, 0.1, 600
# SCS is of first order, and its defaults stop far short of the margins that are sought.
_SCS_ACCURACY = {"eps": 1e-9, "max_iters": 50_000}

_lock = Lock()


@dataclass(frozen=True)
class Solution:
    """The solver's point, which proves nothing yet, and a bound on t worked out from its dual point."""

    point: Floats | None
    ceiling: float
    trouble: str


@dataclass(frozen=True)
class _Programme:
    problem: Any
    point: Any
    slopes: list[Any]


def maximise_margin(slopes: list[Floats]) -> Solution:
    """Solve the programme for inequalities given as stacks (variables, N, N) of the Fⱼ."""
    solver = current().solver
    if not all(np.isfinite(slope).all() for slope in slopes):
        return Solution(None, np.inf, "The LMI's numbers are too far apart for floating point.")
    columns = [slope.reshape(len(slope), -1).T for slope in slopes]
    seconds = float(np.clip(_TIME_SHARE * seconds_left(), _SHORTEST, _LONGEST))
    options: dict[str, dict[str, Any]] = {
        "clarabel": {"solver": cp.CLARABEL, "time_limit": seconds, "max_threads": 1},
        "scs": {"solver": cp.SCS, "time_limit_secs": seconds, **_SCS_ACCURACY},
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
        except KeyboardInterrupt, SystemExit:
            raise
        except BaseException as error:  # A panic in Clarabel's Rust code is not an Exception.
            return Solution(None, np.inf, f"The solver {solver} failed ({type(error).__name__}).")
        problem, point = programme.problem, programme.point.value
        trouble = f"The solver {solver} ended as {problem.status}, with no answer that could be verified."
        duals = [constraint.dual_value for constraint in problem.constraints[1:]]
    if point is None or any(dual is None or not np.isfinite(dual).all() for dual in duals):
        return Solution(None, np.inf, trouble)
    return Solution(np.array(point), _ceiling(slopes, duals), trouble)


def _ceiling(slopes: list[Floats], duals: list[Floats]) -> float:
    """For any Z ⪰ 0 and feasible x, t·tr Z ≤ Σ xⱼ⟨Fⱼ, Z⟩ ≤ ‖(⟨Fⱼ, Z⟩)ⱼ‖."""
    pairing, trace = np.zeros(len(slopes[0])), 0.0
    for slope, dual in zip(slopes, duals, strict=True):
        values, vectors = np.linalg.eigh((dual + dual.T) / 2)
        weight = (vectors * np.maximum(values, 0)) @ vectors.T
        pairing, trace = pairing + np.tensordot(slope, weight), trace + weight.trace()
    return float(np.linalg.norm(pairing) / trace) if trace > 0 else np.inf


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
