"""One chunk: some groups of one block's paths, a turn of about a second at a time."""

from dataclasses import astuple

import numpy as np

from stochstab.arrays import Floats
from stochstab.errors import InvalidProblemError
from stochstab.exponents.block import Allowances, Block, Stepper
from stochstab.exponents.estimate import Estimate, have_merged, readings
from stochstab.exponents.schedule import Schedule
from stochstab.questions.chunked import Part, Paused
from stochstab.questions.turns import Turn, take_turn
from stochstab.stepping.layout import LANES
from stochstab.stepping.moments import Moments

# The runs of a group: at half the step, at the step, and for a block's first group from other starts too.
_FINE, _COARSE, _OTHER_STARTS = range(3)


class _Run:
    """A stepper as a task that can pause."""

    def __init__(self, stepper: Stepper) -> None:
        self._stepper, self.done = stepper, 0.0

    def advance(self) -> bool:
        self.done = self._stepper.advance()
        return self.done >= 1

    def save(self) -> Part:
        return {name: array.copy() for name, array in self._stepper.arrays().items()}

    def restore(self, saved: Part) -> None:
        for name, array in self._stepper.arrays().items():
            array[...] = saved[name]


def run_groups(block: Block, groups: range, paths: int, allowed: int, state: Part) -> Part | Paused:
    """Carry on from `state`, which is empty at first, and return a pause or what `estimate_of` reads."""
    runs = [
        (group, kind)
        for group in groups
        for kind in (_FINE, _COARSE, _OTHER_STARTS)
        if kind != _OTHER_STARTS or (group == 0 and block.has_direction)
    ]

    def add_run(number: int, found: Part, turn: Turn) -> Part:
        found = found or turn.once(lambda: _first_state(*block.design(allowed, paths)))
        if found["wiped_out"][0]:
            return found
        group, kind = runs[number]
        # One history at a time is held, so that the limit on its size is that on memory.
        stepper = block.stepper(_schedule_of(found), halved=kind == _FINE)
        stepper.start(group, variant=int(kind == _OTHER_STARTS))
        run = _Run(stepper)
        turn.finish(run, done=lambda: run.done)
        lengths = stepper.lengths.copy()
        if kind == _OTHER_STARTS:
            found = found | {"mixed": np.array([have_merged(found["latest"], lengths)])}
        elif kind == _COARSE:
            count = paths - group * LANES
            found = found | _tallied(block, found, found["latest"][:, :count], lengths[:, :count])
        return found | {"latest": lengths}

    def run_all(turn: Turn) -> Part:
        return {name: array for name, array in turn.fold(len(runs), add_run).items() if name != "latest"}

    return take_turn(run_all, state)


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
