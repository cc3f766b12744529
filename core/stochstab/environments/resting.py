"""The equilibrium of a model whose environment changes, and whether it stays put."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np

from stochstab.arrays import Floats, Mask
from stochstab.environments.averaging import stand_ins
from stochstab.environments.coefficients import changes
from stochstab.environments.cycles.arrival import Arrival, arrival_of
from stochstab.environments.periodic.period import require_period
from stochstab.equilibria import Equilibrium, as_written, choose_equilibrium
from stochstab.equilibria.instance import with_warnings
from stochstab.equilibria.nearest import IS_FAR
from stochstab.errors import InvalidProblemError, LimitExceededError, Notice, code_of, listing
from stochstab.expressions.environment import GENERIC_PHASE
from stochstab.expressions.graph import REGIME, TIME, ZERO, Expr, indices, substitute
from stochstab.expressions.graph import constant as number
from stochstab.expressions.syntax import canonical
from stochstab.model.equation import Model
from stochstab.model.premises.rest import vanish_at
from stochstab.model.reduction import Reduction
from stochstab.model.setup import Setup
from stochstab.schema.problem import Near

UNSETTLED = Notice(
    "unsettled_path",
    "The path from `initial` had not settled when the steps allowed for it ran out, so this is where it "
    "leads in the averaged model. /v1/simulations shows the path itself.",
)


@dataclass(frozen=True)
class RestingPoint:
    """An equilibrium of `constant`, which is the problem with its environment averaged or held.

    `moving` marks the states that the changing environment drives away from it. If there are none, it is an
    equilibrium at every time and in every regime. Otherwise it only lies near the forced motion.
    `near` has what is known of a cycle at t = 0, by state. `stand_in` numbers `constant` among `stand_ins`.
    """

    equilibrium: Equilibrium
    moving: Mask
    constant: Setup
    near: Mapping[int, float] = field(default_factory=dict)
    stand_in: int = 0

    @property
    def is_constant(self) -> bool:
        """Whether it is an equilibrium of the changing model."""
        return not self.moving.any()


@np.errstate(all="ignore")
def resting_point(setup: Setup) -> RestingPoint:
    """Return the equilibrium that a problem names, in any environment. It also checks the `period`."""
    model = setup.model
    require_period(model, setup.parameters)
    if not changes(model):
        return RestingPoint(choose_equilibrium(setup), np.zeros(len(model.states), dtype=np.bool_), setup)
    is_periodic = model.period is not None and "regime" not in model.leaves
    if not (is_periodic and setup.problem.equilibrium == "initial" and setup.initial):
        nearest = _of_constant_model(setup)
        return (_through_near(setup, nearest) if is_periodic else None) or nearest
    if (arrival := arrival_of(as_written(setup))) and (point := _at_arrival(setup, arrival)):
        return point
    point = _of_constant_model(setup)
    return replace(point, equilibrium=with_warnings(point.equilibrium, UNSETTLED))


def with_near(setup: Setup, values: Mapping[str, float]) -> Setup:
    """Return the problem of the equilibrium nearest to a point."""
    return replace(setup, problem=setup.problem.model_copy(update={"equilibrium": Near(near=dict(values))}))


def _through_near(setup: Setup, point: RestingPoint) -> RestingPoint | None:
    """Return the point of a cycle through `near`, if the averaged model's nearest lacks one of its states.

    A cycle may start nearer to a face than to its own mean, and no cycle from that face would leave it.
    """
    state = point.equilibrium.state
    if point.is_constant or setup.reduction is not None or len(point.near) < len(state):
        return None
    target = np.array([point.near[i] for i in range(len(state))])
    if not target[state == 0].any():
        return None
    try:
        arrival = arrival_of(replace(setup, initial=dict(point.near)))
        if (
            arrival is None
            or np.linalg.norm([*arrival.start.values()] - target) > np.linalg.norm(target[state == 0]) / 2
        ):
            return None
        return _at_arrival(setup, arrival)
    except LimitExceededError:
        raise
    except InvalidProblemError:
        return None


def _at_arrival(setup: Setup, arrival: Arrival) -> RestingPoint | None:
    point = _of_constant_model(with_near(setup, arrival.mean))
    is_of_events = arrival.swings and bool(setup.model.events)
    if arrival.swings and point.is_constant and not is_of_events:
        where = listing(f"{name} = {value:.6g}" for name, value in arrival.start.items())
        raise InvalidProblemError(
            f"The path from `initial` settles on a cycle through ({where}), which grows out of no "
            "equilibrium of the averaged model, and so cannot be judged. /v1/exponents with `initial` gives "
            "its exponent.",
            "/equilibrium",
            code="no_cycle",
        )
    found = dict(zip(setup.model.states, point.equilibrium.state.tolist(), strict=True))
    if point.is_constant and not (is_of_events or arrival.is_at(found)):
        return None
    # The mean of a path that dies out is far from 0 beside its own size, which is no cause for a warning.
    warnings = tuple(warning for warning in point.equilibrium.warnings if code_of(warning) != IS_FAR)
    return replace(
        point,
        equilibrium=replace(point.equilibrium, warnings=warnings),
        near=_by_number(setup, arrival.start),
    )


def _of_constant_model(setup: Setup) -> RestingPoint:
    """Return the choice in the averaged model or, if that has none or a continuum, in the model held."""
    found, failures = [], []
    for stand_in, change in enumerate(stand_ins(setup)):
        constant = constant_setup(setup, change)
        try:
            equilibrium = choose_equilibrium(constant)
        except LimitExceededError:
            raise
        except InvalidProblemError as error:
            failures.append(error)
            if setup.model.regimes is None and not stand_in and error.code == "ambiguous_equilibrium":
                break  # One phase may lack some of them, as an off season does a population.
            continue
        found.append(replace(point_of(setup, constant, equilibrium), stand_in=stand_in))
        # An equilibrium of one regime alone is no more the one that is meant than another regime's.
        if equilibrium.isolated and (not stand_in or found[-1].is_constant or setup.model.regimes is None):
            break
    if not found:
        first = failures[0].faults[0]
        detail = f"With the changing coefficients averaged: {first.detail}"
        raise InvalidProblemError(detail, first.pointer, code=first.code)
    return min(found, key=lambda point: (not point.is_constant, not point.equilibrium.isolated))


def constant_setup(setup: Setup, change: Callable[[Model], Model]) -> Setup:
    """Return the problem with its model averaged or held."""
    if setup.reduction is None:
        return replace(setup, model=change(setup.model))
    reduction = _changed(setup.reduction, change)
    return replace(setup, model=reduction.model, reduction=reduction)


@lru_cache(maxsize=32)
def _changed(reduction: Reduction, change: Callable[[Model], Model]) -> Reduction:
    return replace(reduction, model=change(reduction.model), whole=change(reduction.whole))


def point_of(setup: Setup, constant: Setup, equilibrium: Equilibrium) -> RestingPoint:
    """Return an equilibrium of the constant problem as a point of the changing one."""
    moving = moving_states(setup.model, equilibrium.state[None], setup.parameters[None])[0]
    choice = setup.problem.equilibrium
    return RestingPoint(
        equilibrium, moving, constant, _by_number(setup, choice.near if isinstance(choice, Near) else {})
    )


def _by_number(setup: Setup, values: Mapping[str, float]) -> dict[int, float]:
    """Return values by name as values by state, less those of states that `reduce` removed."""
    given = {canonical(name): value for name, value in values.items()}
    return {i: given[name] for i, name in enumerate(map(canonical, setup.model.states)) if name in given}


def moving_states(model: Model, states: Floats, parameters: Floats) -> Mask:
    """Return by row the states that are not proved to stay put, at all times and in every regime."""
    if not changes(model):
        return np.zeros(states.shape, dtype=np.bool_)
    roots, readers = _balance(model)
    moving, n = ~vanish_at(model, roots, states, parameters), len(model.states)
    return np.asarray(moving[:, :n] | (moving[:, n:] @ readers))


@lru_cache(maxsize=32)
def _balance(model: Model) -> tuple[list[Expr], Mask]:
    """Return the drift at rest, the change in each memory and what events add, and which states each moves.

    A memory of something that changes is not its present value, so the drift at rest says nothing there.
    """
    readers = np.zeros((len(model.memories), len(model.states)), dtype=np.bool_)
    for i, drift in enumerate(model.drift):
        readers[list(indices([drift], "memory")), i] = True
    for channel in model.channels:
        for i, coefficient in channel.coefficients.items():
            readers[list(indices([coefficient, channel.rate], "memory")), i] = True
    now = model.at_rest([memory.expression for memory in model.memories])
    then = substitute(now, {TIME: number(GENERIC_PHASE), REGIME: ZERO})
    moves = (ZERO if a is b else a - b for a, b in zip(now, then, strict=True))
    n = len(model.states)
    added = [
        (i, e)
        for event in model.without_noise.events
        for i, e in enumerate(event.increments(n))
        if e is not ZERO
    ]
    readers = np.vstack([readers, np.eye(n, dtype=np.bool_)[[i for i, _ in added]]])
    return [*model.at_rest(model.drift), *moves, *model.at_rest([e for _, e in added])], readers
