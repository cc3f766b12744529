"""LMIs (32) and (33) of the SIR paper, from a functional that also weighs the recent past G(t)."""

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


class Augmented(SearchedLmi):
    """Φ > 0 and Ψ₂ < 0. P2 is any matrix, and P3 any symmetric one. Ψ₂ < 0 makes Q and R positive.

    With m kernels, B is their sum, and Jensen's inequality turns B′QB into m·Σ Bₖ′QBₖ and Q/k₁ into mQ/Σk.
    """

    name = "augmented"

    def unknowns(self, given: Coefficients) -> dict[str, Unknown]:
        strength = add([abs(B) for B in given.B]).max()
        return {
            "P1": Unknown(),
            "P2": Unknown(symmetric=False),
            "P3": Unknown(),
            "Q": Unknown(1 / strength),
            "R": Unknown(1 / add(given.means)),
        }

    def inequalities(self, given: Coefficients, x: Certificate) -> list[Inequality]:
        P1, P2, P3, Q, R = (x[name] for name in ("P1", "P2", "P3", "Q", "R"))
        A, B, count = given.A, add(given.B), len(given.B)
        whole = P1 + twice_symmetric(P2) + P3
        phi = blocks(2, {(0, 0): P1, (0, 1): P1 + P2, (1, 1): whole + count * Q / add(given.means)})
        past = count * add([part.mT @ Q @ part for part in given.B]) + given.lag_cost(R)
        corner = twice_symmetric(P1 @ (A + B) + P2 @ B) + past + given.noise(P1)
        psi = blocks(
            3, {(0, 0): corner, (0, 1): A.mT @ (P1 + P2) + B.mT @ whole, (0, 2): P2, (1, 2): P2 + P3}
        )
        return [positive(phi), (psi, blocks(3, {(1, 1): R, (2, 2): Q}))]
