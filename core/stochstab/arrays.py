"""Array types, and the matrix operations that several steps of the pipeline share.

Functions here take stacks of matrices, and answer NaN for a singular or non-finite one instead of raising.
"""

from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

type Floats = NDArray[np.float64]
type Complexes = NDArray[np.complexfloating[Any, Any]]
type Indices = NDArray[np.intp]
type Mask = NDArray[np.bool_]

EPSILON = float(np.finfo(np.float64).eps)
ENTRIES_AT_ONCE = 1_000_000
"""Stacks of large matrices are worked through in batches of this many numbers, which bounds memory."""

# Keeps a power iterate positive where the matrix has a row of zeros.
_TINY = 1e-100
# Squaring beats LAPACK up to this size, from so many matrices on. So many squarings converge where the
# second eigenvalue is below 0.87 of the first.
_LARGEST_SQUARED, _FEWEST_SQUARED, _SQUARINGS = 8, 64, 8


def solve_each[Numbers: (Floats, Complexes)](matrices: Numbers, right: NDArray[Any] | None = None) -> Numbers:
    """Return matrices⁻¹·right, or the inverses themselves."""

    def solve(stack: Numbers) -> Any:
        return np.linalg.inv(stack) if right is None else np.linalg.solve(stack, right)

    try:
        solution = solve(matrices)
    except np.linalg.LinAlgError:
        with np.errstate(all="ignore"):
            singular = ~np.isfinite(np.linalg.slogdet(matrices).logabsdet)[..., None, None]
        solution = np.where(singular, np.nan, solve(np.where(singular, np.eye(matrices.shape[-1]), matrices)))
    return np.asarray(solution)


def eigenvalues(matrices: NDArray[Any]) -> Complexes:
    """Return the eigenvalues of each matrix, in no order."""
    try:
        return np.asarray(np.linalg.eigvals(matrices), dtype=np.complex128)
    except np.linalg.LinAlgError:
        broken = ~np.isfinite(matrices).all(axis=(-2, -1))[..., None]
        values = np.linalg.eigvals(np.where(broken[..., None], 0, matrices))
        return np.asarray(np.where(broken, np.nan, values), dtype=np.complex128)


def spectral_radius(matrices: Floats) -> Floats:
    """Return that of each matrix. Many small positive ones are squared repeatedly, which is quicker."""
    size = matrices.shape[-1]
    if not 0 < size <= _LARGEST_SQUARED or matrices.size < _FEWEST_SQUARED * size * size:
        return np.asarray(abs(eigenvalues(matrices)).max(axis=-1, initial=0))
    entries = np.ascontiguousarray(matrices.reshape(-1, size, size).transpose(1, 2, 0))
    power = entries
    with np.errstate(all="ignore"):
        for _ in range(_SQUARINGS):
            power = power / np.einsum("iic->c", power)
            power = np.einsum("ikc,kjc->ijc", power, power)
        vector = power.sum(axis=1)
        # For a non-negative matrix these ratios bracket the radius (Collatz–Wielandt).
        ratios = np.einsum("ijc,jc->ic", entries, vector) / vector
    radius = np.fmax.reduce(ratios, axis=0)
    agree = radius - np.fmin.reduce(ratios, axis=0) <= 4 * size * EPSILON * radius
    rest = ~(agree & (entries >= 0).all(axis=(0, 1)))
    radius[rest] = abs(eigenvalues(matrices.reshape(-1, size, size)[rest])).max(axis=-1)
    return np.asarray(radius.reshape(matrices.shape[:-2]))


def reachable(pattern: Mask) -> Mask:
    """Return the transitive and reflexive closure of a square pattern of non-zeros."""
    return _closure(np.packbits(pattern).tobytes(), len(pattern))


@lru_cache(maxsize=64)
def _closure(bits: bytes, size: int) -> Mask:
    pattern = np.unpackbits(np.frombuffer(bits, dtype=np.uint8), count=size * size).reshape(size, size)
    paths = (pattern + np.eye(size) > 0).astype(np.float32)
    for _ in range((size - 1).bit_length()):
        paths = np.minimum(paths @ paths, 1)
    closure: Mask = paths > 0
    closure.flags.writeable = False
    return closure


def feedback_part(matrices: Floats) -> Floats:
    """Return the matrices without the entries that lie on no cycle, and so change no eigenvalue.

    With them, a chain of k equal stages is a Jordan block, whose eigenvalue rounding moves by ε^(1/k).
    """
    closure = reachable(np.asarray(matrices.any(axis=0)))
    return np.where(closure & closure.T, matrices, 0.0)


def perron_bound(matrices: Floats) -> Floats:
    """Return an upper bound on the spectral radius of each non-negative matrix (Collatz–Wielandt)."""
    vector = matrices.sum(axis=-1, keepdims=True) + _TINY
    for _ in range(2):
        vector = matrices @ vector + _TINY * vector
    return np.asarray((matrices @ vector / vector).max(axis=(-2, -1)))


def lowest_scaled_eigenvalue(matrices: Floats, diagonal: Floats) -> Floats:
    """Return the least eigenvalue of D⁻¹·matrices·D⁻¹ with D² = `diagonal`; it has the sign of the least."""
    scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1))
    scaled = matrices * scale[..., :, None] * scale[..., None, :]
    finite = np.asarray(np.isfinite(scaled).all(axis=(-2, -1)))
    if finite.all():
        return np.asarray(np.linalg.eigvalsh(scaled)[..., 0])
    return np.where(finite, np.linalg.eigvalsh(np.where(finite[..., None, None], scaled, 0))[..., 0], np.nan)


def definiteness(matrices: Floats) -> Indices:
    """Return 1 where a symmetric matrix is positive definite, and −1 where it has a negative direction.

    It is 0 where the rounding of an eigenvalue routine could hide which.
    """
    size = matrices.shape[-1]
    least = lowest_scaled_eigenvalue(matrices, abs(matrices.diagonal(axis1=-2, axis2=-1)))
    # With a unit diagonal, the norm is at most size·(1 + |least|).
    rounding = 4 * size * size * EPSILON * (1 + abs(least))
    return np.asarray((least > rounding).astype(np.intp) - (least < -rounding))


def batches(count: int, entries_each: int) -> list[slice]:
    """Return slices that cover so many items, each with `ENTRIES_AT_ONCE` numbers at most, or one item."""
    step = max(1, ENTRIES_AT_ONCE // max(entries_each, 1))
    return [slice(start, start + step) for start in range(0, count, step)]
