"""Starting and measuring the whole state of a linear block, for both time loops. This module loads Numba.

That state is in `places`: k for row k of the workspace, and −1 − k for row k of the history.
"""

from math import copysign, inf, log

from stochstab.arrays import Floats, Indices
from stochstab.stepping.compiled.noise import normal
from stochstab.stepping.compiled.primitives import Row, assign, fill, inlined, routine, row
from stochstab.stepping.layout import LANES

NORM_ROWS = 3
"""The rows of `norms`: the log of all that has been divided out, then two for `renormalise` to work in."""
VARIANT_SHIFT = 40
"""The random starts of successive variants lie 2⁴⁰ indices apart, which is more than any history has rows."""
# A component is held at this size rather than lost to underflow, so only a jump makes it 0.
_FAINT = 1e-200


@inlined
def _at(work: Floats, past: Floats, place: int) -> Row:
    return row(work, place) if place >= 0 else row(past, -1 - place)


@routine
def scatter(places: Indices, work: Floats, past: Floats, norms: Floats, source: tuple[int, int, int]) -> None:
    """Start from a standard normal in every place. `source` is the seed, the group and the first index."""
    seed, group, first = source
    for k in range(len(places)):
        assign(_at(work, past, places[k]), 1.0, normal(norms, 0, seed, group, 0, first + k))
    fill(row(norms, 0), 0.0)


@routine
def renormalise(places: Indices, work: Floats, past: Floats, norms: Floats) -> None:
    """Divide each path's whole state by its largest entry, keep the log of that, and sum the squares."""
    logs, largest, squares = row(norms, 0), row(norms, 1), row(norms, 2)
    fill(largest, 0.0)
    fill(squares, 0.0)
    for place in places:
        values = _at(work, past, place)
        for i in range(LANES):
            largest[i] = abs(values[i]) if not abs(values[i]) <= largest[i] else largest[i]
    for i in range(LANES):
        logs[i] += log(largest[i]) if largest[i] else -inf
        largest[i] = 1 / largest[i] if largest[i] else 0.0
    for place in places:
        values = _at(work, past, place)
        for i in range(LANES):
            value = values[i] * largest[i]
            squares[i] += value * value
            values[i] = copysign(_FAINT, value) if (abs(value) < _FAINT) & (values[i] != 0) else value


@inlined
def read_length(norms: Floats, length: Row) -> None:
    """Write ln|state|, just after `renormalise`."""
    logs, squares = row(norms, 0), row(norms, 2)
    for i in range(LANES):
        length[i] = logs[i] + 0.5 * log(max(squares[i], 1.0))
