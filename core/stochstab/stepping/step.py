"""From a model to the routines that step a group of its paths, apart from the values of its parameters."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache

from stochstab.expressions.graph import REGIME, TIME, Expr, substitute
from stochstab.model.equation import Model
from stochstab.stepping.graphs.equation import DT, Equation
from stochstab.stepping.graphs.events import Event, Substeps, jumps_of, switches_of
from stochstab.stepping.graphs.form import Form
from stochstab.stepping.graphs.reading import Reading, Recall
from stochstab.stepping.graphs.routines import LENGTH, START, Routines, Rows, greater
from stochstab.stepping.graphs.switches import Switching
from stochstab.stepping.layout import JUMP, PLAN, STEP
from stochstab.stepping.schemes import SCHEMES


@dataclass(frozen=True)
class Step:
    """Routines in the order of `layout.BEGIN` and the rest, and the rows that go with them.

    Their numbers are computed from the model's parameters, then the equilibrium, the weight that each memory
    gives the present, a factor on the noise's variance, and a radius. The rows from `probes` have the pace of
    the fastest change, then by state its rate of decay, then the variance that it gains in unit time, then
    its drift. `cost` is a rough time for one path, in nanoseconds.
    """

    routines: Routines
    rows: int
    equation: Equation
    events: tuple[Event, ...]
    recalls: tuple[Recall, ...]
    watched: tuple[range, ...]
    substep: int
    probes: int
    cost: float


@lru_cache(maxsize=32)
def step_of(model: Model, form: Form) -> Step:
    """Return the routines of a model."""
    scheme, n = SCHEMES[form.scheme], len(model.states)
    rows = Rows(n)
    watched = [rows.take(watcher.size) for watcher in form.watchers]
    reading = Reading(model, form, rows)
    equation = reading.equation()
    events = [jumps_of(reading.channel(j), equation, rows) for j in form.timed]
    if model.regimes is not None:
        events.append(switches_of(model.regimes, reading.regime, rows))

    first = [
        x * model.random_start[i] if i in model.random_start else x for i, x in enumerate(equation.states)
    ]
    begin = dict(zip(equation.states, first, strict=True)) | reading.sources(equation, first, TIME)
    step = scheme.step(equation)
    new = [step[x] for x in equation.states]
    for watcher, own in zip(form.watchers, watched, strict=True):
        begin |= watcher.start(equation, own, first)
        step |= watcher.update(equation, own, new)
    step |= reading.sources(equation, [step[x] for x in equation.states], TIME + DT)

    pace = own_pace = scheme.pace(equation)
    drift = list(equation.drift)
    if scheme.weak_order > 1 and equation.switches:
        switching = Switching(equation)
        own_pace = greater(switching.pace(), pace)
        drift = switching.read(switching.equation.drift, equation.states, TIME)
    plan: dict[Expr, Expr] = {}
    jump: dict[Expr, Expr] = {}
    clock, substep = {DT: LENGTH, TIME: START}, -1
    if events or "state" in own_pace.leaves:
        substeps = Substeps(equation, events, *rows.take(3))
        plan, jump = substeps.plan(own_pace), substeps.jump()
        step |= substeps.after_step(new)
        clock, substep = {DT: substeps.length, TIME: START + (LENGTH - substeps.left)}, substeps.length.index

    clock[REGIME] = reading.regime
    probes = rows.count
    scales = [pace, *equation.decays, *equation.variances, *drift] if form.probes else []
    probe = dict(zip(rows.take(len(scales)), scales, strict=True))
    routines = Routines.of([_replaced(each, clock) for each in (begin, step, plan, jump, probe)])
    ranges = tuple(range(own[0].index, own[-1].index + 1) if own else range(0) for own in watched)
    cost = sum(map(routines.cost, (STEP, PLAN, JUMP)))
    return Step(routines, rows.count, equation, tuple(events), reading.recalls, ranges, substep, probes, cost)


def _replaced(assignments: Mapping[Expr, Expr], leaves: Mapping[Expr, Expr]) -> dict[Expr, Expr]:
    return dict(zip(assignments, substitute(list(assignments.values()), leaves), strict=True))
