"""From the `events` of a model object to graphs."""

from collections.abc import Sequence

from stochstab.errors import InvalidProblemError, listing, pointer_to, quote, suggest
from stochstab.expressions.conditions import comparisons_in
from stochstab.expressions.graph import ONE, ZERO, Expr, leaf
from stochstab.expressions.syntax import Source, canonical
from stochstab.model.events.event import Event
from stochstab.model.names import source_at
from stochstab.model.scope import Scope
from stochstab.schema.model import EventSpec, ModelSpec


def read_events(
    spec: ModelSpec, states: Sequence[str], parameters: Sequence[str], scope: Scope
) -> tuple[Event, ...]:
    """Return the model's events."""
    if not spec.events:
        return ()
    settable = {canonical(name): leaf("state", i) for i, name in enumerate(states)}
    settable |= {canonical(name): leaf("parameter", i) for i, name in enumerate(parameters)}
    return tuple(
        _event(name, written, number, settable, scope)
        for number, (name, written) in enumerate(spec.events.items())
    )


def _event(name: str, spec: EventSpec, number: int, settable: dict[str, Expr], scope: Scope) -> Event:
    pointer = pointer_to("model", "events", name)
    _check_fields(spec, pointer)

    def source(text: str | float, *path: str | int) -> Source:
        return source_at(text, "model", "events", name, *path)

    if isinstance(spec.at, list):
        times = [scope.translate_constant(source(text, "at", k)) for k, text in enumerate(spec.at)]
    else:
        times = [scope.translate_constant(source(spec.at or 0.0, "at"))] * (spec.when is None)
    every, until = (
        None if text is None else scope.translate_constant(source(text, field))
        for field, text in (("every", spec.every), ("until", spec.until))
    )
    condition = None if spec.when is None else scope.translate(source(spec.when, "when"))
    is_decided = condition in (ZERO, ONE) and any(sign in str(spec.when) for sign in "<=>(")
    if spec.when is not None and not (is_decided or (condition and comparisons_in(condition))):
        source(spec.when, "when").fail(0, 'this is not a condition. Compare two things, as in "I > 0.05".')

    own = {canonical(local): leaf("local", k) for k, local in enumerate((*spec.draws, *spec.at_trigger))}
    changes: dict[Expr, Expr] = {}
    for key, text in spec.set.items():
        target = _target(key, settable, scope, pointer + pointer_to("set", key))
        if target in changes:
            detail = f"{quote(key)} is set twice. Keep one of them."
            raise InvalidProblemError(detail, pointer + pointer_to("set", key))
        changes[target] = scope.translate_with(source(text, "set", key), own)
    return Event(
        name=name,
        pointer=pointer,
        number=number,
        changes=changes,
        times=tuple(dict.fromkeys(times)),
        every=every,
        until=until,
        condition=condition,
        delay=scope.translate(source(spec.delay, "delay")) if spec.delay else ZERO,
        priority=None if spec.priority is None else scope.translate(source(spec.priority, "priority")),
        draws=tuple(spec.draws.values()),
        captures=tuple(scope.translate(source(e, "at_trigger", key)) for key, e in spec.at_trigger.items()),
        once=spec.once,
        stops=spec.stop,
        persistent=spec.persistent,
        at_start=spec.at_start,
    )


def _check_fields(spec: EventSpec, pointer: str) -> None:
    is_timed = spec.at is not None or spec.every is not None
    if is_timed == (spec.when is not None):
        detail = (
            'An event has set times or a condition, not both. Put the time in `when`, as in "and(t > 5, x > '
            '1)", or the condition in `set`, with `piecewise`.'
            if is_timed
            else "Say when the event happens: with `at`, `every` or `when`."
        )
        raise InvalidProblemError(detail, pointer, code="invalid_value" if is_timed else "missing_field")
    if spec.until is not None and spec.every is None:
        detail = '`until` ends the repeats of `every`. To end a condition, write "and(t < 5, x > 1)".'
        raise InvalidProblemError(detail, f"{pointer}/until")
    for field, is_given in (("persistent", not spec.persistent), ("at_start", spec.at_start is not None)):
        if is_timed and is_given:
            raise InvalidProblemError(f"`{field}` belongs to a `when`. Remove it.", f"{pointer}/{field}")


def _target(name: str, settable: dict[str, Expr], scope: Scope, pointer: str) -> Expr:
    if canonical(name) in settable:
        scope.mentioned.add(settable[canonical(name)])
        return settable[canonical(name)]
    hint = suggest(name, settable) or f" They are: {listing(settable)}."
    if scope.meaning(name) is not None:
        hint = " It is a definition, so set what it reads."
    raise InvalidProblemError(f"{quote(name)} is not a state or a parameter.{hint}", pointer)
