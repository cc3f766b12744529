"""Indexed models: one rewrite, before compiling, into a request that names every entry."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from pydantic import Field

from stochstab.errors import InvalidProblemError, pointer_to
from stochstab.model import catalogue
from stochstab.model.indices.families import is_array
from stochstab.model.indices.rewrite import model_fields, request_fields, spreader_of
from stochstab.schema.model import ModelSpec
from stochstab.schema.problem import Near, Problem


class Expanded(ModelSpec):
    """A model object whose keys are entries, with the `Spreader` that made it."""

    spreader: Any = Field(None, exclude=True, repr=False)


def expanded[Request: Problem](problem: Request) -> Request:
    """Return a request with every entry named. One that has none, or is expanded already, stays as it is."""
    spec = problem.model
    if isinstance(spec, Expanded) or not _has_entries(problem):
        return problem
    if isinstance(spec, str):
        entry = catalogue.find(spec)
        for name, value in problem.parameters.items():
            if is_array(value):
                detail = "A catalogue model's parameter takes one number."
                raise InvalidProblemError(detail, pointer_to("parameters", name))
        return problem.model_copy(update=request_fields(spreader_of(problem, entry.spec), problem))
    spreader = spreader_of(problem, spec)
    fields, parameters = model_fields(spreader, problem, spec)
    model = Expanded.model_construct(**dict(spec) | fields, spreader=spreader)
    update = request_fields(spreader, problem) | {"model": model, "parameters": parameters}
    return problem.model_copy(update=update)


def _has_entries(problem: Problem) -> bool:
    spec, noise = problem.model, problem.noise
    fields = [
        problem.parameters,
        *(getattr(problem, name, None) for name in ("initial", "history", "introduced")),
    ]
    fields += [noise.sigma, noise.half_variance, noise.proportional, noise.jumps, noise.parameters]
    fields += [*(c.coefficients for c in noise.channels), *(r.parameters for r in problem.regimes.values())]
    fields += [problem.equilibrium.near] if isinstance(problem.equilibrium, Near) else []
    if isinstance(spec, ModelSpec):
        changes: list[Any] = [reaction.change for reaction in spec.reactions.values()]
        changes += [field for event in spec.events.values() for field in (event.set, event.at_trigger)]
        keys = [*spec.equations, *spec.definitions, *spec.parameters, *(key for c in changes for key in c)]
        if spec.indices or "[" in "".join(keys):
            return True
        fields += [spec.parameters, spec.initial, spec.new_infections, *changes]
    values = (value for field in fields if isinstance(field, dict) for value in field.values())
    return any(map(is_array, values)) or any(channel.each for channel in noise.channels)


def entries_in(target: str, pointer: str, problem: Problem) -> list[str]:
    """Return the entries that a target or a quantity of an `expanded` request stands for."""
    if not isinstance(problem.model, Expanded):
        return [target]
    parts = target.split(".")
    place = 2 if parts[0] == "noise" else 1
    if len(parts) <= place or parts[1] == "demographic":
        return [target]
    shares = problem.model.spreader.shares(parts[place], True, pointer, {})
    return [".".join([*parts[:place], share.name, *parts[place + 1 :]]) for share in shares]


def by_entry(targets: Sequence[tuple[str, str]], problem: Problem) -> list[list[str]]:
    """Return the entries of each of some targets, given with their pointers. A single one overrides many."""
    found = [entries_in(target, pointer, problem) for target, pointer in targets]
    single = {own[0] for own in found if len(own) == 1}
    return [[name for name in own if len(own) == 1 or name not in single] or own for own in found]


@contextmanager
def as_written(problem: Problem) -> Iterator[None]:
    """Point the errors about an `expanded` request at what was written."""
    try:
        yield
    except InvalidProblemError as error:
        error.faults = tuple(replace(f, pointer=written_pointer(f.pointer, problem)) for f in error.faults)
        error.args = (error.faults[0].detail, error.faults[0].pointer, error.faults[1:])
        raise


def written_pointer(pointer: str, problem: Problem) -> str:
    """Return where a place in an `expanded` request was written."""
    spec = problem.model
    return str(spec.spreader.written_pointer(pointer)) if isinstance(spec, Expanded) else pointer
