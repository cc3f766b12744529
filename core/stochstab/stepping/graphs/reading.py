"""A model's graphs, rewritten in the rows of the workspace."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from stochstab.expressions.calculus import gradients
from stochstab.expressions.environment import held_at
from stochstab.expressions.graph import REGIME, TIME, TWO, ZERO, Expr, indices, leaf, substitute, total
from stochstab.model.equation import Channel, Model
from stochstab.model.events.event import Event
from stochstab.stepping.graphs.equation import Equation, Forcing
from stochstab.stepping.graphs.events import at_an_instant
from stochstab.stepping.graphs.form import Form
from stochstab.stepping.graphs.limits import partial_terms, with_limit
from stochstab.stepping.graphs.roots import always_read, factors
from stochstab.stepping.graphs.routines import LAST_TICK, LENGTH, START, Rows
from stochstab.stepping.graphs.switches import state_switches
from stochstab.stepping.schemes import SCHEMES


@dataclass(frozen=True)
class Recall:
    """The rows of the model's memory `number`: its expression now, its value, and its slope or −1."""

    number: int
    source: int
    target: int
    slope: int


class Reading:
    """Rewrites a model's graphs in the rows of the workspace."""

    def __init__(self, model: Model, form: Form, rows: Rows) -> None:
        self._model, self._form, self._rows = model, form, rows
        n, known = len(model.states), len(model.parameters)
        self._is_second_order = SCHEMES[form.scheme].weak_order > 1
        self._nonnegative = frozenset(range(n) if model.nonnegative else ()) - model.added_states
        self._partial = partial_terms(model) if form.units else []
        self._centre = tuple(leaf("parameter", known + i) for i in range(n))
        self._loudness = leaf("parameter", known + n + len(model.memories))
        self._radius = leaf("parameter", known + n + len(model.memories) + 1)
        self.slack = leaf("parameter", known + n + len(model.memories) + 2)
        self.regime = ZERO if model.regimes is None else rows.take(1)[0]
        self._leaves = {leaf("equilibrium", i): x for i, x in enumerate(self._centre)} | {REGIME: self.regime}
        self._remembered = substitute(
            form.roots.cut_off([m.expression for m in model.memories]), self._leaves
        )
        self._present = {leaf("memory", j): self._remembered[j] for j in form.undelayed}

        noise = [e for channel in model.channels for e in channel.expressions]
        read = indices([*model.drift, *model.event_expressions], "memory")
        read |= indices(noise, "memory") - form.undelayed
        recalls = []
        for j in sorted(read):
            source, value, *slope = rows.take(2 + self._is_second_order)
            recalls.append(Recall(j, source.index, value.index, slope[0].index if slope else -1))
            if slope:
                # Between two ticks of the history, the past runs straight and the present is read as it is.
                present = leaf("parameter", known + n + j) * self._remembered[j]
                value += slope[0] * (TIME - LAST_TICK) + present
            self._leaves[leaf("memory", j)] = value
        self.recalls = tuple(recalls)

    def sources(self, equation: Equation, states: Sequence[Expr], time: Expr) -> dict[Expr, Expr]:
        """Return what each memory's row records of these states."""
        values = equation.at([self._remembered[recall.number] for recall in self.recalls], states, time)
        return {
            leaf("state", recall.source): value for recall, value in zip(self.recalls, values, strict=True)
        }

    def channel(self, number: int) -> Channel:
        """Return a channel in rows."""
        channel = self._model.channels[number]
        rate, *field = self._in_rows([channel.rate, *channel.coefficients.values()], self._present)
        return replace(channel, rate=rate, coefficients=dict(zip(channel.coefficients, field, strict=True)))

    def events(self) -> list[Event]:
        """Return the events in rows."""
        return [at_an_instant(event, self.slack).substituted(self._leaves) for event in self._model.events]

    def equation(self) -> Equation:
        """Return the equation that holds between timed jumps."""
        model, form = self._model, self._form
        timed = model.without_noise.with_channels([model.channels[j] for j in form.timed])
        nonnegative = self._nonnegative
        drift = [ZERO if i in form.still else f for i, f in enumerate(timed.drift_between_jumps)]
        debts = dict(zip(sorted(form.roots.states), self._rows.take(len(form.roots.states)), strict=True))
        forcings = self._forcings(nonnegative)
        halved = SCHEMES[form.scheme].halved(forcings)
        return Equation(
            tuple(self._in_rows(drift, {})),
            tuple(
                replace(f, increments=tuple(self._rows.take(1 + (k in halved))))
                for k, f in enumerate(forcings)
            ),
            self._centre,
            nonnegative | form.roots.states,
            debts,
            self._radius,
            tuple(dict.fromkeys(self._in_rows(state_switches(drift), {}))),
        )

    def _in_rows(self, expressions: Sequence[Expr], overrides: Mapping[Expr, Expr]) -> list[Expr]:
        steady = held_at(self._form.roots.cut_off([*expressions, *self._partial]), START + LENGTH / TWO)
        in_rows = substitute(steady, self._leaves | dict(overrides))
        if not self._partial:
            return in_rows
        states = self._model.state_leaves
        units = {leaf("state", recall.target): 1.0 for recall in self.recalls} | {TIME: 1.0}
        units |= dict(zip(states, self._form.units, strict=True))
        one_sided = [
            x for x in units if x.index in self._nonnegative or (self._nonnegative and x not in states)
        ]
        terms = enumerate(in_rows[len(expressions) :])
        limits = {term: with_limit(term, k, units, one_sided) for k, term in terms if term.args}
        return substitute(in_rows[: len(expressions)], limits)

    def _forcings(self, nonnegative: frozenset[int]) -> list[Forcing]:
        """Channels with the same coefficients share a forcing, unless their increments may be cut up."""
        model, form = self._model, self._form
        shares = not (self._is_second_order or form.timed or model.regimes or model.events)
        groups: dict[object, list[int]] = {}
        for j, channel in enumerate(model.channels):
            if j not in form.timed:
                groups.setdefault(tuple(channel.coefficients.items()) if shares else j, []).append(j)
        forcings = []
        for group in groups.values():
            variance = total(model.channels[j].intensity for j in group if model.channels[j].kind == "wiener")
            forcing = Forcing(self.channel(group[0]).coefficients, tuple(group), self._loudness * variance)
            if self._is_second_order and variance is not ZERO:
                forcing = self._with_walls(forcing, model.channels[group[0]].coefficients, nonnegative)
            forcings.append(forcing)
        return forcings

    def _with_walls(
        self, forcing: Forcing, field: Mapping[int, Expr], nonnegative: frozenset[int]
    ) -> Forcing:
        """A wall is a state or a linear factor under a root, or a state whose noise vanishes with it."""
        states, roots = self._model.state_leaves, self._form.roots
        rooted = [states[i] for i in field if i in roots.states]
        vanishing = [
            states[i]
            for i, g in field.items()
            if i in nonnegative and substitute([g], {states[i]: ZERO}) == [ZERO]
        ]
        under = [
            factor
            for radicand in roots.radicands(always_read(list(field.values())))
            for factor in factors(radicand)
            if factor.leaves <= {"state", "parameter"}
        ]
        linear = [
            factor
            for factor, slopes in zip(under, gradients(under, states), strict=True)
            if not slopes.keys().isdisjoint(field) and all("state" not in s.leaves for s in slopes.values())
        ]
        walls = tuple(dict.fromkeys([*rooted, *vanishing, *linear]))
        return replace(forcing, walls=walls, is_rough=bool(rooted or linear))
