"""The time scales of the environment: how fast the forcing moves, and how slowly the regimes mix."""

from collections.abc import Sequence
from functools import lru_cache
from math import inf

import numpy as np

from stochstab.arrays import Floats
from stochstab.environments.coefficients import (
    changing_coefficients,
    expressions_of,
    generic_phases,
    switch_rates,
    timed_coefficients,
)
from stochstab.expressions.calculus import jacobian
from stochstab.expressions.environment import GENERIC_PHASE, in_each_regime, nonrecurring
from stochstab.expressions.graph import TIME, Expr, apply
from stochstab.expressions.intervals import Enclosure
from stochstab.expressions.operations import side, switches
from stochstab.expressions.program import Program, environments_at
from stochstab.linear.system import feedback_groups
from stochstab.model.equation import Model
from stochstab.model.events.schedule import Numbers, last_change
from stochstab.proofs.pieces import pulse_times, sharp_part, switching_times, times_in_pieces
from stochstab.stepping.delays.remembered_time import tick_needed

# Points at which the equation is sampled, and at which its coefficients are, which is much cheaper.
SAMPLES, FINE_SAMPLES = 256, 4096
# Without a period, time scales are estimated at these times, which cover any unit that a model is likely to
# use.
ANY_TIME = np.append(0, np.geomspace(1e-3, 1e6, 500))
# Windows are then looked for up to each of these times in turn, until there are so many.
_HORIZONS, _MOST_WINDOWS = (1.0, 1e2, 1e4, 1e6), 256
# Without a period, the horizon is compared with times up to this many horizons, and at least `ANY_TIME`.
_LATER = 1000
# A coefficient's mean has moved if it has by this share of its spread, which is ten times the error of
# sampling it, and by this share of its largest size.
_OF_ITS_SPREAD, _OF_ITS_SIZE = 0.2, 1e-4
# Beyond the times sampled, a side of a switch or the arctangent of a sharp function is new by this much.
_NEW = 0.1
# A step is at most about this over the fastest rate, where there are delays.
_A_TICK = 0.25
# The pieces of a brief pulse are shorter than this share of the period.
_BRIEF = 1 / 32
_NO_STATES = np.empty(0)


def period_of(model: Model, parameters: Floats) -> float:
    """Return the period of a model that reads the time and has one, or else 0."""
    if model.period is None or "time" not in model.leaves:
        return 0.0
    return float(Program([model.period])(_NO_STATES, parameters)[0])


def sampled_environments(model: Model, parameters: Floats, count: int = SAMPLES) -> Floats:
    """Return rows (time, regime) that cover the period, or any likely time, and every regime.

    They leave out a period's brief pulses. Steps are cut at those, and need not be as short elsewhere.
    """
    period = period_of(model, parameters)
    if period:
        pulses = sudden_times(model, tuple(parameters), period)[1]
        times, pieces = period * _scattered(count), np.diff(pulses, prepend=-inf, append=inf)
        is_outside = pieces[np.searchsorted(pulses, period + times)] > _BRIEF * period
        return _in_every_regime(model, np.resize(times[is_outside], count) if is_outside.any() else times)
    return _in_every_regime(model, np.interp(_scattered(count), np.linspace(0, 1, len(ANY_TIME)), ANY_TIME))


def environments_during(model: Model, parameters: Floats, count: int, begin: float, end: float) -> Floats:
    """Return rows (time, regime) that cover the period, or else the time from `begin` to `end`, evenly."""
    if period_of(model, parameters):
        return sampled_environments(model, parameters, count)
    return _in_every_regime(model, begin + (end - begin) * _scattered(count))


def weighted(model: Model, parameters: Floats, count: int, begin: float, end: float) -> tuple[Floats, Floats]:
    """Return rows (time, regime), at `count` times if the time is read, and their weights in a mean."""
    period, shares = period_of(model, parameters), generic_phases(np.ones(1), count)
    times = period * shares if period else begin + (end - begin) * shares
    rows = environments_at(times if "time" in model.leaves else times[:1], model.regime_count)
    switches = switch_rates(model, parameters[None])[0]
    # The chain's law after a time that is exponential with the mean `end`.
    chances = np.linalg.inv(np.eye(len(switches)) + end * (np.diag(switches.sum(axis=1)) - switches))[0]
    weights = chances[rows[:, 1].astype(np.intp)]
    return rows, weights / weights.sum()


def event_rates(model: Model, parameters: Floats) -> list[float]:
    """Return how often each event with `every` comes."""
    return [1 / float(Numbers(event, parameters[None]).every[0]) for event in model.events if event.every]


def forcing_rate(model: Model, parameters: Floats) -> float:
    """Return the largest slope of any coefficient over its amplitude: ω for a sine, and 0 for a step.

    Inside a delay, a window counts too, by the ticks that it needs.
    """
    coefficients = [e for e in changing_coefficients(model) if "time" in e.leaves]
    if not coefficients:
        return 0.0
    program = Program([*coefficients, *(slope for (slope,) in jacobian(coefficients, [TIME]))])
    usual = sampled_environments(model, parameters, FINE_SAMPLES)
    table = program(
        _NO_STATES,
        parameters,
        environment=np.vstack([usual, _in_each_piece(model, coefficients, parameters)]),
    )
    values, slopes = np.hsplit(np.where(np.isfinite(table), table, 0), 2)
    amplitudes = np.ptp(values, axis=0) / 2
    tick = tick_needed(model, parameters, 2 * period_of(model, parameters) or _LATER)
    steepest = abs(slopes[: len(usual)]).max(axis=0) / np.where(amplitudes > 0, amplitudes, inf)
    return max(float(steepest.max()), _A_TICK / tick)


def changes_later(model: Model, parameters: Floats, begin: float, end: float) -> bool:
    """Return whether the set times change after `begin`, or the mean of a coefficient does after `end`."""
    if last_change(model, parameters) > begin:
        return True
    if model.period is not None or not any("time" in e.leaves for e in changing_coefficients(model)):
        return False
    if _changes_beyond(timed_coefficients(model), parameters, begin, end * reach(end)):
        return True
    program = Program([e for e in changing_coefficients(model) if "time" in e.leaves])
    shares = _scattered(FINE_SAMPLES)
    for regime in range(model.regime_count):
        early, observed, later = (
            program(_NO_STATES, parameters, environment=np.column_stack([times, np.full(len(times), regime)]))
            for times in (begin * shares, begin + (end - begin) * shares, end * reach(end) ** shares)
        )
        if not (shift_of_mean(observed, later) <= _OF_ITS_SIZE * np.nanmax(abs(early), axis=0)).all():
            return True
    return False


def _changes_beyond(coefficients: Sequence[Expr], parameters: Floats, begin: float, far: float) -> bool:
    """Return whether a switch or a sharp function that does not recur may do something new after `far`."""
    nodes = [node for node in nonrecurring(coefficients) if "time" in node.leaves]
    sharp = (apply("atan", part[0]) for part in map(sharp_part, nodes) if part)
    watched = [*(side(node) for node in nodes if switches(node)), *sharp]
    bounds = Enclosure(watched, [TIME])(np.array([[begin], [far]]), np.array([[far], [inf]]), parameters)
    return bool(((bounds.low[1] < bounds.low[0] - _NEW) | (bounds.high[1] > bounds.high[0] + _NEW)).any())


def reach(horizon: float) -> float:
    """Return how many horizons ahead the coefficients are looked at."""
    return max(_LATER, float(ANY_TIME[-1]) / horizon)


def shift_of_mean(before: Floats, after: Floats) -> Floats:
    """Return by how much the means of two samples' columns differ, less what sampling could explain."""
    spread = np.maximum(before.std(axis=0), after.std(axis=0))
    return np.asarray(abs(after.mean(axis=0) - before.mean(axis=0)) - _OF_ITS_SPREAD * spread)


@lru_cache(maxsize=4)
def sudden_times(model: Model, parameters: tuple[float, ...], horizon: float) -> tuple[Floats, Floats]:
    """Return the times of jumps and corners, and those around brief pulses, which go on for three periods."""
    values, expressions = np.array(parameters), in_each_regime(expressions_of(model), model.regime_count)
    pulses = pulse_times(expressions, values, 3 * period_of(model, values) or horizon)
    return switching_times(expressions, values, horizon), pulses


def switching_rates(model: Model, parameters: Floats) -> tuple[float, float]:
    """Return the fastest rate of leaving a regime, and the slowest at which the chain forgets its start."""
    if model.regimes is None or not model.regimes.rates:
        return 0.0, inf
    generator = switch_rates(model, parameters[None])[0]
    leaving = generator.sum(axis=1)
    # Each class of regimes that is never left has one eigenvalue 0.
    closed = sum(
        not np.delete(generator[group], group, axis=1).any() for group in feedback_groups(generator > 0)
    )
    decays = np.sort(abs(np.linalg.eigvals(generator - np.diag(leaving))))[closed:]
    return float(leaving.max()), float(decays.min(initial=inf))


def _in_each_piece(model: Model, coefficients: list[Expr], parameters: Floats) -> Floats:
    """Return rows (time, regime) in each window and at each pulse, so that they count in an amplitude."""
    period, times = period_of(model, parameters), np.empty(0)
    for horizon in [period] if period else _HORIZONS:
        if len(times) < _MOST_WINDOWS:
            found = times_in_pieces(in_each_regime(coefficients, model.regime_count), parameters, horizon)
            times = np.union1d(times, found)[: 8 * _MOST_WINDOWS]
    return environments_at(times, model.regime_count)


def _scattered(count: int) -> Floats:
    """Return shares between 0 and 1 that are evenly spread, and in step with no harmonic."""
    return np.asarray(np.arange(count) * GENERIC_PHASE % 1)


def _in_every_regime(model: Model, times: Floats) -> Floats:
    regimes = model.regime_count
    count = max(len(times), regimes)
    return np.column_stack([np.resize(times, count), np.arange(count) % regimes])
