"""One chunk: some groups of one block's paths, a turn of about a second at a time."""

from dataclasses import astuple
from time import monotonic

import numpy as np

from stochstab.arrays import Floats
from stochstab.errors import InvalidProblemError
from stochstab.exponents.block import Allowances, Block
from stochstab.exponents.estimate import Estimate, have_merged, readings
from stochstab.exponents.schedule import Schedule
from stochstab.questions.chunked import TURN_SECONDS, Part, Paused, under, within
from stochstab.runtime import checkpoint
from stochstab.stepping.layout import LANES
from stochstab.stepping.moments import Moments

# The runs of a group: at half the step, at the step, and for a block's first group from other starts too.
_FINE, _COARSE, _OTHER_STARTS = range(3)
_UNDER_WAY = "stepper"


def run_groups(block: Block, groups: range, paths: int, allowed: int, state: Part) -> Part | Paused:
    """Carry on from `state`, which is empty at first, and return a pause or what `estimate_of` reads."""
    began = monotonic()
    saved = within(_UNDER_WAY, state)
    found = {name: a for name, a in state.items() if not name.startswith(_UNDER_WAY)}
    found = found or _first_state(*block.design(allowed, paths))
    schedule = _schedule_of(found)
    runs = [
        (group, kind)
        for group in groups
        for kind in (_FINE, _COARSE, _OTHER_STARTS)
        if kind != _OTHER_STARTS or (group == 0 and block.has_direction)
    ]
    for number in range(int(found["runs_done"][0]), len(runs)):
        group, kind = runs[number]
        stepper = block.stepper(schedule, halved=kind == _FINE)
        stepper.start(group, variant=int(kind == _OTHER_STARTS))
        for name, array in stepper.arrays().items() if saved else ():
            array[...] = saved[name]
        saved, done = {}, 0.0
        while done < 1:
            checkpoint()
            done = stepper.advance()
            if done < 1 and monotonic() - began > TURN_SECONDS:
                under_way = {name: array.copy() for name, array in stepper.arrays().items()}
                return Paused(found | under(_UNDER_WAY, under_way), (number + done) / len(runs))
        lengths = stepper.lengths.copy()
        del stepper  # One history at a time is held, so that the limit on its size is that on memory.
        found["runs_done"] = np.array([number + 1])
        if kind == _OTHER_STARTS:
            found["mixed"] = np.array([have_merged(found["latest"], lengths)])
        elif kind == _COARSE:
            count = paths - group * LANES
            found |= _tallied(block, found, found["latest"][:, :count], lengths[:, :count])
            if found["wiped_out"][0]:
                break
        found["latest"] = lengths
        if number + 1 < len(runs) and monotonic() - began > TURN_SECONDS:
            return Paused(found, (number + 1) / len(runs))
    return {name: array for name, array in found.items() if name not in ("latest", "runs_done")}


def estimate_of(parts: list[Part]) -> Estimate | None:
    """Return the estimate from all of a block's chunks, or None if jumps wipe it out."""
    moments = sum((Moments(*part["moments"]) for part in parts[1:]), Moments(*parts[0]["moments"]))
    if any(part["wiped_out"][0] for part in parts) or moments.count[0] < 2:
        return None
    extremes = np.array([part["extremes"] for part in parts])
    return Estimate(
        _schedule_of(parts[0]),
        Allowances(*parts[0]["allowances"].tolist()),
        moments,
        (float(extremes[:, 0].min()), float(extremes[:, 1].max())),
        mixed=all(part["mixed"][0] for part in parts),
        depleted=any(part["depleted"][0] for part in parts),
    )


def _first_state(schedule: Schedule, allowances: Allowances) -> Part:
    return {
        "schedule": np.array(astuple(schedule), np.float64),
        "allowances": np.array(astuple(allowances), np.float64),
        "moments": np.zeros((3, 2 * len(schedule.marks))),
        "extremes": np.array([np.inf, -np.inf]),
        "runs_done": np.zeros(1, np.intp),
        "mixed": np.array([True]),
        "depleted": np.array([False]),
        "wiped_out": np.array([False]),
    }


def _schedule_of(part: Part) -> Schedule:
    dt, steps, stride = part["schedule"].tolist()
    return Schedule(dt, int(steps), int(stride))


def _tallied(block: Block, found: Part, fine: Floats, coarse: Floats) -> Part:
    """Return what changes when a group's paths are added."""
    ends_at_zero = (np.isneginf(fine[-1]) | np.isneginf(coarse[-1])) & block.may_reach_zero
    if block.is_wiped_out(ends_at_zero):
        return {"wiped_out": np.array([True])}
    depleted = {"depleted": found["depleted"] | ends_at_zero.any()}
    if ends_at_zero.all():
        return depleted
    schedule = _schedule_of(found)
    values = readings(schedule, *(np.compress(~ends_at_zero, run, axis=1) for run in (fine, coarse)))
    if not np.isfinite(values).all():
        raise InvalidProblemError(
            "The paths left the range of floating point. Use a smaller `dt`, unless the model itself blows "
            "up, which /v1/simulations shows.",
            "/dt",
        )
    moments = Moments(*found["moments"]) + Moments.of(values, np.full(len(values), float(values.shape[1])))
    slopes, (least, largest) = values[len(schedule.marks)], found["extremes"]
    extremes = np.array([min(least, slopes.min()), max(largest, slopes.max())])
    return depleted | {"moments": moments.packed(), "extremes": extremes}
