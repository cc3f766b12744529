"""Computing one chunk of a simulation, a turn at a time. This module loads Numba."""

from dataclasses import replace
from functools import lru_cache
from time import monotonic

import numpy as np

from stochstab.questions.chunked import Part, Paused, under, within
from stochstab.questions.simulation.run import NoValueError, Run, exact_grid, given_grid, require_values
from stochstab.questions.simulation.statistics.batch import summarise
from stochstab.questions.simulation.statistics.quantiles import is_full
from stochstab.questions.simulation.statistics.tally import Tally
from stochstab.questions.simulation.steps.accuracy_check import check_accuracy
from stochstab.questions.simulation.steps.pilot import choose_steps
from stochstab.questions.simulation.steps.verdict import Verdict
from stochstab.questions.turns import Turn, TurnOverError
from stochstab.runtime import Limits, current
from stochstab.stepping.grid import Grid
from stochstab.stepping.layout import COUNT, LANES, SEGMENT
from stochstab.stepping.paths import Paths
from stochstab.stepping.schemes import SCHEMES
from stochstab.stepping.system import System
from stochstab.stepping.watchers.extremes import DISTANCE, FARTHEST, LOWEST
from stochstab.stepping.watchers.passages import first_rows

_BATCH_VALUES = 2**23
_BATCH_PATHS = 127 * LANES  # Not a power of two, or all the rows of a batch would share a few cache sets.
# Just after its batches have been merged, a chunk's state is at its smallest. It pauses there if this share
# of its turn has passed.
_EARLY = 0.5
# Its state is far larger within a batch than between two, and storing either takes time. So a turn may run
# to this length, if that should end the chunk or the batch.
_OVERRUN = 1.5


def compute_chunk(run: Run, paths: range, state: Part) -> Part | Paused:
    """Carry on from `state`, which is empty at first, towards the tally of a range of paths.

    The chunk starts again, and takes limits, if one of its paths comes to a term that has no value.
    """
    try:
        outcome = _compute(replace(run, takes_limits="limits" in state), paths, state)
    except NoValueError:
        return Paused({"limits": np.ones(1)}, 0.0)
    if isinstance(outcome, Paused) and "limits" in state:
        return Paused(outcome.state | {"limits": state["limits"]}, outcome.done)
    return outcome


def _compute(run: Run, paths: range, state: Part) -> Part | Paused:
    began, steps = monotonic(), within("steps", state)
    if not steps:
        try:
            steps = _steps(run, paths.start == 0, Turn(within("pilot", state), began))
        except TurnOverError as pause:
            return Paused(under("pilot", pause.state), 0.0)
    system = run.system(list(SCHEMES)[int(steps["scheme"][0])])
    if run.request.dt is None:
        grid = Grid(steps["segments"].view(SEGMENT), float(steps["tick"][0]))
    else:
        grid = given_grid(run.request, system, run.request.dt)
    outcome = _simulate(run, system, grid, paths, state, began)
    if isinstance(outcome, Paused):
        return Paused(outcome.state | under("steps", steps), outcome.done)
    summary = {"scheme": steps["scheme"], "size": np.array([grid.steps, grid.longest, grid.tick])}
    return outcome | under("steps", summary | within("verdict", steps))


def _steps(run: Run, is_first: bool, turn: Turn) -> Part:
    """Return the scheme's number and the part of a `Verdict`, and the grid if the request has no `dt`.

    The first chunk checks a given step for all. Chosen steps are needed by all, and a process finds them
    once.
    """
    request = run.request
    if request.scheme == "gillespie" and (system := run.system("gillespie")).is_direct:
        grid, exact = exact_grid(run, system), Verdict(0.0, request.span)
        steps: Part = {"segments": grid.segments.view(np.int64), "tick": np.array([grid.tick])}
        steps["scheme"] = np.array([list(SCHEMES).index("gillespie")])
        return steps | under("verdict", exact.part(request))
    if request.scheme is not None and request.dt is not None:
        system, verdict = run.system(request.scheme), Verdict()
        if is_first:
            verdict = check_accuracy(run, system, given_grid(request, system, request.dt), turn)
        return {"scheme": np.array([list(SCHEMES).index(request.scheme)])} | under(
            "verdict", verdict.part(request)
        )
    known = _known_steps(request.model_dump_json(), current().limits, run.takes_limits)
    if not known:
        choice = choose_steps(run, turn)
        known |= under("verdict", choice.verdict.part(request)) | {
            "scheme": np.array([list(SCHEMES).index(choice.system.scheme)]),
            "segments": choice.grid.segments.view(np.int64),
            "tick": np.array([choice.grid.tick]),
        }
    return known


@lru_cache(maxsize=8)
def _known_steps(request: str, limits: Limits, takes_limits: bool) -> Part:
    """Return the place where this process keeps a request's chosen steps."""
    return {}


def _simulate(run: Run, system: System, grid: Grid, paths: range, state: Part, began: float) -> Part | Paused:
    """Step a batch at a time. The batches' tallies are merged at set points, so pauses change nothing."""
    request, n, turn = run.request, len(run.initial), Turn(state, began)
    watched = system.step.watched
    extremes, failure = watched[0], watched[-1] if run.takes_limits else ()
    size = max(
        LANES, min(_BATCH_VALUES // (grid.marks * (len(run.series) + 1)), _BATCH_PATHS) // LANES * LANES
    )
    shown = [*range(n), *watched[1], extremes[DISTANCE]]
    counts = system.step.events.rows(COUNT)
    final = [extremes[LOWEST], extremes[FARTHEST], *counts, *first_rows(system), *failure]
    batch = Paths(system, grid, request.seed or 0, min(size, len(paths)), shown, final, extremes[FARTHEST])
    held = [within(f"held{k}", state) for k in range(int(state.get("held", np.zeros(1))[0]))]

    def paused(task: Part, done: float) -> Paused:
        saved = {
            name: array for k, part in enumerate(held) for name, array in under(f"held{k}", part).items()
        }
        return Paused(saved | task | {"held": np.array([len(held)])}, done / len(paths))

    first = sum(int(part["paths"][0]) for part in held)
    batch_began = turn.spent
    for done in range(first, len(paths), size):
        a_batch, batch_began = turn.spent - batch_began, turn.spent
        is_nearly_over = batch_began + a_batch * (len(paths) - done) / size < _OVERRUN
        is_due = batch_began + a_batch >= 1 or (len(held) == 1 and batch_began >= _EARLY)
        if done > first and is_due and not is_nearly_over:
            return paused({}, done)
        batch.start(paths[done], min(size, len(paths) - done))
        try:
            turn.finish(batch, _OVERRUN if done > first else 1)
        except TurnOverError as pause:
            return paused(pause.state, done + batch.done)
        require_values(system, batch.ends[1])
        held.append(summarise(run, paths[done], batch.values, batch.ends, batch.log))
        if is_full(len(held), held[-1]["order_statistics"].size):
            held = [Tally.of(run, held).part()]
    return Tally.of(run, held).part()
