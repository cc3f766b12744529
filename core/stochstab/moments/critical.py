"""The critical σ under Stratonovich noise, where σ on a state also adds σ²/2 to its own slope."""

from collections.abc import Callable
from math import nan

from scipy.optimize import brentq

# σ² is doubled until stability is lost, from this share of the fastest rate if it starts at 0.
FIRST_STEP, MAX_DOUBLINGS = 2.0**-8, 60
TOLERANCE = 1e-9


def first_loss(rate: Callable[[float], float], present: float, speed: float) -> float:
    """Return the first σ² above the `present` one, or else above 0, at which the second moment's rate is 0.

    It is 0 if the rate is not negative at either, and NaN if the search fails.
    """
    low = present if rate(present) < 0 else 0.0
    if rate(low) >= 0:
        return 0.0
    high = max(2 * low, FIRST_STEP * speed)
    for _ in range(MAX_DOUBLINGS):
        if not rate(high) < 0:
            break
        low, high = high, 2 * high
    try:
        return float(brentq(rate, low, high, xtol=TOLERANCE * high))
    except (ValueError, RuntimeError):
        return nan
