"""A model's equilibria, and its linear part at one of them."""

from collections.abc import Iterator

import numpy as np

from stochstab.environments import EVERY_CHANGE, classified
from stochstab.equilibria import choose_equilibrium, left_out_by_domain
from stochstab.errors import InvalidProblemError
from stochstab.linear.drift import examine_drift
from stochstab.linear.linearise import linear_system
from stochstab.linear.system import LinearSystem
from stochstab.model.premises.triggers import event_warnings
from stochstab.model.setup import prepare
from stochstab.moments.listing import list_solutions
from stochstab.moments.reproduction import reproduction_number_in
from stochstab.questions.shared import conserved_totals, point, reduction_report, root
from stochstab.schema.problem import Problem
from stochstab.schema.routes.answers import (
    DelayedTerm,
    Equilibria,
    Linearization,
    ListedEquilibrium,
    NoiseTerm,
)

_NO_SINGLE_MATRIX = {
    "periodic": (
        "The linear part of a periodic model changes with `t`. Give `at_time` for the matrices at one phase. "
        "/v1/stability gives the Floquet exponent.",
        "/model/period",
    ),
    "regimes": (
        "Each regime has its own linear part. For one of them, remove `regimes` and put its values in "
        "`parameters`. /v1/stability judges the switched system.",
        "/regimes",
    ),
}


@np.errstate(all="ignore")
def find_equilibria(problem: Problem) -> Equilibria:
    """List the equilibria, with R₀ and whether each is stable without noise."""
    setup, _ = classified(prepare(problem, EVERY_CHANGE))
    found = list_solutions(setup)
    r0, warnings = reproduction_number_in(setup)
    listed = [
        ListedEquilibrium(**dict(point(setup, item)), isolated=item.isolated, drift_stable=stable)
        for item, stable in found.items
    ]
    notes = [*found.warnings, *(note for item, _ in found.items for note in item.warnings), *warnings]
    notes += left_out_by_domain(setup) if found.complete else []
    last = found.items[-1][0] if found.items else None
    return Equilibria(
        states=list((setup.model if setup.reduction is None else setup.reduction.settled_model).states),
        r0=r0,
        complete=found.complete,
        equilibria=listed,
        reduction=reduction_report(setup, last),
        totals=conserved_totals(setup, last),
        warnings=list(dict.fromkeys(notes)),
    )


@np.errstate(all="ignore")
def linearize(problem: Problem) -> Linearization:
    """Return the matrices of the linear part, and its characteristic roots."""
    setup, kind = classified(prepare(problem, EVERY_CHANGE))
    if kind != "constant":
        raise InvalidProblemError(*_NO_SINGLE_MATRIX[kind])
    equilibrium = choose_equilibrium(setup)
    system = linear_system(setup, equilibrium.state)
    _, roots, warnings = examine_drift(system.balanced()[0])
    return Linearization(
        states=setup.linear_states,
        equilibrium=point(setup, equilibrium),
        A=(system.A[0] + 0.0).tolist(),
        delayed=[
            DelayedTerm(matrix=(t.matrix[0] + 0.0).tolist(), kernel=t.kernel.describe())
            for t in system.delayed
        ],
        noise=list(_noise_terms(system)),
        roots=[root(s) for s in roots],
        reduction=reduction_report(setup, equilibrium),
        warnings=[*equilibrium.warnings, *warnings, *event_warnings(setup, equilibrium.state)],
    )


def _noise_terms(system: LinearSystem) -> Iterator[NoiseTerm]:
    for process, channel in enumerate(system.widened().channels):
        for term in channel.terms:
            kernel = None if term.kernel is None else term.kernel.describe()
            yield NoiseTerm(
                kind=channel.kind,
                matrix=(term.matrix[0] + 0.0).tolist(),
                rate=channel.rate[0] if channel.kind == "poisson" else None,
                delay=0.0 if term.kernel is None else term.kernel.mean[0],
                kernel=None if kernel is None or kernel.kind == "discrete" else kernel,
                size=channel.marks,
                process=process,
            )
