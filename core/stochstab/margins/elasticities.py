"""d ln|q| / d ln|p| by differences along the branch, so that the equilibrium's own motion counts.

References
----------
Chitnis, Hyman and Cushing (2008), Determining important parameters in the spread of malaria through the
sensitivity analysis of a mathematical model, Bulletin of Mathematical Biology 70.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from stochstab.arrays import Floats
from stochstab.margins.lines import Line, judge_lines
from stochstab.moments.periodic.verdict import FINE
from stochstab.moments.protocol import Aims
from stochstab.moments.reproduction import reproduction_number_in

# Steps in ln p. A shorter one is tried while the last leaves an error, as it does beside a boundary.
STEPS = (1e-3, 3e-5, 1e-6)
STENCIL = np.arange(-2, 3)
# The fourth-order difference is kept once the second-order one agrees with it this well.
AGREEMENT = 1e-4
# A slope that no step gives better than this does not exist, as at a kink or a jump.
DISAGREEMENT = 1e-2
# Differences leave about this much of a slope that is 0.
ROUNDING = 1e-9

_Measure = Callable[[Sequence[tuple[Line, Floats]]], list[Floats]]


def of_second_moment(lines: Sequence[Line]) -> list[Floats]:
    """Return for each line the elasticities of the gain and of the rate, or NaN."""

    def measure(asked: Sequence[tuple[Line, Floats]]) -> list[Floats]:
        figures: dict[int, Floats] = {}
        for found, places in judge_lines(asked, Aims(rate=True, tolerance=FINE)):
            table = np.column_stack([found.gain, found.rates()])
            figures |= {place: table[rows] for place, rows in places.items()}
        return [figures[place] for place in range(len(asked))]

    return _differentiate(lines, measure, 2)


def of_r0(lines: Sequence[Line]) -> list[Floats]:
    """Return for each line the elasticity of R₀, or NaN."""

    def along(line: Line, values: Floats) -> Floats:
        rows = line.rows(values)
        found = [
            reproduction_number_in(replace(line.setup, parameters=row))[0] if in_range else None
            for row, in_range in zip(rows, line.setup.admissible(rows), strict=True)
        ]
        return np.array(found, dtype=np.float64)[:, None]

    return _differentiate(lines, lambda asked: [along(*each) for each in asked], 1)


def _differentiate(lines: Sequence[Line], measure: _Measure, count: int) -> list[Floats]:
    slopes, errors = np.full((len(lines), count), np.nan), np.full((len(lines), count), np.inf)
    unsettled = [k for k, line in enumerate(lines) if line.value]
    for step in STEPS:
        asked = [(lines[k], lines[k].value * np.exp(step * STENCIL)) for k in unsettled]
        measured, unsettled = zip(unsettled, measure(asked), strict=True), []
        for k, values in measured:
            centre = values[len(STENCIL) // 2]
            slope, error = _slope(np.log(values / centre) / step)
            is_better = error < errors[k]
            slopes[k, is_better], errors[k, is_better] = slope[is_better], error[is_better]
            if (np.isfinite(centre) & (centre != 0) & (errors[k] > AGREEMENT)).any():
                unsettled.append(k)
    return list(np.where(errors > DISAGREEMENT, np.nan, np.where(abs(slopes) < ROUNDING, 0.0, slopes)))


def _slope(logs: Floats) -> tuple[Floats, Floats]:
    """Return the slope at the middle of five points and its error. At the end of a range it is one-sided."""
    far_left, left, _, right, far_right = logs
    near, wide = (right - left) / 2, (far_right - far_left) / 4
    forward, backward = 2 * right - far_right / 2, far_left / 2 - 2 * left
    sides = [np.isfinite(near + wide), np.isfinite(forward)]
    slope = np.select(sides, [(4 * near - wide) / 3, forward], backward)
    # The two sides differ at a kink, where the central differences may well agree.
    central = np.maximum(abs(slope - near), abs(forward - backward))
    error = np.select(sides, [central, abs(forward - right)], abs(backward + left))
    return slope, error / np.maximum(abs(slope), 1)
