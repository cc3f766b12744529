"""Q ↦ W = ∫₀^∞ X(t) Q X(t)′ dt, X being the fundamental matrix of a stable drift, with bounds on its error.

Arguments and results are (cells, k, n, n), for k matrices Q a cell. A first axis of 1 serves every cell.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np

from stochstab.arrays import EPSILON, Floats, Indices
from stochstab.linear.lyapunov import LARGEST_KRONECKER, LyapunovSolver, residual_bound
from stochstab.linear.symmetric import Pairs
from stochstab.linear.system import SAFETY, LinearSystem
from stochstab.moments.constant.integral.delay_lyapunov import LARGEST_DELAYED, delayed_covariance
from stochstab.moments.constant.integral.quadrature import error_scale, integral_factors
from stochstab.runtime import checkpoint

# The closed form for one lag gives way to quadrature when its estimated error is above this.
_CLOSED_FORM_TOLERANCE = 1e-9


class Gramian(ABC):
    """The map for the cells of `system`."""

    system: LinearSystem

    @abstractmethod
    def __call__(self, Q: Floats) -> Floats:
        """Return W."""

    @abstractmethod
    def bounds(self, Q: Floats, W: Floats) -> tuple[Floats, Floats, Floats]:
        """Return entrywise bounds on |W| and on its error, and a residual d (cells, k, n).

        But for that error, W is exact for some matrix between Q − diag(d) and Q + diag(d).
        """

    def channel_outputs(self, Q: Floats, W: Floats) -> Iterator[Floats]:
        """Yield ∫ Y Q Y′ dt on the states of each channel, Y being its terms applied to X."""
        for channel in self.system.channels:
            C = channel.terms[0].matrix[:, None]
            yield C @ W[..., channel.states[:, None], channel.states] @ C.mT


class _ByLyapunov(Gramian):
    """No delay: W solves AW + WA′ = −Q, and is put back."""

    def __init__(self, system: LinearSystem) -> None:
        self.system, self._solver = system, LyapunovSolver(system.A)

    def __call__(self, Q: Floats) -> Floats:
        return self._solver(Q)

    def bounds(self, Q: Floats, W: Floats) -> tuple[Floats, Floats, Floats]:
        residual = residual_bound(self.system.A[:, None], self.system.uncertainty[:, None], W, Q)
        return abs(W), np.zeros((1, 1, *W.shape[2:])), residual


class _Approximate(Gramian):
    """Each ∫ Xᵢⱼ Xₖₗ dt is known to within error·NᵢⱼNₖₗ, where N² is the `error_scale` of ∫ X² dt."""

    def __init__(self, system: LinearSystem, power: Floats, error: Floats) -> None:
        self.system, self._norms = system, np.sqrt(error_scale(power))[:, None]
        self._error = SAFETY * (error + system.size * EPSILON)[:, None, None, None]

    def bounds(self, Q: Floats, W: Floats) -> tuple[Floats, Floats, Floats]:
        size = self._norms @ abs(Q) @ self._norms.mT
        return size, self._error * size, np.zeros(W.shape[:-1])


class _ByExponential(_Approximate):
    """One discrete lag: W is tabulated for the unit matrices of `sources`."""

    def __init__(self, system: LinearSystem, sources: Pairs, table: Floats, error: Floats) -> None:
        n = system.size
        super().__init__(system, table[:, :n].diagonal(axis1=2, axis2=3).mT, n * error)
        self._sources, self._table = sources, table.reshape(len(table), len(sources), -1)

    def __call__(self, Q: Floats) -> Floats:
        return np.asarray(self._sources.pack(Q) @ self._table).reshape(len(self._table), *Q.shape[1:])


class _ByQuadrature(_Approximate):
    """Any kernel, for one cell: W = Σ Fⱼ Q Fⱼ′."""

    def __init__(self, system: LinearSystem) -> None:
        self._factors, error = integral_factors(system)
        super().__init__(system, (self._factors[: system.size] ** 2).sum(axis=1)[None], np.array([error]))

    def __call__(self, Q: Floats) -> Floats:
        return _sandwich(self._factors[: self.system.size], Q)

    def channel_outputs(self, Q: Floats, W: Floats) -> Iterator[Floats]:
        row = self.system.size
        for channel, plain in zip(self.system.channels, super().channel_outputs(Q, W), strict=True):
            if channel.is_sharp:
                yield plain
            else:
                yield _sandwich(self._factors[row : row + len(channel.states)], Q)
                row += len(channel.states)


def _sandwich(factors: Floats, Q: Floats) -> Floats:
    results = []
    for matrix in Q[0]:
        checkpoint()
        used = np.flatnonzero(matrix.any(axis=0))
        columns = factors if len(used) == len(matrix) else factors[:, :, used]
        weighted = np.tensordot(columns, matrix[np.ix_(used, used)], 1)
        results.append(weighted.reshape(len(factors), -1) @ columns.reshape(len(factors), -1).T)
    return np.array(results)[None]


def gramians(system: LinearSystem, sensitivity: Floats, sources: Pairs) -> Iterator[tuple[Indices, Gramian]]:
    """Yield groups of cells with their maps, for the Q that are 0 outside `sources`."""
    cells = np.arange(system.cells)
    if all(channel.is_sharp for channel in system.channels):
        if not system.delayed and system.size <= LARGEST_KRONECKER:
            yield cells, _ByLyapunov(system)
            return
        if not system.delayed:
            yield from ((cell, _ByLyapunov(system.at(cell))) for cell in cells[:, None])
            return
        if len(system.delayed) == 1 and system.delayed[0].is_sharp and system.size <= LARGEST_DELAYED:
            table, error = delayed_covariance(system, sources)
            if (good := error <= _CLOSED_FORM_TOLERANCE).any():
                total_error = (error + sensitivity)[good]
                yield cells[good], _ByExponential(system.take(good), sources, table[good], total_error)
            cells = cells[~good]
    yield from ((cell, _ByQuadrature(system.at(cell))) for cell in cells[:, None])
