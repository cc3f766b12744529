"""Which events are part of the equation.

Those that repeat for ever are, for every question. The rest are deferred: a verdict leaves them out, and
`followed` gives the equation of a path, which takes them all.
"""

from collections.abc import Iterable
from dataclasses import replace
from functools import lru_cache

from stochstab.errors import InvalidProblemError, quote
from stochstab.expressions.graph import ONE, TIME, ZERO, Expr, constant, indices, leaf
from stochstab.model.environment import HELD_TIME, require_free_to_vary
from stochstab.model.equation import Model
from stochstab.model.events.event import Event
from stochstab.runtime import enforce


def require_settable(model: Model) -> None:
    """Refuse an event that sets a parameter which must stay constant."""
    rates = indices(model.regimes.rates.values(), "parameter") if model.regimes else set()
    for event in model.events:
        for target in _parameters_set_by([event]):
            require_free_to_vary(model, target.index, f"{event.pointer}/set")
            if target.index in rates:
                name = quote(model.parameters[target.index])
                detail = f"{name} sets a rate in `regimes`, which must stay constant. Give that its own."
                raise InvalidProblemError(detail, f"{event.pointer}/set")


def with_repeating_events(model: Model) -> Model:
    """Return a model that has all its `events`, with those that do not repeat for ever deferred."""
    if not model.events:
        return model
    deferred = tuple(event for event in model.events if not event.is_periodic)
    periodic = tuple(event for event in model.events if event.is_periodic)
    return _with_settings(replace(model, events=periodic, deferred=deferred))


@lru_cache(maxsize=32)
def followed(model: Model) -> Model:
    """Return the equation of a path. Under `at_time`, the events at set times are over."""
    if not model.deferred:
        return model
    events = [*model.events, *model.deferred]
    if model.parameter(HELD_TIME) is not None:
        over = _parameters_set_by(event for event in events if event.times)
        events = [event for event in events if not event.times]
        for target in over.keys() & _parameters_set_by(events).keys():
            raise InvalidProblemError(
                f"Both a condition and a set time change {quote(model.parameters[target.index])}, so it has "
                "no one value at `at_time`. Remove `at_time`. /v1/simulations takes `t_start`.",
                "/at_time",
                code="unsupported_combination",
            )
    return _with_settings(replace(model, events=tuple(sorted(events, key=lambda e: e.number)), deferred=()))


@lru_cache(maxsize=32)
def started_at(model: Model, start: float) -> Model:
    """Return a `followed` model in the time since `start`. Its `names` stay in the user's time."""
    if not start:
        return model
    origin, moved = constant(start), model.substituted({TIME: TIME + constant(start)})
    events = (
        replace(e, times=tuple(time - origin for time in e.times), until=e.until and e.until - origin)
        for e in moved.events
    )
    return replace(moved, events=tuple(events), names=model.names, origin=start)


def with_events_spread(model: Model) -> Model:
    """Return the model with what each periodic event adds as a steady flow too: (h(x) − x)/every."""
    drift = list(model.drift)
    for event in (event for event in model.without_noise.events if event.is_periodic):
        rate = constant(len(event.times)) / (event.every or ONE)
        drift = [f + rate * added for f, added in zip(drift, event.increments(len(drift)), strict=True)]
    is_map = bool(model.events) and all(model.drift[i] is ZERO for i in model.infected)
    return replace(model, drift=tuple(drift), new_infections=None if is_map else model.new_infections)


def require_lasting(model: Model) -> None:
    """Refuse a deferred event that the time alone brings about, for a question about the long run."""
    for event in model.deferred:
        read = frozenset({"time"}) if event.condition is None else event.condition.leaves
        if "time" in read and read.isdisjoint({"state", "memory"}):
            advice = "Give `at_time`" if event.times else "Write its times with `at`, and give `at_time`"
            raise InvalidProblemError(
                f"The event {quote(event.name)} does not repeat for ever with `every`, so the model has no "
                f"one lasting state. {advice} to ask about one phase. /v1/simulations and /v1/exponents "
                "take it as it is.",
                event.pointer,
                code="depends_on_time",
            )


def _parameters_set_by(events: Iterable[Event]) -> dict[Expr, None]:
    return {target: None for event in events for target in event.changes if target.op == "parameter"}


def _with_settings(model: Model) -> Model:
    """Return the model with a state that only events move for each parameter that one of `events` sets."""
    numbered = dict(enumerate(_parameters_set_by(model.events), len(model.states)))
    enforce("max_states", len(model.states) + len(numbered), "/model/events", "Set fewer parameters.")
    states = {parameter: leaf("state", i) for i, parameter in numbered.items()}

    def retargeted(events: tuple[Event, ...]) -> tuple[Event, ...]:
        return tuple(replace(e, changes={states.get(x, x): h for x, h in e.changes.items()}) for e in events)

    return replace(
        model,
        states=(*model.states, *(model.parameters[parameter.index] for parameter in states)),
        drift=(*model.drift, *[ZERO] * len(states)),
        events=retargeted(model.events),
        deferred=retargeted(model.deferred),
        settings={**model.settings, **numbered},
    ).substituted(states)
