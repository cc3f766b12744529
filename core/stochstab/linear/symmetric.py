"""Symmetric matrices as vectors of their free entries, and linear maps on them as matrices."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from stochstab.arrays import Floats, Indices, Mask

# Up to this many states, one product with a table is quicker than placing the entries.
_LARGEST_TABULATED = 6


@dataclass(frozen=True)
class Pairs:
    """Some entries (rows[k], columns[k]) of a symmetric matrix: the whole diagonal, then others above it.

    Entry k stands for the matrix with ones there and at its mirror image.
    """

    size: int
    rows: Indices
    columns: Indices

    @classmethod
    def of(cls, pattern: Mask) -> Pairs:
        """Return the diagonal and the entries in a symmetric pattern."""
        diagonal = np.arange(len(pattern))
        rows, columns = np.nonzero(np.triu(pattern, 1))
        return cls(len(pattern), np.concatenate([diagonal, rows]), np.concatenate([diagonal, columns]))

    def __len__(self) -> int:
        return len(self.rows)

    def unpack(self, vectors: Floats) -> Floats:
        """Return the symmetric matrices whose entries lie along the last axis."""
        matrices = np.zeros((*vectors.shape[:-1], self.size, self.size))
        matrices[..., self.rows, self.columns] = matrices[..., self.columns, self.rows] = vectors
        return matrices

    def pack(self, matrices: Floats) -> Floats:
        """Return these entries of symmetric matrices, along the last axis."""
        return matrices[..., self.rows, self.columns]

    def from_diagonal(self, diagonals: Floats) -> Floats:
        """Return the entries of diagonal matrices."""
        if len(self) == self.size:
            return diagonals
        return np.concatenate([diagonals, np.zeros((*diagonals.shape[:-1], len(self) - self.size))], axis=-1)

    def row_sums(self, vectors: Floats) -> Floats:
        """Return the row sums d of |M|, for which −diag(d) ⪯ M ⪯ diag(d) by Gershgorin's theorem."""
        return abs(vectors) if len(self) == self.size else np.asarray(self.unpack(abs(vectors)).sum(axis=-1))


@lru_cache(maxsize=64)
def all_pairs(size: int) -> Pairs:
    """Return every free entry."""
    return Pairs.of(np.ones((size, size), dtype=np.bool_))


@lru_cache(maxsize=64)
def diagonal_pairs(size: int) -> Pairs:
    """Return the diagonal alone."""
    return Pairs.of(np.zeros((size, size), dtype=np.bool_))


@lru_cache(maxsize=64)
def positions(size: int) -> Indices:
    """Return, for each entry of a symmetric matrix, its place among `all_pairs`."""
    pairs = all_pairs(size)
    return pairs.unpack(np.arange(len(pairs), dtype=np.float64)).astype(np.intp)


def lyapunov_map(matrices: Floats) -> Floats:
    """Return the matrix of W ↦ A W + W A′ on `all_pairs`, for each A."""
    n = matrices.shape[-1]
    if n > _LARGEST_TABULATED:
        return _lyapunov_map(matrices)
    return np.asarray(matrices.reshape(-1, n * n) @ _lyapunov_table(n)).reshape(-1, *[len(all_pairs(n))] * 2)


@lru_cache(maxsize=_LARGEST_TABULATED)
def _lyapunov_table(size: int) -> Floats:
    """Return the map of each unit matrix, as a row."""
    return _lyapunov_map(np.eye(size * size).reshape(-1, size, size)).reshape(size * size, -1)


def _lyapunov_map(matrices: Floats) -> Floats:
    pairs, place = all_pairs(matrices.shape[-1]), positions(matrices.shape[-1])
    equation = np.arange(len(pairs))[:, None]
    result = np.zeros((len(matrices), len(pairs), len(pairs)))
    result[:, equation, place[pairs.columns]] = matrices[:, pairs.rows]
    result[:, equation, place[pairs.rows]] += matrices[:, pairs.columns]
    return result


def congruence_map(matrices: Floats, outputs: Pairs, inputs: Pairs) -> Floats:
    """Return the matrix of W ↦ C W C′ from `inputs` to `outputs`, for each C."""
    a, b, c, d = outputs.rows[:, None], outputs.columns[:, None], inputs.rows, inputs.columns
    return np.asarray(
        matrices[:, a, c] * matrices[:, b, d] + (c != d) * matrices[:, a, d] * matrices[:, b, c]
    )
