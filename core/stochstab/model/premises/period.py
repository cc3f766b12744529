"""The premise that a model repeats with the period that it claims."""

from functools import lru_cache

import numpy as np

from stochstab.arrays import Floats, Mask
from stochstab.errors import Notice, quote
from stochstab.expressions.environment import GENERIC_PHASE, in_each_regime, nonrecurring
from stochstab.expressions.graph import Expr, walk
from stochstab.expressions.operations import traits
from stochstab.expressions.program import Program, values_at
from stochstab.model.equation import Model
from stochstab.model.noise.wording import Words
from stochstab.proofs.period import MISMATCH, Periodicity
from stochstab.proofs.pieces import times_in_pieces

# Times, and the phases of waves, keep their digits for periods within this factor of 1.
PERIOD_RANGE = 1e100
# A period that is not proved is compared with the first at so many phases of these later ones.
_PHASES, _LATER = 16, np.array([1, 2, 3, 10, 100, 1e4])
# So is each piece of so many periods, for what recurs, and of so many for what happens once.
_RECURRING_HORIZON, _SINGLE_HORIZONS, _MOST_TIMES = 400, (1e4, 1e8), 20_000
# Values that differ by less than this share of their size are the same.
_ROUNDING = 1e-9


def periods_of(model: Model, parameters: Floats) -> Floats:
    """Return the period for each row of parameters."""
    return _period(model)(np.empty(0), parameters)[:, 0]


def is_usable(periods: Floats) -> Mask:
    """Return which periods can be computed with."""
    return (periods >= 1 / PERIOD_RANGE) & (periods <= PERIOD_RANGE)


def repeats(model: Model, parameters: Floats) -> Mask:
    """Return for which rows of parameters the period is proved, in every regime."""
    if len(parameters) == 1:
        return np.array([_repeats_at(model, parameters.tobytes())])
    return _repeats(model, parameters)


@lru_cache(maxsize=32)
def _repeats_at(model: Model, values: bytes) -> bool:
    return bool(_repeats(model, np.frombuffer(values)[None])[0])


def _repeats(model: Model, parameters: Floats) -> Mask:
    periods = periods_of(model, parameters)
    proved = [claim.holds(parameters, periods) for claim in _claims(model)]
    return np.asarray(np.all([is_usable(periods), *proved], axis=0))


@lru_cache(maxsize=32)
def period_failure(model: Model, values: bytes) -> Notice | None:
    """Return why the period is not proved: two times at which the model differs, or what is in doubt."""
    parameters = np.frombuffer(values)
    if _repeats_at(model, values):
        return None
    period, words, doubts = float(periods_of(model, parameters[None])[0]), Words(model, parameters), []
    if not is_usable(np.array(period)):
        return Notice("not_periodic", f"The period must be positive and finite. It is {period:g}.")
    for regime, claim in enumerate(_claims(model)):
        where = f" in the regime {quote(model.regimes.names[regime])}" if model.regimes else ""
        if not (suspects := claim.suspects(parameters, period)):
            continue
        if difference := _difference(model, _coefficients(suspects), parameters, period):
            part, (early, late), (first, second) = difference
            return Notice(
                "not_periodic",
                f"The model does not repeat with period {period:.10g}{where}: {quote(words(part), 120)} is "
                f"{first:.8g} at t = {early:.8g} and {second:.8g} at t = {late:.8g}. Give the period "
                'exactly, as in "2*pi/omega". If there is none, remove it and use `at_time` or '
                "/v1/simulations.",
            )
        doubts.append(f"{quote(words(_coefficients(suspects)[0]), 120)}{where}")
    return Notice(
        "unproved_premise",
        f"It could not be proved that {doubts[0]} repeats with period {period:.10g}. Write each wave as sin "
        "or cos of a multiple of t, and each window in the phase t - T*floor(t/T). A multiple of the period "
        "may also serve.",
    )


@lru_cache(maxsize=32)
def _period(model: Model) -> Program:
    assert model.period is not None
    return Program([model.period])


@lru_cache(maxsize=32)
def _claims(model: Model) -> list[Periodicity]:
    noise = (e for channel in model.channels for e in channel.expressions)
    changes = (e for event in model.events if event.is_periodic for e in event.generic_changes)
    read = model.with_past([*model.drift, *noise, *(model.new_infections or ()), *changes])
    timed = [e for e in read if "time" in e.leaves]
    every = in_each_regime(timed, model.regime_count)
    return [Periodicity(every[k : k + len(timed)]) for k in range(0, len(every), len(timed) or 1)]


def _coefficients(suspects: list[Expr]) -> list[Expr]:
    """Return the parts whose change refutes the period: the largest that read no state, and whole equations.

    A part inside a function of the states, as t is in sin(x − t), may change while that function repeats.
    """
    arguments = {arg for node in suspects for arg in node.args}
    outermost = [node for node in suspects if node not in arguments]
    if any(not _is_plain(node) and (traits(node).half_turn or traits(node).rounds) for node in suspects):
        return outermost
    inner = {arg for node in suspects if _is_plain(node) for arg in node.args}
    return list(dict.fromkeys([*(n for n in suspects if _is_plain(n) and n not in inner), *outermost]))


def _is_plain(node: Expr) -> bool:
    return node.leaves <= {"time", "parameter"}


@np.errstate(all="ignore")
def _difference(
    model: Model, parts: list[Expr], parameters: Floats, period: float
) -> tuple[Expr, Floats, Floats] | None:
    """Return a part, two times a whole number of periods apart, and its different values at them."""
    states = 1 + GENERIC_PHASE * np.sqrt(np.arange(len(model.states)) + 1)
    fixed = model.at_state(parts, states)
    once, program = nonrecurring(fixed), Program(fixed)
    phases = period * (np.arange(_PHASES) + GENERIC_PHASE) / _PHASES
    searches = [(fixed, 0), (fixed, _RECURRING_HORIZON), *((once, count) for count in _SINGLE_HORIZONS)]
    for nodes, count in searches:
        late = np.add.outer(_LATER * period, phases).ravel()
        if count:
            late = np.append(late, times_in_pieces(nodes, parameters, count * period)[:_MOST_TIMES])
        early = np.where(late > period, late % period, late + period)
        # A period that was rounded lets the phase slip, so the first period is read that far to each side.
        slip = 2 * MISMATCH * np.maximum(late, period) * (len(once) < len(walk(fixed)))
        slip = np.minimum(slip, period / _PHASES**2)
        times = np.stack([early, late, early - slip, early + slip])
        first, second, *slipped = values_at(program, parameters[None], times)
        allowed = _ROUNDING * np.nanmax(abs(first), axis=0) + abs(slipped - first).max(axis=0)
        for k, j in np.argwhere(abs(second - first) > allowed)[:1]:
            order = np.argsort(times[:2, k])
            return parts[j], times[order, k], np.array([first[k, j], second[k, j]])[order]
    return None
