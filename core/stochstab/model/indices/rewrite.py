"""The rewrite of a request with indices into one that names every entry."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from itertools import product
from typing import Any

from pydantic import BaseModel

from stochstab.errors import InvalidProblemError, pointer_to, quote
from stochstab.expressions.syntax import Source, canonical, is_name
from stochstab.model.indices.families import Key, defined_by, of_parameter
from stochstab.model.indices.formula import Formula, Names
from stochstab.model.indices.space import Bindings, Indices, Pattern
from stochstab.model.indices.spreading import Share, Spreader
from stochstab.runtime import enforce
from stochstab.schema.base import as_number
from stochstab.schema.model import EventSpec, KernelSpec, ModelSpec, Reaction
from stochstab.schema.noise import ChannelSpec, Noise
from stochstab.schema.problem import Near, Problem

# The fields under which expressions stand, at any depth. Any other text there reads as a plain name.
_MODEL_TEXTS = (
    *("equations", "definitions", "reactions", "new_infections"),
    *("delays", "period", "parameters", "events"),
)
_REQUEST_TEXTS = ("parameters", "delays", "regimes", "history", "passages", "report", "until", "unless")


def spreader_of(problem: Problem, spec: ModelSpec) -> Spreader:
    """Return the spreader for a request, which knows every family."""
    indices = Indices(spec.indices)
    states = _keys(spec.equations, "/model/equations") or [
        key for name, r in spec.reactions.items() for key in _keys(r.change, _change_pointer(name))
    ]
    definitions, kernels = _keys(spec.definitions, "/model/definitions"), _keys(spec.delays, "/model/delays")
    parameters: dict[str, list[Key]] = defaultdict(list)
    for key in (*_keys(spec.parameters, "/model/parameters"), *_keys(problem.parameters, "/parameters")):
        parameters[indices.pattern(key.text).name].append(key)
    if not states:
        constants = parameters.keys() | {indices.pattern(key.text).name for key in definitions}
        states = [key for key in _event_keys(spec, "set") if indices.pattern(key.text).name not in constants]
    # To the rewrite, an event's own names are definitions.
    definitions += [*_event_keys(spec, "draws"), *_event_keys(spec, "at_trigger")]
    defined = {indices.pattern(key.text).name for key in (*states, *definitions, *kernels)}
    declared = defined | parameters.keys()

    families, entries = defined_by(states, indices, "max_states")
    for keys, limit in ((definitions, "max_names"), (kernels, "max_lags")):
        more, their_entries = defined_by(keys, indices, limit)
        _require_new(keys, indices, {name for name in more if name in families})
        families, entries = families | more, entries | their_entries

    sources = [s for field in _MODEL_TEXTS for s in _texts(getattr(spec, field), f"/model/{field}")]
    sources += _texts(problem.noise.channels, "/noise/channels")
    sources += [s for field in _REQUEST_TEXTS for s in _texts(getattr(problem, field, None), f"/{field}")]
    formulas = {source: Formula(source, indices, declared) for source in sources}
    readings: dict[str, list[Pattern]] = defaultdict(list)
    for pattern in (pattern for formula in formulas.values() for pattern in formula.patterns()):
        readings[pattern.name].append(pattern)
    count = 0
    for name, keys in parameters.items():
        if family := of_parameter(keys, readings[name], indices):
            _require_new(keys, indices, defined)
            families[name] = family
            entries[name] = dict.fromkeys(product(*(range(len(axis)) for axis in family.axes)))
            enforce("max_names", count := count + len(entries[name]), keys[0].pointer, "Use fewer labels.")
    return Spreader(Names(indices, declared, families, entries), formulas)


def _keys(field: Mapping[str, object], pointer: str) -> list[Key]:
    return [Key(key, pointer + pointer_to(key), value) for key, value in field.items()]


def _event_keys(spec: ModelSpec, field: str) -> list[Key]:
    return [
        key
        for name, event in spec.events.items()
        for key in _keys(getattr(event, field), pointer_to("model", "events", name, field))
    ]


def _change_pointer(reaction: str) -> str:
    return pointer_to("model", "reactions", reaction, "change")


def _require_new(keys: list[Key], indices: Indices, taken: set[str]) -> None:
    for key in keys:
        if (name := indices.pattern(key.text).name) in taken:
            raise InvalidProblemError(f"{quote(name)} is already a name. Rename one of them.", key.pointer)


def _texts(value: object, pointer: str) -> Iterator[Source]:
    """Yield the expressions within a value that hold a bracket."""
    if isinstance(value, str) and "[" in value:
        yield Source(value, pointer)
    elif isinstance(value, list | dict | BaseModel):
        for key, part in enumerate(value) if isinstance(value, list) else dict(value).items():
            if not isinstance(part, float):
                yield from _texts(part, pointer + pointer_to(key))


def model_fields(
    spreader: Spreader, problem: Problem, spec: ModelSpec
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the fields of the model object, and the request's own `parameters`."""
    own, given = (
        {share.name: share for share in spreader.spread(field, pointer)}
        for field, pointer in ((spec.parameters, "/model/parameters"), (problem.parameters, "/parameters"))
    )
    bases = set(map(canonical, {name.partition("[")[0] for name in (*own, *given)}))
    numbers: dict[str, float] = {}
    formulas: dict[str, Any] = {}
    for name, share in (own | given).items():
        with suppress(ValueError):
            numbers[name] = as_number(share.value)
            continue
        formulas[name] = _in_parameters(spreader, share, bases)
    _drop_missing(spreader.names, bases, {*own, *given})
    fields = {
        "equations": _defining(spreader, spec.equations, "/model/equations"),
        "definitions": _defining(spreader, spec.definitions, "/model/definitions") | formulas,
        "reactions": _reactions(spreader, spec),
        "parameters": {name: numbers[name] for name in own if name in numbers},
        "delays": kernels(spreader, spec.delays, "/model/delays"),
        "infected": spreader.listed(spec.infected, "/model/infected"),
        "new_infections": spreader.expressions(spec.new_infections, "/model/new_infections"),
        "initial": spreader.values(spec.initial, "/model/initial"),
        "events": _events(spreader, spec),
        "period": spreader.expression(Share("", spec.period, "/model/period", {})),
    }
    return fields, {name: numbers[name] for name in given if name in numbers}


def _in_parameters(spreader: Spreader, share: Share, parameters: set[str]) -> Any:
    """Return an entry that is an expression. It becomes a definition."""
    source, names = Source(share.value, share.pointer), spreader.names
    formula = Formula(source, names.indices, names.declared)
    for name in (*(canonical(s.text) for s in formula.bare_names()), *(p.name for p in formula.patterns())):
        if name not in parameters and (name == "t" or name in names.declared):
            source.fail(
                0, f"an entry may read only parameters, not {quote(name)}. Use `definitions` for that."
            )
    return spreader.expression(share)


def _drop_missing(names: Names, parameters: set[str], given: set[str]) -> None:
    """An entry of a parameter that has no value is not defined, which is an error only where it is read."""
    for name in parameters & names.families.keys():
        names.entries[name] = {
            at: None for at in names.entries[name] if names.families[name].entry(at) in given
        }


def _defining(spreader: Spreader, field: Mapping[str, Any], pointer: str) -> dict[str, Any]:
    for key in field:
        pattern = spreader.names.indices.pattern(key)
        if any(place.shift for place in pattern.places):
            detail = "A key here takes indices and labels. Write the neighbours in its expression."
            raise InvalidProblemError(detail, pointer + pointer_to(key))
    return spreader.expressions(field, pointer)


def _instances(spreader: Spreader, spec: ModelSpec, field: str) -> Iterator[Share]:
    """Yield each reaction or event. One that is written with its labels overrides the general one."""
    written, seen = getattr(spec, field), set()
    overriding = {key for key in written if not spreader.names.indices.pattern(key).indices}
    for key, value in written.items():
        pointer = pointer_to("model", field, key)
        for name, bound in spreader.instances(key, pointer):
            if name in overriding and name != key:
                continue
            if name in seen:
                raise InvalidProblemError(f"`{field}` already has {quote(name)}. Rename this one.", pointer)
            seen.add(name)
            enforce("max_names", len(seen), pointer, "Use fewer labels.")
            spreader.origins[pointer_to("model", field, name)] = pointer
            yield Share(name, value, pointer, bound)


def _events(spreader: Spreader, spec: ModelSpec) -> dict[str, EventSpec]:
    events = {}
    for share in _instances(spreader, spec, "events"):
        event, pointer, bound = share.value, share.pointer, share.bound
        fields = {
            name: _numbers(spreader, share, getattr(event, name), name)
            for name in ("at", "every", "until", "when", "delay", "priority")
        }
        for name in ("set", "at_trigger"):
            fields[name] = spreader.expressions(getattr(event, name), f"{pointer}/{name}", bound)
        fields["draws"] = {s.name: s.value for s in spreader.spread(event.draws, f"{pointer}/draws", bound)}
        events[share.name] = event.model_copy(update=fields)
    return events


def _numbers(spreader: Spreader, share: Share, value: Any, *path: str | int) -> Any:
    """Return an expression, or a list of them, that stands at `path` within a share's value."""
    if isinstance(value, list):
        return [_numbers(spreader, share, item, *path, k) for k, item in enumerate(value)]
    return spreader.expression(replace(share, value=value, pointer=share.pointer + pointer_to(*path)))


def _reactions(spreader: Spreader, spec: ModelSpec) -> dict[str, Reaction]:
    reactions: dict[str, Reaction] = {}
    for own in _instances(spreader, spec, "reactions"):
        change: dict[str, float] = defaultdict(float)
        for written in _keys(own.value.change, f"{own.pointer}/change"):
            for share in spreader.shares(written.text, written.value, written.pointer, own.bound):
                change[share.name] += share.value
                spreader.origins[_change_pointer(own.name) + pointer_to(share.name)] = share.pointer
        rate = _numbers(spreader, own, own.value.rate, "rate")
        reactions[own.name] = own.value.model_copy(update={"rate": rate, "change": dict(change)})
    if reactions and not spec.equations:
        # States are numbered as they first appear. This keeps each one's entries together.
        bare = [key.partition("[")[0].strip() for each in spec.reactions.values() for key in each.change]
        name, first = next(iter(reactions.items()))
        change = dict.fromkeys(spreader.listed(bare, ""), 0.0) | first.change
        reactions[name] = first.model_copy(update={"change": change})
    return reactions


def kernels(spreader: Spreader, field: Mapping[str, KernelSpec], pointer: str) -> dict[str, KernelSpec]:
    """Return named kernels by entry."""
    return {
        share.name: share.value.model_copy(
            update={
                name: _numbers(spreader, share, value, name) for name, value in share.value if name != "kind"
            }
        )
        for share in spreader.spread(field, pointer)
    }


def request_fields(spreader: Spreader, problem: Problem) -> dict[str, Any]:
    """Return the fields of a request that name states or hold expressions, whatever its route."""
    fields: dict[str, Any] = {
        "delays": kernels(spreader, problem.delays, "/delays"),
        "noise": _noise(spreader, problem.noise),
        "regimes": {
            name: regime.model_copy(
                update={
                    "parameters": spreader.expressions(
                        regime.parameters, pointer_to("regimes", name, "parameters")
                    ),
                    "to": {
                        to: spreader.expression(Share(to, rate, pointer_to("regimes", name, "to", to), {}))
                        for to, rate in regime.to.items()
                    },
                }
            )
            for name, regime in problem.regimes.items()
        },
    }
    if isinstance(problem.equilibrium, Near):
        near = spreader.values(problem.equilibrium.near, "/equilibrium/near")
        fields["equilibrium"] = problem.equilibrium.model_copy(update={"near": near})
    for name in ("reduce", "invaders"):
        if isinstance(names := getattr(problem, name), list):
            fields[name] = spreader.listed(names, f"/{name}")
    if initial := getattr(problem, "initial", None):
        fields["initial"] = spreader.values(initial, "/initial")
    if introduced := getattr(problem, "introduced", None):
        fields["introduced"] = spreader.values(introduced, "/introduced")
    for name in ("until", "unless"):
        if (condition := getattr(problem, name, None)) is not None:
            fields[name] = spreader.expression(Share(name, condition, f"/{name}", {}))
    if history := getattr(problem, "history", None):
        fields["history"] = spreader.expressions(history, "/history")
    if passages := getattr(problem, "passages", None):
        fields["passages"] = {
            name: spreader.expression(Share(name, text, pointer_to("passages", key), bound))
            for key, text in passages.items()
            for name, bound in spreader.instances(key, pointer_to("passages", key))
        }
    if report := getattr(problem, "report", None):
        fields["report"] = [entry for k, text in enumerate(report) for entry in _reported(spreader, text, k)]
    return fields


def _reported(spreader: Spreader, text: str, number: int) -> Iterator[Any]:
    """Yield the entries of a name, or else the expression itself. Each is its own title."""
    pointer, indices = f"/report/{number}", spreader.names.indices
    is_named = indices.pattern(text).name in spreader.names.families and is_name(indices.pattern(text).name)
    for share in spreader.shares(text, True, pointer, {}) if is_named else [Share(text, True, pointer, {})]:
        yield spreader.expression(Share(share.name, share.name, pointer, {}))


def _noise(spreader: Spreader, noise: Noise) -> Noise:
    fields: dict[str, Any] = {
        form: spreader.values(levels, f"/noise/{form}")
        for form in ("sigma", "half_variance", "proportional", "jumps", "parameters")
        if isinstance(levels := getattr(noise, form), dict)
    }
    channels: list[ChannelSpec] = []
    for k, channel in enumerate(noise.channels):
        pointer, indices = f"/noise/channels/{k}", spreader.names.indices
        each = list(dict.fromkeys(map(canonical, channel.each)))
        for index in (index for index in each if index not in indices.labels):
            raise InvalidProblemError(
                f"{quote(index)} is not one of the model's `indices`.", f"{pointer}/each"
            )
        enforce("max_channels", len(channels) + indices.count(each), pointer, "Use fewer labels.")
        for bound in indices.combinations(each, {}):
            spreader.origins[f"/noise/channels/{len(channels)}"] = pointer
            channels.append(_channel(spreader, channel, pointer, bound))
    return noise.model_copy(update=fields | {"channels": channels})


def _channel(spreader: Spreader, channel: ChannelSpec, pointer: str, bound: Bindings) -> ChannelSpec:
    fields = {
        name: spreader.expression(Share(name, getattr(channel, name), f"{pointer}/{name}", bound))
        for name in ("rate", "size")
    }
    coefficients = spreader.expressions(channel.coefficients, f"{pointer}/coefficients", bound)
    return channel.model_copy(update=fields | {"coefficients": coefficients, "each": []})
