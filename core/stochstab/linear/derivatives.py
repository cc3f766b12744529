"""The derivatives of an equation's drift and noise at equilibria, with bounds on their rounding errors."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import pairwise

import numpy as np

from stochstab.arrays import Floats, Indices, Mask
from stochstab.expressions.calculus import error_bounds, gradients
from stochstab.expressions.graph import ZERO, Expr, apply, leaf, substitute, total, walk
from stochstab.expressions.program import Program
from stochstab.expressions.smoothness import probes, smooth_part, switch_of
from stochstab.model.equation import Model
from stochstab.runtime import checkpoint

# A product of a few such slopes still fits in floating point.
STEEPEST = 1e100


@dataclass(frozen=True)
class Block:
    """The slopes of the drift (no `channel`) or of a channel, in the present (no `kernel`) or the past.

    The `entries` of the table lie at (`rows`, `columns`) of a square matrix on `states`.
    """

    channel: int | None
    kernel: int | None
    states: Indices
    entries: Indices
    rows: Indices
    columns: Indices

    def matrix(self, table: Floats) -> Floats:
        """Return the block's matrix for each row of a table."""
        matrices = np.zeros((len(table), len(self.states), len(self.states)))
        matrices[:, self.rows, self.columns] = table[:, self.entries]
        return matrices


class Derivatives:
    """A table of the slopes that the structure of an equation does not make 0.

    The drift and then each channel's coefficients are its `expressions`, and `owners` has the channel and
    state of each. Entry k is the slope of expression `expression_of[k]` in the state `column_of[k]`.
    """

    def __init__(self, model: Model) -> None:
        self._model, n = model, len(model.states)
        groups = [(None, dict(enumerate(model.drift))), *enumerate(c.coefficients for c in model.channels)]
        self.owners = [(channel, state) for channel, group in groups for state in group]
        # To first order, the past of g(x) is g′·(the past of x). So the past of each state is a variable.
        past = [[leaf("memory", k * n + i) for i in range(n)] for k in range(len(model.kernels))]
        unfolded = {
            leaf("memory", j): substitute(
                [m.expression], dict(zip(model.state_leaves, past[m.kernel], strict=True))
            )[0]
            for j, m in enumerate(model.memories)
        }
        self.expressions = substitute([e for _, group in groups for e in group.values()], unfolded)
        self._variables = [*model.state_leaves, *(variable for row in past for variable in row)]
        centres = [leaf("equilibrium", i) for i in range(n)]
        self._present = {
            old: new for row in (*past, centres) for old, new in zip(row, model.state_leaves, strict=True)
        }

        parts = (self.expressions[:n], self.expressions[n:])
        rows = [row for part in parts for row in gradients(part, self._variables)]
        self._places = [(number, j) for number, row in enumerate(rows) for j in sorted(row)]
        self.expression_of, variable_of = np.array(self._places, dtype=np.intp).reshape(-1, 2).T
        self.column_of = variable_of % n
        self._slopes = self._at_rest([rows[number][j] for number, j in self._places])
        self.blocks = self._blocks(groups, variable_of // n - 1)

    @cached_property
    def slopes(self) -> Program:
        """Each entry, by the chain rule."""
        return Program(self._slopes)

    @cached_property
    def coefficients(self) -> Program:
        """The value of each coefficient of the noise, then a bound on the error of each."""
        values = self._model.at_rest([g for c in self._model.channels for g in c.coefficients.values()])
        return Program([*values, *error_bounds(values)])

    def settle(
        self, slopes: Floats, states: Floats, parameters: Floats, state_errors: Floats
    ) -> tuple[Floats, Mask]:
        """Mend `slopes` where the chain rule is silent. Return their errors, and which do not exist."""
        bounds = self._errors(states, parameters, state_errors)
        errors, near_switch = bounds[:, : len(self._places)], bounds[:, len(self._places) :] != 0
        rough = ~(abs(slopes) + errors < STEEPEST) | near_switch[:, self.expression_of]
        for number in np.unique(self.expression_of[rough.any(axis=0)]).tolist() if rough.any() else ():
            entries = np.flatnonzero(self.expression_of == number)
            cells = np.flatnonzero(rough[:, entries].any(axis=1))
            rough[np.ix_(cells, entries)] = True
            inputs = (states, parameters, state_errors)
            for smooth, among in self._smooth_parts(number, [a[cells] for a in inputs]).items():
                place = np.ix_(cells[among], entries)
                program = self._slopes_of(smooth, tuple(self._places[k][1] for k in entries))
                slopes[place], errors[place] = np.hsplit(program(*(a[cells[among]] for a in inputs)), 2)
                rough[place] = ~(abs(slopes[place]) + errors[place] < STEEPEST)
        return errors, rough

    def _at_rest(self, expressions: Sequence[Expr]) -> list[Expr]:
        return substitute(expressions, self._present)

    def _blocks(
        self, groups: Sequence[tuple[int | None, Mapping[int, Expr]]], kernel_of: Indices
    ) -> list[Block]:
        row_of = np.array([state for _, state in self.owners])[self.expression_of]
        ends = np.searchsorted(self.expression_of, np.cumsum([0, *(len(group) for _, group in groups)]))
        blocks = []
        for (channel, group), (begin, end) in zip(groups, pairwise(ends), strict=True):
            states = np.union1d(list(group), self.column_of[begin:end])
            for kernel in dict.fromkeys([-1, *sorted(kernel_of[begin:end].tolist(), key=self._first_use)]):
                entries = begin + np.flatnonzero(kernel_of[begin:end] == kernel)
                rows, columns = (np.searchsorted(states, of[entries]) for of in (row_of, self.column_of))
                blocks.append(Block(channel, None if kernel < 0 else kernel, states, entries, rows, columns))
        return blocks

    def _first_use(self, kernel: int) -> int:
        """Delayed terms come in the order in which the equations first read their kernels."""
        return next((j for j, memory in enumerate(self._model.memories) if memory.kernel == kernel), -1)

    @cached_property
    def _errors(self) -> Program:
        """The error of each entry, then for each expression how many kinks and steps are within error."""
        switches = {node: switch for node in walk(self.expressions) if (switch := switch_of(node))}
        gaps = self._at_rest(list(switches.values()))
        near = {
            node: apply("le", apply("abs", gap), error)
            for node, gap, error in zip(switches, gaps, error_bounds(gaps), strict=True)
        }
        counts = [
            total(near.get(node, ZERO) for node in walk([e])) if near else ZERO for e in self.expressions
        ]
        return Program([*error_bounds(self._slopes), *counts])

    def _smooth_parts(self, number: int, inputs: Sequence[Floats]) -> dict[Expr, list[int]]:
        """Return the smooth forms that one expression takes, each with the cells in which it does."""
        nodes, program = self._probes(number)
        forms: dict[Expr, list[int]] = {}
        for cell, row in enumerate(program(*inputs)):
            checkpoint()
            values, errors = np.split(row, 2)
            is_zero = abs(values) <= np.nan_to_num(errors, posinf=0)
            by_node, zeros = (dict(zip(nodes, a.tolist(), strict=True)) for a in (values, is_zero))
            if (smooth := smooth_part(self.expressions[number], by_node, zeros.__getitem__)) is not None:
                forms.setdefault(smooth, []).append(cell)
        return forms

    @lru_cache(maxsize=64)  # noqa: B019
    def _probes(self, number: int) -> tuple[list[Expr], Program]:
        nodes = probes(self.expressions[number])
        values = self._at_rest(nodes)
        return nodes, Program([*values, *error_bounds(values)])

    @lru_cache(maxsize=64)  # noqa: B019
    def _slopes_of(self, smooth: Expr, variables: tuple[int, ...]) -> Program:
        (gradient,) = gradients([smooth], self._variables)
        slopes = self._at_rest([gradient.get(j, ZERO) for j in variables])
        return Program([*slopes, *error_bounds(slopes)])


@lru_cache(maxsize=32)
def derivatives_of(model: Model) -> Derivatives:
    """Return a model's table. Recent ones are kept."""
    return Derivatives(model)
