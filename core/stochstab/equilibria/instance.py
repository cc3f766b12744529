"""A model with its numbers, the totals that it conserves, and what to say of its roots."""

from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np

from stochstab.arrays import Floats, Mask
from stochstab.equilibria.equilibrium import Equilibrium, label_of
from stochstab.equilibria.search.system import System
from stochstab.errors import Notice, listing
from stochstab.expressions.graph import indices
from stochstab.model.equation import Model
from stochstab.model.reduction.elimination import counters_among
from stochstab.model.reduction.laws import conservation_laws, law_defect, laws_without, wording
from stochstab.model.setup import Setup
from stochstab.proofs.relations import Relations

# A healthy state that starts at 0 counts as this share of the largest, when the infected are shared out.
ABSENT_SHARE = 1e-3
# A total is restored if it is right to this share of its terms.
TOTAL_TOLERANCE = 1e-12

CONTINUUM = Notice(
    "continuum",
    "This equilibrium is one point of a line or surface of equilibria. A push along it is never undone, so "
    "the point cannot be asymptotically stable.",
)
MULTIPLE = Notice(
    "singular_jacobian",
    "The Jacobian is singular or undefined at this equilibrium, as at a bifurcation, so the linear part may "
    "not decide its stability.",
)
CONSERVES = "conserved_totals"
"""The code of the warning that `conserves` gives."""


@dataclass(frozen=True)
class ModelInstance:
    """A model with numbers: all that its equilibria depend on, in a form that can key a cache."""

    model: Model
    values: bytes
    initial: tuple[tuple[int, float], ...]
    parameters: Floats = field(compare=False)

    @classmethod
    def of(cls, setup: Setup) -> ModelInstance:
        """Return the instance of a problem."""
        initial = tuple(sorted(setup.initial.items()))
        return cls(
            setup.model,
            setup.parameters[drift_parameters(setup.model)].tobytes(),
            initial,
            setup.parameters.copy(),
        )

    def start(self) -> Floats:
        """Return `initial` with 0 for the states that it leaves out, or 1 for each if it is not given."""
        given = dict(self.initial)
        point = np.array([given.get(i, 0.0 if given else 1.0) for i in range(len(self.model.states))])
        return np.maximum(point, 0.0) if self.model.nonnegative else point


@lru_cache(maxsize=32)
def drift_parameters(model: Model) -> list[int]:
    """Return the numbers of the parameters that can move an equilibrium."""
    return sorted(indices(model.at_rest(model.drift), "parameter"))


def laws_of(instance: ModelInstance) -> Floats:
    """Return the linear conservation laws of the drift at rest, a row each."""
    return _laws(instance).weights


@lru_cache(maxsize=64)
def _laws(instance: ModelInstance) -> Relations:
    model = instance.model
    return conservation_laws(model, model.at_rest(model.drift), instance.parameters)


def without_infection(instance: ModelInstance, healthy: Mask) -> Floats:
    """Return the starting point with its infected states at 0, and its conserved totals as they were.

    The infected go back to the states that infection draws on, in proportion to their size, or failing that
    to any healthy state. A total of infected states alone becomes 0. One that a counter holds, as S + cases,
    is kept only if that allows it: nothing reads the counter, so nothing depends on it.
    """
    model, start, laws = instance.model, instance.start(), laws_of(instance)
    laws = laws[laws[:, healthy].any(axis=1)]
    missing, cleared = laws @ (start * ~healthy), start * healthy
    if not missing.any():
        return cleared
    size = np.where(cleared != 0, abs(cleared), ABSENT_SHARE * abs(start).max())
    probe = np.where(healthy, size, abs(start))
    slopes = System(model, instance.parameters).jacobian(probe[None])[0]
    susceptible = healthy & (slopes[:, ~healthy] < 0).any(axis=1)
    counters = sorted(counters_among(model, range(len(start))) - set(model.infected))
    binding = np.reshape(laws_without(laws, counters), (-1, len(start)))
    # Whole populations, which count the infected too, come first.
    optional = sorted(laws[laws[:, counters].any(axis=1)], key=lambda w: (w.min() < 0, not w[~healthy].any()))

    def restoring(kept: Floats, shares: Floats) -> Floats | None:
        """Return the least change in these shares that gives the kept laws their totals back."""
        wanted = kept @ (start * ~healthy)
        added = shares * (np.linalg.lstsq((kept * shares) @ kept.T, wanted)[0] @ kept)
        return (
            added
            if (abs(kept @ added - wanted) <= TOTAL_TOLERANCE * (abs(kept) @ abs(start))).all()
            else None
        )

    for receivers in (susceptible & (cleared != 0), susceptible, healthy):
        kept, shares = binding, size * receivers
        if not shares.any() or (added := restoring(kept, shares)) is None:
            continue
        for law in optional:
            if (found := restoring(more := np.vstack([kept, law]), shares)) is not None:
                kept, added = more, found
        return np.asarray(cleared + added)
    return cleared


def constrained(instance: ModelInstance, point: Floats) -> System:
    """Return the equations, with any conserved totals held at their values at `point`."""
    laws = laws_of(instance)
    if not len(laws):
        return System(instance.model, instance.parameters)
    return System(instance.model, instance.parameters, laws, laws @ point, law_defect(_laws(instance)))


def as_equilibrium(instance: ModelInstance, state: Floats, kind: str | None) -> Equilibrium:
    """Return a root as an equilibrium. `kind` is CONTINUUM, MULTIPLE, or None for a simple root."""
    state = state + 0.0
    state.flags.writeable = False
    item = Equilibrium(
        label_of(instance.model, state), state, kind != CONTINUUM, () if kind is None else (kind,)
    )
    if not len(laws_of(instance)):
        return item
    return replace(item, isolated=False, warnings=(conserves(instance),), at_fixed_totals=item)


def conserves(instance: ModelInstance) -> Notice:
    """Return the warning for an equilibrium of a model that conserves totals."""
    model = instance.model
    subject = "Apart from its delays, the model" if model.memories else "The model"
    totals = listing((wording(model.states, law) for law in laws_of(instance)), 6)
    return Notice(
        CONSERVES,
        f"{subject} conserves {totals}, so other totals have other equilibria and none is isolated. To ask "
        'about stability at fixed totals, add "reduce": true.',
    )


def with_warnings(item: Equilibrium, *warnings: str) -> Equilibrium:
    """Return the equilibrium with more warnings."""
    return replace(item, warnings=tuple(dict.fromkeys((*item.warnings, *warnings))))
