"""The periodic R₀: the number by which new infections must be divided to put the Floquet multiplier at 1.

References
----------
Bacaër and Guernaoui, The epidemic threshold of vector-borne diseases with seasonality, J. Math. Biol. 53
(2006).
Wang and Zhao, Threshold dynamics for compartmental epidemic models in periodic environments, J. Dynam.
Differential Equations 20 (2008).
"""

from dataclasses import replace
from functools import lru_cache
from itertools import compress

import numpy as np

from stochstab.arrays import Floats, Indices, Mask, eigenvalues
from stochstab.environments.averaging import Averaging
from stochstab.environments.coefficients import parametrised
from stochstab.environments.following import Located
from stochstab.environments.periodic.mesh import STAGES
from stochstab.environments.periodic.slopes import node_parameters
from stochstab.environments.periodic.solutions import Estimates, Level, Solutions
from stochstab.environments.resting import constant_setup, point_of
from stochstab.equilibria import list_equilibria, reproduction_number
from stochstab.equilibria.reproduction import new_infections
from stochstab.equilibria.reproduction.infected_block import infected_block
from stochstab.equilibria.reproduction.next_generation import UndefinedError
from stochstab.equilibria.reproduction.terms import Term, expand
from stochstab.errors import InvalidProblemError, LimitExceededError, Notice, listing, quote
from stochstab.expressions.graph import ZERO, total
from stochstab.model.equation import Model
from stochstab.model.setup import Setup
from stochstab.moments.periodic.linear_part import Flow
from stochstab.moments.periodic.part import solutions_at
from stochstab.moments.periodic.verdict import FINE
from stochstab.numerics.roots import rising_root

# A slope within this share of the largest is rounding.
ROUNDING = 1e-9
# Beyond this R₀ is infinite, and below its reciprocal 0.
LARGEST_R0 = 1e18
# An R₀ whose error is beyond this share of it is not given.
LARGEST_ERROR = 1e-3
_NONE = np.empty(0, dtype=np.intp)


def periodic_reproduction_number(setup: Setup) -> tuple[float | None, list[str]]:
    """Return R₀, and warnings that say what was assumed or why it is undefined."""
    if not setup.model.infected:
        return None, []
    constant = constant_setup(setup, Averaging.of(setup))
    guess, reasons = reproduction_number(constant)
    if guess is None and not _sets_infected(setup.model):
        return None, reasons
    try:
        return _threshold(*_disease_free(setup, constant), guess or 0.0)
    except UndefinedError as reason:
        return None, [Notice("r0_undefined", f"R₀ is undefined: {reason}")]


def _sets_infected(model: Model) -> bool:
    return any(x.index in model.infected for event in model.events for x in event.changes)


def _disease_free(setup: Setup, constant: Setup) -> tuple[Solutions, Indices]:
    """Return the solution without disease as a question about the infected states, and those states."""
    model, n = setup.model, len(setup.model.states)
    healthy = [i for i in range(n) if i not in model.infected]

    def growth_without_disease(state: Floats) -> float:
        slopes = constant.model.residual_jacobian(state, setup.parameters).reshape(n, n)
        return float(eigenvalues(slopes[np.ix_(healthy, healthy)]).real.max(initial=-np.inf))

    # The averaged model has shown that every one of them that is stable gives the same R₀.
    items = [item for item in list_equilibria(constant).items if item.label == "disease_free"]
    if not items:
        raise UndefinedError("no disease-free equilibrium was found.")
    item = min(items, key=lambda each: growth_without_disease(each.state))
    states = sorted(infected_block(constant.model, item.state, setup.parameters).states)
    problem = setup.problem.model_copy(update={"equilibrium": None})
    # What events draw counts by its mean effect on the infected, and by its mean on the others.
    events = (
        replace(
            e,
            changes={x: h if x.index in states else e.without_draws.changes[x] for x, h in e.changes.items()},
        )
        for e in model.events
    )
    asked = replace(model, channels=(), events=tuple(events), invaders=tuple(states))
    quiet = replace(setup, problem=problem, model=asked)
    try:
        point = Located.of(quiet, point_of(quiet, constant, item)).point
    except LimitExceededError:
        raise
    except InvalidProblemError:
        raise UndefinedError("no disease-free cycle was found.") from None
    ((_, solutions),) = solutions_at(quiet, point)
    if solutions.faults:
        raise UndefinedError("the equations have no derivative along the disease-free solution.")
    return solutions, np.array(states)


def _threshold(solutions: Solutions, states: Indices, guess: float) -> tuple[float, list[str]]:
    model, latest, notes = solutions.model, [guess or 1.0], {}
    if carriers := [model.states[i] for i in states if i not in model.infected]:
        notes["r0_counts_carriers"] = (
            f"R₀ counts {listing(carriers, 6)} as infected too, because infection returns from there."
        )

    def measure(level: Level) -> Floats:
        births = _births(solutions, level, states, notes)
        moves = level.slopes.drift - births
        others = moves * ~np.eye(moves.shape[-1], dtype=np.bool_)
        if (others < -ROUNDING * abs(level.slopes.drift).max()).any():
            raise UndefinedError(
                "at some time, apart from new infections, one infected state reduces another. Check "
                "`new_infections`."
            )

        def decay(r0: float) -> float:
            slopes = replace(level.slopes, drift=moves + births / r0, noise=())
            return -float(Flow.of(slopes, level.on, _NONE).exponents()[0].real)

        r0 = rising_root(decay, latest[0], (1 / LARGEST_R0, LARGEST_R0), ROUNDING / 100)
        if r0 == np.inf:
            raise UndefinedError("even without new infections, the infected states would not die out.")
        latest[0] = r0 if r0 > 0 else latest[0]
        return np.array([[r0]])

    def is_settled(found: Estimates, cells: Indices, level: int) -> Mask:
        return np.asarray(found.errors[:, 0] <= FINE * found.values[:, 0])

    found = solutions.converge(measure, 1, is_settled, for_noise=False)
    if not found.errors[0, 0] <= LARGEST_ERROR * found.values[0, 0]:
        raise UndefinedError("its value did not settle as the mesh over the period was refined.")
    return float(found.values[0, 0]), [Notice(code, text) for code, text in notes.items()]


def _births(solutions: Solutions, level: Level, states: Indices, notes: dict[str, str]) -> Floats:
    """Return the part of the infected states' slopes that is new infection, and note what was assumed."""
    model, drift, n = solutions.model, level.slopes.drift, len(states)
    births = np.zeros_like(drift)
    # By memory, what it adds to the slopes for a constant history.
    delayed = drift[..., :n, n:].mT[..., None] * drift[..., n:, None, :n]
    # A delayed loss ends a stage of fixed length. It is a copy of new infection, and is divided with it.
    copies = (delayed < 0).any(axis=(0, 1, 2, 4, 5))
    if is_map := all(model.drift[i] is ZERO for i in model.infected):
        copies[:] = False
    elif model.new_infections is None:
        growth, flows = drift[..., :n, :n] + delayed.sum(axis=3), ~level.on.mesh.is_reset
        at_rest, wording = _inferred([parametrised(model)], solutions, level, states, growth, flows)
        notes["r0_new_infections_inferred"] = (
            f"R₀ takes the new infections to be {wording}. Give `new_infections` to change that."
        )
        is_within = delayed <= at_rest[..., None, :, :] + ROUNDING * abs(drift).max()
        copies |= is_within.all(axis=(0, 1, 2, 4, 5))
        births[..., :n, :n] = at_rest - delayed[..., copies, :, :].sum(axis=3)
    else:
        if copies.any():
            notes["r0_adds_departures"] = (
                "R₀ adds to `new_infections` the delayed terms that end a stage of fixed length."
            )
        births[..., :n, :] = _given(solutions, level, states)
    columns = n + np.flatnonzero(copies)
    births[..., :n, columns] = drift[..., :n, columns]
    for place, event in enumerate(model.events):
        panels = level.on.mesh.events == place
        births[panels] = 0.0
        if not any(x.index in states for x in event.changes):
            continue
        if is_map and model.new_infections is not None and len(model.events) == 1:
            births[panels, :, :n] = _given(solutions, level, states)[panels][:, :1]
            continue
        found, wording = _inferred(
            _as_flows(model, place), solutions, level, states, drift[..., :n, :n], panels
        )
        births[panels, :, :n, :n] = found[panels][:, :1]
        if found.any():
            notes["r0_new_infections_in_event"] = (
                f"R₀ takes the new infections of {quote(event.name)} to be {wording}."
            )
    if is_map and not births.any():
        raise UndefinedError(
            "no term of the events could be told to be new infection. Give `new_infections`."
        )
    return births


def _given(solutions: Solutions, level: Level, states: Indices) -> Floats:
    """Return the slopes of the model's own `new_infections`."""
    model = solutions.model
    given = dict(zip(model.infected, model.new_infections or (), strict=True))
    only_births = replace(model, drift=tuple(given.get(i, ZERO) for i in range(len(model.states))), events=())
    slopes = solutions.slopes_on(level.on.cells, level.on.mesh, level.cycle, only_births)[0]
    return slopes.restricted(states).drift[..., : len(states), :]


@lru_cache(maxsize=32)
def _as_flows(model: Model, place: int) -> list[Model]:
    """Return an event as constant models whose drift is what it adds, the likeliest reading first.

    In an equation a gain in proportion to the state itself is infection, and in a map it is who is still
    there. So all such terms are left out, and failing that only the state itself.
    """
    flat = parametrised(model).without_noise
    values = [flat.events[place].changes.get(x, x) for x in flat.state_leaves]
    terms = expand(flat, values, every_rate=True)

    def remains(i: int, term: Term, *, is_scaled: bool) -> bool:
        is_own = term.sign > 0 and term.is_linear and term.variables[0].index == i
        return is_own and (is_scaled or not term.coefficients)

    return [
        replace(
            flat,
            drift=tuple(
                total(term.product for term in own if not remains(i, term, is_scaled=is_scaled))
                for i, own in enumerate(terms)
            ),
            events=(),
        )
        for is_scaled in (True, False)
    ]


def _inferred(
    readings: list[Model], solutions: Solutions, level: Level, states: Indices, growth: Floats, panels: Mask
) -> tuple[Floats, str]:
    """Return F on some panels for a constant history, read as for a constant model, and its terms."""
    times, is_reset = level.on.mesh.times, level.on.mesh.is_reset[panels].any()
    path = np.tile(solutions.states, (times.size, 1)) if level.cycle is None else level.cycle.states
    births = np.zeros_like(growth).reshape(times.size, len(states), len(states))
    # Across an event, no entry of what is left may be negative.
    apart, rounding = ~np.eye(len(states), dtype=np.bool_) | is_reset, ROUNDING * abs(growth).max()
    nodes = zip(
        births, growth.reshape(births.shape), path, node_parameters(solutions.parameters, times), strict=True
    )
    wording = "none"
    for birth, slopes, state, parameters in compress(nodes, np.repeat(panels.ravel(), STAGES)):
        splittings = (
            s for m in readings for s in new_infections.inferred(m, tuple(states.tolist()), state, parameters)
        )
        for splitting in splittings:
            if (splitting.matrix >= -rounding).all() and (
                (slopes - splitting.matrix)[apart] >= -rounding
            ).all():
                birth[:] = splitting.matrix
                wording = splitting.wording if birth.any() else wording
                break
    return births.reshape(growth.shape), wording
