"""One step of a group of paths, each of which may cut it into substeps of its own (see `graphs.jumps`)."""

from math import log, sqrt

import numpy as np

from stochstab.model.noise.streams import stream
from stochstab.stepping.compiled.laws import (
    DRAWS_A_SUM,
    INDICES_A_DRAW,
    poisson_count,
    sum_of_marks,
    two_uniforms,
)
from stochstab.stepping.compiled.noise import normal
from stochstab.stepping.compiled.philox import uniform, words
from stochstab.stepping.compiled.primitives import (
    Word,
    assign,
    call_routine,
    fill,
    inlined,
    lowest_bit,
    routine,
    row,
)
from stochstab.stepping.layout import JUMP, LANES, PLAN, PROCESS_ROWS, STEP, STEPS, SUBSTEP, WIENER, Machine

# Each use of a stream has a range of indices to itself. The lowest are a Wiener process's steps, or a
# clock's.
_BRIDGES, _MARKS = 1 << 60, 1 << 61
_SUBSTEP_BITS = 30
_INDICES_A_JUMP = 2 * DRAWS_A_SUM * INDICES_A_DRAW
_REACTIONS_STREAM = stream("demographic", 0)
_ONE = np.uint64(1)


@routine
def wind_jump(m: Machine, number: int, group: int, lane: int) -> None:
    """Add the wait for one more jump to a path's clock."""
    jump, waits = m.jumps[number], row(m.counters, 2 * number)
    u, _ = two_uniforms((m.seed, group, lane, jump["stream"]), int(waits[lane]))
    row(m.work, jump["clock"])[lane] -= log(u)
    waits[lane] += 1.0


@routine
def _add_marks(m: Machine, number: int, group: int, lane: int, mean: float) -> None:
    """Draw the marks of a Poisson number of jumps with this mean, or of one jump if it is negative."""
    jump, draws = m.jumps[number], row(m.counters, 2 * number + 1)
    source, index = (m.seed, group, lane, jump["stream"]), _MARKS + int(draws[lane]) * _INDICES_A_JUMP
    draws[lane] += 1.0
    count = 1.0 if mean < 0 else poisson_count(mean, source, index)
    marks = sum_of_marks(count, m.laws[number], m.tables, source, index + INDICES_A_DRAW)
    row(m.work, jump["amount"])[lane] += marks


@inlined
def _not_negative(m: Machine, number: int) -> Word:
    """Return a bit for each path in use whose value in a row is 0 or more."""
    values, found = row(m.work, number), np.uint64(0)
    for i in range(m.lanes):
        found |= np.uint64(values[i] >= 0) << np.uint64(i)
    return found


@routine
def _leap(m: Machine, group: int) -> bool:
    """Draw half of each leap, and return whether there was any."""
    leapt = False
    for number in range(len(m.jumps)):
        means = m.jumps[number]["leap"]
        due = _not_negative(m, means) if means >= 0 else np.uint64(0)
        while due:
            lane = lowest_bit(due)
            _add_marks(m, number, group, lane, row(m.work, means)[lane])
            due &= due - _ONE
            leapt = True
    return leapt


@routine
def _share_noise(m: Machine, group: int) -> None:
    """Give the substep its share of what is left of each increment, by a Brownian bridge.

    Compensated jumps that are counted by the step all fall to its first substep.
    """
    length, left, substep = row(m.work, m.substep), row(m.work, m.substep + 1), m.cursor[SUBSTEP]
    rests = PROCESS_ROWS * len(m.processes)
    shares, spreads = row(m.bridges, len(m.bridges) - 2), row(m.bridges, len(m.bridges) - 1)
    for i in range(LANES):
        shares[i] = length[i] / left[i] if length[i] < left[i] else 1.0
        spreads[i] = sqrt(shares[i] * (left[i] - length[i]))
    for j in range(len(m.processes)):
        process = m.processes[j]
        increment, rest, scale = row(m.work, process["target"]), row(m.bridges, rests + j), process["scale"]
        if substep == 0:
            assign(rest, 1.0, increment)
        if process["kind"] == WIENER:
            index = _BRIDGES + (m.cursor[STEPS] << _SUBSTEP_BITS) + substep
            normals = normal(m.bridges, j, m.seed, group, process["stream"], index)
            for i in range(LANES):
                increment[i] = shares[i] * rest[i] + scale * spreads[i] * normals[i]
                rest[i] -= increment[i]
        else:
            assign(increment, 1.0, rest)
            fill(rest, 0.0)


@routine
def take_substep(m: Machine, group: int, times: tuple[float, float, float]) -> bool:
    """Take each path to its next jump, or to the step's end. Return whether the step is over.

    After a jump there is always another substep, if only of length 0, so that the watchers see it.
    """
    length, left = row(m.work, m.substep), row(m.work, m.substep + 1)
    if m.cursor[SUBSTEP] == 0:
        fill(left, times[0])
    call_routine(m.routines[PLAN], m.work, m.numbers, m.lanes, times)
    is_cut = False
    for i in range(m.lanes):
        is_cut |= length[i] < left[i]
    if m.cursor[SUBSTEP] == 0 and not is_cut and not len(m.jumps):
        call_routine(m.routines[STEP], m.work, m.numbers, m.lanes, times)
        return True

    _share_noise(m, group)
    if _leap(m, group):
        call_routine(m.routines[JUMP], m.work, m.numbers, m.lanes, times)
    call_routine(m.routines[STEP], m.work, m.numbers, m.lanes, times)
    due = _not_negative(m, m.substep + 2)
    jumps = _leap(m, group) or due != 0
    while due:
        lane = lowest_bit(due)
        number = int(row(m.work, m.substep + 2)[lane])
        _add_marks(m, number, group, lane, -1.0)
        wind_jump(m, number, group, lane)
        due &= due - _ONE
    if jumps:
        call_routine(m.routines[JUMP], m.work, m.numbers, m.lanes, times)
    return not (is_cut or jumps)


@routine
def take_reaction(m: Machine, group: int, times: tuple[float, float, float]) -> bool:
    """Take a substep of `graphs.reactions`, and return whether the step is over."""
    left, timing, choice = row(m.work, m.substep + 1), row(m.work, m.substep + 2), row(m.work, m.substep + 3)
    if m.cursor[SUBSTEP] == 0:
        fill(left, times[0])
    seed, index = m.seed, (m.cursor[STEPS] << _SUBSTEP_BITS) + m.cursor[SUBSTEP]
    for i in range(m.lanes):
        first, second = words(seed, group, i, _REACTIONS_STREAM, index)
        timing[i], choice[i] = uniform(first), uniform(second)
    call_routine(m.routines[STEP], m.work, m.numbers, m.lanes, times)
    is_left = False
    for i in range(m.lanes):
        is_left |= left[i] > 0
    return not is_left
