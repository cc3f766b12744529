"""Roots and fractional powers, which are not numbers once a step takes their argument below 0.

The argument is cut off at 0, and the states that make it vanish are held at 0 or above.
"""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from stochstab.arrays import Floats
from stochstab.expressions.graph import ONE, ZERO, Expr, leaf, rebuild, substitute, walk
from stochstab.expressions.program import Program
from stochstab.model.equation import Model
from stochstab.stepping.graphs.routines import positive_part

# Repeated squaring can give a short graph more factors than can be listed.
_MOST_PARTS = 256


@dataclass(frozen=True)
class Roots:
    """The `exponents` whose values are not whole, and the `states` that may not pass 0."""

    exponents: frozenset[Expr]
    states: frozenset[int]

    @classmethod
    def of(cls, model: Model, parameters: Floats, initial: Floats) -> Roots:
        """Find a model's roots. A state is under one if it is a factor of a term, and each term has one."""
        noise = [e for channel in model.channels for e in channel.expressions]
        graphs = model.at_rest([*model.drift, *noise])
        nodes = walk(graphs)
        powers = [n.args[1] for n in nodes if n.op == "pow" and n.args[1].leaves <= {"parameter"}]
        values = Program(powers)(np.empty(0), parameters) if powers else np.empty(0)
        found = cls(frozenset(p for p, v in zip(powers, values, strict=True) if v != np.rint(v)), frozenset())
        states: set[int] = set()
        for radicand in found.radicands(always_read(graphs)):
            if model.nonnegative:
                radicand = _unclipped(radicand)
            terms = [[f for f in factors(term) if f.op == "state"] for term in _parts(radicand, "add")]
            if model.nonnegative and all(terms):
                states.update(state.index for term in terms for state in term)
            elif len(terms) == len(terms[0]) == 1 and _is_positive_multiple(
                radicand, terms[0][0], parameters
            ):
                states.add(terms[0][0].index)
        held = frozenset(i for i in states if initial[i] >= 0 and i not in model.added_states)
        return cls(found.exponents, held)

    def radicands(self, nodes: Iterable[Expr]) -> list[Expr]:
        """Return the arguments of the roots among some nodes."""
        return [node.args[0] for node in nodes if self._is_root(node)]

    def cut_off(self, expressions: Sequence[Expr]) -> list[Expr]:
        """Return `expressions` with each root taken of its argument's positive part."""
        new: dict[Expr, Expr] = {}
        for node in walk(expressions):
            args = [new[arg] for arg in node.args]
            if self._is_root(node):
                args[0] = positive_part(args[0])
            new[node] = node if tuple(args) == node.args else rebuild(node.op, args)
        return [new[e] for e in expressions]

    def _is_root(self, node: Expr) -> bool:
        is_root = node.op == "sqrt" or (node.op == "pow" and node.args[1] in self.exponents)
        return is_root and not node.leaves.isdisjoint({"state", "memory"})


def factors(product: Expr) -> list[Expr]:
    """Return the factors of a product that it changes sign with: those that it has an odd number of times."""
    return [factor for factor, times in Counter(_parts(product, "mul")).items() if times % 2]


def always_read(graphs: Sequence[Expr]) -> list[Expr]:
    """Return the nodes outside the branches that a state chooses between. Such a choice may guard a root."""
    reached = set(graphs)
    for node in reversed(walk(graphs)):
        if node in reached and not (node.op == "select" and "state" in node.args[0].leaves):
            reached.update(node.args)
    return [node for node in walk(graphs) if node in reached]


def _unclipped(radicand: Expr) -> Expr:
    """Return u for each max(u, 0) or |u|, which is how a root of a count is often guarded."""
    clips = {
        node: next(arg for arg in node.args if arg is not ZERO)
        for node in walk([radicand])
        if "state" in node.leaves and (node.op == "abs" or (node.op == "max" and ZERO in node.args))
    }
    return substitute([radicand], clips)[0]


def _parts(whole: Expr, op: str) -> list[Expr]:
    """Return the terms of a sum, or the factors of a product's numerator."""
    parts: list[Expr] = []
    pending = [whole]
    for _ in range(_MOST_PARTS):
        if not pending:
            return parts
        node = pending.pop()
        if node.op == op:
            pending += node.args
        elif node.op == "div":
            pending.append(node.args[0])
        else:
            parts.append(node)
    return [whole]


def _is_positive_multiple(radicand: Expr, state: Expr, parameters: Floats) -> bool:
    """On the whole line, √(−x) and √(x·y) say nothing against a negative x."""
    (factor,) = substitute([radicand], {leaf("state", state.index): ONE})
    return factor.leaves <= {"parameter"} and bool(Program([factor])(np.empty(0), parameters)[0] > 0)
