"""LMIs (25) and (26) of the SIR paper, which treat the delay as a perturbation of A + B."""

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


class Neutral(SearchedLmi):
    """k₁²B′QB < Q and [(A + B)′P + P(A + B) + k₁²B′RB + Σ C′PC, (A + B)′P; ∗, −R] < 0."""

    name = "neutral"

    def unknowns(self, given: Coefficients) -> dict[str, Unknown]:
        return {"P": Unknown(), "Q": Unknown(), "R": Unknown(1 / add(given.means))}

    def inequalities(self, given: Coefficients, x: Certificate) -> list[Inequality]:
        P, Q, R = x["P"], x["Q"], x["R"]
        drift = add([given.A, *given.B]).mT @ P
        corner = twice_symmetric(drift) + given.lag_cost(R) + given.noise(P)
        return [
            positive(P),
            positive(Q),
            (given.lag_cost(Q), Q),
            (blocks(2, {(0, 0): corner, (0, 1): drift}), blocks(2, {(1, 1): R})),
        ]
