"""Roots of scalar functions whose every value is dear.

SciPy's solvers serve once a root is bracketed. They start by bisecting, so where a function is nearly linear
and each value is an integral, the secant method takes half as many.

References
----------
Dekker (1969), Finding a zero by means of successive linear interpolation, in Constructive Aspects of the
Fundamental Theorem of Algebra.
"""

from collections.abc import Callable
from functools import cache
from math import inf, nan

import numpy as np
from scipy.optimize import brentq

from stochstab.arrays import Floats, Mask

# The secant method takes some six steps. After the first number, every other step is a bisection.
SECANT_STEPS, MOST_STEPS = 10, 80
# A bracket of this relative width that shows no root holds a jump.
NARROWEST = 1e-12
# A guess is usually close, so a bracket's first end is this factor from it. Later ones are the second.
FIRST_FACTOR, LATER_FACTOR = 1.005, 8.0


def falling_roots(
    f: Callable[[Floats, Mask], Floats],
    start: Floats,
    is_converged: Callable[[Floats, Floats, Floats], Mask],
    least: Floats | float = -inf,
    stride: float = 1.0,
) -> Floats:
    """Return the root of each of a stack of functions that fall with a slope of about −1, or NaN.

    This is the secant method, kept inside the bracket that its points have made.

    `f(x, active)` gives the values of the functions that are `active` at their entries of x. NaN counts as
    positive. `is_converged(x, next_x, y)` says where `next_x` is the root, given y = f(x). No point is below
    `least`, and a root that is there or below is given as −∞. Where there is neither a secant nor an upper
    end, x rises by `stride`. A `start` that is not finite has no root.
    """
    x, active = start, np.isfinite(start)
    low, high = np.full(len(x), -inf), np.full(len(x), inf)
    last_x, last_y, roots = np.full((3, len(x)), nan)
    for step in range(MOST_STEPS):
        if not active.any():
            break
        y = np.full(len(x), nan)
        y[active] = f(x, active)
        low, high = np.where(y < 0, low, x), np.where(y < 0, x, high)
        slope = (y - last_y) / (x - last_x)
        secant = np.maximum(x - y / np.where((slope < 0) & np.isfinite(slope), slope, -1), least)
        middle = np.where(high < inf, (np.maximum(low, least) + high) / 2, x + stride)
        follows = (low <= secant) & (secant <= high) & np.isfinite(secant)
        last_x, last_y, x = x, y, np.where(follows & (step < SECANT_STEPS or step % 2 == 0), secant, middle)
        converged, is_below = active & is_converged(last_x, x, y), active & (high <= least + stride / 2)
        roots = np.where(converged, x, np.where(is_below, -inf, roots))
        active &= ~converged & ~is_below & (high - low > NARROWEST * abs(x))
    return np.asarray(roots)


def rising_root(f: Callable[[float], float], guess: float, ends: tuple[float, float], rtol: float) -> float:
    """Return the positive root of a rising function by Brent's method, or NaN if it has no value on the way.

    It is 0 if f is not negative at the first of the `ends`, and ∞ if it is still negative at the second.
    """
    value, factor = cache(f), FIRST_FACTOR
    low = high = min(max(guess, ends[0]), ends[1])
    while value(low) >= 0:
        if low == ends[0]:
            return 0.0
        low, high, factor = max(low / factor, ends[0]), low, max(factor**2, LATER_FACTOR)
    while value(high) < 0:
        if high == ends[1]:
            return inf
        low, high, factor = high, min(high * factor, ends[1]), LATER_FACTOR
    if not value(low) < 0 <= value(high):
        return nan
    try:
        return float(brentq(value, low, high, xtol=np.finfo(float).tiny, rtol=rtol))
    except ValueError, RuntimeError:
        return nan
