"""The coefficients that change with time or regime, and constant models made by holding them."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from stochstab.arrays import Floats
from stochstab.expressions.environment import GENERIC_PHASE, in_each_regime
from stochstab.expressions.graph import REGIME, TIME, Expr, leaf, walk
from stochstab.expressions.program import Program
from stochstab.model.equation import Model

ENVIRONMENT = frozenset({"time", "regime"})


def changes(model: Model) -> bool:
    """Return whether the equation reads the time or the regime."""
    return not ENVIRONMENT.isdisjoint(model.leaves)


def expressions_of(model: Model) -> list[Expr]:
    """Return the drift, the noise and what their memories read."""
    return model.with_past([*model.drift, *(e for channel in model.channels for e in channel.expressions)])


@lru_cache(maxsize=32)
def changing_coefficients(model: Model) -> tuple[Expr, ...]:
    """Return the largest parts of the equation that read the environment and no state."""

    def is_coefficient(node: Expr) -> bool:
        return node.leaves <= ENVIRONMENT | {"parameter"} and not ENVIRONMENT.isdisjoint(node.leaves)

    roots = [*expressions_of(model), *(model.new_infections or ()), *model.with_past(model.event_expressions)]
    arguments = (arg for node in walk(roots) if not is_coefficient(node) for arg in node.args)
    return tuple(dict.fromkeys(filter(is_coefficient, (*roots, *arguments))))


@lru_cache(maxsize=32)
def timed_coefficients(model: Model) -> tuple[Expr, ...]:
    """Return the coefficients that read the time, as they are in each regime."""
    timed = [e for e in changing_coefficients(model) if "time" in e.leaves]
    return tuple(dict.fromkeys(in_each_regime(timed, model.regime_count)))


def generic_phases(periods: Floats, count: int) -> Floats:
    """Return so many even phases of each period in a column, in step with no harmonic or season."""
    return np.asarray(periods * (np.arange(count) + GENERIC_PHASE) / count)


@lru_cache(maxsize=32)
def parametrised(model: Model) -> Model:
    """Return the model with the time and then the regime as two more parameters."""
    count = len(model.parameters)
    held = model.substituted({TIME: leaf("parameter", count), REGIME: leaf("parameter", count + 1)})
    return replace(held, parameters=(*model.parameters, "t", "regime"), period=None, regimes=None)


def made_constant(model: Model, replacements: dict[Expr, Expr]) -> Model:
    """Return the model with `replacements` that take out the time and the regime, and without its events."""
    return replace(model.substituted(replacements), period=None, regimes=None, events=())


def switch_rates(model: Model, parameters: Floats) -> Floats:
    """Return by cell the rate of each switch of regime, from a row to a column."""
    rates = np.zeros((len(parameters), model.regime_count, model.regime_count))
    if model.regimes is not None and model.regimes.rates:
        origins, targets = np.transpose(list(model.regimes.rates))
        rates[:, origins, targets] = _rates(model)(np.empty(0), parameters)
    return rates


@lru_cache(maxsize=32)
def _rates(model: Model) -> Program:
    assert model.regimes is not None
    return Program(list(model.regimes.rates.values()))
