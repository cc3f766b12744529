"""What a request's exponent belongs to, and where its paths start.

That is the linear part at an equilibrium, the invaders' block along the paths of the other states, or the
variational equation along the paths from `initial`.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from stochstab.arrays import Floats, Indices
from stochstab.environments import EVERY_CHANGE, RestingPoint, classified, require_period, resting_point
from stochstab.environments.coefficients import changes, expressions_of
from stochstab.environments.points import Points
from stochstab.equilibria import Equilibrium
from stochstab.errors import (
    InvalidProblemError,
    LimitExceededError,
    Notice,
    code_of,
    listing,
    pointer_to,
    quote,
)
from stochstab.exponents.block import Block
from stochstab.exponents.constant.block import ConstantBlock
from stochstab.exponents.constant.groups import acting, balanced_block, groups_of
from stochstab.exponents.varying.block import VaryingBlock
from stochstab.exponents.varying.resting import (
    firing,
    held_by_events,
    require_quiet,
    resting_states,
    with_acting_channels,
)
from stochstab.exponents.varying.smoothness import require_linear_part
from stochstab.exponents.varying.variational import Linearisation, linearised
from stochstab.expressions.graph import indices
from stochstab.linear.linearise import NoLinearPartError, linear_system
from stochstab.linear.system import LinearChannel, LinearSystem
from stochstab.model.equation import Model
from stochstab.model.events.views import followed
from stochstab.model.noise.streams import form_of
from stochstab.model.setup import Setup, prepare
from stochstab.schema.routes.exponent import ExponentOf, ExponentRequest
from stochstab.stepping.delays.remembered_time import with_time_outside

_FROM_INITIAL = "For the exponent along the paths from a point, give `initial` and no `equilibrium`."


@dataclass(frozen=True)
class Subject:
    """Paths begin at `start`, and the states in `held` stay there.

    `equilibrium` is the one that the request names or needs, if any. With `is_constant`, the linear part at
    it is all that matters.
    """

    request: ExponentRequest
    setup: Setup
    equilibrium: Equilibrium | None
    start: Floats
    held: list[int]
    is_constant: bool

    @classmethod
    def of(cls, request: ExponentRequest) -> Subject:
        """Return the subject of a request, or refuse one that has none."""
        setup = _prepared(request)
        model, parameters = followed(setup.model), setup.parameters
        from_initial = _starts_from_initial(request)
        point = _needed_point(setup, from_initial)
        equilibrium = None if point is None else point.equilibrium
        start = _start(setup, equilibrium, from_initial)
        every = list(range(len(start)))
        has_events = bool(firing(model, parameters, start, every))
        is_constant = not (has_events or changes(setup.model))
        at_equilibrium = cls(request, setup, equilibrium, start, every, is_constant)
        if model.invaders or from_initial:
            with suppress(InvalidProblemError):
                if at_equilibrium.is_constant and not from_initial and at_equilibrium.groups:
                    return at_equilibrium
            held = resting_states(model, parameters, start, at_equilibrium.centre)
            subject = replace(at_equilibrium, held=held, is_constant=False)
        elif has_events:
            subject = replace(at_equilibrium, held=held_by_events(model, parameters, start))
        else:
            assert point is not None
            _require_shared(setup, point)
            subject = at_equilibrium
        if not subject.is_constant:
            _require_totals_kept(subject)
            require_linear_part(subject.linearisation)
        return subject

    def as_json(self) -> dict[str, Any]:
        """Return what `from_json` needs besides the request."""
        found, named = self.equilibrium, None
        if found is not None:
            warnings = [[code_of(text), str(text)] for text in found.warnings]
            named = [found.label, found.state.tolist(), found.isolated, warnings, found.written]
        return {
            "equilibrium": named,
            "start": self.start.tolist(),
            "held": self.held,
            "constant": self.is_constant,
        }

    @classmethod
    def from_json(cls, request: ExponentRequest, saved: dict[str, Any]) -> Subject:
        """Return the subject again, without looking for its equilibrium."""
        found = None
        if saved["equilibrium"] is not None:
            label, state, isolated, warnings, written = saved["equilibrium"]
            found = Equilibrium(
                label, np.array(state), isolated, tuple(map(Notice.from_json, warnings)), written=written
            )
        return cls(
            request, _prepared(request), found, np.array(saved["start"]), saved["held"], saved["constant"]
        )

    @cached_property
    def model(self) -> Model:
        """The equation of the paths, with the events that can happen on them."""
        model = followed(self.setup.model)
        if not model.events:
            return model
        events = firing(model, self.setup.parameters, self.start, self.held)
        is_timed = any(
            "time" in e.leaves for event in events if not event.is_periodic for e in event.expressions
        )
        return replace(model, events=events, period=None if is_timed else model.period)

    @property
    def point(self) -> Points:
        """The start, as a point of the problem that has no deferred events."""
        return Points.at(self.setup.parameters[None], self.start[None, : len(self.setup.model.states)])

    @property
    def kind(self) -> ExponentOf:
        """Which of the three it is."""
        if self.setup.model.invaders:
            return "invaders"
        return "attractor" if _starts_from_initial(self.request) else "equilibrium"

    @property
    def states(self) -> tuple[int, ...]:
        """The states whose small changes grow at the exponent. A parameter's fluctuation is not one."""
        model = self.model
        own = {i for i in range(len(model.states)) if self.is_constant or i not in model.random_start}
        own -= model.settings.keys()
        values = [(x.index, h) for event in model.events for x, h in event.inlined_changes.items()]
        while (
            fed := {
                i for i, h in values if i in model.settings and indices(model.with_past([h]), "state") & own
            }
            - own
        ):
            own |= fed
        return model.invaders or tuple(sorted(own))

    @property
    def centre(self) -> Floats:
        """The x* that the noise may read."""
        named = self.start if self.equilibrium is None else self.equilibrium.state
        return np.append(named, self.start[len(named) :])

    @property
    def stays_at_equilibrium(self) -> bool:
        """Whether the paths start at the equilibrium, and nothing moves them."""
        is_at_rest = self.equilibrium is not None and len(self.held) == len(self.start)
        is_lasting = all(event.is_periodic for event in self.model.events)
        return is_at_rest and is_lasting and np.array_equal(self.start, self.centre)

    @cached_property
    def system(self) -> LinearSystem:
        """The linear part, if the subject `is_constant`."""
        channels = self.setup.model.channels
        try:
            system = linear_system(self.setup, self.point.states[0])
        except NoLinearPartError as error:
            if error.code != "noise_does_not_vanish":
                raise
            detail = (
                f"{error.fact} To ask whether some states die out, name them in `invaders`. {_FROM_INITIAL}"
            )
            raise InvalidProblemError(detail, error.faults[0].pointer, code=error.code) from None

        def turn(channel: LinearChannel) -> tuple[bool, int]:
            """A seed's result depends on this order: `noise.channels`, then the rest state by state."""
            stream = channels[channel.number].stream
            return form_of(stream) != "channels", stream

        return acting(system.with_channels(sorted(system.channels, key=turn)))

    @cached_property
    def linearisation(self) -> Linearisation:
        """The linear equation along the paths, if it is not."""
        numbers = (tuple(values.tolist()) for values in (self.setup.parameters, self.start, self.centre))
        return linearised(with_time_outside(self.model), self.states, tuple(self.held), *numbers)

    @cached_property
    def groups(self) -> list[Indices]:
        """The places among `states` of each diagonal block's."""
        return groups_of(self.system) if self.is_constant else self.linearisation.groups

    def block(self, number: int) -> Block:
        """Return one of the diagonal blocks."""
        if self.is_constant:
            return ConstantBlock(self.request, balanced_block(self.system, self.groups[number]))
        return VaryingBlock(self.request, self.linearisation.of_group(number))


def _prepared(request: ExponentRequest) -> Setup:
    """Return the problem, less regimes that are all alike and forcing of size 0."""
    setup = prepare(request, (*EVERY_CHANGE, "events"))
    require_period(setup.model, setup.parameters)
    with suppress(InvalidProblemError):  # What has no mean-square verdict still has an exponent.
        return classified(setup)[0]
    return setup


def _starts_from_initial(request: ExponentRequest) -> bool:
    """With an `equilibrium` and no `invaders`, `initial` can only help to say which equilibrium."""
    if request.initial is None or request.equilibrium == "initial":
        return False
    if request.equilibrium is None or request.invaders is not None:
        return True
    if request.initial and not request.reduce:
        detail = (
            f"The exponent at an `equilibrium` does not depend on `initial`, so remove it. {_FROM_INITIAL}"
        )
        raise InvalidProblemError(detail, "/initial", code="unsupported_combination")
    return False


def _needed_point(setup: Setup, from_initial: bool) -> RestingPoint | None:
    """Return the equilibrium, unless the paths start from `initial` and nothing names or reads one."""
    model = setup.model
    centred = indices(expressions_of(with_acting_channels(model, setup.parameters)), "equilibrium")
    centred -= set(model.invaders)
    if from_initial and setup.problem.equilibrium is None and not centred:
        return None
    try:
        point = resting_point(setup)
    except InvalidProblemError as error:
        fault = error.faults[0]
        if (
            isinstance(error, LimitExceededError)
            or setup.problem.equilibrium
            or fault.pointer != "/equilibrium"
        ):
            raise
        hint = (
            "The noise is centred on an equilibrium."
            if from_initial
            else "Or give the request an `initial` to start the paths from: {} is the model's own."
        )
        raise InvalidProblemError(f"{fault.detail} {hint}", fault.pointer, code=fault.code) from None
    if moving := [model.states[i] for i in sorted(centred) if point.moving[i]]:
        raise InvalidProblemError(
            f"The changing environment moves {listing(moving)}, so noise has no equilibrium to centre on. "
            "Use `noise.proportional`, or write the noise in `noise.channels`.",
            "/noise",
            code="moving_equilibrium",
        )
    return point


def _start(setup: Setup, equilibrium: Equilibrium | None, from_initial: bool) -> Floats:
    """The request's `initial` comes first, then an equilibrium that it names, then the model's `initial`."""
    model = followed(setup.model)
    values = {} if equilibrium is None else dict(enumerate(equilibrium.state.tolist()))
    values |= model.settings_at(setup.parameters)
    if from_initial:
        given = getattr(setup.problem, "initial", {})
        is_named = setup.problem.equilibrium is not None and given
        values |= {i: x for i, x in setup.initial.items() if not is_named or model.states[i] in given}
    values |= dict.fromkeys((*model.invaders, *model.random_start), 0.0)
    if missing := [name for i, name in enumerate(model.states) if i not in values]:
        detail = f"Give a starting value for each state. Missing: {listing(missing)}."
        raise InvalidProblemError(detail, "/initial", code="missing_field")
    for i, name in enumerate(model.states) if from_initial else ():
        if i in model.random_start and i in setup.initial:
            detail = f"{quote(name)} starts at random, from its stationary law. Remove it from `initial`."
        elif values[i] < 0 and model.nonnegative and i not in model.settings:
            detail = f'{quote(name)} starts below 0. Start at 0 or above, or give the model "domain": "real".'
        else:
            continue
        raise InvalidProblemError(detail, pointer_to("initial", name))
    return np.array([values[i] for i in range(len(model.states))])


def _require_totals_kept(subject: Subject) -> None:
    """Refuse `reduce` with an event that its totals know nothing of."""
    reduction, happening = subject.setup.reduction, {event.number for event in subject.model.events}
    for event in reduction.whole.deferred if reduction else ():
        if event.number in happening and any(x.op == "state" for x in event.changes):
            detail = (
                f"The totals do not allow for {quote(event.name)}, which may change them. Remove `reduce`."
            )
            raise InvalidProblemError(detail, "/reduce", code="unsupported_combination")


def _require_shared(setup: Setup, point: RestingPoint) -> None:
    """Refuse an equilibrium that the environment or the noise moves the paths off."""
    model = setup.model
    if not point.is_constant:
        names = listing(name for name, moves in zip(model.states, point.moving, strict=True) if moves)
        raise InvalidProblemError(
            f"The changing environment moves {names} off this equilibrium. To ask whether some states die "
            f"out, name them in `invaders`. {_FROM_INITIAL}",
            "/regimes" if "regime" in model.leaves else "/model",
            code="moving_equilibrium",
        )
    if changes(model):
        require_quiet(model, setup.parameters, point.equilibrium.state)
