"""From the tally of all the paths to the result, with its warnings."""

from typing import Any

import numpy as np

from stochstab.arrays import Floats
from stochstab.equilibria import Equilibrium
from stochstab.errors import Notice
from stochstab.model.noise.wording import noise_terms
from stochstab.questions.chunked import Plan
from stochstab.questions.shared import point, proportion, reduction_report
from stochstab.questions.simulation import notices
from stochstab.questions.simulation.run import Run
from stochstab.questions.simulation.small_counts import small_count_warnings
from stochstab.questions.simulation.statistics.tally import Tally, levels_of
from stochstab.questions.simulation.steps.step_check import step_warnings
from stochstab.questions.simulation.steps.verdict import unpacked
from stochstab.schema.base import finite_or_none
from stochstab.schema.routes.simulation import EventReport, Passage, SimulationRequest, SimulationResult
from stochstab.stepping.schemes import SCHEMES


def report(plan: Plan[SimulationRequest], run: Run, tally: Tally) -> SimulationResult:
    """Return the result."""
    request, states, times = run.request, run.setup.model.states, run.clock
    moments, levels = tally.moments, levels_of(request)
    negative, diverged, converged, stayed = tally.counts.tolist()
    has_equilibrium, centred = plan.shared["equilibrium"] is not None, run.is_centred

    def by_row(series: Floats) -> Floats:
        return series.reshape(len(times), -1).T

    def by_state(rows: Floats) -> dict[str, Any]:
        return dict(zip(run.series, finite_or_none(rows[: len(run.series)]), strict=True))

    mean = by_row(np.where(moments.count > 0, moments.mean, np.nan))
    std = by_row(np.where(moments.count == 1, 0.0, moments.std))
    scheme, (steps, dt, tick) = list(SCHEMES)[int(tally.steps["scheme"][0])], tally.steps["size"].tolist()
    warnings: list[str] = [
        *map(Notice.from_json, plan.shared["warnings"]),
        *notices.path_warnings(run, tally),
        *notices.sampling_warnings(run, dt),
        *unpacked(tally.steps["warnings"]),
        *notices.instant_warnings(run),
        *notices.trigger_warnings(run),
        *notices.tick_warnings(run, tick),
        *small_count_warnings(run, mean[: len(states)], std[: len(states)]),
    ]
    equilibrium = None
    if has_equilibrium:
        settled = run.kept if run.asked.reduction is None else run.asked.reduction.settled
        written = {states[i]: float(run.centre[i]) for i in settled}
        equilibrium = Equilibrium(plan.shared["label"], run.centre[run.kept], written=written)
        warnings += step_warnings(run, scheme, dt)
    if centred:
        warnings += notices.tail_warnings(
            request.paths, times, by_row(moments.count * moments.mean)[-1], tally.largest
        )
    firsts = _firsts(request, tally)
    # Validating millions of numbers that are floats already would take longer than computing them.
    return SimulationResult.model_construct(
        states=list(states),
        equilibrium=None if equilibrium is None else point(run.asked, equilibrium),
        times=times,
        mean=by_state(mean),
        std=by_state(std),
        quantiles={
            np.format_float_positional(level, trim="-"): by_state(by_row(series))
            for level, series in zip(levels, tally.pool.quantiles().T, strict=True)
        },
        sample_paths=by_state(np.concatenate(tally.samples, axis=2).transpose(1, 2, 0)),
        mean_square_deviation=finite_or_none(mean[-1]) if centred else None,
        mean_square_deviation_error=finite_or_none(by_row(moments.error)[-1]) if centred else None,
        tolerance=run.tolerance if centred else None,
        converged=proportion(converged, request.paths) if centred else None,
        stayed_within=proportion(stayed, request.paths) if centred else None,
        paths=request.paths,
        negative_paths=negative,
        diverged_paths=diverged,
        seed=request.seed or 0,
        scheme=scheme,
        dt=dt,
        steps=int(steps),
        step_error=finite_or_none(tally.steps["error"][0]),
        passages=dict(zip(request.passages, firsts, strict=False)),
        events=_events(run, tally, firsts[len(request.passages) :]),
        final=tally.ending.result(states),
        noise_terms=noise_terms(
            run.setup.model, run.setup.parameters, run.centre if has_equilibrium else None
        ),
        reduction=reduction_report(run.asked, equilibrium),
        warnings=warnings,
    )


def _firsts(request: SimulationRequest, tally: Tally) -> list[Passage]:
    medians = finite_or_none(request.t_start + tally.passage_times.quantiles()[:, 0])
    return [
        Passage(
            **proportion(int(passed[-1]), request.paths).model_dump(),
            over_time=(passed / request.paths).tolist(),
            median_time=median if passed[-1] else None,
        )
        for passed, median in zip(tally.passed, medians, strict=True)
    ]


def _events(run: Run, tally: Tally, firsts: list[Passage]) -> dict[str, EventReport]:
    request, events = run.request, run.setup.model.events
    return {
        event.name: EventReport(
            **dict(first),
            mean_count=count / request.paths,
            sample_times=(request.t_start + times[~np.isnan(times)]).tolist(),
        )
        for event, first, count, times in zip(events, firsts, tally.happened.tolist(), tally.log, strict=True)
    }
