"""PA + A′P + Σ C′PC < 0: SAIRP (5.1), jumps (19), Cryptosporidiosis (4.3).

With no delay in the drift it is feasible exactly when the system is mean-square stable, and a certificate
comes from a linear system.
"""

from functools import partial

import numpy as np

from stochstab.arrays import Floats, solve_each
from stochstab.certificates.criteria.criterion import Certificate, Finding, Question
from stochstab.certificates.criteria.lmi import (
    Coefficients,
    Inequality,
    Lmi,
    Unknown,
    add,
    positive,
    twice_symmetric,
)
from stochstab.linear.lyapunov import LARGEST_DENSE, LyapunovSolver, second_moment_map
from stochstab.linear.symmetric import all_pairs
from stochstab.numerics.krylov import solve_by_gmres

# The room is evened out this many times at most; more seldom helps.
_RETRIES = 3


class Lyapunov(Lmi):
    """V = z′Pz. The condition is necessary too, so a stable system that it misses is left undecided."""

    name = "lyapunov"
    delayed = False

    def unknowns(self, given: Coefficients) -> dict[str, Unknown]:
        return {"P": Unknown()}

    def inequalities(self, given: Coefficients, x: Certificate) -> list[Inequality]:
        change = twice_symmetric(x["P"] @ given.A) + given.noise(x["P"])
        return [positive(x["P"]), (change, np.zeros_like(change))]

    def decide(self, question: Question, hint: Certificate | None = None) -> Finding:
        given = Coefficients.of(question.system, question.added)
        P = solve_lyapunov(given, np.ones(given.intensity.shape[:2]))
        proved, margin = self.verify(given, {"P": P})
        for _ in range(_RETRIES):
            if proved.all():
                break
            # Ask each diagonal entry for room in proportion to its own terms, which evens out the margin.
            terms = self.magnitudes(given, {"P": P})[1].diagonal(axis1=1, axis2=2)
            P = np.where(
                proved[:, None, None], P, solve_lyapunov(given, terms / terms.max(axis=1, keepdims=True))
            )
            proved, margin = self.verify(given, {"P": P})
        reason = (
            "A certificate exists, since the system is stable. But it is so near the boundary, or so far "
            "from normal, that rounding hides the margin."
        )
        return Finding(proved, margin, {"P": P}, None if proved.all() else reason)


def solve_lyapunov(given: Coefficients, room: Floats) -> Floats:
    """Return P with PĀ + Ā′P + Σ C′PC = −diag(room), Ā = A + ΣB being the drift with every lag set to 0."""
    cells, n = room.shape
    if n > LARGEST_DENSE:
        singles = (given.map(partial(np.take, indices=[cell], axis=0, mode="clip")) for cell in range(cells))
        return np.array([_solve_iteratively(single, row) for single, row in zip(singles, room, strict=True)])
    drift, pairs = np.broadcast_to(add([given.A, *given.B]).mT, (cells, n, n)), all_pairs(n)
    channels = [
        (rate[:, 0, 0], C.mT, at) for rate, C, at in zip(given.rates, given.C, given.states, strict=True)
    ]
    operator = second_moment_map(drift, given.intensity.diagonal(axis1=1, axis2=2), channels)
    return pairs.unpack(solve_each(operator, -pairs.from_diagonal(room)[:, :, None])[:, :, 0])


def _solve_iteratively(given: Coefficients, room: Floats) -> Floats:
    """Solve for one cell's Q = −(PĀ + Ā′P), at one Lyapunov solve an iteration."""
    n, solver = len(room), LyapunovSolver(add([given.A, *given.B]).mT)

    def solution(Q: Floats) -> Floats:
        return np.asarray(solver(Q.reshape(1, 1, n, n))[0])

    Q = solve_by_gmres(lambda Q: Q - given.noise(solution(Q)).ravel(), np.diag(room).ravel())
    return np.asarray(solution(Q)[0])
