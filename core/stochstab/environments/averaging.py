"""The constant model with each changing coefficient replaced by a mean. Its equilibria seed all others."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from stochstab.arrays import Floats
from stochstab.environments.coefficients import (
    changing_coefficients,
    generic_phases,
    made_constant,
    switch_rates,
)
from stochstab.environments.periodic.forcing import forcing_of
from stochstab.environments.periodic.mesh import INTEGRALS, meshes, panel_counts
from stochstab.expressions.graph import (
    REGIME,
    TIME,
    ZERO,
    Expr,
    constant,
    indices,
    leaf,
    substitute,
    total,
    walk,
)
from stochstab.expressions.program import Program, values_at
from stochstab.model.equation import Model
from stochstab.model.setup import Setup

# A mean over so many even phases is exact for harmonics below that number.
PHASES = 24
# It will do as a guess unless it is off by this share of the mean size, as when it misses a brief pulse.
ROUGH = 0.2
# The mean is then taken on panels that end at the forcing's corners, at least so many in a period.
PANELS = 4
# A periodic model is held at so many phases.
HELD_PHASES = 4
# So many squarings take a chain through 2⁶⁴ of its quickest switches.
SQUARINGS = 64
_SHARES = generic_phases(np.ones(1), PHASES)


@dataclass(frozen=True)
class Averaging:
    """A way to average models. With `times` and `weights`, it is fitted to the pulses of some `parameters`.

    The parameters that shape the pulses are then held, so that the mean stays right where a sweep moves them.
    Each regime counts by its entry in `shares`.
    """

    times: tuple[float, ...] = ()
    weights: tuple[float, ...] = ()
    parameters: tuple[float, ...] = ()
    shares: tuple[float, ...] = ()

    @classmethod
    def of(cls, setup: Setup) -> "Averaging":
        """Return the way that suits a problem."""
        is_periodic = setup.model.period is not None and "time" in setup.model.leaves
        in_time = _fitted(setup.model, setup.parameters.tobytes()) if is_periodic else cls()
        return replace(in_time, shares=tuple(_shares_of_time(setup.model, setup.parameters).tolist()))

    def __call__(self, model: Model) -> Model:
        """Return the averaged model."""
        return _averaged(model, self)


@dataclass(frozen=True)
class Holding:
    """A way to make models constant: in one regime, at one share of the period or else at time 0."""

    phase: float
    regime: int

    def __call__(self, model: Model) -> Model:
        """Return the model so held."""
        return _held(model, self)


def stand_ins(setup: Setup) -> list[Callable[[Model], Model]]:
    """Return the ways to make a problem constant, in the order to try them: averaged, and then held.

    Averaging can cancel a term, as in x·sin(t), and leave a continuum that the model does not have. It can
    also lose an equilibrium, as when the seasons of hosts and vectors coincide and the infection lasts only
    for that reason.
    """
    model = setup.model
    count = HELD_PHASES if model.period is not None and "time" in model.leaves else 1
    phases = generic_phases(np.ones(1), count).tolist()
    regimes = range(model.regime_count if "regime" in model.leaves else 1)
    return [Averaging.of(setup), *(Holding(phase, regime) for phase in phases for regime in regimes)]


@lru_cache(maxsize=64)
def _held(model: Model, how: Holding) -> Model:
    return made_constant(
        model, {TIME: constant(how.phase) * (model.period or ZERO), REGIME: constant(how.regime)}
    )


def _shares_of_time(model: Model, parameters: Floats) -> Floats:
    """Return the share of the long run that the chain spends in each regime, from its start in the first."""
    rates = switch_rates(model, parameters[None])[0]
    leaving = rates.sum(axis=1)
    # A lazy chain with the same long run, squared until it has reached it.
    steps = np.eye(len(rates)) + (rates - np.diag(leaving)) / (2 * leaving.max() or 1.0)
    for _ in range(SQUARINGS if len(rates) > 1 else 0):
        steps = steps @ steps
        steps /= steps.sum(axis=1, keepdims=True)
    return np.asarray(steps[0])


@lru_cache(maxsize=32)
def _fitted(model: Model, values: bytes) -> Averaging:
    rows = np.frombuffer(values)[None]
    corners = forcing_of(model, rows).corners
    if corners.shape[1] == 2:
        return Averaging()
    period, program = corners[0, -1], Program(changing_coefficients(model))
    ((_, mesh),) = meshes(corners, panel_counts(corners, PANELS / period))
    times, weights = mesh.times.ravel(), np.outer(mesh.widths, INTEGRALS[-1]).ravel() / period
    fine, even = (values_at(program, rows, at[None])[0] for at in (times, period * _SHARES))
    if not (abs(even.mean(axis=0) - weights @ fine) > ROUGH * (weights @ abs(fine))).any():
        return Averaging()
    return Averaging(*(tuple(each.tolist()) for each in (times, weights, rows[0])))


@lru_cache(maxsize=32)
def _averaged(model: Model, how: Averaging) -> Model:
    coefficients = changing_coefficients(model)
    means = list(coefficients)
    if model.regimes is not None:
        means = _mean(means, REGIME, [constant(k) for k in range(len(how.shares))], list(how.shares))
    if model.period is None:
        means = substitute(means, {TIME: ZERO})
    elif how.times:
        means = _fitted_mean(means, how)
    else:
        means = _mean(means, TIME, [constant(s) * model.period for s in _SHARES], [1.0] * PHASES)
    return made_constant(model, dict(zip(coefficients, means, strict=True)) | {TIME: ZERO, REGIME: ZERO})


def _mean(expressions: list[Expr], variable: Expr, values: list[Expr], weights: list[float]) -> list[Expr]:
    samples = zip(*(substitute(expressions, {variable: value}) for value in values), strict=True)
    return [
        total(constant(w) * e for w, e in zip(weights, sample, strict=True)) / constant(sum(weights))
        if variable.op in expression.leaves
        else expression
        for expression, sample in zip(expressions, samples, strict=True)
    ]


def _fitted_mean(expressions: list[Expr], how: Averaging) -> list[Expr]:
    """The shapes in time become numbers, so that the many times at which they agree share one term."""
    shapes, parameters = _shapes(expressions), np.array(how.parameters)
    held = {leaf("parameter", k): constant(parameters[k]) for k in indices(shapes, "parameter")}
    table: Floats = np.nan_to_num(values_at(Program(shapes), parameters[None], np.array([how.times]))[0])
    rows, places = np.unique(table, axis=0, return_inverse=True)
    weights = np.bincount(places.ravel(), how.weights).tolist()
    terms = [
        substitute(expressions, held | dict(zip(shapes, map(constant, row), strict=True))) for row in rows
    ]
    return [
        total(constant(w) * term[k] for w, term in zip(weights, terms, strict=True))
        if "time" in e.leaves
        else e
        for k, e in enumerate(expressions)
    ]


def _shapes(expressions: Sequence[Expr]) -> list[Expr]:
    """Return the largest parts that read the time and are not sums or multiples of smaller ones."""
    reached, found = set(expressions), []
    for node in reversed(walk(expressions)):
        if node in reached and "time" in node.leaves:
            is_multiple = node.op == "div" and "time" not in node.args[1].leaves
            if is_multiple or node.op in ("add", "sub", "mul", "neg", "select"):
                reached.update(node.args)
            else:
                found.append(node)
    return found
