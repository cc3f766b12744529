"""Where a criterion holds, from far fewer decisions than there are cells.

A certificate for intensities s also serves every s′ ≤ s, and where none exists for s, none does for any
s′ ≥ s. So only the edge of a region needs deciding, and only inside the exact region.
"""

from dataclasses import dataclass

import numpy as np

from stochstab.arrays import Floats, Indices, Mask
from stochstab.certificates.criteria.criterion import Certificate, Criterion, Question

HOLDS, FAILS, NO_ANSWER = 1, 0, -1
_OPEN = 2


@dataclass(frozen=True)
class Levels:
    """Rows of intensities. Those with the same `line` number differ only in their `height`."""

    intensity: Floats
    line: Indices
    height: Floats


def region(criterion: Criterion, points: Question, levels: Levels, stable: Mask) -> np.ndarray:
    """Return the outcome by point and level. `stable` is where the exact test passes."""
    outcomes = np.where(stable, _OPEN, FAILS).astype(np.int8)
    if stable.any():
        (_trace if criterion.needs_solver else _in_batches)(criterion, points, levels, outcomes)
    return outcomes


def _in_batches(criterion: Criterion, points: Question, levels: Levels, outcomes: np.ndarray) -> None:
    """Decide the highest open cell of every line at once, then every cell that this did not cover."""
    owner, level = np.nonzero(outcomes == _OPEN)
    line = owner * (levels.line.max() + 1) + levels.line[level]
    order = np.lexsort((levels.height[level], line))
    owner, level, line = owner[order], level[order], line[order]
    last = np.append(line[1:] != line[:-1], True)
    tops = criterion.decide(points.pick(owner[last], levels.intensity[level[last]]))
    covered = tops.proved[np.cumsum(last) - last]
    outcomes[owner[covered], level[covered]] = HOLDS
    owner, level = owner[~covered], level[~covered]
    if len(owner):
        rest = criterion.decide(points.pick(owner, levels.intensity[level]))
        outcomes[owner, level] = np.where(rest.proved, HOLDS, NO_ANSWER if rest.why_undecided else FAILS)


def _trace(criterion: Criterion, points: Question, levels: Levels, outcomes: np.ndarray) -> None:
    """Find the edge on each line, stepping out from where it was on the line before and then bisecting."""
    order = np.lexsort((levels.height, levels.line))
    lines = np.split(order, np.flatnonzero(np.diff(levels.line[order])) + 1)
    edge: int | None = None
    hint: Certificate | None = None
    for owner in np.flatnonzero((outcomes == _OPEN).any(axis=1)):
        row = outcomes[owner]
        for line in lines:
            guess, stride, seen = edge, 1, set[bool]()
            while len(ranks := np.flatnonzero(row[line] == _OPEN)):
                aim = ranks[len(ranks) // 2] if guess is None or len(seen) > 1 else guess
                rank = int(ranks[np.argmin(abs(ranks - aim))])
                intensity = levels.intensity[line[rank]]
                finding = criterion.decide(points.pick(np.array([owner]), intensity[None]), hint)
                if finding.proved[0]:
                    hint = finding.certificate
                    row[(levels.intensity <= intensity).all(axis=1) & (row != FAILS)] = HOLDS
                elif finding.why_undecided is None:
                    row[(levels.intensity >= intensity).all(axis=1) & (row != HOLDS)] = FAILS
                else:
                    row[line[rank]] = NO_ANSWER
                seen.add(bool(finding.proved[0]))
                if guess is not None:
                    guess, stride = rank + (stride if finding.proved[0] else -stride), 2 * stride
            edge = int((row[line] == HOLDS).sum())
