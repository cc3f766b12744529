"""The warnings of a simulation that follow from its model and its paths, and not from its steps' error."""

from math import inf

import numpy as np

from stochstab.arrays import Floats
from stochstab.environments.coefficients import expressions_of
from stochstab.errors import Notice, listing, quote
from stochstab.expressions.calculus import gradients
from stochstab.expressions.conditions import comparisons_in
from stochstab.expressions.graph import TIME, ZERO, walk
from stochstab.expressions.operations import gap
from stochstab.expressions.program import Program
from stochstab.model.noise.wording import Words
from stochstab.questions.simulation.run import Run
from stochstab.questions.simulation.statistics.tally import Tally, few
from stochstab.stepping.delays.remembered_time import tick_needed, with_time_outside
from stochstab.stepping.graphs.equation import acting_channels
from stochstab.stepping.graphs.limits import partial_terms
from stochstab.stepping.layout import DIVERGED

# Bernoulli sampling may leave out this share of the jumps' variance without a warning.
_MOST_LEFT_OUT = 0.05


def path_warnings(run: Run, tally: Tally) -> list[Notice]:
    """Return the warnings of paths that diverged or went below 0."""
    request, warnings = run.request, []
    negative, diverged = tally.counts.tolist()[:2]
    is_given = request.dt is not None
    if diverged:
        text = (
            f"{diverged:,} of {request.paths:,} paths diverged: they passed {DIVERGED:g} in size or "
            "stopped being numbers. From then on they are left out of `mean`, `std`, `quantiles` and "
            "`mean_square_deviation`, which therefore understate the spread, and they count as not "
            "converged." + " A smaller `dt` shows whether the step is the cause." * is_given
        )
        warnings.append(Notice("paths_diverged", text))
    if (time := tally.failure[0]) < inf:
        model = run.system("splitting").stepped_model
        term = Words(model, run.setup.parameters)(partial_terms(model)[int(tally.failure[1])])
        text = (
            f"At t = {request.t_start + time:.6g}, a path came to a point where `{term}` has no value and "
            "no limit, and it counts as diverged. Say with `piecewise` what the term is there."
        )
        warnings.append(Notice("term_undefined", text))
    if negative and run.setup.model.nonnegative:
        text = (
            f"{negative:,} of {request.paths:,} paths took a state below 0. They were not clipped, and they "
            "are in every statistic. A loss or noise that does not vanish at 0 does this"
            + (", and so does too large a `dt`." if is_given else ".")
        )
        warnings.append(Notice("negative_paths", text))
    return warnings


def sampling_warnings(run: Run, dt: float) -> list[Notice]:
    """Return a warning if Bernoulli sampling leaves out much of the jumps' variance."""
    if run.request.jump_sampling != "bernoulli":
        return []
    model = run.setup.model
    acting = acting_channels(model, run.setup.parameters)
    chance = dt * max((rate for j, _, rate in acting if model.channels[j].kind == "poisson"), default=0)
    text = (
        f"Bernoulli sampling leaves out up to {chance:.0%} of the variance of the jumps at this `dt`. "
        '"poisson" has all of it.'
    )
    return [Notice("jump_variance_lost", text)] if chance > _MOST_LEFT_OUT else []


def instant_warnings(run: Run) -> list[Notice]:
    """Return a warning if the equation has a test such as t == 5, whose sides move apart at every time."""
    model, parameters = run.setup.model, run.setup.parameters
    tests = [
        node
        for node in walk(e for e in expressions_of(model) if "time" in e.leaves)
        if node.op in ("eq", "ne")
        and "time" in node.leaves
        and node.leaves <= {"time", "parameter", "regime"}
    ]
    # `floor(t) == 5` has no slope. The times are off the round ones, where it would have no value.
    environment = np.column_stack([run.times, np.arange(len(run.times)) % model.regime_count])
    environment[:, 0] = (environment[:, 0] + np.pi / 10 * run.times[1]) % run.request.span
    for test, slopes in zip(tests, gradients([gap(test) for test in tests], [TIME]), strict=True):
        if slopes and (abs(Program([slopes[0]])(np.empty(0), parameters, environment=environment)) > 0).all():
            text = (
                f"The two sides of `{Words(model, parameters)(test)}` are equal for no length of time, so "
                "that changes nothing. For a dose at a set time, give the model an entry in `events`."
            )
            return [Notice("instant_condition", text)]
    return []


def trigger_warnings(run: Run) -> list[Notice]:
    """Return a warning of each kind of `when` that does not do what it may seem to."""
    model, warnings = run.setup.model, []
    watched = {event: event.condition for event in model.events if event.condition}
    unsaid = [event for event in watched if event.at_start is None]
    conditions = model.at_state([watched[event] for event in unsaid], run.initial)
    holds = Program(conditions)(run.initial, run.setup.parameters, environment=np.zeros(2)) if unsaid else ()
    if names := [quote(event.name) for event, is_true in zip(unsaid, holds, strict=True) if is_true]:
        text = (
            f"The `when` of {listing(names, 6)} holds at the start, which does not count as turning true. "
            'Add "at_start": true if it should, or false to be rid of this warning.'
        )
        warnings.append(Notice("condition_holds_at_start", text))
    moving = {i for i, f in enumerate(model.drift_between_jumps) if f is not ZERO} if watched else set()
    for event, condition in watched.items():
        tests = (c for c in comparisons_in(condition) if c.op == "eq")
        if any(moving.intersection(gradients([gap(c)], model.state_leaves)[0]) for c in tests):
            text = (
                f"The `when` of {quote(event.name)} asks a state that flows to equal a value, which it does "
                "for no length of time and may never be seen to. Write >= or <=."
            )
            warnings.append(Notice("instant_condition", text))
    return warnings


def tick_warnings(run: Run, tick: float) -> list[Notice]:
    """Return a warning if the history is too coarse for a pulse that it keeps."""
    needed = tick_needed(with_time_outside(run.setup.model), run.setup.parameters, run.request.span)
    if tick <= needed * (1 + 1e-6):
        return []
    text = (
        "A delay reads a window or pulse in `t` that is too brief for the past, which is kept every "
        f"{tick:.3g}. It may be missed or miscounted. Use a `dt` below {needed:.2g}, or a `discrete` kernel."
    )
    return [Notice("pulse_too_brief", text)]


def tail_warnings(paths: int, times: list[float], total: Floats, largest: Floats) -> list[Notice]:
    """Return a warning if the `largest` squared distances are most of their `total` at some time."""
    share = largest.sum(axis=1) / np.where(total > 0, total, np.inf)
    if paths < 10 or not (share > 0.5).any():
        return []
    first, worst = int(np.argmax(share > 0.5)), int(np.argmax(share))
    carriers = f"{few(paths)} of the {paths:,} paths {'carries' if few(paths) == 1 else 'carry'}"
    text = (
        f"A few paths carry most of `mean_square_deviation`, first at t = {times[first]:g}. At "
        f"t = {times[worst]:g}, {carriers} {share[worst]:.0%} of it. Its error bar cannot be trusted there, "
        "and rarer paths that were not drawn may make the true value far larger. /v1/stability says whether "
        "it decays, and /v1/exponents what typical paths do."
    )
    return [Notice("heavy_tail", text)]
