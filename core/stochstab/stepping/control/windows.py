"""Narrow windows in the states, such as 5 < x < 5.001, that a step may cross without reading them.

Along the straight lines between a trace's points, a term is enclosed by intervals and the lines are bisected
wherever it may stand out from its two ends. It has a window if it does stand out at a point, from its values
half a step before and half a step after.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from stochstab.arrays import Floats, Indices
from stochstab.expressions.graph import REGIME, TIME, Expr, leaf, walk
from stochstab.expressions.intervals import Enclosure
from stochstab.expressions.program import Program
from stochstab.runtime import checkpoint
from stochstab.stepping.control.trace import Trace

# A term stands out if it passes both neighbours by this share of its largest size on the trace.
_STANDS_OUT = 0.5
# A line is halved this often at most, and so many pieces are kept: those that may stand out most.
_MOST_HALVINGS, _MOST_PIECES = 36, 256
# A window is measured on this many points, and again on a closer look while only one lies in it.
_SAMPLES, _MOST_ZOOMS = 257, 5
# These vary no faster than a power of their arguments.
_GENTLE = frozenset({"add", "sub", "mul", "scale", "neg", "div", "pow", "sqrt", "log", "log1p"})


@dataclass(frozen=True)
class Window:
    """Term number `term` has a window at about `time`, which a path crosses in about `duration`."""

    term: int
    time: float
    duration: float


def may_have_window(term: Expr) -> bool:
    """Return whether a term has a switch or a function of the states, or divides by a difference."""
    nodes = [node for node in walk([term]) if node.args and "state" in node.leaves]
    divisors = walk(node.args[1] for node in nodes if node.op == "div")
    return any(node.op not in _GENTLE for node in nodes) or any(
        n.op == "sub" and n in nodes for n in divisors
    )


@np.errstate(all="ignore")
def first_window(terms: Sequence[Expr], trace: Trace, parameters: Floats, is_random: bool) -> Window | None:
    """Return the earliest window found. A random path moves as the root of the number of steps."""
    n, times = trace.states.shape[2], trace.times
    starts, moves = trace.states[:, :-1].reshape(-1, n), np.diff(trace.states, axis=1).reshape(-1, n)
    regimes = trace.environments[:, 1].reshape(trace.paths, -1)[:, 1:].ravel()
    # Steps land on the switches in time, so time is held.
    environments = np.column_stack([np.tile((times[:-1] + times[1:]) / 2, trace.paths), regimes])
    half_steps = np.tile(0.5 / np.diff(trace.counts) ** (0.5 if is_random else 1), trace.paths)
    program = Program(terms)
    enclosure = Enclosure(terms, [*(leaf("state", i) for i in range(n)), TIME, REGIME])

    def points(lines: Indices, shares: Floats) -> Floats:
        return np.column_stack([starts[lines] + shares[:, None] * moves[lines], environments[lines]])

    def values(lines: Indices, shares: Floats) -> Floats:
        at = points(lines, shares)
        return program(at[:, :n], parameters, environment=at[:, n:])

    lines = np.flatnonzero(np.isfinite(moves).all(axis=1))
    left, width = np.zeros(len(lines)), 1.0
    least = _STANDS_OUT * np.fmax.reduce(abs(values(lines, left + 1)), axis=0, initial=0)
    for _ in range(_MOST_HALVINGS):
        checkpoint()
        ends = np.stack([points(lines, left), points(lines, left + width)])
        bounds = enclosure(ends.min(axis=0), ends.max(axis=0), parameters)
        excess = _beyond(bounds.low, bounds.high, values(lines, left), values(lines, left + width))
        promise = np.where(excess > least, excess / np.maximum(least, 1e-300), 0).max(axis=1, initial=0)
        kept = np.sort(np.argsort(-promise, kind="stable")[: min(np.count_nonzero(promise), _MOST_PIECES)])
        if not len(kept):
            break
        lines, left, width = lines[kept], left[kept], width / 2
        middle, reach = left + width, half_steps[lines]
        value = values(lines, middle)
        before, after = values(lines, middle - reach), values(lines, middle + reach)
        stands_out = _beyond(value, value, before, after) > np.maximum(
            least, _STANDS_OUT * np.fmax(abs(before), abs(after))
        )
        for piece, term in np.argwhere(stands_out)[:1]:
            k, line = lines[piece] % (len(times) - 1), np.full(_SAMPLES, lines[piece])
            share, extent = _located(lambda s: values(line, s)[:, term], middle[piece], reach[piece])  # noqa: B023
            return Window(int(term), *(np.array([share, extent]) * (times[k + 1] - times[k]) + [times[k], 0]))
        lines, left = np.repeat(lines, 2), np.column_stack([left, middle]).ravel()
    return None


def _located(term: Callable[[Floats], Floats], centre: float, reach: float) -> tuple[float, float]:
    """Return where within `reach` of `centre` a term stands out most, and its width at half that height."""
    level = None
    for _ in range(_MOST_ZOOMS):
        shares = centre + reach * np.linspace(-1, 1, _SAMPLES)
        values = term(shares)
        level = (values[0] + values[-1]) / 2 if level is None else level
        heights = np.nan_to_num(abs(values - level))
        centre, above = float(shares[heights.argmax()]), np.count_nonzero(heights >= heights.max() / 2)
        width = 2 * reach * above / _SAMPLES
        if above > 1:
            break
        reach = width
    return centre, width


def _beyond(low: Floats, high: Floats, one: Floats, other: Floats) -> Floats:
    """Return how far an interval reaches outside the one between two values."""
    return np.asarray(np.maximum(high - np.maximum(one, other), np.minimum(one, other) - low))
