"""Which terms of the infected equations are new infections.

Any choice with F ≥ 0 and V a regular M-matrix makes 1 the threshold, but only the modeller's makes R₀ a count
of cases. The rules here follow the usual conventions, and the choice is always reported.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from math import prod

import numpy as np

from stochstab.arrays import Floats
from stochstab.equilibria.reproduction.terms import Term, expand
from stochstab.expressions.calculus import gradients
from stochstab.expressions.graph import Expr, leaf
from stochstab.expressions.program import Program
from stochstab.model.equation import Model

# A warning shows so many equations, and so many characters of each.
SHOWN_EQUATIONS, SHOWN_CHARACTERS = 6, 160


@dataclass(frozen=True, eq=False)
class Flow:
    """A term in the equation of the infected state `row`, and its slopes in the infected states."""

    row: int
    term: Term
    slopes: dict[int, float]

    @property
    def is_gain(self) -> bool:
        """Whether the term grows with infection."""
        return any(slope > 0 for slope in self.slopes.values())

    @property
    def is_loss(self) -> bool:
        """Whether the term falls with infection."""
        return any(slope < 0 for slope in self.slopes.values())


@dataclass(frozen=True)
class Splitting:
    """The matrix F, and the terms in it as text."""

    matrix: Floats
    wording: str


def inferred(
    model: Model, infected: tuple[int, ...], state: Floats, parameters: Floats
) -> Iterator[Splitting]:
    """Yield the possible new infections at a disease-free state, the likeliest first."""
    for every_rate in (False, True):
        equations = _Equations(model, infected, state, parameters, every_rate)
        gains = [flow for flow in equations.flows if flow.is_gain]
        new = [flow for flow in gains if equations.is_new(flow)]
        if new:
            # Beside another way in, a delayed return is relapse, and is no new case.
            first = [flow for flow in new if not equations.may_be_relapse(flow)]
            if 0 < len(first) < len(new):
                yield equations.splitting(equations.with_corrections(first))
            yield equations.splitting(equations.with_corrections(new))
        elif equations.has_idle_infection():
            yield Splitting(np.zeros((len(infected),) * 2), "none at the disease-free equilibrium")
        if contacts := [flow for flow in gains if equations.is_new(flow) or equations.is_contact(flow)]:
            yield equations.splitting(equations.with_corrections(contacts))


def departures(
    model: Model, infected: tuple[int, ...], state: Floats, parameters: Floats
) -> Splitting | None:
    """Return the delayed copies of the model's own `new_infections` that end a stage of fixed length."""
    given = [term for terms in expand(model, model.new_infections or ()) for term in terms]
    equations = _Equations(model, infected, state, parameters, every_rate=False)
    already_delayed = {term.process for term in given if term.delayed}
    copies = equations.delayed_copies([term for term in given if term.process not in already_delayed])
    return equations.splitting(copies) if copies else None


@dataclass(frozen=True)
class _Structure:
    """The terms of every equation, and a program for their factors' values and then their slopes."""

    terms: list[list[Term]]
    factors: list[Expr]
    slope_places: list[tuple[Expr, int]]
    program: Program


@lru_cache(maxsize=16)
def _structure(model: Model, infected: tuple[int, ...], every_rate: bool) -> _Structure:
    terms = expand(model, model.drift, every_rate=every_rate)
    factors = list(dict.fromkeys(f for i in infected for t in terms[i] for f in t.numerator + t.denominator))
    slopes = gradients(factors, [leaf("state", i) for i in infected])
    places = [(factor, column) for factor, row in zip(factors, slopes, strict=True) for column in row]
    return _Structure(
        terms, factors, places, Program([*factors, *(s for row in slopes for s in row.values())])
    )


class _Equations:
    """The infected equations' terms at a disease-free state."""

    def __init__(
        self, model: Model, infected: tuple[int, ...], state: Floats, parameters: Floats, every_rate: bool
    ) -> None:
        self._model, self._infected = model, infected
        structure = _structure(model, infected, every_rate)
        numbers, count = structure.program(state, parameters), len(structure.factors)
        self._values = dict(zip(structure.factors, numbers[:count], strict=True))
        self._slopes: defaultdict[Expr, dict[int, float]] = defaultdict(dict)
        for (factor, column), slope in zip(structure.slope_places, numbers[count:], strict=True):
            self._slopes[factor][column] = slope
        self.flows = [
            Flow(row, term, self._slopes_of(term))
            for row, i in enumerate(infected)
            for term in structure.terms[i]
        ]
        healthy = set(range(len(model.states))) - set(infected)
        self._among_healthy = {(term.process, term.sign) for i in healthy for term in structure.terms[i]}
        self._delayed_births = [
            term for i in healthy for term in structure.terms[i] if term.delayed and term.sign > 0
        ]
        self._by_process: defaultdict[object, list[Flow]] = defaultdict(list)
        self._by_variable: defaultdict[tuple[int, Expr], list[Flow]] = defaultdict(list)
        for flow in self.flows:
            self._by_process[flow.term.process].append(flow)
            for variable in set(flow.term.variables):
                self._by_variable[flow.row, variable].append(flow)

    def _slopes_of(self, term: Term) -> dict[int, float]:
        """Apply the product rule."""
        above, below = ([self._values[f] for f in factors] for factors in (term.numerator, term.denominator))
        scale = term.sign / np.float64(prod(below))
        weights = [scale * prod(above[:k] + above[k + 1 :]) for k in range(len(above))]
        weights += [-scale * prod(above) / value for value in below]
        slopes: defaultdict[int, float] = defaultdict(float)
        for factor, weight in zip(term.numerator + term.denominator, weights, strict=True):
            for column, slope in self._slopes[factor].items():
                slopes[column] += weight * slope
        return {column: slope for column, slope in slopes.items() if slope != 0}

    def is_new(self, gain: Flow) -> bool:
        """Return whether a gain is infection, and neither a transfer nor the easing of a loss."""
        if gain.term.is_linear:
            return gain.row in gain.slopes or any(not self._is_transfer(f) for f in self._depletions(gain))
        if self._consumes_healthy(gain):
            return True
        eases_a_loss = any(
            other.term.is_linear and other.is_loss and other.term.coefficients == gain.term.coefficients
            for other in self._neighbours(gain)
        )
        return not eases_a_loss and not self._is_transfer(gain)

    def may_be_relapse(self, gain: Flow) -> bool:
        """Return whether a gain is a share of the state's own past, at a rate that healthy births lack."""
        term = gain.term
        is_birth = any(term.coefficients & birth.coefficients for birth in self._delayed_births)
        return term.is_linear and term.delayed and not self._depletions(gain) and not is_birth

    def is_contact(self, gain: Flow) -> bool:
        """Return whether a gain depends on a second state, or saturates, as a rate of contact does."""
        return not gain.term.is_linear or bool(self._depletions(gain))

    def has_idle_infection(self) -> bool:
        """Return whether infection has no slope here, like βS·I², and no linear loop may be infection."""
        return any(map(self._is_idle, self.flows)) and not any(map(self._is_on_linear_loop, self.flows))

    def _is_idle(self, flow: Flow) -> bool:
        if flow.term.sign < 0 or flow.slopes:
            return False
        if flow.term.is_linear:
            return flow.term.variables[0].index == self._infected[flow.row]
        return not self._is_transfer(flow)

    def _is_on_linear_loop(self, flow: Flow) -> bool:
        if not (flow.term.is_linear and flow.is_gain):
            return False
        [source], target = flow.slopes, leaf("state", self._infected[flow.row])
        return any(other.is_gain for other in self._by_variable[source, target])

    def with_corrections(self, gains: list[Flow]) -> list[Flow]:
        """Return new infections, with the terms that reduce them or end a stage of fixed length."""
        reductions = [flow for gain in gains for flow in self._depletions(gain) + self._reductions(gain)]
        chosen = list(dict.fromkeys([*gains, *reductions]))
        return list(dict.fromkeys([*chosen, *self.delayed_copies([flow.term for flow in chosen])]))

    def delayed_copies(self, infections: list[Term]) -> list[Flow]:
        """Return the terms by which those infected a fixed time ago leave one state, and enter the next."""
        copies: dict[Flow, None] = {}
        for term in infections:
            alike = [
                flow
                for flow in self._by_process[term.process]
                if flow.term.delayed and (not term.is_linear or _share_coefficient(term, flow.term))
            ]
            if any(flow.term.sign != term.sign for flow in alike):
                copies |= dict.fromkeys(alike)
        return list(copies)

    def splitting(self, flows: list[Flow]) -> Splitting:
        """Return the splitting in which `flows` are the new infections."""
        matrix, texts = np.zeros((len(self._infected),) * 2), defaultdict[int, str](str)
        for flow in flows:
            for column, slope in flow.slopes.items():
                matrix[flow.row, column] += slope
            if len(texts[flow.row]) <= SHOWN_CHARACTERS:
                texts[flow.row] += f" {'+' if flow.term.sign > 0 else '-'} {flow.term.text(self._model)}"
        shown = [
            f"{text.removeprefix(' +').strip()[:SHOWN_CHARACTERS]}{'…' * (len(text) > SHOWN_CHARACTERS)} "
            f"into {self._model.states[self._infected[row]]}"
            for row, text in sorted(texts.items())
        ]
        return Splitting(matrix, "; ".join(shown[:SHOWN_EQUATIONS]) + "; …" * (len(shown) > SHOWN_EQUATIONS))

    def _consumes_healthy(self, flow: Flow) -> bool:
        return (flow.term.process, -flow.term.sign) in self._among_healthy

    def _is_transfer(self, flow: Flow) -> bool:
        """Return whether another infected equation has the opposite term, without a delay."""
        return any(
            other.row != flow.row and other.term.sign != flow.term.sign and not other.term.delayed
            for other in self._by_process[flow.term.process]
        )

    def _neighbours(self, flow: Flow) -> list[Flow]:
        """Return the terms of the same equation that share a factor through which infection drives it."""
        drivers = [variable for variable in flow.term.variables if self._slopes[variable]]
        return [other for variable in drivers for other in self._by_variable[flow.row, variable]]

    def _depletions(self, gain: Flow) -> list[Flow]:
        """Return the terms that are the gain times further states, negated: the −β·I·I of β·I·(N − I)."""
        return [
            other
            for other in self._neighbours(gain)
            if other.term.sign != gain.term.sign
            and len(other.term.variables) > len(gain.term.variables)
            and set(other.term.variables) >= set(gain.term.variables)
            and _share_coefficient(gain.term, other.term)
        ]

    def _reductions(self, gain: Flow) -> list[Flow]:
        """Return the nonlinear losses with a parameter of the gain's: the −β·u·S·I beside β·S·I."""
        parameters = {factor for factor in gain.term.coefficients if factor.leaves}
        return [
            other
            for other in self._neighbours(gain)
            if other.is_loss
            and not other.term.is_linear
            and (parameters & other.term.coefficients or other.term.process == gain.term.process)
        ]


def _share_coefficient(a: Term, b: Term) -> bool:
    return not a.coefficients.isdisjoint(b.coefficients) or not a.coefficients or not b.coefficients
