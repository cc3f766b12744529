"""Order statistics without sorting, which for long rows would cost more than stepping the paths."""

from math import inf

from stochstab.arrays import Floats, Indices
from stochstab.stepping.compiled.primitives import Row, further, inlined, kernel, routine, row


@inlined
def _partition(values: Row, count: int, pivot: float, inclusive: bool) -> int:
    """Move the values below `pivot`, or up to it, to the front without a branch, and return their number."""
    below = 0
    for i in range(count):
        value = values[i]
        values[i], values[below] = values[below], value
        below += value <= pivot if inclusive else value < pivot
    return below


@routine
def _select(values: Row, count: int, ranks: Indices, pending: Indices) -> None:
    """Quickselect for many ranks. `pending` is a stack of ranges of values and of the ranks within them."""
    start, end, first, last, depth, scatter = 0, count, 0, len(ranks), 0, 1
    while True:
        while first < last and end - start > 1:
            scatter = (scatter * 1103515245 + 12345) & 0x7FFFFFFF
            size, part = end - start, further(values, start)
            a, b, c = part[0], part[(scatter * size) >> 31], part[size - 1]
            pivot = max(min(a, b), min(max(a, b), c))
            cut = start + _partition(part, size, pivot, False)
            tied = cut == start
            if tied:  # The pivot is the least value, and all its copies are then in their places.
                cut += _partition(part, size, pivot, True)
            middle = first
            while middle < last and ranks[middle] < cut:
                middle += 1
            if not tied and first < middle:
                pending[depth, 0], pending[depth, 1], pending[depth, 2], pending[depth, 3] = (
                    start,
                    cut,
                    first,
                    middle,
                )
                depth += 1
            start, first = cut, middle
        if not depth:
            return
        depth -= 1
        start, end, first, last = pending[depth, 0], pending[depth, 1], pending[depth, 2], pending[depth, 3]


@kernel
def select(series: Floats, counts: Floats, ranks: Indices, pending: Indices) -> None:
    """Rearrange each row so that its `ranks`, which rise, hold what they would if the row were sorted.

    A row has `counts` numbers, and its NaNs go last. `pending` is scratch space: (ranks, 4).
    """
    for k in range(len(series)):
        values, count = further(row(series, 0), k * series.shape[1]), int(counts[k])
        if count < series.shape[1]:
            _partition(values, series.shape[1], inf, True)
        _select(values, count, ranks[k], pending)
