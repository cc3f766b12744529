"""Linear conservation laws: the w with w·f(x) = 0 for every x.

References
----------
Vallabhajosyula, Chickarmane and Sauro, Conservation analysis of large biochemical networks, Bioinformatics
22 (2006) 346–353.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from stochstab.arrays import EPSILON, Floats, Mask
from stochstab.expressions.environment import in_each_regime
from stochstab.expressions.graph import Expr, indices
from stochstab.model.equation import Model
from stochstab.proofs.relations import WEIGHT_TOLERANCE, Relations, combination, normalised, relations
from stochstab.proofs.zero import Identity, with_values

# The rounding bound of a drift is about this share of its terms. A law that misses by more than half of that
# needs wider bounds at a root, by this many times the ratio.
ROUNDING_BOUND, DEFECT_MARGIN = 4 * EPSILON, 16


def conservation_laws(model: Model, drift: Sequence[Expr], parameters: Floats) -> Relations:
    """Return a basis of the laws that a form of the drift and the events obey, each with few states in it.

    Each is proved for all states and times in the domain. Every stage asks here, so they are found once.
    """
    moves = (move for event in model.events for move in event.increments(len(drift)))
    lists = tuple(in_each_regime([*drift, *moves], model.regime_count))
    read = _parameters_of(lists)
    return _laws(lists, len(drift), tuple(model.domain.items()), parameters[read].tobytes())


def law_defect(laws: Relations) -> float:
    """Return the factor by which rounding bounds must grow to cover the laws' failure: 1 if they hold.

    Weights typed to 14 digits give a law that is meant, but no point satisfies it and every equation to 16.
    """
    return 1.0 if laws.miss <= ROUNDING_BOUND / 2 else DEFECT_MARGIN * laws.miss / ROUNDING_BOUND


def conserved_at(model: Model, laws: Floats, parameters: Floats) -> Mask:
    """Return for which rows of parameters it is proved that the drift at rest obeys some laws."""
    return _claim(model, laws.tobytes()).holds(parameters)


@lru_cache(maxsize=32)
def _claim(model: Model, laws: bytes) -> Identity:
    drift = model.at_rest(model.drift)
    changes = [combination(law, drift) for law in np.frombuffer(laws).reshape(-1, len(drift))]
    return Identity(in_each_regime(changes, model.regime_count), model.domain)


@lru_cache(maxsize=32)
def _parameters_of(roots: tuple[Expr, ...]) -> list[int]:
    return sorted(indices(roots, "parameter"))


@lru_cache(maxsize=64)
@np.errstate(all="ignore")
def _laws(
    roots: tuple[Expr, ...], n: int, domain: tuple[tuple[Expr, tuple[float, float]], ...], values: bytes
) -> Relations:
    read = _parameters_of(roots)
    parameters = np.zeros(max(read, default=-1) + 1)
    parameters[read] = np.frombuffer(values)
    forms = with_values(roots, parameters)
    found = relations([forms[k : k + n] for k in range(0, len(forms), n)], dict(domain))
    return replace(
        found, weights=np.array([normalised(law) for law in _sparse(found.weights)]).reshape(-1, n)
    )


def solved_for(laws: Floats, candidates: Sequence[int]) -> dict[int, Floats]:
    """Return the laws recombined so that each holds a state that no other does, by that state.

    The states are the first of `candidates` that can serve. A law that holds none of them comes under −1.
    """
    solved, rest = _eliminated(laws, candidates)
    return solved | {-1: rest[0]} if rest else solved


def laws_without(laws: Floats, states: Sequence[int]) -> list[Floats]:
    """Return a basis of the laws that hold none of some states."""
    return _eliminated(laws, states)[1]


def _eliminated(laws: Floats, candidates: Sequence[int]) -> tuple[dict[int, Floats], list[Floats]]:
    rest, solved = list(laws), dict[int, Floats]()
    for state in candidates:
        holding = [k for k, law in enumerate(rest) if law[state]]
        if holding:
            pivot = rest.pop(max(holding, key=lambda k: abs(rest[k][state]) / abs(rest[k]).max()))
            rest = [_without(law, pivot, state) for law in rest]
            solved = {other: _without(law, pivot, state) for other, law in solved.items()} | {state: pivot}
    return solved, rest


def _without(law: Floats, pivot: Floats, state: int) -> Floats:
    combined = law - law[state] / pivot[state] * pivot
    return (
        normalised(np.where(abs(combined) < WEIGHT_TOLERANCE * abs(law), 0.0, combined))
        if law[state]
        else law
    )


def wording(states: Sequence[str], law: Floats) -> str:
    """Return w·x as text."""
    terms = [
        f"{'-' if weight < 0 else '+'} {'' if abs(weight) == 1 else f'{abs(weight):.6g}*'}{name[:60]}"
        for name, weight in zip(states, law, strict=True)
        if weight
    ]
    return " ".join(terms).removeprefix("+ ")


def _sparse(basis: Floats) -> Floats:
    """Combine the rows in pairs for as long as that leaves one of them simpler."""
    improved = len(basis) > 1
    while improved:
        improved = False
        for i, j in np.argwhere(((basis != 0) @ (basis != 0).T) & ~np.eye(len(basis), dtype=np.bool_)):
            shared = (basis[i] != 0) & (basis[j] != 0)
            options = basis[i] - (basis[i, shared] / basis[j, shared])[:, None] * basis[j]
            options[abs(options) < WEIGHT_TOLERANCE * abs(basis[i])] = 0.0
            for option in options:
                if _complexity(option) < _complexity(basis[i]):
                    basis[i], improved = option, True
    return basis


def _complexity(law: Floats) -> tuple[int, int]:
    """Return a key that is least for a plain total of few states."""
    signs = np.count_nonzero(law > 0), np.count_nonzero(law < 0)
    return int(min(signs)), int(sum(signs))
