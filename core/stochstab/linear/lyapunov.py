"""The Lyapunov equation A W + W A′ = −Q, and its residual.

References
----------
Bartels and Stewart (1972), Solution of the matrix equation AX + XB = C, Communications of the ACM 15.
Jonsson and Kågström (2002), Recursive blocked algorithms for solving triangular systems, part I,
ACM Transactions on Mathematical Software 28.
"""

from collections.abc import Iterable
from functools import cached_property

import numpy as np
from scipy.linalg import lapack, schur
from scipy.sparse.csgraph import connected_components

from stochstab.arrays import EPSILON, Floats, Indices, solve_each
from stochstab.linear.symmetric import all_pairs, congruence_map, lyapunov_map, positions
from stochstab.linear.system import SAFETY
from stochstab.runtime import checkpoint

LARGEST_KRONECKER = 10
"""Up to this many states, one batched solve in the n(n + 1)/2 unknowns is quicker than Schur forms."""
LARGEST_DENSE = 20
"""Up to this many states, `second_moment_map` is small enough to be formed and factored."""

# LAPACK's triangular solver is unblocked, so above this size matrix products do the work faster.
_LARGEST_UNBLOCKED = 32
# Above this many states, the work is confined to those in which the matrices are not 0.
_LARGEST_WHOLE = 128


class LyapunovSolver:
    """Solves for a stack of A. Each large A is factored once, after which a solve costs n³."""

    def __init__(self, A: Floats) -> None:
        self._pairs = all_pairs(A.shape[-1])
        self._operator = lyapunov_map(A) if A.shape[-1] <= LARGEST_KRONECKER else None
        self._A = A
        self._forms: dict[tuple[int, bytes], tuple[Floats, Floats]] = {}

    def __call__(self, Q: Floats) -> Floats:
        """Return W (cells, k, n, n) for symmetric Q of that shape, or (1, k, n, n) for every cell."""
        if self._operator is not None:
            return self._pairs.unpack(solve_each(self._operator, -self._pairs.pack(Q).mT).mT)
        Q = np.broadcast_to(Q, (len(self._A), *Q.shape[1:]))
        W = np.zeros(Q.shape)
        for cell, k in np.ndindex(Q.shape[:2]):
            checkpoint()
            is_used = Q[cell, k].any(axis=0)
            if is_used.any():
                states = np.flatnonzero(np.isin(self._blocks, self._blocks[is_used]))
                T, U = self._form(cell, states)
                rows, source = U[is_used[states]], Q[cell, k][np.ix_(is_used, is_used)]
                part = U @ _triangular_lyapunov(T, -rows.T @ source @ rows) @ U.T
                W[cell, k][np.ix_(states, states)] = (part + part.T) / 2
        return W

    @cached_property
    def _blocks(self) -> Indices:
        """By state, the number of its diagonal block. W is 0 outside the blocks that Q reaches."""
        if self._A.shape[-1] <= _LARGEST_WHOLE:
            return np.zeros(self._A.shape[-1], np.intp)
        return np.asarray(connected_components((self._A != 0).any(axis=0), directed=False)[1])

    def _form(self, cell: int, states: Indices) -> tuple[Floats, Floats]:
        if (key := (cell, states.tobytes())) not in self._forms:
            self._forms[key] = schur(np.nan_to_num(self._A[cell][np.ix_(states, states)]))
        return self._forms[key]


def residual_bound(A: Floats, uncertainty: Floats, W: Floats, Q: Floats) -> Floats:
    """Return d such that ±(ÃW + WÃ′ + Q) ⪯ diag(d), for every Ã within the uncertainty of A.

    It allows for its own rounding, and so does not depend on how W was found. W and Q are symmetric.
    """
    n, stacked = A.shape[-1], tuple(range(W.ndim - 1))
    if n > _LARGEST_WHOLE and np.isfinite(A + uncertainty).all() and not (held := W.any(axis=stacked)).all():
        reads = (abs(A[..., held]) + uncertainty[..., held]).any(axis=-1).reshape(-1, n).any(axis=0)
        if len(own := np.flatnonzero(held | reads | Q.reshape(-1, n).any(axis=0))) < n:
            bound = np.zeros(np.broadcast_shapes(A.shape, W.shape, Q.shape)[:-1])
            bound[..., own] = _residual_bound(*(m[..., own[:, None], own] for m in (A, uncertainty, W, Q)))
            return bound
    return _residual_bound(A, uncertainty, W, Q)


def _residual_bound(A: Floats, uncertainty: Floats, W: Floats, Q: Floats) -> Floats:
    product = A @ W
    spread = (SAFETY * uncertainty + (A.shape[-1] + 2) * EPSILON * abs(A)) @ abs(W)
    return np.asarray((abs(product + product.mT + Q) + spread + spread.mT).sum(axis=-1))


def second_moment_map(
    A: Floats, intensity: Floats, channels: Iterable[tuple[Floats, Floats, Indices]]
) -> Floats:
    """Return the matrix on `all_pairs` of W ↦ AW + WA′ + diag(intensity·diag W) + Σ rate·CWC′.

    Each channel is (rate, C, the states that C is on). The matrix has n⁴/4 entries, so n must be small.
    """
    n = A.shape[-1]
    operator, diagonal = lyapunov_map(A), np.arange(n)
    operator[:, diagonal, diagonal] += intensity
    for rate, C, states in channels:
        own = all_pairs(len(states))
        places = positions(n)[states[own.rows], states[own.columns]]
        operator[:, places[:, None], places] += rate[:, None, None] * congruence_map(C, own, own)
    return operator


def _middle(T: Floats) -> int:
    """Return where to halve a real Schur form without cutting a 2 × 2 block."""
    half = len(T) // 2
    return half + int(T[half, half - 1] != 0)


def _triangular_lyapunov(T: Floats, C: Floats) -> Floats:
    """Solve T X + X T′ = C for symmetric C."""
    if len(T) <= _LARGEST_UNBLOCKED:
        return _triangular_sylvester(T, T, C)
    k = _middle(T)
    last = _triangular_lyapunov(T[k:, k:], C[k:, k:])
    side = _triangular_sylvester(T[:k, :k], T[k:, k:], C[:k, k:] - T[:k, k:] @ last)
    known = T[:k, k:] @ side.T
    first = _triangular_lyapunov(T[:k, :k], C[:k, :k] - known - known.T)
    return np.block([[first, side], [side.T, last]])


def _triangular_sylvester(S: Floats, T: Floats, C: Floats) -> Floats:
    """Solve S X + X T′ = C."""
    if max(C.shape) <= _LARGEST_UNBLOCKED:
        X, scale, _ = lapack.dtrsyl(S, T, C, tranb="T")
        return np.asarray(X / scale)
    if len(S) < len(T):
        return _triangular_sylvester(T, S, C.T).T
    k = _middle(S)
    lower = _triangular_sylvester(S[k:, k:], T, C[k:])
    return np.vstack([_triangular_sylvester(S[:k, :k], T, C[:k] - S[:k, k:] @ lower), lower])
