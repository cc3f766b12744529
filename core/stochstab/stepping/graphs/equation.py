"""A model as the graphs that a scheme steps: dx = drift·dt + Σ coefficients·dξ, between timed jumps."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from stochstab.arrays import Floats
from stochstab.expressions.calculus import gradients
from stochstab.expressions.graph import TIME, ZERO, Expr, indices, leaf, rebuild, substitute, total, walk
from stochstab.model.equation import Model
from stochstab.stepping.graphs.routines import finite_or_zero

DT = leaf("step")
"""The length of a path's step. `TIME` is when that step starts."""
SMALLEST_POPULATION = 1e-100
"""Below this, one of `Equation.populations` is 0 all at once. Otherwise the numerator of S·I/(S + I) would
underflow first, or one state before the other, and what was left would grow again."""


@dataclass(frozen=True)
class Forcing:
    """One term coefficients·dξ, by state, for the model's `channels` of these numbers.

    `variance` is that of the Wiener part of ξ in unit time. The rows `increments` hold Δξ, as one part or as
    two independent halves. `walls` are the linear functions of the states that the noise cannot take across
    0, and `is_rough` says that it may reach them.
    """

    coefficients: Mapping[int, Expr]
    channels: tuple[int, ...]
    variance: Expr
    increments: tuple[Expr, ...] = ()
    walls: tuple[Expr, ...] = ()
    is_rough: bool = False

    @cached_property
    def reads(self) -> set[int]:
        """The rows that its step depends on."""
        return indices([*self.coefficients.values(), *self.walls], "state")


@dataclass(frozen=True)
class Equation:
    """Graphs in the rows of the workspace, `TIME` and parameters.

    `centre` has the leaf of each state's x*, and `radius` that of a distance from it. States in `nonnegative`
    are kept so wherever the equation keeps them so. Those that are keys of `debts` lie under a root, and are
    kept so always. A scheme may use their rows there for what it has cut off. `switches` are the nodes of the
    drift that steps land on.
    """

    drift: tuple[Expr, ...]
    forcings: tuple[Forcing, ...]
    centre: tuple[Expr, ...]
    nonnegative: frozenset[int]
    debts: Mapping[int, Expr]
    radius: Expr
    switches: tuple[Expr, ...] = ()

    @cached_property
    def states(self) -> list[Expr]:
        """The leaf of each state."""
        return [leaf("state", i) for i in range(len(self.drift))]

    @cached_property
    def noise(self) -> list[Expr]:
        """Σ coefficients·Δξ, by state."""
        return [
            total(f.coefficients[i] * total(f.increments) for f in self.forcings if i in f.coefficients)
            for i in range(len(self.drift))
        ]

    @cached_property
    def variances(self) -> list[Expr]:
        """The variance that the Wiener noise adds in unit time, by state."""
        added = [ZERO] * len(self.drift)
        for forcing in self.forcings:
            for i, g in forcing.coefficients.items():
                added[i] += forcing.variance * g * g
        return added

    @cached_property
    def decays(self) -> list[Expr]:
        """−∂fᵢ/∂xᵢ by state, and 0 at a point where that does not exist."""
        return [-finite_or_zero(row[i]) if i in row else ZERO for i, row in enumerate(self.slopes)]

    @cached_property
    def slopes(self) -> list[dict[int, Expr]]:
        """The drift's derivatives by row and column."""
        return gradients(self.drift, self.states)

    def flows_of(self, state: Expr) -> dict[int, Expr]:
        """Return f − f(with `state` at 0), for the rows that read it. Other terms drop out exactly."""
        lost, without = {state: state}, {state: ZERO}
        for node in self._nodes:
            if not lost.keys().isdisjoint(node.args):
                without[node] = rebuild(node.op, [without.get(arg, arg) for arg in node.args])
                if node.op in ("add", "sub", "neg"):
                    lost[node] = rebuild(node.op, [lost.get(arg, ZERO) for arg in node.args])
                else:
                    lost[node] = node - without[node]
        return {i: lost[f] for i, f in enumerate(self.drift) if f in lost}

    @cached_property
    def readings(self) -> int:
        """The number of pairs of a `nonnegative` state and a node of the drift that reads it."""
        read = {self.states[i]: 1 << i for i in self.nonnegative}
        for node in self._nodes:
            for arg in node.args:
                read[node] = read.get(node, 0) | read.get(arg, 0)
        return sum(states.bit_count() for states in read.values())

    @cached_property
    def populations(self) -> list[list[int]]:
        """The sets of `nonnegative` states whose sum, or the like, the drift divides by."""
        found = []
        for divisor in (
            node.args[1] for node in self._nodes if node.op == "div" and "state" in node.args[1].leaves
        ):
            own = indices([divisor], "state")
            if len(own) > 1 and own <= self.nonnegative and sorted(own) not in found:
                (emptied,) = substitute([divisor], {self.states[i]: ZERO for i in own})
                found += [sorted(own)] * (emptied is ZERO)
        return found

    @cached_property
    def _nodes(self) -> list[Expr]:
        return walk(self.drift)

    def at(self, expressions: Sequence[Expr], states: Sequence[Expr], time: Expr) -> list[Expr]:
        """Return `expressions` at other states and another time."""
        moved = {x: new for x, new in zip(self.states, states, strict=True) if new is not x}
        return substitute(expressions, moved | {TIME: time})


def acting_channels(model: Model, parameters: Floats) -> list[tuple[int, float, float]]:
    """Return the number, size and rate of each channel that has any effect. A rate that varies is NaN."""
    if not model.channels:
        return []
    is_steady = [channel.rate.leaves <= {"parameter"} for channel in model.channels]
    sizes = model.sizes_at(parameters)
    anywhere = np.zeros(len(model.states))
    steady = model.without_noise.with_channels(
        [c for c, s in zip(model.channels, is_steady, strict=True) if s]
    )
    rates = np.full(len(sizes), np.nan)
    rates[is_steady] = (model if all(is_steady) else steady).rates_at(anywhere, parameters)
    acting = np.flatnonzero((sizes != 0) & (rates != 0)).tolist()
    return [(j, float(sizes[j]), float(rates[j])) for j in acting]


def undelayed_memories(model: Model, parameters: Floats) -> frozenset[int]:
    """Return the numbers of the memories whose lag is 0 with these parameters."""
    kernels = model.kernels_at(parameters[None])
    return frozenset(j for j, memory in enumerate(model.memories) if not kernels[memory.kernel].mean[0])
