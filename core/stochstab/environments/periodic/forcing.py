"""How the coefficients move over one period: where they jump or kink, and how fast they vary in between."""

from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np

from stochstab.arrays import Floats, Indices, Mask
from stochstab.environments.coefficients import generic_phases, timed_coefficients
from stochstab.expressions.calculus import jacobian
from stochstab.expressions.graph import TIME, Expr, apply, indices, walk
from stochstab.expressions.program import Program, values_at
from stochstab.expressions.pulses import around_pulses, sharp_arguments
from stochstab.expressions.switches import GENERIC_PHASE
from stochstab.model.equation import Model
from stochstab.runtime import checkpoint

# Coefficients are sampled at so many phases. A pulse too brief for them is sought within the share `REACH`
# of the period around each of its likely centres.
SAMPLES, REACH = 1024, 1 / 16
# Bisection brings a gap between samples down to rounding.
BISECTIONS = 40
# Switches within this share of a period are one.
SAME_SWITCH = 1e-10
# A switch can hide between two samples until another is found, as with a narrow window around abs(t − a).
SEARCHES = 4
# A period with more switches than this is not taken.
MAX_SWITCHES = 500
# A coefficient that moves by less than this share of its size is constant.
ROUNDING = 1e-14
# A sinusoid covers its range at its steepest in 1/π of a period, and two panels resolve it.
PANELS_A_SWING = 0.6
_CELLS_AT_ONCE = 256
_NO_STATES = np.empty(0)


@dataclass(frozen=True)
class Forcing:
    """By cell: `corners` rise from 0 through each switch and brief pulse to the period, and may repeat.

    Those of every regime are among them.

    `density` is the number of panels in unit time that the smooth variation needs. It is NaN where a
    coefficient is not finite, or switches too often. A cell is `steady` if nothing changes at all.
    """

    corners: Floats
    density: Floats
    steady: Mask

    def take(self, cells: Indices | Mask) -> "Forcing":
        """Return some of the cells."""
        return Forcing(self.corners[cells], self.density[cells], self.steady[cells])


def periods_of(model: Model, parameters: Floats) -> Floats:
    """Return the period for each row of parameters."""
    return _programs(model).period(_NO_STATES, parameters)[:, 0]


def has_switches(model: Model) -> bool:
    """Return whether a coefficient is written with a jump or a kink."""
    return _programs(model).switches.count > 0


def forcing_of(model: Model, parameters: Floats) -> Forcing:
    """Survey one period for each row of parameters. Periods must be positive."""
    programs = _programs(model)
    _, first, repeats = np.unique(
        parameters[:, programs.read], axis=0, return_index=True, return_inverse=True
    )
    parts = [
        _survey(programs, parameters[first[start : start + _CELLS_AT_ONCE]])
        for start in range(0, len(first), _CELLS_AT_ONCE)
    ]
    width = max(part.corners.shape[1] for part in parts)
    corners = [np.pad(part.corners, ((0, 0), (0, width - part.corners.shape[1])), "edge") for part in parts]
    density, steady = [part.density for part in parts], [part.steady for part in parts]
    return Forcing(np.vstack(corners), np.concatenate(density), np.concatenate(steady)).take(repeats.ravel())


def phases_in(corners: Floats, count: int) -> Floats:
    """Return by cell `count` generic phases of the period, and then one inside each piece of it."""
    return np.hstack(
        [generic_phases(corners[:, -1:], count), corners[:, :-1] + GENERIC_PHASE * np.diff(corners)]
    )


def with_corners(corners: Floats, more: Floats) -> Floats:
    """Return `corners` and `more` in order. Those that all but coincide become equal."""
    periods = corners[:, -1:]
    merged = np.sort(np.hstack([corners, more]), axis=1)
    repeated = np.diff(merged, prepend=0) < SAME_SWITCH * periods
    merged = np.maximum.accumulate(np.where(repeated, 0, merged), axis=1)
    return np.where(merged > (1 - 2 * SAME_SWITCH) * periods, periods, merged)


@dataclass(frozen=True)
class _Branches:
    """`program` says which side of `count` places the time is on, then which way each gap is moving."""

    program: Program
    count: int

    @classmethod
    def of(cls, sides: list[Expr], gaps: list[Expr]) -> "_Branches":
        """A condition that holds only briefly does so around a turning point of its gap."""
        return cls(Program([*sides, *_trends(gaps)]), len(sides))


@dataclass(frozen=True)
class _Programs:
    """`sharp` has the parts that may make a pulse, which would lie at one of `centres`."""

    period: Program
    coefficients: Program
    switches: _Branches
    sharp: Program
    centres: _Branches
    read: list[int]


@lru_cache(maxsize=32)
def _programs(model: Model) -> _Programs:
    assert model.period is not None
    coefficients = timed_coefficients(model)
    sides: list[Expr] = []
    gaps: list[Expr] = []
    for node in walk(coefficients):
        if "time" in node.leaves and node.op in ("lt", "le", "min", "max", "abs", "sign", "floor", "ceil"):
            gaps.append(node.args[0] - node.args[1] if len(node.args) == 2 else node.args[0])
            sides.append(node if node.op in ("floor", "ceil") else apply("sign", gaps[-1]))
    sharp = sharp_arguments(walk(coefficients))
    arguments = list(dict.fromkeys(sharp.values()))
    return _Programs(
        Program([model.period]),
        Program(coefficients),
        _Branches.of(sides, gaps),
        Program(list(sharp)),
        _Branches.of([*(apply("sign", argument) for argument in arguments), *_trends(arguments)], []),
        sorted(indices([model.period, *coefficients], "parameter")),
    )


def _trends(expressions: list[Expr]) -> list[Expr]:
    return [apply("sign", slope) for (slope,) in jacobian(expressions, [TIME])]


def _survey(programs: _Programs, parameters: Floats) -> Forcing:
    checkpoint()
    periods = programs.period(_NO_STATES, parameters)
    times = periods * np.linspace(SAME_SWITCH, 1 - SAME_SWITCH, SAMPLES)
    values = values_at(programs.coefficients, parameters, times)
    steps = abs(np.diff(values, axis=1))
    swing, size = np.ptp(values, axis=1), abs(values).max(axis=1)
    # A jump shows in one step alone, and a slope in two that are side by side.
    slope = np.minimum(steps[:, 1:], steps[:, :-1]).max(axis=1) * SAMPLES / periods
    varies = swing > ROUNDING * size
    density = PANELS_A_SWING * np.where(varies, slope / swing, 0).max(axis=1, initial=0)
    corners, usable = periods * [0, 1], np.isfinite(size).all(axis=1)
    if programs.switches.count:
        switches, few = _switches(programs.switches, parameters, times)
        corners, usable = with_corners(corners, switches), usable & few
    if programs.centres.count:
        centres, few = _switches(programs.centres, parameters, times)
        corners, usable = with_corners(corners, _pulses(programs, parameters, periods, centres)), usable & few
    if corners.shape[1] > 2:
        between = values_at(programs.coefficients, parameters, (corners[:, 1:] + corners[:, :-1]) / 2)
        varies |= (abs(between - values[:, :1]) > ROUNDING * size[:, None]).any(axis=1)
    return Forcing(corners, np.where(usable, density, np.nan), usable & ~varies.any(axis=1))


def _pulses(programs: _Programs, parameters: Floats, periods: Floats, centres: Floats) -> Floats:
    """Return each cell's corners around its brief pulses, padded with 0. One may lie at time 0."""
    needed, at = [np.empty((len(periods), 0))], partial(values_at, programs.sharp, parameters)
    for column in (np.zeros(len(periods)), *centres.T):
        checkpoint()
        around = around_pulses(at, periods[:, 0] + column, REACH * periods[:, 0]) % periods
        needed.append(around[:, ~np.isnan(around).all(axis=0)])
    times = np.hstack(needed)
    return _by_cell(~np.isnan(times), times[~np.isnan(times)])


def _switches(places: _Branches, parameters: Floats, times: Floats) -> tuple[Floats, Mask]:
    """Return each cell's times of switching, padded with 0, and whether that is all of them."""

    def branches(rows: Floats, at: Floats) -> Floats:
        return np.nan_to_num(values_at(places.program, rows, at))

    narrow = SAME_SWITCH * times[:, -1:]
    for search in range(SEARCHES + 1):
        checkpoint()
        values = branches(parameters, times)
        differs = values[:, 1:] != values[:, :-1]
        switched, wide = differs[:, :, : places.count].any(axis=2), np.diff(times) > narrow
        few = switched.sum(axis=1) <= MAX_SWITCHES
        open_gaps = differs.any(axis=2) & wide & few[:, None]
        if search == SEARCHES or not open_gaps.any():
            break
        cells, gaps = np.nonzero(open_gaps)
        low, high = times[cells, gaps], times[cells, gaps + 1]
        for _ in range(BISECTIONS):
            middle = (low + high) / 2
            before = (branches(parameters[cells], middle[:, None])[:, 0] == values[cells, gaps]).all(axis=1)
            low, high = np.where(before, middle, low), np.where(before, high, middle)
        # The third time is past a point at which a gap is exactly 0, and so on neither side.
        found = [_by_cell(open_gaps, t) for t in (low, high, high + narrow[cells, 0] / 2)]
        times = np.sort(np.hstack([times, *found]).clip(times[:, :1], times[:, -1:]), axis=1)
    switched &= few[:, None]
    return _by_cell(switched, times[:, 1:][switched]), few & ~(switched & wide).any(axis=1)


def _by_cell(where: Mask, values: Floats) -> Floats:
    """Return the values that belong to the true entries of each row, padded with 0."""
    table = np.zeros((len(where), where.sum(axis=1).max()))
    table[np.arange(table.shape[1]) < where.sum(axis=1, keepdims=True)] = values
    return table
