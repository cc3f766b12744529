"""The step control of natural-parameter continuation, for equilibria and cycles alike.

A solution is known at the share s = 0 of a homotopy, and is wanted at s = 1. Each step predicts and corrects.
Its error is how badly the tangents at its two ends foretell each other, so it falls with the step along one
branch, and stays large for a leap over a fold or onto a branch that crosses this one.

References
----------
Allgower and Georg, Introduction to Numerical Continuation Methods, SIAM (2003), chapters 2 and 6.
"""

from collections.abc import Callable

import numpy as np

from stochstab.arrays import Floats, Indices
from stochstab.runtime import checkpoint

TANGENT_TOLERANCE = 0.3
"""A tangent may miss the change over a step by this share of it."""

# The step aims at this share of the tolerance, grows by at most this factor, and is cut by this on failure.
SAFETY, MAX_GROWTH, REDUCTION = 0.8, 3.0, 0.35
# If a step to the very end fails after one with at most this error, the end itself is likely singular, as at
# R₀ = 1. The next step then goes this share of the way.
SMOOTH, NEARLY = 0.1, 0.95
# A shorter step than this changes the parameters by little more than rounding.
SHORTEST_STEP = 1e-12


def continuation(
    try_step: Callable[[Indices, Floats, Floats], Floats], count: int, min_step: float, max_steps: int
) -> Floats:
    """Return the share of the way that each of so many homotopies was followed. It is 1 on arrival.

    `try_step(rows, here, there)` tries to move some of them from one share to another, and returns their
    errors over the tolerance. It keeps the moves whose error is at most 1, and gives up a row with NaN. A
    branch is taken to end once its step has shrunk to `min_step` times the way that remains, as at a fold, or
    after `max_steps`, rejected ones included.
    """
    rows, done, step = np.arange(count), np.zeros(count), np.ones(count)
    is_smooth = np.zeros(count, dtype=np.bool_)
    for _ in range(max_steps):
        if not len(rows):
            break
        checkpoint()
        here = done[rows]
        there = np.minimum(here + step, 1.0)
        error = try_step(rows, here, there)
        cut = np.where(is_smooth[rows] & (there == 1), NEARLY, REDUCTION)
        step = (there - here) * np.where(error <= 1, np.clip(SAFETY / error, SAFETY, MAX_GROWTH), cut)
        is_smooth[rows] = error <= SMOOTH
        here = done[rows] = np.where(error <= 1, there, here)
        active = (here < 1) & (step > np.maximum(min_step * (1 - here), SHORTEST_STEP)) & ~np.isnan(error)
        rows, step = rows[active], step[active]
    return done


def between(a: Floats, b: Floats, share: Floats) -> Floats:
    """Return parameters part of the way: by equal ratios where both ends have one sign, else linearly."""
    if (share == 1).all():
        return b
    partway = np.where(a * b > 0, a * np.exp(share * np.log(b / a)), a + share * (b - a))
    return np.where(share == 1, b, partway)
