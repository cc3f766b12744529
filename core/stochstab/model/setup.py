"""A problem, checked and turned into an equation and the values of its parameters."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, fields
from functools import lru_cache
from typing import Literal

import numpy as np

from stochstab.arrays import Floats, Mask
from stochstab.errors import Fault, InvalidProblemError, listing, pointer_to, quote, raise_faults, suggest
from stochstab.expressions.environment import in_each_regime
from stochstab.expressions.program import Program
from stochstab.expressions.syntax import canonical
from stochstab.model import catalogue
from stochstab.model.catalogue.entry import Entry, Parameter
from stochstab.model.compile import compile_model
from stochstab.model.environment import HELD_TIME
from stochstab.model.equation import Model
from stochstab.model.events.schedule import schedule_requirements, with_common_period
from stochstab.model.events.views import require_lasting
from stochstab.model.indices import as_written, expanded
from stochstab.model.names import by_state
from stochstab.model.noise import levels
from stochstab.model.premises.invaders import read_invaders, with_invaders
from stochstab.model.reactions import states_of
from stochstab.model.reduction import Reduction, reduce_model
from stochstab.schema.model import ModelSpec
from stochstab.schema.problem import Problem

type Change = Literal["time", "regimes", "events"]
"""The ways in which an environment can change. `events` are set times that do not repeat for ever."""

_LARGEST_LAG = 1e100


@dataclass(frozen=True)
class Setup:
    """A problem with its names resolved.

    `problem` is the request with every entry named. `parameters` is in the order of `model.parameters`.
    `initial` is the request's over the model's, by state number, and may be partial or empty. `entry` is set
    while a catalogue model's closed forms hold for the equation, and `ranges` are those of its parameters.
    With `reduce`, `model` is the reduced equation, and `reduction` says how it was made.
    """

    problem: Problem
    model: Model
    parameters: Floats
    initial: dict[int, float]
    entry: Entry | None
    ranges: Mapping[str, Parameter] = field(default_factory=dict)
    reduction: Reduction | None = None

    @property
    def linear_states(self) -> list[str]:
        """The states that the linear part is on."""
        return [self.model.states[i] for i in self.model.invaders or range(len(self.model.states))]

    @property
    def noise_model(self) -> Model:
        """The model for showing its noise: with any state that `reduce` removed and that takes some up."""
        reduction = self.reduction
        is_reduced = reduction is not None and len(self.model.states) == len(reduction.kept)
        return reduction.with_removed_noise(self.model) if reduction and is_reduced else self.model

    def admissible(self, parameters: Floats) -> Mask:
        """Return which rows of parameter values are in range and give valid kernels and rates."""
        valid = np.ones(len(parameters), dtype=np.bool_)
        for name, values in zip(self.model.parameters, parameters.T, strict=True):
            if name in self.ranges:
                valid &= self.ranges[name].admits(values)
            elif name.startswith("noise."):
                valid &= levels.admits(name, values)
        for met, _ in _requirements(self.model, parameters):
            valid &= met
        return valid


def prepare(
    problem: Problem,
    takes: Collection[Change] = (),
    varied: Mapping[str, float] | None = None,
    moved: Collection[str] = (),
) -> Setup:
    """Check a problem, and return it ready to compute with.

    A changing environment is refused unless the caller `takes` it. The noise levels in `varied` become
    parameters, with those values if the request gives none. The caller will move those and the parameters
    in `moved`, so noise that they turn off still counts in a reduction.
    """
    problem = expanded(problem)
    with as_written(problem):
        return _prepare(problem, takes, varied, moved)


def _prepare(
    problem: Problem, takes: Collection[Change], varied: Mapping[str, float] | None, moved: Collection[str]
) -> Setup:
    entry = catalogue.find(problem.model) if isinstance(problem.model, str) else None
    spec = spec_of(problem)
    values, given = _parameter_values(problem, spec, entry)
    states = states_of(spec)
    hidden = levels.levels_of(problem.noise, states, list(values), varied or {})
    if problem.at_time is not None:
        hidden[HELD_TIME] = problem.at_time
    # A state that takes up noise changes Itô's correction, which must therefore wait for the reduction.
    as_ito = (
        problem.model_copy(update={"noise": problem.noise.model_copy(update={"calculus": "ito"})})
        if problem.reduce
        else problem
    )
    compiled = compile_model(spec, list(values), list(hidden), as_ito)
    model = compiled.model
    faults = _unknown(given, spec.parameters if entry is None else entry.parameters, model)
    raise_faults(faults if entry is None else faults + _out_of_range(entry, given, model))
    parameters = np.array([*values.values(), *hidden.values()], dtype=np.float64)
    raise_faults([fault for met, fault in _requirements(model, parameters[None]) if not met[0]])
    model = with_common_period(model, parameters)
    _require_taken(model, takes)
    if entry is not None:
        raise_faults(_out_of_range_in_regimes(entry, problem, model, parameters))
    initial = by_state(spec.initial, states, "model", "initial")
    initial |= by_state(getattr(problem, "initial", None) or {}, model.states, "initial")
    if initial:
        initial = model.settings_at(parameters) | initial
    invaders = read_invaders(problem, model, parameters)
    reduction, keeps_drift = None, compiled.keeps_drift
    if problem.reduce:
        moving = {canonical(name) for name in (*(varied or ()), *moved)}
        columns = frozenset(i for i, name in enumerate(model.parameters) if canonical(name) in moving)
        reduction = reduce_model(problem, model, parameters, initial, invaders, columns)
        keeps_drift &= reduction.model.drift == model.drift
        model, initial = reduction.model, reduction.among_kept(initial)
    elif invaders:
        model = with_invaders(model, invaders)
    ranges = {} if entry is None else entry.parameters
    return Setup(problem, model, parameters, initial, entry if keeps_drift else None, ranges, reduction)


def spec_of(problem: Problem) -> ModelSpec:
    """Return a problem's model object, which may be the catalogue's."""
    return catalogue.find(problem.model).spec if isinstance(problem.model, str) else problem.model


def _parameter_values(
    problem: Problem, spec: ModelSpec, entry: Entry | None
) -> tuple[dict[str, float], dict[str, float]]:
    """Return the value of every parameter, and those that the request gives, in the model's spelling."""
    if entry is not None:
        return dict.fromkeys(entry.parameters, 0.0) | problem.parameters, problem.parameters
    spelling = {canonical(name): name for name in spec.parameters}
    given = {spelling.get(canonical(name), name): value for name, value in problem.parameters.items()}
    return spec.parameters | given, given


def _out_of_range(entry: Entry, given: Mapping[str, float], model: Model) -> list[Fault]:
    faults = []
    for name, parameter in entry.parameters.items():
        if name not in given and name in model.used_parameters:
            detail = f"{entry.name} needs '{name}' ({parameter.meaning}), in {parameter.range}."
        elif name in given and not parameter.admits(given[name]):
            detail = parameter.refusal(name, given[name])
        else:
            continue
        faults.append(Fault(pointer_to("parameters", name), detail))
    return faults


def _out_of_range_in_regimes(entry: Entry, problem: Problem, model: Model, parameters: Floats) -> list[Fault]:
    faults = []
    for k, (regime, spec) in enumerate(problem.regimes.items()):
        for name in spec.parameters.keys() & entry.parameters.keys():
            # A parameter that also fluctuates is read at its middle.
            at = Program([model.names[name]])(
                np.zeros(len(model.states)), parameters, environment=np.array([0, k])
            )
            if not (parameter := entry.parameters[name]).admits(at[0]):
                detail = parameter.refusal(name, at[0])
                faults.append(Fault(pointer_to("regimes", regime, "parameters", name), detail))
    return sorted(faults, key=lambda fault: fault.pointer)


def _unknown(given: Mapping[str, float], declared: Mapping[str, object], model: Model) -> list[Fault]:
    """A name that the model does not declare is welcome only if a kernel, channel or equation uses it."""
    unknown = [name for name in given if name not in declared and name not in model.used_parameters]
    return [
        Fault(
            pointer_to("parameters", name),
            f"There is no parameter {quote(name)}.{suggest(name, declared)} There are: {listing(declared)}.",
        )
        for name in unknown[:20]
    ]


def _require_taken(model: Model, takes: Collection[Change]) -> None:
    if "events" not in takes and model.parameter(HELD_TIME) is None:
        require_lasting(model)
    if "time" in model.leaves and "time" not in takes and (model.period is not None or model.events):
        raise InvalidProblemError(
            "This route does not take a periodic model. Give `at_time` to ask about one phase, or use "
            "/v1/stability, /v1/exponents or /v1/simulations.",
            "/model/period",
        )
    if "time" in model.leaves and "time" not in takes:
        raise InvalidProblemError(
            "The model depends on `t`, so it has no equilibrium. Give its `period` if it repeats, or "
            "`at_time` to ask about one phase. /v1/simulations takes it as it is.",
            "/model",
        )
    if model.regimes is not None and "regimes" not in takes:
        raise InvalidProblemError(
            "This route does not take `regimes`. /v1/stability, /v1/exponents and /v1/simulations do.",
            "/regimes",
        )


def _requirements(model: Model, parameters: Floats) -> list[tuple[Mask, Fault]]:
    found = []
    for form, kernel in zip(model.kernels, model.kernels_at(parameters), strict=True):
        numbers = np.column_stack([getattr(kernel, field.name) for field in fields(kernel)])
        finite = np.asarray((abs(numbers) < _LARGEST_LAG).all(axis=1))
        with np.errstate(all="ignore"):
            checks = [
                (finite, "The numbers of a delay must be finite and below 1e100"),
                *kernel.requirements(),
            ]
        found += [(met, Fault(form.pointer, f"{wording}, with these parameters.")) for met, wording in checks]
    found += schedule_requirements(model, parameters)
    pointers, program = _constant_rates(model)
    if pointers:
        for pointer, rate in zip(pointers, program(np.empty(0), parameters).T, strict=True):
            fault = Fault(pointer, "A rate must be a finite number, and not negative.")
            found.append((np.isfinite(rate) & (rate >= 0), fault))
    return found


@lru_cache(maxsize=32)
def _constant_rates(model: Model) -> tuple[list[str], Program]:
    """Return where the request gives each rate that is constant in a regime, and a program for them."""
    rates = [
        (f"{channel.pointer}/rate", rate)
        for channel in model.channels
        if channel.kind == "poisson" and channel.rate.leaves <= {"parameter", "regime"}
        for rate in dict.fromkeys(in_each_regime([channel.rate], model.regime_count))
    ]
    if (chain := model.regimes) is not None:
        rates += [
            (pointer_to("regimes", chain.names[a], "to", chain.names[b]), q)
            for (a, b), q in chain.rates.items()
        ]
    return [pointer for pointer, _ in rates], Program([rate for _, rate in rates])
