"""LMI (19) of the SIR paper, which holds for every kernel at once."""

from stochstab.certificates.criteria.criterion import Certificate
from stochstab.certificates.criteria.lmi import (
    Coefficients,
    Inequality,
    Unknown,
    add,
    blocks,
    positive,
    twice_symmetric,
)
from stochstab.certificates.criteria.searched import SearchedLmi


class DelayIndependent(SearchedLmi):
    """[PA + A′P + R + Σ C′PC, PB; ∗, −R] < 0. Further kernels each add a block, with R2, R3 and so on."""

    name = "delay_independent"

    def unknowns(self, given: Coefficients) -> dict[str, Unknown]:
        rates = add([abs(matrix) for matrix in (given.A, *given.B)]).sum(axis=-1)
        return {"P": Unknown(), **dict.fromkeys(_weights(given), Unknown(rates))}

    def inequalities(self, given: Coefficients, x: Certificate) -> list[Inequality]:
        P, weights = x["P"], [x[name] for name in _weights(given)]
        corner = twice_symmetric(P @ given.A) + add(weights) + given.noise(P)
        size = 1 + len(weights)
        smaller = blocks(size, {(0, 0): corner, **{(0, k): P @ B for k, B in enumerate(given.B, 1)}})
        return [positive(P), (smaller, blocks(size, {(k, k): R for k, R in enumerate(weights, 1)}))]


def _weights(given: Coefficients) -> list[str]:
    return ["R", *(f"R{k}" for k in range(2, len(given.B) + 1))]
