"""The parts that the answers to several questions have in common."""

from math import sqrt

import numpy as np

from stochstab.arrays import Floats
from stochstab.equilibria import Equilibrium
from stochstab.expressions.program import Program
from stochstab.model.equation import Model
from stochstab.model.reduction.totals import Total, laws_of, totals_of
from stochstab.model.setup import Setup
from stochstab.schema.routes.answers import EquilibriumPoint, Root
from stochstab.schema.routes.reduction import ConservedTotal, ReductionReport
from stochstab.schema.routes.simulation import Proportion

_Z = 1.959963984540054


def point(setup: Setup, equilibrium: Equilibrium) -> EquilibriumPoint:
    """Return an equilibrium with its states named."""
    state = equilibrium.written or dict(zip(setup.model.states, equilibrium.state.tolist(), strict=True))
    return EquilibriumPoint(label=equilibrium.label, state=state)


def root(s: complex) -> Root:
    """Return a complex number as it is sent, with no negative zero."""
    return Root(re=float(s.real) + 0.0, im=float(s.imag) + 0.0)


def proportion(count: float, paths: int) -> Proportion:
    """Return count/paths with Wilson's interval: the p for which |count − paths·p| ≤ z·√(paths·p·(1 − p))."""
    middle = (count + _Z**2 / 2) / (paths + _Z**2)
    half = _Z * sqrt(count * (paths - count) / paths + _Z**2 / 4) / (paths + _Z**2)
    return Proportion(
        fraction=count / paths,
        low=middle - half if count else 0.0,
        high=middle + half if count < paths else 1.0,
    )


def reduction_report(setup: Setup, equilibrium: Equilibrium | None) -> ReductionReport | None:
    """Return what `reduce` did, if it was asked for."""
    reduction = setup.reduction
    if reduction is None:
        return None
    states = reduction.whole.states
    values = (
        {states[i]: x for i, x in reduction.start.items()}
        if equilibrium is None
        else point(setup, equilibrium).state
    )
    state = np.array([values.get(name, 0.0) for name in states])
    return ReductionReport(
        eliminated=[states[i] for i in reduction.totals],
        references=[states[i] for i in reduction.frames],
        ignored=[states[i] for i in reduction.ignored],
        totals=_described(reduction.whole, list(reduction.totals.values()), state, setup.parameters),
    )


def conserved_totals(setup: Setup, equilibrium: Equilibrium | None) -> list[ConservedTotal]:
    """Return every total that the model conserves, with its value at an equilibrium."""
    if (report := reduction_report(setup, equilibrium)) is not None:
        return report.totals
    if equilibrium is None or equilibrium.isolated:
        return []
    model, state = setup.model, equilibrium.state
    laws = list(laws_of(model, setup.parameters))
    found = totals_of(model, setup.parameters, laws, dict(enumerate(state.tolist())), disease_free=False)
    return _described(model, found, state, setup.parameters)


def _described(model: Model, totals: list[Total], state: Floats, parameters: Floats) -> list[ConservedTotal]:
    values = Program([e for each in totals for e in (each.value, each.in_transit_at_rest(model))])(
        state, parameters
    )
    return [
        ConservedTotal(
            weights={name: w for name, w in zip(model.states, each.weights.tolist(), strict=True) if w},
            value=value,
            in_transit=in_transit + 0.0,
        )
        for each, (value, in_transit) in zip(totals, values.reshape(-1, 2).tolist(), strict=True)
    ]
