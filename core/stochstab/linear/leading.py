"""Quick estimates of the leading roots of a stack of systems. They steer a search, and decide no verdict."""

from dataclasses import replace

import numpy as np

from stochstab.arrays import Complexes, eigenvalues
from stochstab.linear.realisation import reach, realise
from stochstab.linear.system import LinearSystem
from stochstab.runtime import checkpoint

# A delay line gets this order, plus so much for each radian that the fastest root turns in the longest lag.
BASE_ORDER, ORDER_A_RADIAN, HIGHEST_ORDER = 8, 0.7, 48
# The delay lines share this many states, but each has at least so many.
LINE_STATES, LOWEST_ORDER = 150, 4
# A lag of fewer radians than this moves the roots less than the rounding of its line's fast poles would.
INSTANT = 1e-6


def leading_roots(system: LinearSystem, count: int) -> Complexes:
    """Return by cell so many roots with Im s ≥ 0, rightmost first, and NaN where there are fewer."""
    drift = system.decoupled
    if not drift.delayed:
        return rightmost(eigenvalues(drift.A), count)
    drift, roots = drift.with_channels(()), []
    signals = sum(int(term.matrix.any(axis=(0, 1)).sum()) for term in drift.delayed)
    affordable = min(HIGHEST_ORDER, max(LINE_STATES // signals, LOWEST_ORDER))
    for cell in range(drift.cells):
        checkpoint()
        single = drift.take(np.array([cell]))
        turns = [single.speed[0] * reach(term.kernel) for term in single.delayed]
        brief = [term.matrix for term, angle in zip(single.delayed, turns, strict=True) if angle < INSTANT]
        lasting = tuple(
            term for term, angle in zip(single.delayed, turns, strict=True) if not angle < INSTANT
        )
        single, radians = replace(single, A=sum(brief, single.A), delayed=lasting), max(turns)
        order = int(np.fmin(BASE_ORDER + ORDER_A_RADIAN * radians, affordable))
        roots.append(rightmost(eigenvalues(realise(single, order)[None] if lasting else single.A), count))
    return np.vstack(roots)


def rightmost(roots: Complexes, count: int) -> Complexes:
    """Return so many from each row of roots that come in conjugate pairs, as `leading_roots` does."""
    upper = np.where(roots.imag >= 0, roots, np.nan)
    ordered = np.take_along_axis(upper, np.argsort(-upper.real, axis=1)[:, :count], axis=1)
    return np.hstack([ordered, np.full((len(roots), count - ordered.shape[1]), np.nan)])
