"""A simulation request as graphs and numbers, with everything that can be wrong with it checked."""

from dataclasses import dataclass, replace
from functools import cached_property
from math import floor, hypot, isfinite, log10

import numpy as np

from stochstab.arrays import Floats, Indices
from stochstab.errors import Fault, InvalidProblemError, listing, pointer_to, quote, raise_faults
from stochstab.expressions.graph import Expr, indices
from stochstab.expressions.program import Program
from stochstab.model.compile import read_expression
from stochstab.model.events.views import followed, started_at
from stochstab.model.names import source_at, state_index
from stochstab.model.noise.counts import with_whole_events
from stochstab.model.setup import Setup
from stochstab.runtime import enforce
from stochstab.schema.routes.simulation import SchemeName, SimulationRequest
from stochstab.stepping.delays.remembered_time import with_time_outside
from stochstab.stepping.graphs.equation import acting_channels
from stochstab.stepping.graphs.limits import partial_terms
from stochstab.stepping.grid import Grid, uniform_steps
from stochstab.stepping.layout import DIVERGED
from stochstab.stepping.system import System
from stochstab.stepping.watchers.extremes import Extremes
from stochstab.stepping.watchers.failures import FirstFailure
from stochstab.stepping.watchers.passages import FirstExit, FirstPassage
from stochstab.stepping.watchers.values import Values

# A start must leave this much room below the size at which a path counts as diverged.
_LARGEST = DIVERGED / 1e10
# The default `tolerance`: one part in so many of the starting distance, and of |x*| at least.
_OF_THE_START, _OF_THE_EQUILIBRIUM = 100, 1e9


@dataclass(frozen=True)
class Run:
    """What is to be stepped. `centre` is the equilibrium, and 0 for any state that has none.

    `setup` has every state and every event, and counts time from `t_start`. `asked` lacks the states that
    `reduce` removed and the events that a verdict leaves out. Distances are reported if it `is_centred`. If
    it `takes_limits`, a term that has no value takes its limit.
    """

    request: SimulationRequest
    asked: Setup
    setup: Setup
    initial: Floats
    centre: Floats
    history: dict[int, Expr]
    passages: tuple[FirstPassage, ...]
    reported: dict[str, Expr]
    is_centred: bool
    takes_limits: bool = False

    @classmethod
    def of(cls, asked: Setup, equilibrium: list[float] | None = None) -> Run:
        """Return the run of a prepared request, given its equilibrium if it needs one."""
        request = asked.problem
        assert isinstance(request, SimulationRequest)
        setup, reduction = asked, asked.reduction
        if reduction is not None:
            start = dict(reduction.start) if asked.initial else {}
            setup = replace(asked, model=reduction.whole, initial=start, reduction=None)
        setup = replace(setup, model=started_at(followed(setup.model), request.t_start))
        history = _read_history(request, setup)
        initial = _initial_state(setup, history)
        centre = np.zeros(len(initial))
        if equilibrium is not None and reduction is None:
            centre[: len(equilibrium)] = equilibrium
        elif equilibrium is not None and reduction is not None:
            if history and any(total.transit for total in reduction.totals.values()):
                detail = (
                    "`reduce` takes what is in transit from a past that equals `initial`. Remove "
                    "`history`, or run without `reduce` and an equilibrium."
                )
                raise InvalidProblemError(detail, "/history")
            centre[list(reduction.settled)] = reduction.restored(np.array([equilibrium]), setup.parameters)[0]
        if not abs(centre).max() <= _LARGEST:
            raise InvalidProblemError(
                f"The equilibrium is above {_LARGEST:g}. Use other units.", "/equilibrium"
            )
        passages = tuple(FirstPassage.read(setup.model, *entry) for entry in request.passages.items())
        is_centred = equilibrium is not None or bool(setup.model.invaders)
        return cls(
            request,
            asked,
            setup,
            initial,
            centre,
            history,
            passages,
            _read_report(request, setup),
            is_centred,
        )

    @property
    def series(self) -> list[str]:
        """What has statistics over time: the states, and then what is `reported`."""
        return [*self.setup.model.states, *self.reported]

    @property
    def firsts(self) -> list[str]:
        """What has a first time on each path: the passages, and then the events."""
        return [*self.request.passages, *(event.name for event in self.setup.model.events)]

    @property
    def kept(self) -> list[int]:
        """The states of `asked`."""
        reduction = self.asked.reduction
        return list(range(len(self.asked.model.states)) if reduction is None else reduction.kept)

    @property
    def measured(self) -> list[int]:
        """The states whose distance from the equilibrium is reported."""
        model = self.setup.model
        return list(model.invaders) or [i for i in self.kept if i not in model.added_states]

    @property
    def tolerance(self) -> float:
        """The distance from the equilibrium that counts as near."""
        size = hypot(*self.centre[self.measured])
        return (
            self.request.tolerance
            or max(self._starting_distance / _OF_THE_START, size / _OF_THE_EQUILIBRIUM)
            or 1 / _OF_THE_EQUILIBRIUM
        )

    @property
    def may_stay(self) -> bool:
        """Whether paths start within `tolerance` of an equilibrium."""
        return self.is_centred and self._starting_distance <= self.tolerance

    @property
    def _starting_distance(self) -> float:
        return hypot(*(self.initial - self.centre)[self.measured])

    def system(self, scheme: SchemeName) -> System:
        """Return the run under a scheme.

        Its watchers are the `Extremes`, the `Values` of what is `reported`, the `passages`, a `FirstExit` if
        paths `may_stay`, and a `FirstFailure` if it `takes_limits`.
        """
        request, model, measured = (
            self.request,
            with_time_outside(with_whole_events(self.setup.model)),
            tuple(self.measured),
        )
        counted = tuple(i for i in range(len(model.states)) if i not in model.added_states)
        system = System(
            *(model, self.setup.parameters, self.initial, self.centre, request.span, scheme),
            history=self.history,
            watchers=(
                Extremes(counted, measured),
                Values(tuple(self.reported.values())),
                *self.passages,
                *[FirstExit(measured)] * self.may_stay,
            ),
            bernoulli=request.jump_sampling == "bernoulli",
            probes=request.dt is None,
            radius=self.tolerance,
        )
        if not self.takes_limits:
            return system
        failure = FirstFailure(len(partial_terms(system.stepped_model)))
        return replace(system, watchers=(*system.watchers, failure), takes_limits=True)

    @cached_property
    def times(self) -> list[float]:
        """The times to report since the start, without the rounding that makes 3 × 0.1 differ from 0.3."""
        request = self.request
        if request.dt is None:
            enforce(
                "max_result_values", request.output_points, "/output_points", "Use fewer `output_points`."
            )
            exact = np.linspace(0, request.span, request.output_points)
        else:
            exact = np.asarray(output_steps(request, request.dt) * min(request.dt, request.span), np.float64)
        return [*(float(f"{time:.15g}") for time in exact[:-1].tolist()), request.span]

    @cached_property
    def clock(self) -> list[float]:
        """The `times` as the user counts them."""
        start, end = self.request.t_start, self.request.t_end
        digits = 14 - floor(log10(max(abs(start), abs(end))))
        return [*(round(start + time, digits) for time in self.times[:-1]), end] if start else self.times


class NoValueError(Exception):
    """A path has stopped being a number, and a limit might have let it carry on."""


def require_values(system: System, farthest: Floats) -> None:
    """Raise `NoValueError` if some paths' largest distances show that. A blow-up leaves them finite."""
    if not (system.takes_limits or np.isfinite(farthest).all()) and partial_terms(system.stepped_model):
        raise NoValueError


def output_steps(request: SimulationRequest, dt: float) -> Indices:
    """Return after how many steps of `dt` each result is kept, or refuse the steps as too many."""
    dt = min(dt, request.span)
    enforce("max_steps", request.span / dt * (1 - 1e-12), "/dt", "Use a larger `dt` or a smaller `t_end`.")
    steps = uniform_steps(dt, request.span)
    enforce("max_path_steps", request.paths * steps, "/paths", "Use fewer `paths` or a larger `dt`.")
    points = min(request.output_points, steps + 1)
    enforce("max_result_values", points, "/output_points", "Use fewer `output_points`.")
    return np.rint(np.linspace(0, steps, points)).astype(np.intp)


def given_grid(request: SimulationRequest, system: System, dt: float) -> Grid:
    """Return the steps of a request with this `dt`."""
    return Grid.uniform(min(dt, request.span), request.span, output_steps(request, dt), system.landings(dt))


def exact_grid(run: Run, system: System) -> Grid:
    """Return the steps of a system that `is_direct`: one to each time that is reported or set."""
    return given_grid(run.request, system, run.request.span / (len(run.times) - 1))


def needs_equilibrium(setup: Setup) -> bool:
    """Return whether the request names an equilibrium, or has noise that is defined by one."""
    model = setup.model
    noise = (e for j, _, _ in acting_channels(model, setup.parameters) for e in model.channels[j].expressions)
    return setup.problem.equilibrium is not None or any("equilibrium" in e.leaves for e in noise)


def _read_history(request: SimulationRequest, setup: Setup) -> dict[int, Expr]:
    model, history = setup.model, {}
    remembered = indices((memory.expression for memory in model.memories), "state")
    for name, text in request.history.items():
        source = source_at(text, "history", name)
        i, past = state_index(name, model.states, source.pointer), read_expression(model, source)
        if not past.leaves <= {"time", "parameter", "regime"}:
            source.fail(0, "a history may read `t` and parameters, but no state and no parameter with noise.")
        if i not in remembered or i in model.random_start:
            detail = (
                f"No delay reads the past of {quote(name)}, so remove its history. `initial` sets its start."
            )
            raise InvalidProblemError(detail, source.pointer)
        history[i] = past
    return history


def _read_report(request: SimulationRequest, setup: Setup) -> dict[str, Expr]:
    reported = {}
    for k, text in enumerate(request.report):
        source = source_at(text, "report", k)
        expression = read_expression(setup.model, source)
        if "memory" in expression.leaves:
            source.fail(0, "this reads a delay. Report the present values of the states.")
        if source.text not in setup.model.states:
            reported[source.text] = expression
    return reported


def _initial_state(setup: Setup, history: dict[int, Expr]) -> Floats:
    """Return the starting point. A state that starts at random has 0, its mean."""
    model = setup.model
    at_zero = Program(list(history.values()))(np.empty(0), setup.parameters, environment=np.zeros(2))
    ends = dict(zip(history, at_zero.tolist(), strict=True))
    settings = model.settings_at(setup.parameters)
    values = ends | settings | setup.initial | dict.fromkeys(model.random_start, 0.0)
    if missing := [name for i, name in enumerate(model.states) if i not in values]:
        raise InvalidProblemError(
            f"Give a starting value for each state. Missing: {listing(missing)}.", "/initial"
        )
    faults = []
    for i, name in enumerate(model.states):
        if i in model.random_start and i in setup.initial:
            detail = f"{quote(name)} starts at random, from its stationary law. Remove it from `initial`."
        elif not isfinite(values[i]):
            detail = f"The history of {quote(name)} is not a number at the start. Give it a starting value."
        elif abs(values[i]) > _LARGEST:
            detail = f"{quote(name)} starts above {_LARGEST:g} in size. Use other units."
        elif values[i] < 0 and model.nonnegative and i not in settings:
            detail = f'{quote(name)} starts below 0. Start at 0 or above, or give the model "domain": "real".'
        else:
            continue
        faults.append(Fault(pointer_to("initial", name), detail))
    raise_faults(faults)
    return np.array([values[i] for i in range(len(model.states))], np.float64)
