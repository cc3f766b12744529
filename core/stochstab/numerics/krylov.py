"""Krylov methods for a map that is applied and never formed. Callers put the results back to check them.

References
----------
Saad and Schultz (1986), GMRES: a generalized minimal residual algorithm for solving nonsymmetric linear
systems, SIAM Journal on Scientific and Statistical Computing 7.
Lehoucq, Sorensen and Yang (1998), ARPACK Users' Guide.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs, gmres

from stochstab.arrays import EPSILON, Floats

ARNOLDI_VECTORS = 16
"""Arnoldi's method applies the map at least this often."""

# Its runs, as (vectors, relative residual, restarts): a quick one, and one for a leading eigenvalue in a
# cluster. A rough run has only to tell the witnesses where to look.
_ARNOLDI_RUNS = ((ARNOLDI_VECTORS, 1e-9, 6), (60, 1e-8, 30))
_ROUGH_RUNS = ((ARNOLDI_VECTORS, 1e-3, 100),)
# Restarting loses what GMRES has learnt of a cluster, so its cycles are long. It stops a few digits beyond
# the accuracy of the answers.
_GMRES_VECTORS, _MOST_GMRES_RESTARTS, _GMRES_TOLERANCE = 250, 2, 1e-10
# Near an eigenvalue the solution is large, and rounding leaves a residual of about this share of it.
_ATTAINABLE = 100 * EPSILON
# Once Arnoldi's vectors span an invariant space, what is left of the next is below this share, and rounding.
_EXHAUSTED = 1e-13


def rightmost_eigenvalue(apply: Callable[[Floats], Floats], start: Floats, rough: bool) -> float:
    """Return the spectral radius of a positive map from a start inside its cone, or NaN on failure."""
    first = apply(start)
    size = float(abs(first).max())
    if not 0 < size < np.inf:
        return 0.0 if size == 0 else np.nan
    operator = LinearOperator((len(start),) * 2, lambda v: apply(v) / size, dtype=np.float64)
    for vectors, tolerance, restarts in _ROUGH_RUNS if rough else _ARNOLDI_RUNS:
        with suppress(ArpackError):
            options = {"ncv": min(vectors, len(start)), "tol": tolerance, "maxiter": restarts}
            return size * float(abs(eigs(operator, 1, which="LR", v0=start, **options)[0][0]))
    return np.nan


def perron_roots(
    apply: Callable[[Floats], Floats], starts: Floats, residual: float, checks: Sequence[int]
) -> tuple[Floats, Floats]:
    """Return the spectral radii and vectors of a stack of positive maps, by Arnoldi's method, unrestarted.

    `apply` takes a vector for each map, and `starts` lie inside the maps' cones. After each number of steps
    in `checks`, a root is taken if its relative `residual` is reached. After the last it is NaN. ARPACK takes
    no stacks, and would take 20 steps where two are often enough.
    """
    cells, roots = len(starts), np.full(len(starts), np.nan)
    found = np.zeros(starts.shape)
    basis = np.zeros((cells, checks[-1] + 1, starts.shape[1]))
    hessenberg = np.zeros((cells, checks[-1] + 1, checks[-1]))
    basis[:, 0] = starts / np.linalg.norm(starts, axis=1, keepdims=True).clip(np.finfo(float).tiny)
    for k in range(1, checks[-1] + 1):
        vector = apply(basis[:, k - 1])[:, :, None]
        for _ in range(2):
            projection = basis[:, :k] @ vector
            vector -= basis[:, :k].mT @ projection
            hessenberg[:, :k, k - 1] += projection[:, :, 0]
        hessenberg[:, k, k - 1] = length = np.linalg.norm(vector[:, :, 0], axis=1)
        is_new = length > _EXHAUSTED * abs(hessenberg[:, 0, 0])
        basis[is_new, k] = vector[is_new, :, 0] / length[is_new, None]
        if k in checks:
            open_cells = np.flatnonzero(np.isnan(roots) & np.isfinite(hessenberg).all(axis=(1, 2)))
            values, vectors = np.linalg.eig(hessenberg[open_cells, :k, :k])
            # The radius is itself an eigenvalue, and so the rightmost.
            rows, top = np.arange(len(open_cells)), values.real.argmax(axis=1)
            radius = abs(values[rows, top])
            done = length[open_cells] * abs(vectors[rows, -1, top]) <= residual * radius
            roots[open_cells[done]] = radius[done]
            weights = vectors[rows, :, top].real[done]
            found[open_cells[done]] = (weights[:, None] @ basis[open_cells[done], :k])[:, 0]
            if done.all():
                break
    return roots, found


def solve_by_gmres(apply: Callable[[Floats], Floats], right: Floats, residual: float = 0) -> Floats:
    """Return x with apply(x) = right, or the best that was found. A `residual` of this norm is enough."""
    operator, x = LinearOperator((len(right),) * 2, apply, dtype=np.float64), np.zeros(len(right))
    for _ in range(_MOST_GMRES_RESTARTS):
        floor = max(residual, _ATTAINABLE * float(np.linalg.norm(x)))
        x, unfinished = gmres(
            operator, right, x, rtol=_GMRES_TOLERANCE, atol=floor, restart=_GMRES_VECTORS, maxiter=1
        )
        if not unfinished:
            break
    return np.asarray(x)
