"""Steps that are easy to type, for a warning to name."""

from collections.abc import Iterator
from math import floor, log10

_DECADES = 16


def round_steps(above: float) -> Iterator[float]:
    """Yield the steps of 1, 2 or 5 times a power of ten that are below one, from the largest down."""
    top = floor(log10(above)) if above > 0 else 0
    ladder = (float(f"{digit}e{power}") for power in range(top, top - _DECADES, -1) for digit in (5, 2, 1))
    return (step for step in ladder if 0 < step < above)
