"""The noise gain, bracketed by witnesses, and the verdict that follows from the bracket."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from stochstab.arrays import EPSILON, Floats, Indices
from stochstab.linear.basis import Fit, rescaling, whitening
from stochstab.linear.drift import MARGINAL, STABLE, UNSTABLE, DriftReport
from stochstab.linear.system import LinearSystem
from stochstab.moments.constant.bracket import ACCURACY, NEGLIGIBLE, Bracket, bracket_gain
from stochstab.moments.constant.loop import Loop
from stochstab.moments.constant.tabulated import loops
from stochstab.moments.constant.witness import LARGEST_FREELY_REBASED, in_better_basis

# Each change of basis is fitted to the witness at this multiple of the gain. A distant one is safe while
# the estimate is poor, and a near one is what a defective loop needs.
_CHANGES_OF_BASIS = (
    (rescaling, 2.0),
    (whitening, 2.0),
    (whitening, 2.0),
    (whitening, 1.1),
    (whitening, 1.01),
)


@dataclass
class ExactTest(Bracket):
    """By cell and noise level: the gain with its bounds, and the verdict.

    The gain is NaN unless the drift is stable, and is below 1 exactly when the verdict is stable. For a
    single cell, `loop` is the one that gave the narrowest bracket.
    """

    verdict: Indices
    loop: Loop | None


def exact_test(system: LinearSystem, drift: DriftReport, added: Floats | None = None) -> ExactTest:
    """Judge each balanced system, with each row of `added` (levels, n) on top of its diagonal intensity."""
    intensity = system.diagonal_intensity[:, None] + (0 if added is None else added)
    found, best = Bracket.unknown(intensity.shape[:2]), None
    for cells, loop in stable_loops(system.decoupled, drift):
        part, best = _in_best_basis(loop, intensity[cells], _CHANGES_OF_BASIS)
        found.gain[cells], found.low[cells], found.high[cells] = part.gain, part.low, part.high
    stable = drift.verdict[:, None] == STABLE
    if not system.coupling_channels:  # Without noise the drift decides, even if its integral failed.
        silent = stable & ~intensity.any(axis=2)
        found.gain[silent] = found.high[silent] = 0
    by_gain = np.where(found.high <= 1, STABLE, np.where(found.low >= 1, UNSTABLE, MARGINAL))
    gain = np.minimum(np.maximum(found.gain, found.low), found.high)
    gain = np.where(by_gain == STABLE, np.minimum(gain, 1 - EPSILON), np.maximum(gain, 1))
    verdict = np.where(stable, by_gain, drift.verdict[:, None])
    return ExactTest(gain, found.low, found.high, verdict, best if system.cells == 1 else None)


def stable_loops(
    system: LinearSystem, drift: DriftReport, tabulate: bool = True
) -> Iterator[tuple[Indices, Loop]]:
    """Yield the cells whose drift is stable with their loops, each in the basis that the drift needed."""
    stable, rebased = drift.verdict == STABLE, drift.rebased
    for chosen, bases in ((stable & ~rebased, None), (stable & rebased, drift.basis)):
        if len(places := np.flatnonzero(chosen)):
            basis = None if bases is None else bases[chosen]
            for cells, loop in loops(system.take(chosen), drift.sensitivity[chosen], basis, tabulate):
                yield places[cells], loop


def _in_best_basis(
    loop: Loop, intensity: Floats, changes: Sequence[tuple[Fit, float]]
) -> tuple[Bracket, Loop]:
    """Bracket the gains, and go on in other bases with those that stay open. Every bound found holds."""
    found, best = bracket_gain(loop, intensity), loop
    width = found.width
    if loop.sources.size <= LARGEST_FREELY_REBASED:
        is_open = (width > ACCURACY) | found.undecided
    else:
        is_open = (width > ACCURACY) & found.undecided & np.isfinite(found.gain)
    if not is_open.any() or not changes or loop.sources.size == 1:
        return found, best
    rows, columns = np.asarray(is_open.any(axis=1)), np.flatnonzero(is_open.any(axis=0))
    hardest = (np.flatnonzero(rows)[:, None], np.where(is_open, width, -1)[rows].argmax(axis=1)[:, None])
    fit, multiple = changes[0]
    level = multiple * np.maximum(found.gain[hardest], NEGLIGIBLE)
    for cells, rebased in in_better_basis(loop.take(rows), intensity[hardest], level, fit):
        block = (hardest[0][cells], columns)
        other, its_loop = _in_best_basis(rebased, intensity[block], changes[1:])
        low, high = found.low[block], found.high[block]
        better = ~(other.high - other.low > high - low) & np.isfinite(other.gain)
        found.gain[block] = np.where(better, other.gain, found.gain[block])
        found.low[block], found.high[block] = np.maximum(low, other.low), np.minimum(high, other.high)
        best = its_loop if better.all() else best
    return found, best
