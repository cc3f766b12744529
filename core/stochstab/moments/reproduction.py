"""R₀ in any environment, for one problem or for a stack of rows.

At a few pilot rows it is found as for one problem. Those show which disease-free equilibrium it
belongs to, and which terms of the equations make up F. Then ρ(F V⁻¹) is evaluated for all rows at once. A row
in which F and V lack the signs that make 1 the threshold is found as a pilot is, and so are all if a pilot
disagrees.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from stochstab.arrays import Floats, eigenvalues, solve_each
from stochstab.environments.kinds import kind_of
from stochstab.environments.resting import with_near
from stochstab.equilibria import list_equilibria, reproduction_number
from stochstab.equilibria.branches import chart, choose_rows
from stochstab.equilibria.branches.atlas import FEW_ROWS
from stochstab.equilibria.branches.nodes import distinct_rows, extremes
from stochstab.equilibria.branches.rows import with_removed_states
from stochstab.equilibria.reproduction import new_infections
from stochstab.equilibria.reproduction.infected_block import infected_block
from stochstab.equilibria.reproduction.terms import expand
from stochstab.errors import InvalidProblemError, LimitExceededError, Notice
from stochstab.expressions.calculus import jacobian
from stochstab.expressions.graph import Expr, indices, leaf
from stochstab.expressions.program import Program
from stochstab.expressions.terms import TooManyTermsError
from stochstab.model.equation import Model
from stochstab.model.setup import Setup
from stochstab.moments.periodic.reproduction import periodic_reproduction_number
from stochstab.runtime import checkpoint

MOST_PILOTS = 9
# Values this near, relatively, agree. An entry of F or V below this share of the largest is rounding.
AGREEMENT, ROUNDING = 1e-8, 1e-12


def reproduction_number_in(setup: Setup) -> tuple[float | None, list[str]]:
    """Return R₀ of a problem that has been `classified`, and what was assumed or why it is undefined."""
    kind = kind_of(setup.model)
    if kind == "regimes" and setup.model.infected:
        return None, [
            Notice(
                "r0_undefined",
                "R₀ is undefined under regimes. /v1/exponents with `invaders` says whether infection dies "
                "out.",
            )
        ]
    return periodic_reproduction_number(setup) if kind == "periodic" else reproduction_number(setup)


def reproduction_numbers(setup: Setup, parameters: Floats) -> Floats:
    """Return R₀ at each admissible row, and NaN where it is undefined."""
    model = setup.model
    if setup.entry is not None and kind_of(model) == "constant":
        return np.asarray(setup.entry.r0(dict(zip(model.parameters, parameters.T, strict=True))))
    lags = [number for form in model.kernels for number in form.numbers]
    of_events = [graph for event in model.events for graph in (*event.schedule, *event.expressions)]
    read = indices(
        [*model.with_past(model.drift), *lags, *of_events, *(model.new_infections or ())], "parameter"
    )
    # A total that `reduce` holds may read any parameter.
    first, repeats = distinct_rows(parameters if setup.reduction is not None else parameters[:, sorted(read)])
    rows = parameters[first]
    values = np.full(len(rows), np.nan)
    if len(rows) > FEW_ROWS and kind_of(model) == "constant":
        with suppress(TooManyTermsError):
            values = _by_pilots(setup, rows)
    for row in np.flatnonzero(np.isnan(values)):
        values[row] = _at(setup, rows[row])
    return values[repeats]


def _at(setup: Setup, row: Floats) -> float:
    checkpoint()
    try:
        value, _ = reproduction_number_in(replace(setup, parameters=row))
    except LimitExceededError:
        raise
    except InvalidProblemError:
        return np.nan
    return np.nan if value is None else value


def _by_pilots(setup: Setup, rows: Floats) -> Floats:
    pilots = list(dict.fromkeys([len(rows) // 2, *extremes(rows)]))[:MOST_PILOTS]
    truth = np.array([_at(setup, rows[pilot]) for pilot in pilots])
    source = rows[pilots[int(np.isfinite(truth).argmax())]]
    healthy = replace(
        setup, problem=setup.problem.model_copy(update={"equilibrium": None}), parameters=source
    )
    for item in list_equilibria(healthy).items if np.isfinite(truth).any() else ():
        if item.label == "disease_free":
            named = with_near(
                healthy, item.written or dict(zip(setup.model.states, item.state.tolist(), strict=True))
            )
            followed = choose_rows(chart(named, [dict(enumerate(rows.T))], "branch"), rows).states
            model, states = with_removed_states(setup, followed, rows)
            values = _radii(model, states, rows)
            compared = np.isfinite(values[pilots])
            if compared.any() and np.allclose(values[pilots][compared], truth[compared], AGREEMENT, 0):
                return values
    return np.full(len(rows), np.nan)


def _radii(model: Model, states: Floats, rows: Floats) -> Floats:
    """Return ρ(F V⁻¹) at disease-free states, and NaN unless F ≥ 0 and V is a regular M-matrix."""
    usable = np.flatnonzero(np.isfinite(states).all(axis=1) & ~states[:, list(model.infected)].any(axis=1))
    radii = np.full(len(rows), np.nan)
    if not len(usable):
        return radii
    states, rows = states[usable], rows[usable]
    infected = infected_block(model, states[len(rows) // 2], rows[len(rows) // 2]).states
    growth = _slopes(model.at_rest([model.drift[i] for i in infected]), infected, states, rows)
    if model.new_infections is None:
        births = _inferred(model, infected, states, rows)
    else:
        births = np.zeros_like(growth)
        births[:, : len(model.infected)] = _slopes(
            model.at_rest(model.new_infections), infected, states, rows
        )
    moves, rounding = births - growth, ROUNDING * abs(growth).max(axis=(1, 2), keepdims=True)
    inverse = solve_each(moves)
    has_signs = (births >= -rounding) & (moves * (1 - np.eye(len(infected))) <= rounding)
    is_regular = has_signs.all(axis=(1, 2)) & (inverse.sum(axis=2) > 0).all(axis=1)
    radii[usable] = np.where(is_regular, abs(eigenvalues(births @ inverse)).max(axis=1), np.nan)
    return radii


def _inferred(model: Model, infected: tuple[int, ...], states: Floats, rows: Floats) -> Floats:
    """Return F as the sum of those terms' slopes that gives it at as many rows as an equation has terms."""
    terms = expand(model, model.drift, every_rate=True)
    known = np.linspace(0, len(rows) - 1, 2 * max(len(terms[i]) for i in infected) + 1).astype(np.intp)
    splittings = [next(new_infections.inferred(model, infected, states[k], rows[k]), None) for k in known]
    births = np.full((len(rows), len(infected), len(infected)), np.nan)
    if None in splittings:
        return births
    matrices = np.array([splitting.matrix for splitting in splittings if splitting])
    for row, i in enumerate(infected):
        slopes = _slopes([term.product for term in terms[i]], infected, states, rows)
        design = slopes[known].mT.reshape(-1, len(terms[i]))
        sizes = np.where(design.any(axis=0), abs(design).max(axis=0), 1)
        if np.isfinite(design).all() and np.isfinite(matrices).all():
            weights = np.linalg.lstsq(design / sizes, matrices[:, row].ravel())[0] / sizes
            is_whole = np.allclose(weights, weights.round(), 0, AGREEMENT)
            births[:, row] = (weights.round() if is_whole else weights) @ slopes
    return births


def _slopes(expressions: list[Expr], infected: tuple[int, ...], states: Floats, rows: Floats) -> Floats:
    entries = [e for row in jacobian(expressions, [leaf("state", i) for i in infected]) for e in row]
    return Program(entries)(states, rows).reshape(len(rows), len(expressions), len(infected))
