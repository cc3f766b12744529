"""LMIs whose certificate has to be searched for by a semidefinite solver."""

from math import sqrt

import numpy as np

from stochstab.arrays import Floats
from stochstab.certificates.criteria.criterion import Certificate, Finding, Question
from stochstab.certificates.criteria.lmi import Coefficients, Lmi
from stochstab.certificates.criteria.lyapunov import solve_lyapunov
from stochstab.linear.symmetric import all_pairs
from stochstab.runtime import checkpoint, current, seconds_left

_NO_MARGIN = 1e-7
"""Where no certificate exists the best margin is 0. The search ends once it is shown to be below this."""
# A search that settles nothing is run once more, scaled by its own result and this share of the first scale.
_SEARCHES, _KEPT_SCALE = 2, 1e-3
_SECONDS_TO_START = 1  # To import CVXPY and compile the programme.


class SearchedLmi(Lmi):
    """An LMI for a drift with delays."""

    delayed = True
    needs_solver = True

    def decide(self, question: Question, hint: Certificate | None = None) -> Finding:
        given = Coefficients.of(question.system, question.added)
        if hint:
            proved, margin = self.verify(given, hint)
            if proved[0]:
                return Finding(proved, margin, hint)
        return search(self, given)


def search(lmi: Lmi, given: Coefficients) -> Finding:
    """Search for one cell's certificate. Whatever the solver says, only a verified one counts."""
    n, most = given.A.shape[-1], current().limits.max_lmi_states
    if n > most:
        return _nothing(f"The model has {n} states, and the limit max_lmi_states is {most}.")
    # CVXPY takes a second to import, and most requests never need it.
    from stochstab.certificates.criteria.solver import maximise_margin

    unknowns = lmi.unknowns(given)
    weights = _likely_diagonal(given)
    sizes = {name: weights * np.ravel(unknown.size) for name, unknown in unknowns.items()}
    why_undecided = None
    for _ in range(_SEARCHES):
        if seconds_left() < _SECONDS_TO_START:
            return _nothing("The time budget ran out before the solver could start.")
        checkpoint()
        basis = _basis(sizes, {name for name, unknown in unknowns.items() if unknown.symmetric})
        typical = lmi.magnitudes(given, {name: np.diag(size)[None] for name, size in sizes.items()})
        slopes = []
        for (smaller, larger), size in zip(lmi.inequalities(given, basis), typical, strict=True):
            scale = np.where(size[0].diagonal() > 0, size[0].diagonal(), 1) ** -0.5
            slopes.append((larger - smaller) * np.outer(scale, scale))
        solution = maximise_margin(slopes)
        if solution.point is None:
            return _nothing(solution.trouble)
        x = {name: np.tensordot(solution.point, stack, 1)[None] for name, stack in basis.items()}
        x = {name: (m + m.mT) / 2 if unknowns[name].symmetric else m for name, m in x.items()}
        proved, margin = lmi.verify(given, x)
        if proved[0]:
            return Finding(proved, margin, x)
        if solution.ceiling <= _NO_MARGIN:
            return _nothing(None)
        why_undecided = solution.trouble
        sizes = {name: abs(x[name][0].diagonal()) + _KEPT_SCALE * size for name, size in sizes.items()}
    return _nothing(why_undecided)


def _nothing(why_undecided: str | None) -> Finding:
    return Finding(np.array([False]), np.array([np.nan]), why_undecided=why_undecided)


def _likely_diagonal(given: Coefficients) -> Floats:
    """Every LMI here implies the undelayed one, so that one's P shows the scale of each state."""
    n = given.A.shape[-1]
    diagonal = solve_lyapunov(given, np.ones((1, n)))[0].diagonal()
    return diagonal / diagonal.max() if ((diagonal > 0) & (diagonal < np.inf)).all() else np.ones(n)


def _basis(sizes: dict[str, Floats], symmetric: set[str]) -> Certificate:
    """Return a stack for each unknown, whose entry j is its value when variable j is 1 and the others 0."""
    parts = {}
    for name, size in sizes.items():
        n, pairs = len(size), all_pairs(len(size))
        units = pairs.unpack(np.eye(len(pairs))) if name in symmetric else np.eye(n * n).reshape(-1, n, n)
        parts[name] = units * np.sqrt(np.outer(size, size)) * sqrt(n)
    return {name: np.concatenate([part * (other == name) for other, part in parts.items()]) for name in parts}
