"""The time loop of a linear block, which is the same machine code for every system.

The rows of `work` are the states, the memories, the memories of the step before, a scratch row for each
state, and the powers of a normal. Together with `past`, the first three are the whole state of a path.
"""

from math import sqrt

import numpy as np

from stochstab.arrays import Floats, Indices
from stochstab.exponents.lengths import VARIANT_SHIFT, read_length, renormalise, scatter
from stochstab.stepping.compiled.laws import INDICES_A_DRAW, sum_of_marks
from stochstab.stepping.compiled.memory import recall
from stochstab.stepping.compiled.noise import normal, run_down, start_clocks, wind
from stochstab.stepping.compiled.primitives import (
    Word,
    accumulate,
    assign,
    fill,
    horner,
    inlined,
    kernel,
    lowest_bit,
    row,
)
from stochstab.stepping.layout import LANES, PROCESS_ROWS, WIENER, Table

_EXPONENTIAL = (1 / 24, 1 / 6, 1 / 2, 1.0, 1.0)
_ONE = np.uint64(1)
# The states are checked for size this often. From `_LARGE`, so many steps cannot reach overflow.
_CHECK_EVERY, _LARGE = 8, 1e100
# The marks of a stream's jumps come from these indices, far beyond those of its clock.
_MARKS = 1 << 61


@inlined
def _is_large(work: Floats, states: int) -> bool:
    values, found = row(work, 0), False
    for i in range(states * LANES):
        found |= abs(values[i]) > _LARGE
    return found


@inlined
def _white_flow(entries: Table, begin: int, end: int, work: Floats, scratch: int, powers: int) -> None:
    """z += Σₖ xᵏ·Mₖ·[z, m], where the row `powers` holds the normal x."""
    x = row(work, powers)
    for i in range(LANES):
        square = x[i] * x[i]
        x[LANES + i], x[2 * LANES + i], x[3 * LANES + i] = square, square * x[i], square * square
    for e in range(begin, end):
        change, source = row(work, scratch + entries[e]["row"]), row(work, entries[e]["column"])
        power, value = row(work, powers + entries[e]["power"] - 1), entries[e]["value"]
        for i in range(LANES):
            change[i] += value * power[i] * source[i]
    for k in range(powers - scratch):
        accumulate(row(work, k), 1.0, row(work, scratch + k))
        fill(row(work, scratch + k), 0.0)


@inlined
def _jump(entries: Table, begin: int, end: int, work: Floats, scratch: int, lane: int, mark: float) -> None:
    """z += mark·D·[z, m], on one path."""
    for e in range(begin, end):
        entry = entries[e]
        row(work, scratch + entry["row"])[lane] += entry["value"] * row(work, entry["column"])[lane]
    for e in range(begin, end):
        change = row(work, scratch + entries[e]["row"])
        row(work, entries[e]["row"])[lane] += mark * change[lane]
        change[lane] = 0.0


@kernel
def advance(
    states: int,
    drift: int,
    entries: Table,
    flows: Table,
    processes: Table,
    laws: Table,
    tables: Floats,
    kept: Floats,
    memories: Table,
    taps: Table,
    stages: Table,
    past: Floats,
    work: Floats,
    places: Indices,
    norms: Floats,
    marks: Indices,
    lengths: Floats,
    dt: float,
    paired: bool,
    seed: int,
    group: int,
    variant: int,
    steps: tuple[int, int],
    mark: int,
) -> None:
    """Take a group of paths through a range of `steps`, and write ln|state| to `lengths` at each of `marks`.

    Paths start from a standard normal in every row of their state. A `paired` step takes two normals of each
    channel, so that it follows the same Wiener path as steps of half its length.
    """
    remembered = len(memories)
    live = states + 2 * remembered
    powers = live + states
    # Renormalising takes a pass over the whole history, so it is done about four times a history.
    every = _CHECK_EVERY * (4 + len(past) // (4 * _CHECK_EVERY * max(remembered, 1)))
    if steps[0] == 0:
        start_clocks(processes, kept, seed, group)
        scatter(places, work, past, norms, (seed, group, variant << VARIANT_SHIFT))
        for j in range(remembered):  # The spare row is no part of the state, and would never decay.
            fill(row(past, memories[j]["ring"] + memories[j]["length"]), 0.0)

    for step in range(steps[0], steps[1]):
        for k in range(states, states + remembered):
            assign(row(work, k + remembered), 1.0, row(work, k))
        if remembered:
            recall(memories, taps, stages, past, work, step)
        for e in range(drift):
            accumulate(
                row(work, live + entries[e]["row"]), entries[e]["value"], row(work, entries[e]["column"])
            )
        for k in range(states):
            assign(row(work, k), 1.0, row(work, live + k))
            fill(row(work, live + k), 0.0)

        wiped: Word = np.uint64(0)
        for turn in range(len(flows)):
            j = len(flows) - 1 - turn if step & 1 else turn
            flow, stream = flows[j], processes[j]["stream"]
            begin, end = flow["begin"], flow["end"]
            if processes[j]["kind"] == WIENER:
                x, count = row(work, powers), 2 if paired else 1
                fill(x, 0.0)
                for index in range(count * step, count * (step + 1)):
                    accumulate(x, sqrt(0.5) if paired else 1.0, normal(kept, j, seed, group, stream, index))
                if flow["diagonal"]:
                    state, value = row(work, entries[begin]["row"]), entries[begin]["value"]
                    for i in range(LANES):
                        state[i] *= horner(value * x[i], _EXPONENTIAL)
                else:
                    _white_flow(entries, begin, end, work, live, powers)
                continue
            clock = row(kept, PROCESS_ROWS * j)
            due = run_down(clock, processes[j]["rate"] * dt)
            if flow["alone"]:
                due &= ~wiped
                wiped |= due
            while due:
                lane = lowest_bit(due)
                draw = _MARKS + int(clock[LANES + lane]) * INDICES_A_DRAW
                size = sum_of_marks(1.0, laws[j], tables, (seed, group, lane, stream), draw)
                _jump(entries, begin, end, work, live, lane, size)
                wind(clock, lane, seed, group, stream)
                if flow["alone"] or clock[lane] >= 0:
                    due &= due - _ONE

        done = step + 1
        at_mark = done == marks[mark]
        if at_mark or (done % _CHECK_EVERY == 0 and (done % every == 0 or _is_large(work, states))):
            renormalise(places, work, past, norms)
        if at_mark:
            read_length(norms, row(lengths, mark))
            mark += 1
