"""What each type of individual does, and the chances that follow at constant rates.

While the infected are few, a reaction's rate is Σ aⱼ·xⱼ. So an individual of type j takes part at the rate
aⱼ, and is replaced by itself and the reaction's change. Its chance pⱼ of an endless line of descent obeys

    −dpⱼ/dt = Fⱼ(p) = Σ aⱼ·(1 − Π(1 − pᵢ)^offspringᵢ − pⱼ).
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import sparse

from stochstab.arrays import EPSILON, Floats, Indices, Mask, eigenvalues
from stochstab.counts.network import Network
from stochstab.errors import InvalidProblemError, quote
from stochstab.expressions.calculus import gradients
from stochstab.expressions.graph import ZERO, constant, leaf, substitute
from stochstab.expressions.program import Program
from stochstab.linear.system import feedback_groups
from stochstab.model.equation import Model
from stochstab.runtime import checkpoint

# A rate, or a rate of growth, below this share of the largest is rounding.
_ROUNDING = 1e-12
# At the threshold itself, Newton's method gains one bit a step.
_MOST_STEPS = 200


def any_survives(offspring: sparse.csr_array | Floats, chances: Floats) -> Floats:
    """Return for each row of counts the chance that one of them leaves an endless line."""
    return np.asarray(-np.expm1(offspring @ np.log1p(-np.minimum(chances, 1 - EPSILON))))


@dataclass(frozen=True, eq=False)
class Process:
    """By way in which an individual reacts: its type in `parents`, and its `offspring` by type."""

    names: tuple[str, ...]
    parents: Indices
    offspring: sparse.csr_array
    pointers: tuple[str, ...]
    program: Program

    def rates(self, state: Floats, parameters: Floats, time: float = 0.0) -> Floats:
        """Return the rate of each way for one individual, or refuse rates that no such process has."""
        rates = self.program(state, parameters, environment=np.array([time, 0.0]))
        rates = np.where(abs(rates) < _ROUNDING * abs(rates).max(initial=0), 0, rates)
        if not ((rates >= 0) & (rates < np.inf)).all():
            self._refuse(
                int(np.flatnonzero(~((rates >= 0) & (rates < np.inf)))[0]), "is negative, or has no slope,"
            )
        if self.offspring.data.min(initial=0) < 0:
            for way in np.flatnonzero(((self.offspring < 0).sum(axis=1) > 0) & (rates > 0)):
                self._refuse(int(way), "takes away more of the infected than take part")
        return rates

    def gain(self, rates: Floats, chances: Floats) -> Floats:
        """Return F."""
        terms = rates * (any_survives(self.offspring, chances) - chances[self.parents])
        return np.bincount(self.parents, terms, len(chances)).astype(np.float64)

    def slopes(self, rates: Floats, chances: Floats) -> Floats:
        """Return the Jacobian of F. At 0 it is the transpose of the matrix by which the means grow."""
        count, failing = len(chances), 1 - np.minimum(chances, 1 - EPSILON)
        entries, weights = self.offspring.tocoo(), rates * np.exp(self.offspring @ np.log(failing))
        places = self.parents[entries.row] * count + entries.col
        found = np.bincount(places, weights[entries.row] * entries.data, count * count).reshape(count, count)
        return np.asarray(found / failing - np.diag(np.bincount(self.parents, rates, count)))

    def chances(self, rates: Floats) -> Floats:
        """Return the largest root of F, which Newton's method reaches from 1."""
        mean = self.slopes(rates, np.zeros(len(self.names)))
        able = reaching_growth(mean, _ROUNDING * abs(mean).max())
        chances = able.astype(np.float64)
        for _ in range(_MOST_STEPS * bool(able.any())):
            checkpoint()
            step = np.linalg.solve(
                self.slopes(rates, chances)[np.ix_(able, able)], self.gain(rates, chances)[able]
            )
            chances[able] -= step
            if (step <= 4 * EPSILON * chances[able]).all():
                break
        return chances.clip(0, 1)

    def _refuse(self, way: int, fault: str) -> None:
        raise InvalidProblemError(
            f"This reaction {fault} when {quote(self.names[self.parents[way]])} is rare, so the infected do "
            "not act on their own. Check its `rate` and its `change`.",
            self.pointers[way],
            code="no_derivative",
        )


def reaching_growth(mean: Floats, threshold: float) -> Mask:
    """Return the types that lead to a class whose block of `mean` has an eigenvalue above a threshold."""
    able, begets = np.zeros(len(mean), np.bool_), mean != 0
    for group in feedback_groups(begets):
        able[group] = eigenvalues(mean[np.ix_(group, group)]).real.max() > threshold
    while (more := ~able & begets[:, able].any(axis=1)).any():
        able |= more
    return able


@lru_cache(maxsize=32)
def process_of(model: Model, network: Network, types: tuple[int, ...]) -> Process:
    """Return the process of some states that stay at 0 together."""
    leaves = [leaf("state", i) for i in types]
    ways = [
        (k, j, slope) for k, row in enumerate(gradients(network.rates, leaves)) for j, slope in row.items()
    ]
    slopes = substitute([slope for *_, slope in ways], dict.fromkeys(leaves, ZERO))
    changes = network.changes[:, list(types)]
    kept = [
        (k, j, s) for (k, j, _), s in zip(ways, slopes, strict=True) if s is not ZERO and changes[k].any()
    ]
    reactions, parents = (np.array([way[place] for way in kept], np.intp) for place in (0, 1))
    itself = sparse.eye_array(len(types), format="csr")[parents]
    return Process(
        tuple(model.states[i] for i in types),
        parents,
        sparse.csr_array(sparse.csr_array(changes)[reactions] + itself),
        tuple(network.pointers[k] for k in reactions),
        Program([slope * constant(network.steps[types[j]]) for _, j, slope in kept]),
    )
