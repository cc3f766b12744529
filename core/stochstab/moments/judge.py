"""The verdicts at a stack of points, with their warnings. Every question that gives a verdict calls this."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from stochstab.arrays import Complexes, Floats, Indices, Mask
from stochstab.budget import in_time
from stochstab.environments.kinds import Kind, kind_of
from stochstab.environments.periodic.forcing import unresolved_along
from stochstab.environments.points import Points, Stage, Warnings, mark
from stochstab.errors import InvalidProblemError, Notice
from stochstab.expressions.graph import ZERO
from stochstab.linear.drift import MARGINAL, STABLE, UNSTABLE
from stochstab.model.equation import Model
from stochstab.model.premises.triggers import on_the_way, triggers_near
from stochstab.model.setup import Setup
from stochstab.model.targets import unproved_premises
from stochstab.moments.constant.part import ConstantPart
from stochstab.moments.periodic.part import PeriodicPart
from stochstab.moments.protocol import Aims, LinearPart
from stochstab.moments.regimes.part import SwitchedPart
from stochstab.runtime import checkpoint

PARTS: dict[Kind, type[LinearPart]] = {
    "constant": ConstantPart,
    "periodic": PeriodicPart,
    "regimes": SwitchedPart,
}

UNSTABLE_RESIDENTS = Notice(
    "unstable_residents",
    "The invaders die out here, but the other states are themselves unstable and will not stay. Where they "
    "go, as onto a cycle, the invaders may grow. /v1/exponents with `invaders` and `initial` says whether.",
)
_VERDICTS_ALONE = Aims()
# A cycle passes the extremes of its nodes by less than this share of its swing.
_BETWEEN_NODES = 0.02


@dataclass(frozen=True)
class Verdicts:
    """By row, as in `LinearPart`. `verdict`, `gain` and `warnings` are also by level of noise.

    `verdict` and `drift` are `MARGINAL` unless the `stage` is `JUDGED` and every premise is `proved`. Those
    that are not, in any row, are `unproved`. `parts` has the linear parts, each with its rows.
    """

    stage: Indices
    proved: Mask
    unproved: list[Notice]
    states: Floats
    verdict: Indices
    drift: Indices
    gain: Floats
    speed: Floats
    warnings: Warnings
    parts: list[tuple[Indices, LinearPart]]

    def rates(self) -> Floats:
        """Return lim (1/t)·ln E|z|², or NaN."""
        rates = np.full(len(self.stage), np.nan)
        for rows, part in self.parts:
            rates[rows] = part.rates()
        return np.where(self.proved, rates, np.nan)

    def roots(self, count: int) -> Complexes:
        """Return so many of the drift's exponents, as `LinearPart.roots` does, and NaN for any it lacks."""
        roots = np.full((len(self.stage), count), np.nan, dtype=np.complex128)
        for rows, part in self.parts:
            found = part.roots(count)
            roots[rows, : found.shape[1]] = found
        return roots


@np.errstate(all="ignore")
def judge(setup: Setup, points: Points, aims: Aims = _VERDICTS_ALONE) -> Verdicts:
    """Judge the mean-square stability of a problem that has been `classified`, at each point that exists."""
    found = _of_linear_parts(setup, points, aims)
    shape = found.verdict.shape
    triggered, of_events = _of_deferred_events(setup, points)
    unproved = _unproved(setup, points) | triggered
    for notices in (points.warnings, unproved, of_events):
        mark(found.warnings, {n: marked & points.exists for n, marked in notices.items()}, slice(None), shape)
    for premise, marked in unproved.items():
        found.proved[marked] = False
        found.unproved.append(premise)
    doubted = ~found.proved
    found.verdict[doubted], found.drift[doubted], found.gain[doubted] = MARGINAL, MARGINAL, np.nan

    model, dies_out = setup.model, found.verdict == STABLE
    residents = tuple(sorted(set(range(len(model.states))) - set(model.invaders))) if model.invaders else ()
    if residents and len(rows := np.flatnonzero(dies_out.any(axis=1))):
        leave = in_time(lambda: are_unstable(setup, points.take(rows), residents))
        if leave is not None:
            mark(found.warnings, {UNSTABLE_RESIDENTS: leave[:, None] & dies_out[rows]}, rows, shape)
    return found


def _unproved(setup: Setup, points: Points) -> Warnings:
    """Return the premises of a verdict that could not be proved, each with its rows."""
    rows = np.flatnonzero(points.exists)
    premises = dict(zip(rows.tolist(), unproved_premises(setup, points.parameters[rows]), strict=True))
    for row, cycle in points.cycles.items():
        edges = cycle.mesh.edges[0]
        premises[row] = premises.get(row) or unresolved_along(setup.model, cycle.parameters, edges, cycle.at)
    found: Warnings = {}
    for row, premise in premises.items():
        if premise is not None:
            found.setdefault(premise, np.zeros(len(points), dtype=np.bool_))[row] = True
    return found


def _of_deferred_events(setup: Setup, points: Points) -> tuple[Warnings, Warnings]:
    """Return where leaving some events out is not proved right, and what else must be said of them."""
    if not setup.model.deferred:
        return {}, {}
    low, high = np.nan_to_num(points.states), np.nan_to_num(points.states)
    for row, cycle in points.cycles.items():
        margin = _BETWEEN_NODES * np.ptp(cycle.states, axis=0)
        low[row], high[row] = cycle.states.min(axis=0) - margin, cycle.states.max(axis=0) + margin
    unproved, warnings = triggers_near(setup.model, low, high, points.parameters)
    unproved = {notice: own for notice, rows in unproved.items() if (own := rows & points.exists).any()}
    return unproved, warnings | dict.fromkeys(on_the_way(setup), points.exists)


def are_unstable(setup: Setup, points: Points, residents: tuple[int, ...]) -> Mask:
    """Return the points from which some states would move away without noise, if the others were held.

    Residents that have no exact test, as with both regimes and a delay, are not said to be unstable.
    """
    model = _alone(setup.model, residents)
    if not {"time", "regime"} <= model.leaves and ("time" not in model.leaves or model.period is not None):
        with suppress(InvalidProblemError):
            points = replace(points, isolated=np.ones(len(points), dtype=np.bool_))
            found = _of_linear_parts(replace(setup, model=model), points, _VERDICTS_ALONE)
            return np.asarray(found.drift == UNSTABLE)
        checkpoint()  # Want of time is no refusal.
    return np.zeros(len(points), dtype=np.bool_)


@lru_cache(maxsize=32)
def _alone(model: Model, states: tuple[int, ...]) -> Model:
    """Return the model without noise as a question about some states, with all others held."""
    drift = tuple(f if i in states else ZERO for i, f in enumerate(model.drift))
    events = tuple(
        replace(event, changes={x: h for x, h in event.changes.items() if x.index in states})
        for event in model.without_noise.events
    )
    return replace(model.without_noise, drift=drift, events=events, invaders=states)


def _of_linear_parts(setup: Setup, points: Points, aims: Aims) -> Verdicts:
    count = len(points)
    shape = (count, 1 if aims.added is None else len(aims.added))
    found = Verdicts(
        stage=points.stage.copy(),
        proved=np.ones(count, dtype=np.bool_),
        unproved=[],
        states=points.states.copy(),
        verdict=np.full(shape, MARGINAL),
        drift=np.full(count, MARGINAL),
        gain=np.full(shape, np.nan),
        speed=np.full(count, np.nan),
        warnings={},
        parts=[],
    )
    existing = np.flatnonzero(points.exists)
    groups = PARTS[kind_of(setup.model)].at(setup, points.take(existing), aims) if len(existing) else ()
    for group, part in groups:
        rows = existing[group]
        found.stage[rows] = np.where(part.resolved, Stage.JUDGED, Stage.UNRESOLVED)
        found.verdict[rows], found.drift[rows], found.gain[rows] = part.verdict, part.drift, part.gain
        found.states[rows], found.speed[rows] = part.states, part.speed
        mark(found.warnings, part.warnings, rows, shape)
        found.parts.append((rows, part))
    return found
