"""How far off a run with `dt` is, and a step that would do."""

from dataclasses import replace
from math import ceil, inf, nan

import numpy as np

from stochstab.errors import LimitExceededError
from stochstab.questions.simulation.run import Run, given_grid
from stochstab.questions.simulation.steps.bias import Bias, measure_bias
from stochstab.questions.simulation.steps.inspection import inspect_steps
from stochstab.questions.simulation.steps.ladder import round_steps
from stochstab.questions.simulation.steps.verdict import WILD, Verdict
from stochstab.questions.turns import Turn
from stochstab.stepping.grid import Grid
from stochstab.stepping.layout import LANES
from stochstab.stepping.schemes import SCHEMES
from stochstab.stepping.system import System

# One path in this many is compared, up to a limit. Each costs three, so that is a tenth of the run.
_SHARE_OF_PATHS, _MOST_PATHS, _COST_OF_A_PATH = 32, 1024, 3
# The check may take this share of the run, or this many nanoseconds if that is more. So may its advice.
_SHARE_OF_THE_RUN, _ANYWAY = 0.25, 1.5e8
# While their noise hides the answer, this many times as many are compared, at up to so many times that cost.
_MORE_PATHS, _FOR_CONFIRMING = 4, 4
# At order 1, a step's bias is twice that of half the step.
_TWICE = 2
# The next step to try aims this far within `accuracy`, or after a wild bias is this many times smaller.
_AIM, _MUCH_SMALLER = 0.8, 8
# Another step has other noise, so fewer diverged paths than this may be gone from it by chance.
_MANY_DIVERGED = 12
_MARKS_OF_A_PART = 101


def check_accuracy(run: Run, system: System, grid: Grid, turn: Turn) -> Verdict:
    """Compare a run's step with half of it. A long run of few paths is checked over its first part."""
    request, accuracy = run.request, run.request.accuracy
    # Bernoulli jumps cannot be shared between two steps, and have a warning of their own.
    system = replace(system, bernoulli=False) if system.bernoulli else system
    groups = -(-request.paths // LANES)
    compared = min(max(groups // _SHARE_OF_PATHS, 1) * LANES, _MOST_PATHS)
    a_step = system.cost(grid)
    allowed = max(_SHARE_OF_THE_RUN * groups * LANES * grid.steps * a_step, _ANYWAY)
    paths = compared if system.is_random else 1
    affordable = ceil(allowed / (_COST_OF_A_PATH * (compared if system.is_random else LANES) * a_step))

    def judged(steps: Grid) -> tuple[Verdict, Bias]:
        nonlocal paths
        while True:
            bias = measure_bias(run, system, steps, paths, turn)
            missed = bias.times[_TWICE * bias.low > accuracy].min(initial=inf)
            error, more = _TWICE * bias.error(accuracy / _TWICE), min(_MORE_PATHS * paths, groups * LANES)
            is_affordable = (
                system.is_random
                and _COST_OF_A_PATH * more * steps.steps * a_step <= _FOR_CONFIRMING * allowed
            )
            if error <= accuracy or missed < inf or more == paths or not is_affordable:
                return Verdict(error, float(bias.times[-1]), float(missed)), bias
            paths = more

    dt, verdict = grid.tick, Verdict()
    if not grid.segments["dt"].min() / 2 > 0:
        return verdict
    if grid.steps > affordable + len(landings := system.landings(dt)):
        marks = np.unique(np.rint(np.linspace(0, affordable, _MARKS_OF_A_PART)).astype(np.intp))
        grid = Grid.uniform(dt, affordable * dt, marks, landings[landings < affordable * dt])
    try:
        verdict, first = judged(grid)
        verdict = replace(verdict, warnings=tuple(inspect_steps(run, system, grid, turn).warnings))
        latest, bias = verdict, first
        is_many = round(first.diverged[-1] * paths) >= min(paths, _MANY_DIVERGED)
        mended = first.diverged[-1] / 2 if is_many else inf
        if is_many and verdict.missed == inf:
            verdict = replace(verdict, error=nan)
        # Paths that diverge at both steps say nothing of the bias. A far smaller step shows if it is the
        # cause.
        while latest.missed < inf or bias.diverged[-1] > mended:
            factor = (latest.error / (_AIM * accuracy)) ** (1 / SCHEMES[system.scheme].weak_order)
            is_wild = latest.error > WILD or latest.missed == inf
            dt = next(round_steps(dt / (_MUCH_SMALLER if is_wild else factor)), 0.0)
            verdict = replace(verdict, advice=dt or nan)
            if not (request.span < affordable * dt and dt / 2 > 0):
                return verdict
            latest, bias = judged(given_grid(request, system, dt))
            if verdict.missed == inf and bias.diverged[-1] <= mended:
                verdict = replace(verdict, error=inf, missed=float(first.times[first.diverged > 0][0]))
    except LimitExceededError as error:
        if not error.faults[0].pointer:  # It is the time that has run out.
            raise
        return verdict
    return replace(verdict, is_tested=True)
