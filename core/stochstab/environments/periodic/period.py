"""The check that a model repeats with the period that it claims."""

from functools import lru_cache
from itertools import product

import numpy as np

from stochstab.arrays import Floats, Mask
from stochstab.environments.coefficients import changing_coefficients, generic_phases, timed_coefficients
from stochstab.environments.periodic.forcing import MAX_SWITCHES, forcing_of, periods_of
from stochstab.errors import InvalidProblemError, quote
from stochstab.expressions.graph import REGIME, Expr, constant, indices, substitute, walk
from stochstab.expressions.program import Program
from stochstab.expressions.switches import GENERIC_PHASE, telling_times
from stochstab.model.equation import Model
from stochstab.model.noise.wording import Words

# The first period is compared with these later ones. The far ones catch a slow trend, or a late change.
LATER_PERIODS = np.array([1.0, 2.0, 3.0, 10.0, 100.0, 10_000.0])
# Each piece between switches is compared at its middle, and the period at so many phases more.
PHASES = 16
# The difference allowed for each period that lies between, as a share of the size. It admits 6.283185 for 2π.
MISMATCH = 1e-6
# By the last comparison such a period has slipped, but a true change is larger still.
LARGEST_MISMATCH = 0.02
# The phase may have slipped by this share of the difference allowed, which matters where a slope is steep.
SLIP = 0.1
# Every window and pulse in so many periods is compared too, which takes in a year of days, up to this number.
SEARCHED_PERIODS, MOST_TELLING = 400, 20_000
_RECURRING = frozenset({"sin", "cos", "tan", "floor", "ceil"})
_POINTER = "/model/period"


def require_period(model: Model, parameters: Floats) -> None:
    """Refuse a model whose `period` is not positive or is not a period, and say where it fails."""
    if model.period is None:
        return
    rows = parameters[None]
    period = periods_of(model, rows)[0]
    if not 0 < period < np.inf:
        raise InvalidProblemError(f"The period must be positive and finite. It is {period:g}.", _POINTER)
    if "time" not in model.leaves:
        return
    forcing = forcing_of(model, rows)
    if np.isnan(forcing.density[0]):
        raise InvalidProblemError(
            f"Within one period a coefficient is infinite or undefined, or switches or turns more than "
            f"{MAX_SWITCHES} times. Mend it, or give the shortest period.",
            _POINTER,
        )
    pairs = _usual_pairs(forcing.corners), _telling_pairs(model, parameters.tobytes())
    for regime, (phases, later) in product(range(_regimes_in_time(model)), pairs):
        values, differs = _compare(model, rows, forcing.corners, phases, later, regime)
        for pair, number in np.argwhere(differs[0])[:1]:
            (expression,) = substitute([_repeating(model)[0][number]], {REGIME: constant(regime)})
            phase = phases[0, pair]
            first, second = values[:, 0, pair, number]
            where = f" in the regime {quote(model.regimes.names[regime])}" if model.regimes else ""
            raise InvalidProblemError(
                f"The model does not repeat with period {period:.10g}{where}: "
                f"{quote(Words(model, parameters)(expression), 120)} is {first:.8g} at t = {phase:.8g} and "
                f"{second:.8g} at t = {phase + later[pair] * period:.8g}. Give the period exactly, as in "
                '"2*pi/omega". If there is none, remove it and use `at_time` or /v1/simulations.',
                _POINTER,
            )


def repeats(model: Model, parameters: Floats, corners: Floats) -> Mask:
    """Return for which rows of a model without regimes the period is one. `corners` are their `Forcing`'s."""
    differs = _compare(model, parameters, corners, *_usual_pairs(corners))[1].any(axis=(1, 2))
    # Later windows are sought in the row with the fewest terms turned off. Any that tell are tried in all.
    row = [int(np.count_nonzero(parameters, axis=1).argmax())]
    phases, later = _telling_pairs(model, parameters[row].tobytes())
    telling = np.flatnonzero(
        _compare(model, parameters[row], corners[row], phases, later)[1].any(axis=(0, 2))
    )
    if len(kept := telling[:PHASES]):
        scaled = phases[:, kept] / corners[row, -1] * corners[:, -1:]
        differs |= _compare(model, parameters, corners, scaled, later[kept])[1].any(axis=(1, 2))
    return np.asarray(~differs)


def _regimes_in_time(model: Model) -> int:
    """Return the number of regimes that may differ in how they move with time."""
    return model.regime_count if any("regime" in e.leaves for e in _repeating(model)[0]) else 1


def _usual_pairs(corners: Floats) -> tuple[Floats, Floats]:
    """Return phases by cell, and for each the number of periods after which it is compared."""
    phases = np.hstack([generic_phases(corners[:, -1:], PHASES), corners[:, :-1] + np.diff(corners) / 2])
    return np.tile(phases, len(LATER_PERIODS)), np.repeat(LATER_PERIODS, phases.shape[1])


@lru_cache(maxsize=32)
def _telling_pairs(model: Model, values: bytes) -> tuple[Floats, Floats]:
    """Return the same for the windows and pulses of later periods, such as a weekend among days."""
    parameters, coefficients = np.frombuffer(values), timed_coefficients(model)
    period = periods_of(model, parameters[None])[0]
    recurring: set[Expr] = set()
    for node in walk(coefficients):
        if "time" in node.leaves and (node.op in _RECURRING or not recurring.isdisjoint(node.args)):
            recurring.add(node)
    once = [node for node in walk(coefficients) if node not in recurring]
    times = np.union1d(
        telling_times(coefficients, parameters, SEARCHED_PERIODS * period)[:MOST_TELLING],
        telling_times(once, parameters, LATER_PERIODS[-1] * period),
    )
    # The usual phases come too, as they give each coefficient its size.
    later, phases = np.divmod(np.append(generic_phases(period, PHASES), times), period)
    return phases[None], later


def _compare(
    model: Model, parameters: Floats, corners: Floats, phases: Floats, later: Floats, regime: int = 0
) -> tuple[Floats, Mask]:
    """Return by cell and pair the values at `phases` and `later` periods on, and which of them differ."""
    periods = corners[:, -1:]
    allowed = np.minimum(MISMATCH * (later + 1), LARGEST_MISMATCH)
    slip = SLIP * allowed * periods
    times = np.stack([phases, phases + periods * later, phases + slip], axis=1)
    states = 1 + GENERIC_PHASE * np.sqrt(np.arange(len(model.states)) + 1)
    rows = np.repeat(parameters, times[0].size, axis=0)
    environment = np.column_stack([times.ravel(), np.full(times.size, regime)])
    values = _repeating(model)[1](states, rows, environment=environment).reshape(*times.shape, -1)
    first, second, slipped = values = values.swapaxes(0, 1)
    tolerance = allowed[:, None] * abs(first).max(axis=1, keepdims=True) + abs(slipped - first)
    differs = ~(abs(second - first) <= tolerance) & np.isfinite(first)
    # A phase on a switch may fall to either side of it, and one near it slips across with a rounded period.
    cells, pairs = np.nonzero(differs.any(axis=2))
    clearance = abs(phases[cells, pairs, None] - corners[cells]).min(axis=1)
    differs[cells, pairs] &= (clearance > slip[cells, pairs])[:, None]
    return values[:2], differs


@lru_cache(maxsize=32)
def _repeating(model: Model) -> tuple[list[Expr], Program]:
    """Return what must repeat: each coefficient, or the whole of a wave such as sin(x − t) that holds one."""
    coefficients = [e for e in changing_coefficients(model) if "time" in e.leaves]
    drift = walk(model.at_rest(model.drift))
    waves = [
        e for e in drift if e.op in ("sin", "cos", "tan") and "time" in e.leaves and indices([e], "state")
    ]
    phases = set(walk(waves))
    expressions = [*(e for e in coefficients if e not in phases), *waves]
    return expressions, Program(expressions)
