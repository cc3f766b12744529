"""Linear matrix inequalities, each written once for floats, exact fractions and the solver's basis.

An inequality is a pair (smaller, larger), and neither side has a minus sign. The same code run on absolute
values therefore bounds every term, which is what the rounding check needs.

References
----------
Higham (2002), Accuracy and Stability of Numerical Algorithms, chapter 3.
"""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stochstab.arrays import EPSILON, Floats, Indices, Mask, lowest_scaled_eigenvalue
from stochstab.certificates.criteria.criterion import Certificate, Criterion
from stochstab.linear.system import LinearSystem
from stochstab.model.setup import Setup

type Stack = NDArray[Any]
type Inequality = tuple[Stack, Stack]

# An entry of an inequality and its eigenvalue take at most this many roundings a state, and so many more.
_ROUNDINGS_A_STATE, _OTHER_ROUNDINGS = 12, 20
# Terms smaller than this may have underflowed, and their rounding is then not relative.
_UNDERFLOW = 1e-250


@dataclass(frozen=True)
class Coefficients:
    """What is given in an LMI. Scalars are (cells, 1, 1), so that they multiply stacks of matrices.

    `means` are the mean lags of the `B`. `intensity` is diag(s), for the diagonal channels. Each other
    channel has its matrix in `C`, on its `states`, and its intensity in `rates`.
    """

    A: Stack
    B: Sequence[Stack]
    means: Sequence[Stack]
    intensity: Stack
    C: Sequence[Stack]
    rates: Sequence[Stack]
    states: Sequence[Indices]

    @classmethod
    def of(cls, system: LinearSystem, added: Floats | float = 0.0) -> Coefficients:
        """Return the coefficients of a system whose channels have one term each, with more diagonal noise."""
        intensity, coupling = system.diagonal_intensity + added, system.coupling_channels
        return cls(
            system.A,
            [term.matrix for term in system.delayed],
            [term.kernel.mean[:, None, None] for term in system.delayed],
            intensity[:, :, None] * np.eye(system.size, dtype=int),
            [channel.terms[0].matrix for channel in coupling],
            [channel.intensity[:, None, None] for channel in coupling],
            [channel.states for channel in coupling],
        )

    def map(self, change: Callable[[Stack], Stack]) -> Coefficients:
        """Return the coefficients with `change` applied to each."""
        B, means, C, rates = ([change(x) for x in part] for part in (self.B, self.means, self.C, self.rates))
        return Coefficients(change(self.A), B, means, change(self.intensity), C, rates, self.states)

    def noise(self, P: Stack) -> Stack:
        """Return Σ C′PC over all the noise. A delay in the noise leaves every LMI as it is."""
        total: Stack = self.intensity * P
        for rate, C, states in zip(self.rates, self.C, self.states, strict=True):
            block = (..., states[:, None], states)
            total[block] += rate * (C.mT @ P[block] @ C)
        return total

    def lag_cost(self, R: Stack) -> Stack:
        """Return k₁²·B′RB. For several kernels, Jensen's inequality makes it (Σk)·Σ k·B′RB."""
        return np.asarray(
            add(self.means) * add([k * (B.mT @ R @ B) for k, B in zip(self.means, self.B, strict=True)])
        )


@dataclass(frozen=True)
class Unknown:
    """A matrix to find. `size` is its likely diagonal relative to that of P, which scales the search."""

    size: Stack | float = 1.0
    symmetric: bool = True


class Lmi(Criterion):
    """A criterion whose proof is a set of matrices."""

    delayed: bool

    @abstractmethod
    def unknowns(self, given: Coefficients) -> dict[str, Unknown]:
        """Return the n × n matrices of a certificate."""

    @abstractmethod
    def inequalities(self, given: Coefficients, x: Certificate) -> list[Inequality]:
        """Return everything that the certificate must satisfy, strictly."""

    def why_not_applicable(self, setup: Setup, system: LinearSystem) -> str | None:
        if any(len(channel.terms) > 1 for channel in system.channels):
            return "A noise channel reads the state at more than one lag, which only the exact test covers."
        if self.delayed and not system.delayed:
            return "The linear drift has no delay. The `lyapunov` LMI is exact for such a system."
        if system.delayed and not self.delayed:
            return "The drift has a delay. Use `delay_independent`, `neutral` or `augmented`."
        return None

    def magnitudes(self, given: Coefficients, x: Certificate) -> list[Floats]:
        """Return, for each entry of each inequality, the sum of the sizes of its terms."""
        sides = self.inequalities(given.map(np.abs), {name: abs(matrix) for name, matrix in x.items()})
        return [smaller + larger for smaller, larger in sides]

    def verify(self, given: Coefficients, x: Certificate) -> tuple[Mask, Floats]:
        """Return where the certificate holds by more than rounding could account for, and its margin.

        The margin is the least eigenvalue of larger − smaller, scaled so that the terms on its diagonal sum
        to 1 in size. It depends neither on units nor on the scale of the certificate.
        """
        proved, margin = np.array(True), np.array(np.inf)
        operations = _ROUNDINGS_A_STATE * given.A.shape[-1] + len(given.B) + len(given.C) + _OTHER_ROUNDINGS
        for (smaller, larger), size in zip(
            self.inequalities(given, x), self.magnitudes(given, x), strict=True
        ):
            diagonal = size.diagonal(axis1=-2, axis2=-1)
            least = lowest_scaled_eigenvalue(larger - smaller, diagonal)
            root = diagonal**-0.5
            norm = ((size @ root[..., None])[..., 0] * root).max(axis=-1)
            proved = proved & (least > operations * EPSILON * norm) & (diagonal.min(axis=-1) > _UNDERFLOW)
            margin = np.minimum(margin, least)
        return np.asarray(proved), np.asarray(margin)


def add(terms: Sequence[Stack]) -> Stack:
    """Return the sum of one or more stacks."""
    return sum(terms[1:], terms[0])


def twice_symmetric(matrix: Stack) -> Stack:
    """Return M + M′."""
    return np.asarray(matrix + matrix.mT)


def positive(matrix: Stack) -> Inequality:
    """Return matrix > 0."""
    return np.zeros_like(matrix), matrix


def blocks(size: int, upper: dict[tuple[int, int], Stack]) -> Stack:
    """Return the symmetric matrix of size × size blocks with these on and above its diagonal, else zeros."""
    *stack, n, _ = np.broadcast_shapes(*(block.shape for block in upper.values()))
    whole = np.zeros((*stack, size * n, size * n), dtype=np.result_type(*upper.values()))
    for (i, j), block in upper.items():
        whole[..., j * n : (j + 1) * n, i * n : (i + 1) * n] = block.mT
        whole[..., i * n : (i + 1) * n, j * n : (j + 1) * n] = block
    return whole
