"""From a model to the routines that step a group of its paths, apart from the values of its parameters."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache

from stochstab.expressions.graph import REGIME, TIME, ZERO, Expr, substitute
from stochstab.model.equation import Model
from stochstab.stepping.graphs.equation import DT, Equation
from stochstab.stepping.graphs.events import EventGraphs
from stochstab.stepping.graphs.form import Form
from stochstab.stepping.graphs.jumps import Jumps, Substeps, jumps_of, on_lattice, switches_of
from stochstab.stepping.graphs.reactions import Direct
from stochstab.stepping.graphs.reading import Reading, Recall
from stochstab.stepping.graphs.routines import LENGTH, START, Routines, Rows, greater, lesser, where
from stochstab.stepping.graphs.switches import Switching
from stochstab.stepping.layout import JUMP, PLAN, STEP, WATCH
from stochstab.stepping.schemes import SCHEMES


@dataclass(frozen=True)
class Step:
    """Routines in the order of `layout.BEGIN` and the rest, and the rows that go with them.

    Their numbers are computed from the model's parameters, then the equilibrium, the weight that each memory
    gives the present, a factor on the noise's variance, a radius and the length of an instant.
    The rows from `probes` have the pace of
    the fastest change, then by state its rate of decay, then the variance that it gains in unit time, then
    its drift. `cost` is a rough time for one path, in nanoseconds.
    """

    routines: Routines
    rows: int
    equation: Equation
    jumps: tuple[Jumps, ...]
    events: EventGraphs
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
    timed, lattice = (
        [reading.channel(j) for j in form.timed],
        {equation.states[i]: u for i, u in form.lattice},
    )
    jumps = [] if form.direct else [jumps_of(channel, equation, rows, scheme.leaps) for channel in timed]
    if model.regimes is not None:
        jumps.append(switches_of(model.regimes, reading.regime, rows))
    switching = Switching(equation) if scheme.weak_order > 1 and equation.switches else None
    events = EventGraphs(reading.events(), equation, switching, reading.slack, rows)

    def observed(states: Sequence[Expr], *, at_start: bool) -> dict[Expr, Expr]:
        """Return the watchers' and the memories' rows once the paths are at `states`."""
        seen: dict[Expr, Expr] = {}
        for watcher, own in zip(form.watchers, watched, strict=True):
            seen |= (watcher.start if at_start else watcher.update)(equation, own, states)
        states = [seen.get(x, new) for x, new in zip(equation.states, states, strict=True)]
        return seen | reading.sources(equation, states, TIME if at_start else TIME + DT)

    first = [
        x * model.random_start[i] if i in model.random_start else x for i, x in enumerate(equation.states)
    ]
    begin = dict(zip(equation.states, first, strict=True)) | observed(first, at_start=True)
    step = scheme.step(equation)
    new = [step[x] for x in equation.states]
    step = events.unless_stopped(step | observed(new, at_start=False) | events.after_step(new))

    pace = own_pace = scheme.pace(equation)
    drift = list(equation.drift)
    if switching is not None:
        own_pace = greater(switching.pace(), pace)
        drift = switching.read(switching.equation.drift, equation.states, TIME)
    plan: dict[Expr, Expr] = {}
    jump: dict[Expr, Expr] = {}
    clock, substep, end = {DT: LENGTH, TIME: START}, -1, {TIME: START + LENGTH}
    are_events_between = any(event.condition or event.waits for event in model.events)
    # After an event or a jump, the watchers see a step of no length.
    still = {DT: ZERO} | {row: ZERO for forcing in equation.forcings for row in forcing.increments}
    if form.direct:
        direct = Direct(*rows.take(4))
        limit, marked = events.plan() if are_events_between else (direct.left, {})
        limit = lesser(events.next_due(direct.left), limit) if are_events_between else limit
        length, new = direct.substep(timed, equation.states, limit, events.stopped)
        step = dict(zip(equation.states, new, strict=True))
        step |= on_lattice(step, lattice)
        seen = observed([step[x] for x in equation.states], at_start=False)
        step |= events.unless_stopped(_replaced(seen, still | {TIME: TIME + length}))
        step |= marked | {direct.length: length, direct.left: direct.left - length}
        clock, substep = {DT: direct.length, TIME: START + (LENGTH - direct.left)}, direct.length.index
        end = {}
    elif jumps or "state" in own_pace.leaves or are_events_between:
        substeps, longest = Substeps(equation, jumps, *rows.take(3)), None
        if are_events_between:
            longest, plan = events.plan()
            longest = lesser(events.next_due(substeps.left), longest)
        plan, jump = plan | substeps.plan(own_pace, longest, events.stopped), substeps.jump(lattice)
        step |= substeps.after_step(new)
        clock, substep = {DT: substeps.length, TIME: START + (LENGTH - substeps.left)}, substeps.length.index
        end = {}

    clock[REGIME] = reading.regime
    probes = rows.count
    scales = [pace, *equation.decays, *equation.variances, *drift] if form.probes else []
    probe = dict(zip(rows.take(len(scales)), (where(events.stopped, ZERO, s) for s in scales), strict=True))
    bodies = [_replaced(each, clock) for each in (begin, step, plan, jump, probe)]
    if model.events:
        # At time 0 the watchers start again.
        again, later = (observed(equation.states, at_start=at_start) for at_start in (True, False))
        refresh = {
            row: where(START + LENGTH, value, again.get(row, row))
            for row, value in _replaced(later, still).items()
        }
        instant = (
            events.watch(),
            events.timing(),
            events.values(),
            events.projection(),
            events.refreshed(refresh),
        )
        bodies += [_replaced(each, clock | end) for each in instant]
    routines = Routines.of(bodies)
    ranges = tuple(range(own[0].index, own[-1].index + 1) if own else range(0) for own in watched)
    cost = sum(map(routines.cost, (STEP, PLAN, JUMP, *[WATCH] * bool(model.events))))
    return Step(
        routines, rows.count, equation, tuple(jumps), events, reading.recalls, ranges, substep, probes, cost
    )


def _replaced(assignments: Mapping[Expr, Expr], leaves: Mapping[Expr, Expr]) -> dict[Expr, Expr]:
    return dict(zip(assignments, substitute(list(assignments.values()), leaves), strict=True))
