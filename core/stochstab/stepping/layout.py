"""The arrays that Python hands to the kernels.

Paths are stepped `LANES` at a time. Every quantity is a row with one number a path, so that each loop over
a row becomes a few vector instructions.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from stochstab.arrays import Floats, Indices

LANES = 64
"""A 64-bit word has a bit for each, which is how the paths that jump are found."""
ROW_BYTES = 8 * LANES
DIVERGED = 1e60
"""The distance at which a path has diverged. Sums of its fourth power still fit in a float."""
SMALLEST = 1e-300
"""A state that cannot be negative is 0 below this. Smaller floats soon lose their digits, and are slow."""
BETWEEN_CHECKPOINTS = 2e7
"""The rough time that one call of a kernel may take, in nanoseconds."""

type Table = NDArray[np.void]


def record(integers: str, floats: str) -> np.dtype[Any]:
    """Return the type of a table's entries, from the names of its fields."""
    fields = [(name, "i8") for name in integers.split()] + [(name, "f8") for name in floats.split()]
    return np.dtype(fields, align=True)


WIENER, POISSON, BERNOULLI = range(3)
PROCESS = record("kind stream target adds", "scale rate")
"""A random process. `scale` times its increment is written to the row `target`, or added if `adds`."""
PROCESS_ROWS = 2
"""The rows that a process keeps between steps: four normals, or a clock and a count of jumps."""
MANY_JUMPS = 10.0
"""From this many jumps a step, their number is drawn at once and not jump by jump."""

MEMORY = record("source target ring length tap taps first count stage chain bank", "weight")
"""A `history.Filter` from the row `source` to the row `target`.

Its rows of the past begin at `ring`: `length` old values, a spare row, then one for each stage.
"""
TAP = record("offset", "weight")
STAGE = record("", "gain decay carry weight")
OUTLOOK = record("slope first knots", "present spacing")
"""More about a memory: the row for its rate of change (or −1), the weight that it gives the present, and
where a table of what the time before 0 adds to it lies in `Machine.tables`."""

FIXED, NORMAL, LOGNORMAL, UNIFORM, LOGUNIFORM, GAMMA, DISCRETE = range(7)
LAW = record("kind first count whole", "a b mean std")
"""A distribution with the numbers `a` and `b`. A discrete one has `count` values in `Machine.tables` from
`first`, then their cumulative chances. Its values may all be `whole`."""
TIMED = record("stream clock amount leap", "")
"""Jumps that come at their own times, and their rows: the hazard left until the next, the sum of the marks
that are about to act, and the mean number in a leap (or −1). The law of the marks has the same number."""

SEGMENT = record("count mark", "start dt")
"""`count` steps of length `dt` from the time `start`. If `mark`, the paths are recorded after the last."""

EVENT = record("rows law draws captures target targets once stops persistent watched harmless tied", "")
"""An event. Its block begins at the row `rows`. The laws of its `draws` begin at `law`, and the rows that it
sets at `target` in `Machine.tables`. It is `watched` if it has a condition, `harmless` as a `Block` is, and
`tied` if chance settles a tie of its priority."""
HOLDS, HELD, TRIGGERS, LAST, BURST, COUNT, FIRST, DELAY, PRIORITY = range(9)
"""A block's rows: its condition now and as last seen; how often it has been triggered, when last, and how
often in quick succession; how often it has taken effect, and when first or −1; its delay and its priority."""
CHANCE, TOUCHED, GAP, GAP_BEFORE, IDLE, LOCALS = range(9, 15)
"""Under noise: the chance that the last substep touched a level; what came of that; the distance to the
level, and what that was before the events; whether the event would change nothing. Its draws start at
`LOCALS`."""
UNTOUCHED, TOUCHING, PUT_ON_LEVEL = range(3)
"""The values of `TOUCHED`."""
DUE, QUEUED, NEXT_TIME, CHOSEN, STOPPED, TOSSES, LEAST, OVERRUN, SHARED_ROWS = range(9)
"""The rows of all events: the time of the next that is pending or set; how many are pending; the place of the
next set time; the event in hand; whether the path has stopped; the uniform numbers that it has used; its
shortest substep; and the time, within an instant, in which it will cross a level."""
SET_TIME = record("event", "time")
NEVER = 1e300
"""Stands for an infinite time or distance."""

BEGIN, STEP, PLAN, JUMP, PROBE, WATCH, TIMING, VALUES, PROJECT, REFRESH, TAKE_EVENTS = range(11)
"""The routines that are compiled for a model. Those from `WATCH` on exist only if it has events, and the last
is the kernel that calls the others of those."""
GROUP, STRETCH, OFFSET, MARK, STEPS, TICKS, SUBSTEP, WORK = range(8)
"""A cursor: the group of paths, its segment (−1 before the start) and the step in that; how many marks, steps
and ticks of the history lie behind; the substep within the step; and the group's substeps so far."""
ACTED, OVERRAN, HALTED, FAULT, FAULTY_EVENT, FAULTY_LANE, CURSOR_SIZE = range(8, 15)
"""With events: whether any acted in the last substep; whether the step has run past its end; whether every
path has stopped; and what went wrong, if anything."""
CHATTER, RECROSSING, CROWDED, NEGATIVE_DELAY = range(1, 5)
"""The values of `FAULT`."""


class Machine(NamedTuple):
    """A model's routines and tables, and the whole state of one group of paths.

    `work` starts as `start`, with a normal number in the rows `normal` and a uniform one in `uniform`.
    Where paths take substeps of their own, the rows from `substep` are its length, what is left of the step,
    and the jump that ends it. With `direct`, two uniform numbers take the place of that jump.
    Elsewhere `substep` is −1. A step's noise is that of `merge` shorter steps.

    The events' shared rows begin at `agenda`. `queue` has by path what is pending: a time, an event and its
    captures. `log` has by event when it took effect on path 0. Times within `slack` are one instant.
    """

    routines: Indices
    numbers: Floats
    start: Floats
    normal: Indices
    uniform: Indices
    processes: Table
    jumps: Table
    laws: Table
    memories: Table
    taps: Table
    stages: Table
    outlooks: Table
    tables: Floats
    work: Floats
    kept: Floats
    bridges: Floats
    counters: Floats
    past: Floats
    cursor: Indices
    events: Table
    set_times: Table
    queue: Floats
    log: Floats
    agenda: int
    slack: float
    substep: int
    direct: bool
    tick: float
    merge: int
    lanes: int
    seed: int


def rows(count: int) -> Floats:
    """Return `count` rows of zeros, aligned to cache lines."""
    space = np.zeros(count * LANES + 8)
    start = -space.ctypes.data % 64 // 8
    return space[start : start + count * LANES].reshape(count, LANES)
