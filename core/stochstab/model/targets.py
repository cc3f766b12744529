"""The numbers of a problem that a request may vary. Each is one parameter of the equation."""

from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from stochstab.arrays import Floats, Mask
from stochstab.errors import InvalidProblemError, Notice, pointer_to, quote
from stochstab.expressions.syntax import canonical
from stochstab.model import catalogue
from stochstab.model.names import by_state, parameter_index
from stochstab.model.noise import levels
from stochstab.model.premises.invaders import invasion_failure, stay_absent
from stochstab.model.premises.period import period_failure, repeats
from stochstab.model.reactions import states_of
from stochstab.model.setup import Change, Setup, prepare, spec_of
from stochstab.schema.problem import Problem
from stochstab.schema.routes.sweep import TARGETS

_OTHER_TOTALS = Notice(
    "premise_fails",
    "The model conserves other totals than at the request's own values, and `reduce` cannot follow that. "
    "Remove the state by hand, or ask about each value in turn.",
)
_UNPROVED = Notice("unproved_premise", "A premise of the verdict could not be proved at these values.")


@dataclass(frozen=True)
class Target:
    """A target as the request writes it, where it does so, and the values that it will take."""

    text: str
    pointer: str
    values: Floats


def prepare_varying(
    problem: Problem, targets: Sequence[Target], takes: Collection[Change] = ()
) -> tuple[Setup, list[int]]:
    """Return the setup of an `expanded` problem, and the number of each target's parameter.

    A target need not be given elsewhere in the request: the middle of its values in range stands in for it.
    """
    spec = spec_of(problem)
    ranges = catalogue.find(problem.model).parameters if isinstance(problem.model, str) else {}
    given = {canonical(name) for name in (*problem.parameters, *spec.parameters)}
    added, origins, names = {}, {}, {}
    for k, target in enumerate(targets):
        group, _, name = target.text.partition(".")
        if group == "parameters" and name and "." not in name:
            names[k] = name
            if canonical(name) not in given:
                added[name] = _middle(
                    target.values, ranges[name].admits(target.values) if name in ranges else None
                )
                origins[pointer_to("parameters", name)] = target.pointer
    known, varied = [*ranges, *spec.parameters, *problem.parameters, *added], {}
    for k, target in enumerate(targets):
        if k not in names:
            name = names[k] = _level(target, problem, states_of(spec), known)
            varied[name] = _middle(target.values, levels.admits(name, target.values), otherwise=1.0)
    try:
        whole = problem.model_copy(update={"parameters": problem.parameters | added})
        setup = prepare(whole, takes, varied, [name for name in names.values() if name not in varied])
    except InvalidProblemError as error:
        first = error.faults[0]
        if first.pointer not in origins:
            raise
        raise InvalidProblemError(first.detail, origins[first.pointer]) from None

    parameters, seen, columns = setup.model.parameters, set(), []
    for k, target in enumerate(targets):
        name = names[k]
        if (number := canonical(name).replace("noise.half_variance.", "noise.sigma.")) in seen:
            raise InvalidProblemError(
                "An earlier axis or column already varies this. Remove one of them.", target.pointer
            )
        seen.add(number)
    for k, target in enumerate(targets):
        name = names[k]
        columns.append(
            parameters.index(name) if name in varied else parameter_index(name, parameters, target.pointer)
        )
    return setup, columns


def prepare_one(setup: Setup, text: str, pointer: str, takes: Collection[Change] = ()) -> tuple[Setup, int]:
    """Return the same problem with a target among its parameters, and its number. One left out is 0."""
    parameters, (group, _, name) = setup.model.parameters, text.partition(".")
    if group == "parameters" and name and "." not in name:
        column = parameter_index(name, parameters, pointer)
        if setup.reduction is not None and not setup.parameters[column]:
            # If no state can take up the noise that it turns on, `broken_premise` says so.
            with suppress(InvalidProblemError):
                setup = prepare(setup.problem, takes, moved=[name])
        return setup, column
    written = [name for name in parameters if "." not in name]
    name = _level(
        Target(text, pointer, np.empty(0)), setup.problem, states_of(spec_of(setup.problem)), written
    )
    if name in parameters:
        return setup, parameters.index(name)
    if not levels.admits(name, 0.0):
        raise InvalidProblemError(f"Give {quote(name)} a value in `noise`, since it cannot be 0.", pointer)
    given = dict(zip(parameters, setup.parameters.tolist(), strict=True))
    value, state = 0.0, name.rpartition(".")[2]
    if name.startswith("noise.sigma."):
        value = (2 * given.get(f"noise.half_variance.{state}", 0.0)) ** 0.5
    elif name.startswith("noise.half_variance."):
        value = given.get(f"noise.sigma.{state}", 0.0) ** 2 / 2
    varying = prepare(setup.problem, takes, {name: value})
    return varying, varying.model.parameters.index(name)


def with_values(problem: Problem, setup: Setup, values: Mapping[int, float]) -> dict[str, Any]:
    """Return the fields of a problem with new values written in, by the number of the setup's parameter."""
    body = problem.model_dump(include=set(Problem.model_fields), exclude_unset=True)
    by_entry = setup.problem.noise.model_dump(exclude={"channels"}, exclude_unset=True)
    noise = body["noise"] = body.get("noise", {}) | by_entry
    states = states_of(spec_of(setup.problem))
    for form in ("sigma", "half_variance", "proportional", "jumps"):
        if form in noise:
            noise[form] = {states[i]: x for i, x in by_state(noise[form], states, "noise", form).items()}
    for column, value in values.items():
        name = setup.model.parameters[column]
        *path, last = name.split(".") if "." in name else ("parameters", name)
        if path[-1] in ("sigma", "half_variance") and len(path) == 2:
            noise.get("sigma" if path[-1] == "half_variance" else "half_variance", {}).pop(last, None)
        place = body
        for key in path:
            place[_spelled(key, place)] = inner = place.get(_spelled(key, place)) or {}
            place = inner
        place[_spelled(last, place)] = value
    return body


def _spelled(name: str, keys: Collection[str]) -> str:
    return next((key for key in keys if canonical(key) == canonical(name)), name)


def unproved_premises(setup: Setup, parameters: Floats) -> list[Notice | None]:
    """Return for each admissible row a premise of the verdict that is not proved there, if there is one.

    They are the `period`, the totals and symmetries of `reduce`, and that the `invaders` stay at 0. Rows that
    fail the same premise share the warning of the first.
    """
    reduction, found = setup.reduction, list[Notice | None]([None] * len(parameters))
    whole = setup.model if reduction is None else reduction.whole

    def note(holds: Mask, failure: Callable[[bytes], Notice | None]) -> None:
        if len(rows := np.flatnonzero(~holds).tolist()):
            notice = failure(parameters[rows[0]].tobytes())
            for row in rows:
                found[row] = found[row] or notice or _UNPROVED

    if reduction is not None:
        note(reduction.holds_at(parameters), lambda _: _OTHER_TOTALS)
    if whole.invaders:
        note(stay_absent(whole, parameters), partial(invasion_failure, whole, whole.invaders))
    if setup.model.period is not None and "time" in setup.model.leaves and len(parameters):
        note(repeats(setup.model, parameters), partial(period_failure, setup.model))
    return found


def broken_premise(setup: Setup, row: Floats) -> str | None:
    """Return why `reduce` or `invaders`, which hold at the request's parameters, do not at others."""
    if not (setup.reduction or setup.model.invaders) or not setup.admissible(row[None])[0]:
        return None
    (notice,) = unproved_premises(setup, row[None])
    return notice[0].lower() + notice[1:] if notice and notice.code == "premise_fails" else None


def _level(target: Target, problem: Problem, states: Sequence[str], parameters: Sequence[str]) -> str:
    name = levels.level_named(target.text, states, parameters, target.pointer)
    if name is None:
        raise InvalidProblemError(f"{quote(target.text)} is not a target. Use {TARGETS}.", target.pointer)
    if name.startswith("noise.parameters.") and name not in levels.levels_of(
        problem.noise, states, parameters, {}
    ):
        detail = "Give this parameter an entry in `noise.parameters`, of a `kind` that has this number."
        raise InvalidProblemError(detail, target.pointer)
    return name


def _middle(values: Floats, in_range: Mask | None, otherwise: float | None = None) -> float:
    usable = values if in_range is None else values[in_range]
    return float(np.sort(usable)[len(usable) // 2] if len(usable) else otherwise or values[0])
