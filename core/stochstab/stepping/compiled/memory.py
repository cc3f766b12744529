"""Running each `history.Filter`, for a group of paths."""

from typing import Any

from stochstab.arrays import Floats
from stochstab.stepping.compiled.primitives import Row, accumulate, assign, fill, inlined, routine, row
from stochstab.stepping.layout import LANES, Machine, Table


@routine
def start_history(memories: Table, stages: Table, past: Floats, work: Floats) -> None:
    """Make the past of each memory equal to its present."""
    for j in range(len(memories)):
        memory = memories[j]
        present, spare = row(work, memory["source"]), memory["ring"] + memory["length"]
        for k in range(memory["ring"], spare + 1 + memory["chain"] + memory["bank"]):
            level = 1.0 if k <= spare else 1.0 - stages[memory["stage"] + k - spare - 1]["gain"]
            assign(row(past, k), level, present)


@inlined
def _ago(past: Floats, memory: Any, head: int, offset: int) -> Row:
    return row(past, memory["ring"] + head - offset + (memory["length"] if offset > head else 0))


@inlined
def recall(memories: Table, taps: Table, stages: Table, past: Floats, work: Floats, step: int) -> None:
    """Record the present of each memory, and write its weighted past to its row of `work`."""
    for j in range(len(memories)):
        memory = memories[j]
        head, spare = step % memory["length"], memory["ring"] + memory["length"]
        target, extra = row(work, memory["target"]), row(past, spare)
        assign(_ago(past, memory, head, 0), 1.0, row(work, memory["source"]))
        assign(target, taps[memory["tap"]]["weight"], _ago(past, memory, head, taps[memory["tap"]]["offset"]))
        for k in range(memory["tap"] + 1, memory["tap"] + memory["taps"]):
            accumulate(target, taps[k]["weight"], _ago(past, memory, head, taps[k]["offset"]))

        first, count = memory["first"], memory["count"]
        if count:
            # The running sum starts afresh once a window, or its rounding would outlast a decaying path.
            if step % count == 0:
                fill(extra, 0.0)
                entering = count
            else:
                accumulate(extra, -1.0, _ago(past, memory, head, first + count))
                entering = 1
            for offset in range(first, first + entering):
                accumulate(extra, 1.0, _ago(past, memory, head, offset))
            accumulate(target, memory["weight"], extra)

        for k in range(memory["chain"] + memory["bank"]):
            stage, held = stages[memory["stage"] + k], row(past, spare + 1 + k)
            gain, decay, carry, weight = stage["gain"], stage["decay"], stage["carry"], stage["weight"]
            if k <= memory["chain"]:
                assign(extra, 1.0, target)
                fill(target, 0.0)
            for i in range(LANES):
                output = gain * extra[i] + held[i]
                held[i] = decay * output + carry * extra[i]
                target[i] += weight * output


@inlined
def _before_zero(outlook: Any, tables: Floats, time: float) -> float:
    """Return what the time before 0 adds to a memory, beyond what a constant past would."""
    place = time / outlook["spacing"]
    if not place < outlook["knots"] - 1:
        return 0.0
    k = outlook["first"] + int(place)
    return float(tables[k] + (place - int(place)) * (tables[k + 1] - tables[k]))


@routine
def recall_at_start(m: Machine) -> None:
    """Write what `recall` and `look_ahead` would at time 0, and leave the history as it is."""
    for j in range(len(m.memories)):
        memory, outlook = m.memories[j], m.outlooks[j]
        value, share = row(m.work, memory["target"]), 1 - outlook["present"] * (outlook["slope"] >= 0)
        fill(value, _before_zero(outlook, m.tables, 0.0))
        accumulate(value, share, row(m.work, memory["source"]))


@routine
def look_ahead(m: Machine, tick: int) -> None:
    """Follow `recall`: add the time before 0, and find the slope of each memory that has a row for one.

    Such a memory is left without its weight on the present, which the step reads for itself. What remains
    is known one tick ahead.
    """
    for j in range(len(m.memories)):
        memory, outlook = m.memories[j], m.outlooks[j]
        value, added = row(m.work, memory["target"]), _before_zero(outlook, m.tables, tick * m.tick)
        for i in range(LANES):
            value[i] += added
        if outlook["slope"] < 0:
            continue
        ahead, head = row(m.work, outlook["slope"]), tick % memory["length"]
        spare = memory["ring"] + memory["length"]
        accumulate(value, -outlook["present"], row(m.work, memory["source"]))
        fill(ahead, 0.0)
        for k in range(memory["tap"], memory["tap"] + memory["taps"]):
            if m.taps[k]["offset"]:
                accumulate(ahead, m.taps[k]["weight"], _ago(m.past, memory, head, m.taps[k]["offset"] - 1))
        if memory["count"]:
            newest = memory["first"] - 1
            accumulate(ahead, memory["weight"], row(m.past, spare))
            accumulate(ahead, memory["weight"], _ago(m.past, memory, head, newest))
            accumulate(ahead, -memory["weight"], _ago(m.past, memory, head, newest + memory["count"]))
        for k in range(memory["chain"] + memory["bank"]):
            stage, entering = m.stages[memory["stage"] + k], row(m.past, spare)
            if k <= memory["chain"]:
                assign(entering, 1.0, ahead)
                fill(ahead, 0.0)
            accumulate(ahead, stage["weight"] * stage["gain"], entering)
            accumulate(ahead, stage["weight"], row(m.past, spare + 1 + k))
        added = _before_zero(outlook, m.tables, (tick + 1) * m.tick)
        for i in range(LANES):
            ahead[i] = (ahead[i] + added - value[i]) / m.tick
