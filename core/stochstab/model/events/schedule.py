"""The set times of events: along a path, and within a period."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from stochstab.arrays import Floats, Indices, Mask
from stochstab.errors import Fault, LimitExceededError, quote
from stochstab.expressions.graph import ZERO, constant
from stochstab.expressions.program import Program
from stochstab.model.equation import Model
from stochstab.model.events.event import Event
from stochstab.model.premises.period import is_usable, periods_of, repeats

SLACK = 1e-10
"""Times within this share of the horizon, or of the period, are one instant."""
MOST_TIMES = 1_000_000
"""A path takes at most so many set times. Each is a step, and an entry of two tables."""

# A period is sought among so many multiples of the one given, or of the first event's interval.
_MOST_MULTIPLES = 64
_LARGEST = 1e100
_NO_STATES = np.empty(0)


class Numbers:
    """An event's numbers, by row of parameters. Without repeats, `every` and `until` are infinite."""

    def __init__(self, event: Event, parameters: Floats) -> None:
        values = _program(event)(_NO_STATES, parameters)
        self.times = values[:, 4:]
        self.offset, every, until, priority = values[:, :4].T
        self.every = np.where(event.every is None, np.inf, every)
        self.until = np.where(event.until is None, np.inf, until)
        self.priority = np.where(event.priority is None, -np.inf, priority)


@lru_cache(maxsize=256)
def _program(event: Event) -> Program:
    priority = event.priority if event.priority and event.priority.leaves <= {"parameter"} else ZERO
    return Program([event.offset, event.every or ZERO, event.until or ZERO, priority, *event.times])


def schedule_requirements(model: Model, parameters: Floats) -> list[tuple[Mask, Fault]]:
    """Return by row whether each number of the set times is usable, with the fault if it is not."""
    found = []
    for event in (event for event in (*model.events, *model.deferred) if event.times):
        own = Numbers(event, parameters)
        checks = {
            "at": ((abs(own.times) < _LARGEST).all(axis=1), "A time must be finite"),
            "every": (is_usable(own.every) | (event.every is None), "This must be positive and finite"),
            "until": (~np.isnan(own.until), "This must be a number"),
            "delay": (
                (own.offset >= 0) & (own.offset < _LARGEST),
                "A delay must be finite, and not negative",
            ),
        }
        found += [
            (np.asarray(met), Fault(f"{event.pointer}/{field}", f"{wording}, with these parameters."))
            for field, (met, wording) in checks.items()
        ]
    return found


def set_times(model: Model, parameters: Floats, end: float) -> tuple[Floats, Indices]:
    """Return the set times from 0 to `end` in order, and the place among `events` of the one at each."""
    times, places, slack, count = [np.empty(0)], [np.empty(0, np.intp)], SLACK * end, 0.0
    for place, event in enumerate(model.events):
        if not event.times:
            continue
        own = Numbers(event, parameters[None])
        every, last = own.every[0], min(end, own.until[0] + own.offset[0]) + slack
        firsts = np.unique(own.times[0])[: 1 if event.once else None] + own.offset[0]
        if event.every is None or event.once:
            found = firsts[(firsts >= -slack) & (firsts <= last)]
        else:
            low, high = np.ceil((-slack - firsts) / every).clip(0), np.floor((last - firsts) / every)
            if (count := count + (high - low + 1).clip(0).sum()) > MOST_TIMES:
                raise LimitExceededError(
                    f"With {quote(event.name)}, events come at over {MOST_TIMES:,} set times. Use a larger "
                    "`every` or a smaller `t_end`.",
                    f"{event.pointer}/every",
                )
            series = zip(firsts, low, high.clip(low - 1), strict=True)
            found = np.concatenate([first + every * np.arange(a, b + 1) for first, a, b in series])
        times.append(found.clip(0, end))
        places.append(np.full(len(found), place))
    order = np.argsort(np.concatenate(times), kind="stable")
    return np.concatenate(times)[order], np.concatenate(places)[order]


def last_change(model: Model, parameters: Floats) -> float:
    """Return the time after which the set times only repeat."""
    ends = [0.0]
    for event in (event for event in model.events if event.times):
        own = Numbers(event, parameters[None])
        ends_later = event.until is not None and not (event.once or event.stops)
        ends.append(float(own.offset[0] + (own.until[0] if ends_later else own.times.max())))
    return max(ends)


def with_common_period(model: Model, parameters: Floats) -> Model:
    """Return the model with the least period that its coefficients and its events share, if one is found."""
    for multiple in range(1, _MOST_MULTIPLES + 1) if model.events else ():
        candidate = _with_multiple(model, multiple)
        if fit_period(candidate, parameters[None])[0] and (
            model.period is not None or repeats(candidate, parameters[None])[0]
        ):
            return candidate
    return model


@lru_cache(maxsize=2 * _MOST_MULTIPLES)
def _with_multiple(model: Model, multiple: int) -> Model:
    return replace(model, period=constant(multiple) * (model.period or model.events[0].every or ZERO))


@np.errstate(all="ignore")
def fit_period(model: Model, parameters: Floats) -> Mask:
    """Return in which rows each event's interval divides the period."""
    periods, fits = periods_of(model, parameters), np.ones(len(parameters), dtype=np.bool_)
    for event in model.events:
        ratios = periods / Numbers(event, parameters).every
        fits &= (abs(ratios - np.rint(ratios)) <= SLACK * ratios) & (ratios > 0)
    return fits


@np.errstate(all="ignore")
def times_in_period(model: Model, parameters: Floats, most: int) -> tuple[Floats, Indices, Mask]:
    """Return by row the times in (0, period] of events, in order of effect, and each one's place in `events`.

    Rows are filled up with NaN and −1. The last result marks those that have at most `most`.
    """
    periods = periods_of(model, parameters)[:, None]
    times, places, priorities = [np.empty((len(periods), 0))], [np.empty(0, np.intp)], [periods[:, :0]]
    numbers = [Numbers(event, parameters) for event in model.events]
    repeats = [np.nan_to_num(np.rint(periods / own.every[:, None]), posinf=0) for own in numbers]
    counts = (each * own.times.shape[1] for each, own in zip(repeats, numbers, strict=True))
    is_few = sum(counts, 0 * periods) <= most
    for place, (own, count) in enumerate(zip(numbers, repeats, strict=True)):
        turns = np.arange(int((count * is_few).max(initial=0)))
        for first in np.sort(own.times, axis=1).T:
            share = ((first + own.offset) / own.every % 1)[:, None]
            share = np.where((share < SLACK) | (share > 1 - SLACK), 1, share)
            times.append(np.where(turns < count * is_few, (share + turns) / count * periods, np.nan))
            places.append(np.full(len(turns), place))
            priorities.append(np.tile(own.priority[:, None], len(turns)))
    order = np.argsort(np.hstack(times), axis=1)
    found, ranked = (np.take_along_axis(np.hstack(each), order, axis=1) for each in (times, priorities))
    listed = np.concatenate(places)[order]
    instants = np.cumsum(~(np.diff(found, prepend=0) < SLACK * periods), axis=1)
    listed = np.take_along_axis(listed, np.lexsort((listed, -ranked, instants)), axis=1)
    return found, np.where(np.isnan(found), -1, listed), is_few[:, 0]
