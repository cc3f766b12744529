"""From the tally of all the paths to the result, with its warnings."""

from typing import Any

import numpy as np

from stochstab.arrays import Floats
from stochstab.equilibria import Equilibrium
from stochstab.model.noise.wording import noise_terms
from stochstab.questions.chunked import Plan
from stochstab.questions.shared import point, proportion, reduction_report
from stochstab.questions.simulation.crossing import crossing_warnings
from stochstab.questions.simulation.run import Run
from stochstab.questions.simulation.statistics.tally import Tally, few, levels_of
from stochstab.questions.simulation.steps.step_check import step_warnings
from stochstab.questions.simulation.steps.verdict import Verdict, accuracy_warnings
from stochstab.schema.base import finite_or_none
from stochstab.schema.routes.simulation import Passage, SimulationRequest, SimulationResult
from stochstab.stepping.delays.remembered_time import tick_needed, with_time_outside
from stochstab.stepping.graphs.equation import acting_channels
from stochstab.stepping.layout import DIVERGED
from stochstab.stepping.schemes import SCHEMES

# Bernoulli sampling may leave out this share of the jumps' variance without a warning.
_MOST_LEFT_OUT = 0.05


def report(plan: Plan[SimulationRequest], run: Run, tally: Tally) -> SimulationResult:
    """Return the result."""
    request, states, times = plan.request, run.setup.model.states, run.times
    moments, levels = tally.moments, levels_of(request)
    negative, diverged, converged, stayed = tally.counts.tolist()
    has_equilibrium = plan.shared["equilibrium"] is not None
    centred = has_equilibrium or bool(run.setup.model.invaders)

    def by_row(series: Floats) -> Floats:
        return series.reshape(len(times), -1).T

    def by_state(rows: Floats) -> dict[str, Any]:
        return dict(zip(states, finite_or_none(rows[: len(states)]), strict=True))

    mean = by_row(np.where(moments.count > 0, moments.mean, np.nan))
    std = by_row(np.where(moments.count == 1, 0.0, moments.std))
    scheme, (steps, dt, tick) = list(SCHEMES)[int(tally.steps["scheme"][0])], tally.steps["size"].tolist()
    verdict = Verdict(*tally.steps["verdict"].tolist())
    warnings = [*plan.shared["warnings"], *_path_warnings(run, dt, negative, diverged)]
    warnings += accuracy_warnings(request, verdict)
    warnings += _tick_warnings(run, tick)
    warnings += crossing_warnings(run, mean[: len(states)], std[: len(states)])
    equilibrium = None
    if has_equilibrium:
        settled = range(len(states)) if run.asked.reduction is None else run.asked.reduction.settled
        written = {states[i]: float(run.centre[i]) for i in settled}
        equilibrium = Equilibrium(plan.shared["label"], run.centre[run.kept], written=written)
        warnings += step_warnings(run, scheme, dt)
    if centred:
        warnings += _tail_warnings(
            request.paths, times, by_row(moments.count * moments.mean)[-1], tally.largest
        )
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
        step_error=None if verdict.is_obscured else finite_or_none(verdict.error),
        passages=_passages(request, tally),
        final=tally.ending.result(states),
        noise_terms=noise_terms(
            run.setup.model, run.setup.parameters, run.centre if has_equilibrium else None
        ),
        reduction=reduction_report(run.asked, equilibrium),
        warnings=warnings,
    )


def _passages(request: SimulationRequest, tally: Tally) -> dict[str, Passage]:
    medians = finite_or_none(tally.passage_times.quantiles()[:, 0])
    return {
        name: Passage(
            **proportion(int(passed[-1]), request.paths).model_dump(),
            over_time=(passed / request.paths).tolist(),
            median_time=median if passed[-1] else None,
        )
        for name, passed, median in zip(request.passages, tally.passed, medians, strict=True)
    }


def _path_warnings(run: Run, dt: float, negative: int, diverged: int) -> list[str]:
    request, warnings = run.request, []
    is_given = request.dt is not None
    if diverged:
        warnings.append(
            f"{diverged:,} of {request.paths:,} paths diverged: they passed {DIVERGED:g} in size or "
            "stopped being numbers. From then on they are left out of `mean`, `std`, `quantiles` and "
            "`mean_square_deviation`, which therefore understate the spread, and they count as not "
            "converged." + " A smaller `dt` shows whether the step is the cause." * is_given
        )
    if negative and run.setup.model.nonnegative:
        warnings.append(
            f"{negative:,} of {request.paths:,} paths took a state below 0. They were not clipped, and they "
            "are in every statistic. A loss or noise that does not vanish at 0 does this"
            + (", and so does too large a `dt`." if is_given else ".")
        )
    model = run.setup.model
    rates = [
        rate
        for j, _, rate in acting_channels(model, run.setup.parameters)
        if model.channels[j].kind == "poisson"
    ]
    if request.jump_sampling == "bernoulli" and (chance := max(rates, default=0) * dt) > _MOST_LEFT_OUT:
        warnings.append(
            f"Bernoulli sampling leaves out up to {chance:.0%} of the variance of the jumps at this `dt`. "
            '"poisson" has all of it.'
        )
    return warnings


def _tick_warnings(run: Run, tick: float) -> list[str]:
    needed = tick_needed(with_time_outside(run.setup.model), run.setup.parameters, run.request.t_end)
    if tick <= needed * (1 + 1e-6):
        return []
    return [
        "A delay reads a window or pulse in `t` that is too brief for the past, which is kept every "
        f"{tick:.3g}. It may be missed or miscounted. Use a `dt` below {needed:.2g}, or a `discrete` kernel."
    ]


def _tail_warnings(paths: int, times: list[float], total: Floats, largest: Floats) -> list[str]:
    share = largest.sum(axis=1) / np.where(total > 0, total, np.inf)
    if paths < 10 or not (share > 0.5).any():
        return []
    first, worst = int(np.argmax(share > 0.5)), int(np.argmax(share))
    carriers = f"{few(paths)} of the {paths:,} paths {'carries' if few(paths) == 1 else 'carry'}"
    return [
        f"A few paths carry most of `mean_square_deviation`, first at t = {times[first]:g}. At "
        f"t = {times[worst]:g}, {carriers} {share[worst]:.0%} of it. Its error bar cannot be trusted there, "
        "and rarer paths that were not drawn may make the true value far larger. /v1/stability says whether "
        "it decays, and /v1/exponents what typical paths do."
    ]
