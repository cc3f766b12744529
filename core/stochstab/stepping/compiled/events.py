"""Triggering and carrying out events, after each substep of a group of paths (see `graphs.events`).

A trigger joins its path's queue. Of the entries that are due, the one with the highest priority takes effect.
Then the conditions are read again, since that may trigger or call off others, until nothing is due.

References
----------
Hucka et al. (2019), SBML Level 3 Version 2 Core, Release 2, J. Integr. Bioinform. 16(2), section 4.12.7.
"""

import numpy as np

from stochstab.model.noise.streams import EVENTS_STREAM
from stochstab.stepping import layout
from stochstab.stepping.compiled.laws import INDICES_A_DRAW, one_mark, two_uniforms
from stochstab.stepping.compiled.memory import recall_at_start
from stochstab.stepping.compiled.primitives import (
    Word,
    assign,
    call_routine,
    inlined,
    kernel,
    lowest_bit,
    row,
)
from stochstab.stepping.layout import NEVER, Machine

type Times = tuple[float, float, float]

# Triggers this close, as a share of the time, are in quick succession. That is some 65,000 shortest substeps.
_QUICK = 2.0**-27
# An event chatters once its burst reaches 1. That takes two triggers in quick succession, or a thousand at
# one instant, where events that set each other off may well come to an end.
_AFTER_A_MOMENT, _AT_ONCE = 0.5, 1e-3
# An event's draws lie above the uniform numbers, each in a range of its own.
_DRAWS, _BITS_OF_A_DRAW = 1 << 62, 40
_ONE = np.uint64(1)


@inlined
def _run(m: Machine, number: int, times: Times) -> None:
    call_routine(m.routines[number], m.work, m.numbers, m.lanes, times)


@inlined
def _now(m: Machine, lane: int, times: Times) -> float:
    return float(times[1] + (times[0] - m.work[m.substep + 1, lane] if m.substep >= 0 else times[0]))


@inlined
def _toss(m: Machine, group: int, lane: int) -> float:
    m.work[m.agenda + layout.TOSSES, lane] += 1.0
    return two_uniforms((m.seed, group, lane, EVENTS_STREAM), int(m.work[m.agenda + layout.TOSSES, lane]))[0]


@inlined
def _fail(m: Machine, fault: int, number: int, lane: int) -> None:
    if not m.cursor[layout.FAULT]:
        m.cursor[layout.FAULT], m.cursor[layout.HALTED] = fault, 1
        m.cursor[layout.FAULTY_EVENT], m.cursor[layout.FAULTY_LANE] = number, lane


@inlined
def _latest(m: Machine, lane: int, number: int) -> int:
    """Return the place in a path's queue of an event's last entry, or −1."""
    place = int(m.work[m.agenda + layout.QUEUED, lane]) - 1
    while place >= 0 and m.queue[lane, place, 1] != number:
        place -= 1
    return place


@inlined
def _remove(m: Machine, lane: int, place: int) -> None:
    m.work[m.agenda + layout.QUEUED, lane] -= 1.0
    for k in range(place, int(m.work[m.agenda + layout.QUEUED, lane])):
        for j in range(m.queue.shape[2]):
            m.queue[lane, k, j] = m.queue[lane, k + 1, j]


@inlined
def _call_off(m: Machine, lane: int, number: int) -> None:
    for place in range(int(m.work[m.agenda + layout.QUEUED, lane]) - 1, -1, -1):
        if m.queue[lane, place, 1] == number:
            _remove(m, lane, place)


@inlined
def _busy(m: Machine, times: Times) -> Word:
    """Return a bit for each path on which something may be triggered or due."""
    found, due, stopped = np.uint64(0), row(m.work, m.agenda + layout.DUE), np.uint64(0)
    for i in range(m.lanes):
        found |= np.uint64(due[i] <= _now(m, i, times) + m.slack) << np.uint64(i)
        stopped |= np.uint64(m.work[m.agenda + layout.STOPPED, i] != 0) << np.uint64(i)
    for number in range(len(m.events)):
        if m.events[number]["watched"]:
            first = m.events[number]["rows"]
            holds, held = row(m.work, first + layout.HOLDS), row(m.work, first + layout.HELD)
            chances = row(m.work, first + layout.CHANCE)
            for i in range(m.lanes):
                found |= np.uint64((holds[i] != held[i]) | (chances[i] > 1e-12)) << np.uint64(i)
    return found & ~stopped


@inlined
def _touch(m: Machine, group: int, lane: int) -> bool:
    """Settle which levels noise has touched, and return whether any was or a condition has changed.

    One uniform number serves every event, so that those on one level agree.
    """
    toss, is_new = -1.0, False
    for number in range(len(m.events)):
        first = m.events[number]["rows"]
        chance, m.work[first + layout.CHANCE, lane] = m.work[first + layout.CHANCE, lane], 0.0
        if chance > 0 and toss < 0:
            toss = _toss(m, group, lane)
        if chance > 0 and toss < chance:
            m.work[first + layout.TOUCHED, lane], is_new = layout.TOUCHING, True
        is_new |= m.work[first + layout.HOLDS, lane] != m.work[first + layout.HELD, lane]
    return is_new


@inlined
def _enqueue(m: Machine, lane: int, number: int, time: float, length: float) -> None:
    """Trigger an event at a time within a step of some length."""
    event, work = m.events[number], m.work
    first = event["rows"]
    delay, place = work[first + layout.DELAY, lane], int(work[m.agenda + layout.QUEUED, lane])
    if (event["once"] and work[first + layout.TRIGGERS, lane]) or np.isnan(delay):
        return
    since = time - work[first + layout.LAST, lane]
    work[first + layout.TRIGGERS, lane] += 1.0
    work[first + layout.LAST, lane], work[m.agenda + layout.LEAST, lane] = time, 0.0
    if not event["watched"] or (event["harmless"] and delay > 0) or since > _QUICK * (time + length):
        work[first + layout.BURST, lane] = 0.0
    else:
        work[first + layout.BURST, lane] += _AFTER_A_MOMENT if since > 0 else _AT_ONCE
    if place == m.queue.shape[1]:
        # Of a harmless event's many crossings under noise, the first ones and the last are kept.
        place = _latest(m, lane, number) if event["harmless"] else -1
    else:
        work[m.agenda + layout.QUEUED, lane] += 1.0
    if work[first + layout.BURST, lane] >= 1:
        _fail(m, layout.CHATTER, number, lane)
    elif delay < 0 or place < 0:
        _fail(m, layout.NEGATIVE_DELAY if delay < 0 else layout.CROWDED, number, lane)
    else:
        m.queue[lane, place, 0], m.queue[lane, place, 1] = time + delay, number
        for k in range(event["captures"]):
            m.queue[lane, place, 2 + k] = work[first + layout.LOCALS + event["draws"] + k, lane]


@inlined
def _trigger(m: Machine, lane: int, times: Times, is_first_round: bool) -> None:
    """Queue each event whose set time has come or whose condition has turned true."""
    now, work = _now(m, lane, times), m.work
    place = int(work[m.agenda + layout.NEXT_TIME, lane])
    while place < len(m.set_times) and m.set_times[place]["time"] <= now + m.slack:
        _enqueue(m, lane, m.set_times[place]["event"], m.set_times[place]["time"], times[0])
        place += 1
    work[m.agenda + layout.NEXT_TIME, lane] = place
    for number in range(len(m.events)):
        event = m.events[number]
        first = event["rows"]
        holds, held = work[first + layout.HOLDS, lane], work[first + layout.HELD, lane]
        is_touched = is_first_round and work[first + layout.TOUCHED, lane] != layout.UNTOUCHED
        is_brief = not event["persistent"] and work[first + layout.DELAY, lane] > 0
        if held and not event["persistent"] and (is_touched or not holds):
            _call_off(m, lane, number)
            held = 0.0
        is_futile = work[first + layout.IDLE, lane] and not (
            work[first + layout.DELAY, lane] or event["stops"]
        )
        if not held and (holds or (is_touched and not is_brief)) and not is_futile:
            _enqueue(m, lane, number, now, times[0])
        work[first + layout.HELD, lane] = holds


@inlined
def _choose(m: Machine, group: int, lane: int, now: float) -> bool:
    """Take the first of the entries that are due off a path's queue, and fill in its draws and captures."""
    work, best, highest, ties = m.work, -1, 0.0, 1
    upcoming = int(work[m.agenda + layout.NEXT_TIME, lane])
    due = m.set_times[upcoming]["time"] if upcoming < len(m.set_times) else NEVER
    for place in range(int(work[m.agenda + layout.QUEUED, lane])):
        time, number = m.queue[lane, place, 0], int(m.queue[lane, place, 1])
        due, priority = min(due, time), work[m.events[number]["rows"] + layout.PRIORITY, lane]
        if time > now + m.slack:
            continue
        if best < 0 or priority > highest:
            best, highest, ties = place, priority, 1
        elif priority == highest and m.events[number]["tied"]:
            ties += 1
            best = place if _toss(m, group, lane) * ties < 1 else best
        elif priority == highest and number < m.queue[lane, best, 1]:
            best = place
    work[m.agenda + layout.DUE, lane] = due
    if best < 0:
        return False
    number = int(m.queue[lane, best, 1])
    event = m.events[number]
    local, count = event["rows"] + layout.LOCALS, int(work[event["rows"] + layout.COUNT, lane])
    for k in range(event["draws"]):
        index = _DRAWS + ((event["law"] + k - len(m.jumps)) << _BITS_OF_A_DRAW) + count * INDICES_A_DRAW
        source = (m.seed, group, lane, EVENTS_STREAM)
        work[local + k, lane] = one_mark(m.laws[event["law"] + k], m.tables, source, index)
    for k in range(event["captures"]):
        work[local + event["draws"] + k, lane] = m.queue[lane, best, 2 + k]
    work[m.agenda + layout.CHOSEN, lane], work[m.agenda + layout.DUE, lane] = number, m.queue[lane, best, 0]
    _remove(m, lane, best)
    return True


@inlined
def _take_effect(m: Machine, group: int, lane: int) -> None:
    """Give a path the new values of the event in hand, whose time is in the row `DUE`."""
    work, number = m.work, int(m.work[m.agenda + layout.CHOSEN, lane])
    event, time = m.events[number], work[m.agenda + layout.DUE, lane]
    first, counts = event["rows"], not event["harmless"] or event["stops"] != 0
    values = first + layout.LOCALS + event["draws"] + event["captures"]
    for k in range(event["targets"]):
        target = int(m.tables[event["target"] + k])
        counts |= work[target, lane] != work[values + k, lane]
        work[target, lane] = work[values + k, lane]
    if counts:
        count = int(work[first + layout.COUNT, lane])
        work[first + layout.COUNT, lane] = count + 1
        work[first + layout.FIRST, lane] = work[first + layout.FIRST, lane] if count else time
        if group == 0 and lane == 0 and count < m.log.shape[1]:
            m.log[number, count] = time
    if event["stops"]:
        work[m.agenda + layout.STOPPED, lane] = 1.0


@inlined
def _mark_for_level(m: Machine, lane: int) -> bool:
    """Mark the first touched event that is about to act, so that the path is put on its level."""
    for number in range(len(m.events)):
        event = m.events[number]
        first = event["rows"]
        is_new = m.work[first + layout.TOUCHED, lane] and not m.work[first + layout.HELD, lane]
        acts = event["stops"] or not m.work[first + layout.IDLE, lane]
        is_sure = event["persistent"] or not m.work[first + layout.DELAY, lane]
        if is_new and acts and is_sure and _latest(m, lane, number) < 0:
            m.work[first + layout.TOUCHED, lane] = layout.PUT_ON_LEVEL
            return True
    return False


@inlined
def _check_recrossing(m: Machine, lane: int) -> None:
    """Noise crosses a level infinitely often once it is on it, so an event must not care or must leave it."""
    for number in range(len(m.events)):
        event, work = m.events[number], m.work
        first = event["rows"]
        is_on_level = work[first + layout.GAP_BEFORE, lane] == work[first + layout.GAP, lane] < NEVER
        is_sure = event["persistent"] or not work[first + layout.DELAY, lane]
        is_safe = event["once"] or event["harmless"] or work[m.agenda + layout.STOPPED, lane] or not is_sure
        if work[first + layout.TOUCHED, lane] and is_on_level and not is_safe:
            _fail(m, layout.RECROSSING, number, lane)
        work[first + layout.TOUCHED, lane] = layout.UNTOUCHED


@inlined
def _settle(m: Machine, group: int, times: Times) -> bool:
    """Carry out all that happens at the paths' present times, and return whether anything did."""
    _run(m, layout.WATCH, times)
    candidates, busy = _busy(m, times), np.uint64(0)
    while candidates:
        lane = lowest_bit(candidates)
        is_due = m.work[m.agenda + layout.DUE, lane] <= _now(m, lane, times) + m.slack
        busy |= np.uint64(_touch(m, group, lane) or is_due) << np.uint64(lane)
        candidates &= candidates - _ONE
    if not busy:
        return False

    _run(m, layout.TIMING, times)
    is_moved = False
    for lane in range(m.lanes):
        if (busy >> np.uint64(lane)) & _ONE:
            is_moved |= _mark_for_level(m, lane)
    if is_moved:
        for number in (layout.PROJECT, layout.REFRESH, layout.WATCH, layout.TIMING):
            _run(m, number, times)
    for number in range(len(m.events)):
        first = m.events[number]["rows"]
        assign(row(m.work, first + layout.GAP_BEFORE), 1.0, row(m.work, first + layout.GAP))

    waiting, rounds = busy, 0
    while not m.cursor[layout.FAULT]:
        chosen = np.uint64(0)
        while waiting:
            lane = lowest_bit(waiting)
            if not m.work[m.agenda + layout.STOPPED, lane]:
                _trigger(m, lane, times, rounds == 0)
                chosen |= np.uint64(_choose(m, group, lane, _now(m, lane, times))) << np.uint64(lane)
            waiting &= waiting - _ONE
        if not chosen:
            break
        _run(m, layout.VALUES, times)
        waiting, rounds = chosen, rounds + 1
        while chosen:
            _take_effect(m, group, lowest_bit(chosen))
            chosen &= chosen - _ONE
        _run(m, layout.WATCH, times)
        _run(m, layout.TIMING, times)

    while busy:
        _check_recrossing(m, lowest_bit(busy))
        busy &= busy - _ONE
    if rounds:
        _run(m, layout.REFRESH, times)
        have_stopped = True
        for lane in range(m.lanes):
            have_stopped &= m.work[m.agenda + layout.STOPPED, lane] != 0
        m.cursor[layout.HALTED] |= have_stopped
    return rounds > 0


@kernel
def take_events(m: Machine, group: int, times: Times, is_over: bool) -> bool:
    """Follow a substep with its events, and return whether the step is over. At time 0 `times` are all 0.

    A step without noise runs on for an instant if a level lies that near, so that the value at the end of it
    is the one after the event.
    """
    cursor = m.cursor
    if cursor[layout.WORK] == 0:
        recall_at_start(m)
        for number in range(len(m.log) if group == 0 else 0):
            for k in range(m.log.shape[1]):
                m.log[number, k] = np.nan
    cursor[layout.ACTED] = _settle(m, group, times)
    if cursor[layout.HALTED]:
        return True
    if is_over and m.substep >= 0 and not (cursor[layout.OVERRAN] or len(m.processes)):
        left, overrun = row(m.work, m.substep + 1), row(m.work, m.agenda + layout.OVERRUN)
        for i in range(m.lanes):
            left[i] = overrun[i]
            cursor[layout.OVERRAN] |= overrun[i] > 0
        cursor[layout.ACTED] &= not cursor[layout.OVERRAN]
        return not cursor[layout.OVERRAN]
    cursor[layout.OVERRAN] &= not is_over
    return is_over
