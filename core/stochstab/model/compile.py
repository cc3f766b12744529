"""From the text of a problem to its one equation."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache

from stochstab.errors import InvalidProblemError, pointer_to, quote
from stochstab.expressions.graph import TIME, ZERO, Expr, constant, leaf, substitute
from stochstab.expressions.syntax import Source
from stochstab.model.checks import check_names, check_size, kernel_numbers
from stochstab.model.environment import read_regimes, with_regimes, with_time_held
from stochstab.model.equation import KernelForm, Model
from stochstab.model.events.reading import read_events
from stochstab.model.events.views import require_settable, with_repeating_events
from stochstab.model.names import source_at, state_index
from stochstab.model.noise import structure_of, with_noise
from stochstab.model.noise.channels import read_channels
from stochstab.model.reactions import drift_of, read_reactions, states_of
from stochstab.model.scope import Scope
from stochstab.runtime import Limits, current, enforce
from stochstab.schema.model import KernelSpec, ModelSpec
from stochstab.schema.problem import Problem


@dataclass(frozen=True)
class Compiled:
    """An equation, and whether its drift is still the one that the model object gives."""

    model: Model
    keeps_drift: bool


@dataclass(frozen=True)
class _Text:
    """A problem's text. It compares by `key`, which leaves out the values of parameters."""

    key: tuple[object, ...]
    limits: Limits
    parameters: tuple[str, ...]
    hidden: tuple[str, ...]
    spec: ModelSpec = field(compare=False)
    problem: Problem = field(compare=False)


def compile_model(
    spec: ModelSpec, parameters: Sequence[str], hidden: Sequence[str], problem: Problem
) -> Compiled:
    """Return the equation of a problem whose model is `spec`. Recent ones are not compiled again.

    `hidden` names the problem's other numbers, such as noise levels, which become parameters after the
    user's.
    """
    texts = (spec.equations, spec.definitions, spec.new_infections)
    key = (
        *(tuple(text.items()) for text in texts),
        *(
            repr(part) if part else ""
            for part in (spec.indices, spec.reactions, spec.delays, problem.delays, problem.regimes)
        ),
        structure_of(problem.noise),
        tuple(spec.infected),
        repr(spec.events) if spec.events else "",
        spec.domain,
        spec.period,
    )
    return _compile(_Text(key, current().limits, tuple(parameters), tuple(hidden), spec, problem))


def read_expression(model: Model, source: Source) -> Expr:
    """Return the graph of a further expression in a model's names. It may not add a delay."""
    scope = Scope.of(model.names)
    expression = scope.translate(source)
    if scope.memories:
        source.fail(0, "a delay cannot be used here. Use the present values of the states.")
    return substitute([expression], {TIME: TIME + constant(model.origin)})[0]


@lru_cache(maxsize=32)
def _compile(text: _Text) -> Compiled:
    spec, problem = text.spec, text.problem
    states = states_of(spec)
    check_size(spec, text.parameters, problem)
    check_names(spec, states, text.parameters, problem.delays)

    scope = Scope(
        states, text.parameters, spec.delays, (key for event in spec.events.values() for key in event.set)
    )
    scope.define({name: source_at(e, "model", "definitions", name) for name, e in spec.definitions.items()})
    for index, (name, kernel) in enumerate(spec.delays.items()):
        path = ("delays", name) if name in problem.delays else ("model", "delays", name)
        scope.kernels[index] = _kernel(scope, problem.delays.get(name, kernel), path)
    drift = tuple(scope.translate_by_state(spec.equations, states, "model", "equations").values())
    reactions = read_reactions(spec, states, scope)
    infected = _infected(spec, states)
    new_infections = _new_infections(scope, spec, states, infected)
    channels = read_channels(problem.noise, states, scope)
    events = read_events(spec, states, text.parameters, scope)
    switching = read_regimes(problem.regimes, text.parameters, scope)
    period = (
        None if spec.period is None else scope.translate_constant(source_at(spec.period, "model", "period"))
    )
    kernels = tuple(form for form in scope.kernels if form is not None)
    lags = sum(len(form.numbers) // 2 if form.kind == "mixture" else 1 for form in kernels)
    enforce("max_lags", lags, "/model", "Use fewer lags, or a uniform or gamma kernel.")

    written = Model(
        states=states,
        parameters=(*text.parameters, *text.hidden),
        drift=drift or drift_of(reactions, len(states)),
        memories=tuple(scope.memories),
        kernels=kernels,
        channels=(),
        infected=infected,
        new_infections=new_infections,
        nonnegative=spec.domain == "nonnegative",
        used_parameters=frozenset(
            name for i, name in enumerate(text.parameters) if leaf("parameter", i) in scope.mentioned
        ),
        names=scope.names,
        period=period,
        events=events,
        reactions=tuple(reactions),
    )
    model = with_noise(written, problem.noise, channels)
    model = with_regimes(model, switching)
    require_settable(model)
    model = with_repeating_events(with_time_held(model))
    keeps_memories = model.memories[: len(written.memories)] == written.memories
    return Compiled(model, model.drift == written.drift and keeps_memories)


def _kernel(scope: Scope, kernel: KernelSpec, path: tuple[str, ...]) -> KernelForm:
    if kernel.kind == "mixture" and len(kernel.lags) != len(kernel.weights):
        detail = f"There are {len(kernel.lags)} lags and {len(kernel.weights)} weights. Give a weight a lag."
        raise InvalidProblemError(detail, pointer_to(*path, "weights"))
    numbers = [scope.translate_constant(source_at(e, *path, *place)) for place, e in kernel_numbers(kernel)]
    return KernelForm(kernel.kind, tuple(numbers), pointer_to(*path))


def _infected(spec: ModelSpec, states: tuple[str, ...]) -> tuple[int, ...]:
    if spec.new_infections and not spec.infected:
        raise InvalidProblemError("`new_infections` needs the list of infected states.", "/model/infected")
    found = (
        state_index(name, states, pointer_to("model", "infected", i)) for i, name in enumerate(spec.infected)
    )
    return tuple(dict.fromkeys(found))


def _new_infections(
    scope: Scope, spec: ModelSpec, states: tuple[str, ...], infected: tuple[int, ...]
) -> tuple[Expr, ...] | None:
    terms = scope.translate_by_state(spec.new_infections, states, "model", "new_infections")
    for index in terms:
        if index not in infected:
            detail = f"{quote(states[index])} has new infections, so list it in `infected`."
            raise InvalidProblemError(detail, pointer_to("model", "new_infections", states[index]))
    return tuple(terms.get(index, ZERO) for index in infected) if terms else None
