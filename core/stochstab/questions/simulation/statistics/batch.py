"""Summarising one batch of paths."""

import numpy as np

from stochstab.arrays import Floats
from stochstab.model.events.schedule import SLACK
from stochstab.questions.chunked import Part, under
from stochstab.questions.simulation.run import Run
from stochstab.questions.simulation.statistics.final import Ending
from stochstab.questions.simulation.statistics.quantiles import kept_ranks, width
from stochstab.questions.simulation.statistics.selection import select
from stochstab.questions.simulation.statistics.tally import MEDIAN, few, levels_of
from stochstab.runtime import checkpoint
from stochstab.stepping.layout import DIVERGED
from stochstab.stepping.moments import Moments
from stochstab.stepping.watchers.failures import FAILED_AT, TERM

_IN_CACHE = 2**15
_SORTED_IN_REGISTERS = 256


def summarise(run: Run, first_path: int, values: Floats, ends: Floats, log: Floats) -> Part:
    """Return a `Tally`'s part. `values` (series + 1, times, paths) is left in another order.

    Its extra row is the squared distance from the equilibrium. `ends` has each path's lowest state, its
    largest squared distance, the count of each event, the `first_rows`, and then the rows of a
    `FirstFailure`. `log` has the times of the events on path 0.
    """
    request, tolerance = run.request, run.tolerance
    states, (times, paths) = len(values) - 1, values.shape[1:]
    lowest, farthest = ends[:2]
    happened, passages, exits, failures = np.split(
        ends[2:], np.cumsum([len(log), len(run.firsts), run.may_stay])
    )
    others = under("final", Ending.of(values[: len(run.initial), -1]).packed()) | _passages(
        passages, np.array(run.times)
    )
    others |= {"happened": happened.sum(axis=1), "log": log.copy() if first_path == 0 else log[:, :0]}
    others["failure"] = _first_failure(failures)
    alive = farthest <= DIVERGED * DIVERGED
    flags = (
        lowest < 0,
        ~alive,
        np.sqrt(values[-1, -1]) <= tolerance,
        alive & (exits < 0).any(axis=0),
    )
    samples = values[:-1, :, : max(request.keep_paths - first_path, 0)].swapaxes(0, 1).copy()
    living = (
        np.full(times, float(paths)) if alive.all() else (~np.isnan(values[-1])).sum(axis=1, dtype=np.float64)
    )

    levels = np.array(levels_of(request))
    top = living[:, None] + np.arange(-min(few(request.paths), paths), 0)
    ranks = [kept_ranks(living, levels, paths).astype(np.intp)] * states + [
        np.maximum(top, 0).astype(np.intp)
    ]
    moments = np.empty((3, times, states + 1))
    kept = np.empty((times, states, width(len(levels), paths)))
    largest = np.empty(top.shape)
    stride = max(1, _IN_CACHE // paths)
    for k, (own, out) in enumerate(zip(ranks, [*kept.swapaxes(0, 1), largest], strict=True)):
        for block in (slice(start, start + stride) for start in range(0, times, stride)):
            checkpoint()
            series = values[k, block]
            if paths <= _SORTED_IN_REGISTERS:
                series.sort()
            else:
                select(series, living[block], own[block], np.empty((own.shape[1] + 1, 4), np.intp))
            out[block] = series[np.arange(len(series))[:, None], own[block]]
            moments[:, block, k] = Moments.of(series, living[block]).packed()
    return others | {
        "paths": np.array([paths]),
        "counts": np.count_nonzero(flags, axis=1),
        "moments": moments,
        "order_statistics": kept.reshape(times * states, kept.shape[2]),
        "largest": np.where(top >= 0, largest, 0),
        "samples": samples,
    }


def _first_failure(rows: Floats) -> Floats:
    """Return the time and the number of the first term that had no value. Without one, the time is ∞."""
    if not len(rows) or (rows[TERM] < 0).all():
        return np.array([np.inf, -1.0])
    first = np.where(rows[TERM] < 0, np.inf, rows[FAILED_AT]).argmin()
    return np.asarray(rows[[FAILED_AT, TERM], first])


def _passages(when: Floats, times: Floats) -> Part:
    ordered = np.sort(np.where(when >= 0, np.minimum(when, times[-1]), np.nan), axis=1)
    passed = np.array(
        [row.searchsorted(times + SLACK * times[-1], side="right") for row in ordered], np.float64
    )
    passed = passed.reshape(len(when), len(times))
    ranks = kept_ranks(passed[:, -1], MEDIAN, when.shape[1]).astype(np.intp)
    return {"passed": passed, "passage_times": np.take_along_axis(ordered, ranks, axis=1)}
