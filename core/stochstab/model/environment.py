"""A changing environment: time held at one value, and regimes that switch parameters."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from stochstab.errors import InvalidProblemError, listing, pointer_to, quote, suggest
from stochstab.expressions.graph import REGIME, TIME, Expr, apply, constant, indices, leaf
from stochstab.model.equation import Model, Regimes
from stochstab.model.events.holding import parameters_at
from stochstab.model.names import parameter_index, source_at
from stochstab.model.scope import Scope
from stochstab.schema.problem import Regime

HELD_TIME = ".at_time"
"""The parameter that stands for `t` when the request holds it."""


@dataclass(frozen=True)
class Switching:
    """A chain, and by parameter number the value that the parameter has in the regime in force."""

    chain: Regimes
    values: dict[int, Expr]


def with_time_held(model: Model) -> Model:
    """Return the model at the one time that the request asks about, if it asks about one."""
    held = model.parameter(HELD_TIME)
    if held is None:
        return model
    if "time" not in model.leaves:
        raise InvalidProblemError("The model does not depend on `t`. Remove `at_time`.", "/at_time")
    # A condition that reads the time and holds by then has turned true, or does so at once.
    events = (
        replace(e, at_start=True) if e.condition and "time" in e.condition.leaves else e for e in model.events
    )
    frozen = replace(model, events=(), deferred=tuple(events), period=None)
    return frozen.substituted({TIME: held, **parameters_at(model.events, held)})


def read_regimes(
    regimes: Mapping[str, Regime], parameters: tuple[str, ...], scope: Scope
) -> Switching | None:
    """Return what the request's `regimes` say, if there are any."""
    names = tuple(regimes)
    values: dict[int, Expr] = {}
    rates = {}
    for k, (name, regime) in enumerate(regimes.items()):
        for parameter, text in regime.parameters.items():
            source = source_at(text, "regimes", name, "parameters", parameter)
            i = parameter_index(parameter, parameters, source.pointer)
            elsewhere = values.get(i, leaf("parameter", i))
            is_here = apply("eq", REGIME, constant(k))
            values[i] = apply("select", is_here, scope.translate_constant(source), elsewhere)
        for target, text in regime.to.items():
            source = source_at(text, "regimes", name, "to", target)
            if target == name or target not in regimes:
                others = [other for other in names if other != name]
                detail = (
                    f"{quote(target)} is not another regime.{suggest(target, others)} They are: "
                    f"{listing(others)}."
                )
                raise InvalidProblemError(detail, source.pointer)
            rates[k, names.index(target)] = scope.translate_constant(source)
    return Switching(Regimes(names, rates), values) if regimes else None


def with_regimes(model: Model, switching: Switching | None) -> Model:
    """Return the model with each switched parameter reading the regime."""
    if switching is None:
        return model
    for i in switching.values:
        require_free_to_vary(model, i, pointer_to("regimes"))
    switched = model.substituted({leaf("parameter", i): value for i, value in switching.values.items()})
    return replace(switched, regimes=switching.chain)


def require_free_to_vary(model: Model, parameter: int, pointer: str) -> None:
    """Refuse to let a parameter vary along a path if it sets a lag, the period or the time of an event."""
    fixed = [number for form in model.kernels for number in form.numbers]
    fixed += [number for event in (*model.events, *model.deferred) for number in event.schedule]
    if parameter in indices([*fixed, *filter(None, [model.period])], "parameter"):
        raise InvalidProblemError(
            f"{quote(model.parameters[parameter])} sets a delay or the period, or the time of an event, "
            "which must stay constant. Give that a parameter of its own.",
            pointer,
        )
