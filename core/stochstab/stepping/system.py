"""An equation with its numbers and its start: all that a stepper needs but a grid and a seed."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from math import inf, isnan, log10, sqrt

import numpy as np
from scipy.linalg import expm

from stochstab.arrays import Floats, Mask
from stochstab.environments.coefficients import expressions_of
from stochstab.errors import InvalidProblemError
from stochstab.expressions.environment import in_each_regime, jumps_with_states
from stochstab.expressions.graph import ZERO, Expr, indices, walk
from stochstab.expressions.operations import gap, traits
from stochstab.expressions.program import Program
from stochstab.model.equation import Model
from stochstab.model.noise.counts import is_counted, units_of
from stochstab.model.noise.streams import LAST_STREAM, stream
from stochstab.proofs.pieces import finer_than, pulse_times, switching_times
from stochstab.proofs.zero import are_zero
from stochstab.schema import distribution
from stochstab.schema.routes.simulation import SchemeName
from stochstab.stepping import layout
from stochstab.stepping.agenda import Agenda
from stochstab.stepping.delays.history import Filter, History, discretise
from stochstab.stepping.delays.past import Addition, with_past
from stochstab.stepping.graphs.equation import acting_channels, undelayed_memories
from stochstab.stepping.graphs.form import Form, Watcher
from stochstab.stepping.graphs.roots import Roots
from stochstab.stepping.grid import Grid, uniform_steps
from stochstab.stepping.laws import law_entry
from stochstab.stepping.layout import BERNOULLI, MANY_JUMPS, POISSON, WIENER, Table
from stochstab.stepping.schemes import SCHEMES
from stochstab.stepping.step import Step, step_of
from stochstab.stepping.watchers.passages import FirstPassage

# A scheme of order 2 takes compensated jumps one by one, unless a path has more of them than this.
_MOST_TIMED_JUMPS = 2000
_MOST_JUMPS_A_STEP = 1e15
# A path that slides along a jump in the drift chatters by a step's length, so tiny values cost tiny steps.
_NEGLIGIBLE, _NEGLIGIBLE_IF_SLIDING = 1e-10, 1e-2
# Rough times for one path, in nanoseconds.
_A_NORMAL, _A_CLOCK, _A_JUMP, _A_COUNT, _A_ROW = 0.8, 0.2, 20, 40, 0.1


@dataclass(frozen=True, eq=False)
class System:
    """A model from time 0 to `t_end`, and how to step it.

    `centre` is the x* that its graphs may read. `history` has the past of some states, as graphs in `TIME`.
    With `bernoulli`, a process jumps at most once a step. `probes` lets steps be chosen for it. Watchers may
    read the `radius`. If it `takes_limits`, a term that has no value takes its limit.
    """

    model: Model
    parameters: Floats
    initial: Floats
    centre: Floats
    t_end: float
    scheme: SchemeName
    history: Mapping[int, Expr] = field(default_factory=dict)
    watchers: tuple[Watcher, ...] = ()
    bernoulli: bool = False
    probes: bool = False
    radius: float = 0.0
    takes_limits: bool = False

    @cached_property
    def _with_past(self) -> tuple[Model, dict[int, Addition]]:
        return with_past(self.model, self.parameters, self.initial, self.history)

    @cached_property
    def acting(self) -> list[tuple[int, float, float]]:
        """The `acting_channels`."""
        return acting_channels(self.model, self.parameters)

    @cached_property
    def agenda(self) -> Agenda:
        """The events with their numbers."""
        return Agenda(self.model, self.parameters, self.t_end)

    @property
    def is_random(self) -> bool:
        """Whether two paths can differ."""
        return bool(self.acting) or self.model.regimes is not None or self.agenda.is_random

    @cached_property
    def may_slide(self) -> bool:
        """Whether the drift jumps as the states change."""
        return jumps_with_states(self.model.drift)

    @property
    def negligible(self) -> float:
        """A value below this share of its peak is held to an absolute error, and not to a relative one."""
        return _NEGLIGIBLE_IF_SLIDING if self.may_slide else _NEGLIGIBLE

    @cached_property
    def timed(self) -> tuple[int, ...]:
        """The channels whose jumps come at their own times. The others' are counted by the step."""
        rates = {j: rate for j, _, rate in self.acting}
        scheme = SCHEMES[self.scheme]
        most = inf if not scheme.leaps else _MOST_TIMED_JUMPS if scheme.weak_order > 1 else -inf
        return tuple(
            j
            for j, c in enumerate(self.model.channels)
            if c.kind == "poisson" and j in rates
            if isnan(rates[j])
            or c.marks is not None
            or not c.compensated
            or is_counted(c)
            or rates[j] * self.t_end <= most
        )

    @cached_property
    def step(self) -> Step:
        """The routines."""
        model, scheme = self.model, SCHEMES[self.scheme]
        folded = undelayed_memories(model, self.parameters) if scheme.differentiates_noise else frozenset()
        units: tuple[float, ...] = ()
        if self.takes_limits:
            units = tuple(10.0 ** round(log10(abs(x) or 1)) for x in self.initial.tolist())
        form = Form(
            self.scheme,
            self.timed,
            folded,
            self._roots,
            self.watchers,
            self.probes,
            self._still,
            units,
            self._lattice,
            self.is_direct,
        )
        return step_of(self.stepped_model, form)

    @cached_property
    def is_direct(self) -> bool:
        """Whether Gillespie's direct method takes it: nothing changes between jumps, which have no marks."""
        model = self.model
        if (
            SCHEMES[self.scheme].leaps
            or model.memories
            or model.regimes
            or len(self.timed) < len(self.acting)
        ):
            return False
        jumps = [model.channels[j] for j in self.timed]
        conditions = (watcher.condition for watcher in self.watchers if isinstance(watcher, FirstPassage))
        return (
            all(i in self._still or f is ZERO for i, f in enumerate(model.drift))
            and all(channel.marks is None for channel in jumps)
            and not any("time" in e.leaves for e in (*(channel.rate for channel in jumps), *conditions))
            and not any("time" in g.leaves for channel in jumps for g in channel.coefficients.values())
        )

    @cached_property
    def units(self) -> dict[int, float]:
        """One individual's worth of each state that is a count, and that nothing but whole events moves."""
        units = {i: unit for i, unit in units_of(self.model).items() if i in self._still}
        return dict(
            zip(units, Program(list(units.values()))(self.initial, self.parameters).tolist(), strict=True)
        )

    @property
    def _lattice(self) -> tuple[tuple[int, Expr], ...]:
        return tuple((i, unit) for i, unit in units_of(self.model).items() if self.units.get(i, 1) != 1)

    @property
    def stepped_model(self) -> Model:
        """The model with what its `history` adds."""
        return self._with_past[0]

    @cached_property
    def _roots(self) -> Roots:
        return Roots.of(self.model, self.parameters, self.initial)

    @cached_property
    def _still(self) -> frozenset[int]:
        """The states whose drift is exactly the mean of their timed jumps. Rounding would spoil a count."""
        jumps = [self.model.channels[j] for j in self.timed]
        drift = self.stepped_model.without_noise.with_channels(jumps).drift_between_jumps
        counts = sorted({i for channel in jumps for i in channel.coefficients})
        cancels = are_zero([drift[i] for i in counts], parameters=self.parameters)
        return frozenset(i for i, is_zero in zip(counts, cancels, strict=True) if is_zero)

    @cached_property
    def reaches_zero(self) -> Mask:
        """The states that a root, a switch at 0, whole jumps or an event may take to 0 in a finite time."""
        model, found = self.model, np.zeros(len(self.initial), np.bool_)
        found[[*self._roots.states, *self.agenda.may_empty]] = True
        for j, _, _ in self.acting:
            channel = model.channels[j]
            for i, g in channel.coefficients.items() if channel.kind == "poisson" else ():
                found[i] |= i not in indices([g], "state")
        gaps = [
            gap(node)
            for node in walk(model.at_rest(model.drift))
            if traits(node).jumps and "state" in node.leaves
        ]
        at_origin = Program(gaps)(np.zeros(len(found)), self.parameters, environment=np.zeros(2))
        for own, value in zip(gaps, at_origin, strict=True):
            found[list(indices([own], "state"))] |= value == 0
        return found

    @cached_property
    def switches(self) -> Floats:
        """The times at which the equation jumps or has a corner, and those of events that all paths share."""
        found = switching_times(self._expressions, self.parameters, self.t_end)
        return np.union1d(found, self.agenda.landings) if self.model.events else found

    def landings(self, dt: float = inf) -> Floats:
        """Return the `switches`, and the times at which steps of `dt` must be cut to see a brief pulse."""
        return np.union1d(self.switches, finer_than(self._pulses, dt))

    @cached_property
    def _pulses(self) -> Floats:
        return pulse_times(self._expressions, self.parameters, self.t_end)

    @cached_property
    def _expressions(self) -> list[Expr]:
        return in_each_regime(expressions_of(self.stepped_model), self.model.regime_count)

    def numbers(self, tick: float, loudness: float = 1.0) -> Floats:
        """Return the routines' parts that no path changes. `loudness` multiplies the noise's variance."""
        present = np.zeros(len(self.model.memories))
        for recall, own in zip(self.step.recalls, self._filters(tick), strict=True):
            present[recall.number] = own.present
        values = np.concatenate(
            [self.parameters, self.centre, present, [loudness, self.radius, self.agenda.slack]]
        )
        return self.step.routines.numbers(self.initial, values)

    def processes(self, dt: float) -> Table:
        """Return the processes behind the increments, for steps of at most `dt`.

        A stream belongs to a state or a channel, so adding noise leaves the other processes as they were.
        """
        rows = {j: f.increments for f in self.step.equation.forcings for j in f.channels}
        table: list[tuple[int, int, int, bool, float, float]] = []
        for j, size, rate in (entry for entry in self.acting if entry[0] in rows):
            channel, first = self.model.channels[j], rows[j][0].index
            adds = any(first == earlier[2] for earlier in table)
            if channel.kind == "poisson":
                self._check_jumps(rate, dt, channel.pointer)
                table.append(
                    (BERNOULLI if self.bernoulli else POISSON, channel.stream, first, adds, size, rate)
                )
                continue
            # The second half of a halved increment has its stream counted from the other end.
            for row, own in zip(rows[j], (channel.stream, LAST_STREAM - channel.stream), strict=False):
                table.append((WIENER, own, row.index, adds, size / sqrt(len(rows[j])), 0.0))
        return np.array(table, layout.PROCESS)

    def _check_jumps(self, rate: float, dt: float, pointer: str) -> None:
        if self.bernoulli and rate * dt > 1 + 1e-12:
            raise InvalidProblemError(
                f"Bernoulli sampling takes rate·dt as a probability, and here it is {rate * dt:.4g}. "
                f'Use "poisson", or a `dt` of at most 1/{rate:g}.',
                "/jump_sampling",
            )
        if rate * dt > _MOST_JUMPS_A_STEP:
            detail = "There would be over 1e15 jumps in a step. Use white noise with σ² = rate·size²."
            raise InvalidProblemError(detail, pointer)

    def jumps(self, tables: list[float]) -> tuple[Table, Table]:
        """Return the jumps and the laws of their marks. What the laws look up is added to `tables`."""
        timed = () if self.is_direct else self.timed
        sources = [(self.model.channels[j].stream, self.model.channels[j].marks) for j in timed]
        if self.model.regimes is not None:
            sources.append((stream("regimes", 0), distribution.Uniform(kind="uniform", low=0, high=1)))
        jumps = [
            (own, e.clock.index, e.amount.index, -1 if e.drains is None else e.leap.index)
            for (own, _), e in zip(sources, self.step.jumps, strict=True)
        ]
        return np.array(jumps, layout.TIMED), np.array(
            [law_entry(marks, tables) for _, marks in sources], layout.LAW
        )

    def expected_jumps(self) -> list[tuple[str, float]]:
        """Return the mean number on a path of each kind of jump that has a fixed rate and no leaps.

        Each comes after the pointer to it. For regimes with the generator Q and the rates of leaving q, the
        number is the first entry of ∫ exp(Qt)·q dt.
        """
        model, rates = self.model, {j: rate for j, _, rate in self.acting if not isnan(rate)}
        jumps = zip(self.timed, self.step.jumps, strict=False) if rates.keys() & self.timed else ()
        leaping = {j for j, jump in jumps if jump.drains is not None}
        taken = (j for j in self.timed if j in rates and j not in leaping)
        found = [(model.channels[j].pointer, rates[j] * self.t_end) for j in taken]
        if model.regimes is not None and all(q.leaves <= {"parameter"} for q in model.regimes.rates.values()):
            count, chain = model.regime_count, model.regimes.rates
            augmented = np.zeros((count + 1, count + 1))
            for place, rate in zip(
                chain, Program(list(chain.values()))(self.initial, self.parameters), strict=True
            ):
                augmented[place] = min(rate * self.t_end, _MOST_JUMPS_A_STEP)
            augmented[:, count] = augmented.sum(axis=1)
            augmented -= np.diag(augmented[:, count])
            found.append(("/regimes", float(expm(augmented)[0, count])))
        return found

    def memories(self, tick: float, tables: list[float]) -> tuple[History, Table]:
        """Return the filters and their outlooks. What those look up is added to `tables`."""
        pairs, outlooks = list(zip(self.step.recalls, self._filters(tick), strict=True)), []
        for recall, own in pairs:
            added = self._with_past[1].get(recall.number, Addition(np.empty(0), 1.0))
            outlooks.append((recall.slope, len(tables), len(added.values), own.present, added.spacing))
            tables += added.values.tolist()
        return History.of([(r.source, r.target, own) for r, own in pairs]), np.array(outlooks, layout.OUTLOOK)

    def _filters(self, tick: float) -> list[Filter]:
        kernels = self.model.kernels_at(self.parameters[None])
        used = [self.model.memories[recall.number].kernel for recall in self.step.recalls]
        filters = {k: discretise(kernels[k], tick, uniform_steps(tick, self.t_end) + 1) for k in set(used)}
        return [filters[k] for k in used]

    @property
    def rough_cost(self) -> float:
        """`cost`, as far as it can be told without a grid."""
        sudden = bool(self.step.jumps) + bool(self.model.events)
        return self.step.cost + _A_NORMAL * len(self.acting) + _A_JUMP * sudden

    def cost(self, grid: Grid) -> float:
        """Return a rough time for one path's step, in nanoseconds. It sizes chunks, so is not measured."""
        processes = self.processes(grid.longest)
        means = processes["rate"] * grid.longest
        jumps = np.where(means < MANY_JUMPS, _A_CLOCK + _A_JUMP * means, _A_COUNT)
        noise = (jumps - _A_NORMAL)[processes["kind"] != WIENER].sum()
        return float(self.rough_cost + noise + _A_ROW * self.memories(grid.tick, [])[0].cost)
