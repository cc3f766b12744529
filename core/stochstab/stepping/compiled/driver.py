"""The time loop, which is the same machine code for every model. All that it knows is in the `Machine`."""

from math import nan

from stochstab.arrays import Floats, Indices
from stochstab.stepping.compiled.laws import one_normal, two_uniforms
from stochstab.stepping.compiled.memory import look_ahead, recall, start_history
from stochstab.stepping.compiled.noise import draw, start_clocks
from stochstab.stepping.compiled.primitives import (
    call_kernel,
    call_routine,
    fill,
    further,
    inlined,
    kernel,
    routine,
    row,
)
from stochstab.stepping.compiled.substeps import take_reaction, take_substep, wind_jump
from stochstab.stepping.layout import (
    BEGIN,
    DIVERGED,
    FAULT,
    GROUP,
    HALTED,
    LANES,
    MARK,
    OFFSET,
    STEP,
    STEPS,
    STRETCH,
    SUBSTEP,
    TAKE_EVENTS,
    TICKS,
    WORK,
    Machine,
    Table,
)

# Random starts come from these indices of stream 0, one for each row.
_STARTS = 1 << 59
# A step that starts within this share of a tick of it starts on it.
ON_A_TICK = 1e-6


@routine
def begin(m: Machine, group: int) -> None:
    """Set a group of paths to time 0."""
    for k in range(len(m.start)):
        fill(row(m.work, k), m.start[k])
    for k in range(len(m.counters)):
        fill(row(m.counters, k), 0.0)
    for lane in range(m.lanes):
        for k in m.normal:
            row(m.work, k)[lane] = one_normal((m.seed, group, lane, 0), _STARTS + k)
        for k in m.uniform:
            row(m.work, k)[lane] = two_uniforms((m.seed, group, lane, 0), _STARTS + k)[0]
        for number in range(len(m.jumps)):
            wind_jump(m, number, group, lane)
    call_routine(m.routines[BEGIN], m.work, m.numbers, m.lanes, (0.0, 0.0, 0.0))
    start_history(m.memories, m.stages, m.past, m.work)
    start_clocks(m.processes, m.kept, m.seed, group)
    for k in range(STRETCH, len(m.cursor)):
        m.cursor[k] = 0
    if len(m.events):
        call_kernel(m.routines[TAKE_EVENTS], (m, group, (0.0, 0.0, 0.0), False))


@inlined
def look_back(m: Machine, time: float, plain: bool) -> float:
    """Write the history if a tick is due, and return the time of the last one.

    If `plain`, no memory has a slope or a past before 0 of its own.
    """
    tick = m.cursor[TICKS]
    if len(m.memories) and time >= (tick - ON_A_TICK) * m.tick:
        recall(m.memories, m.taps, m.stages, m.past, m.work, tick)
        if not plain:
            look_ahead(m, tick)
        m.cursor[TICKS] = tick + 1
    return float((m.cursor[TICKS] - 1) * m.tick)


@inlined
def take_step(m: Machine, group: int, times: tuple[float, float, float]) -> bool:
    """Take a step, or its next substep, and return whether the step is over."""
    cursor = m.cursor
    if cursor[HALTED]:
        cursor[STEPS] += 1
        return True
    if cursor[SUBSTEP] == 0:
        for part in range(m.merge):
            index = cursor[STEPS] * m.merge + part
            draw(m.processes, m.kept, m.work, m.seed, group, index, times[0] / m.merge, part > 0)
    cursor[WORK] += 1
    is_over = True
    if m.substep < 0:
        call_routine(m.routines[STEP], m.work, m.numbers, m.lanes, times)
    elif m.direct:
        is_over = take_reaction(m, group, times)
    else:
        is_over = take_substep(m, group, times)
    if len(m.events):
        is_over = call_kernel(m.routines[TAKE_EVENTS], (m, group, times, is_over))
    if not is_over:
        cursor[SUBSTEP] += 1
        return False
    cursor[SUBSTEP] = 0
    cursor[STEPS] += 1
    return True


@routine
def _record(m: Machine, shown: Indices, gate: int, values: Floats) -> None:
    marks, paths, column = values.shape[1], values.shape[2], m.cursor[GROUP] * LANES
    distances = row(m.work, max(gate, 0))
    for k in range(len(shown)):
        source = row(m.work, shown[k])
        out = further(row(values, 0), (k * marks + m.cursor[MARK]) * paths + column)
        for i in range(min(LANES, paths - column)):
            out[i] = source[i] if gate < 0 or distances[i] <= DIVERGED * DIVERGED else nan
    m.cursor[MARK] += 1


@kernel
def advance(
    m: Machine,
    segments: Table,
    first_group: int,
    shown: Indices,
    gate: int,
    values: Floats,
    final: Indices,
    ends: Floats,
    budget: int,
) -> bool:
    """Carry on from the cursor for at most `budget` substeps, and return whether every group has finished.

    At time 0 and at each mark, the rows `shown` go to `values` (rows, marks, paths). They go as NaN where the
    row `gate`, if there is one, is past `DIVERGED` squared. At the end, the rows `final` go to `ends`.
    """
    cursor, paths, plain = m.cursor, values.shape[2], True
    for j in range(len(m.outlooks)):
        plain &= m.outlooks[j]["slope"] < 0 and m.outlooks[j]["knots"] == 0
    while cursor[GROUP] * LANES < paths:
        group, column = first_group + cursor[GROUP], cursor[GROUP] * LANES
        if cursor[STRETCH] < 0:
            begin(m, group)
            _record(m, shown, gate, values)
        while cursor[STRETCH] < len(segments):
            segment = segments[cursor[STRETCH]]
            start, dt, count = segment["start"], segment["dt"], segment["count"]
            while cursor[OFFSET] < count and not cursor[HALTED]:
                if budget <= 0:
                    return False
                budget -= 1
                time = start + cursor[OFFSET] * dt
                cursor[OFFSET] += take_step(m, group, (dt, time, look_back(m, time, plain)))
            if cursor[FAULT]:
                return False
            cursor[STEPS] += count - cursor[OFFSET]
            if segment["mark"]:
                _record(m, shown, gate, values)
            cursor[STRETCH] += 1
            cursor[OFFSET] = 0
        for k in range(len(final)):
            for i in range(min(LANES, paths - column)):
                ends[k, column + i] = row(m.work, final[k])[i]
        cursor[GROUP] += 1
        cursor[STRETCH] = -1
    return True
