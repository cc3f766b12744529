"""Graphs from text, and random ones."""

import numpy as np

from stochstab.expressions.graph import apply, constant, leaf
from stochstab.expressions.operations import OPERATIONS
from stochstab.expressions.syntax import Source
from stochstab.model.scope import Scope

X, Y, Z = (leaf("state", i) for i in range(3))
ARITY = {op: 1 + ("{1}" in o.source) + ("{2}" in o.source) for op, o in OPERATIONS.items()}


def graph(text):
    """Return an expression in the states x, y and z, the parameters a, b and c, and t."""
    return Scope(("x", "y", "z"), ("a", "b", "c"), {}).translate(Source(text, ""))


def random_graph(random, depth, leaves=(X, Y), operations=(*ARITY, *["add", "sub", "mul", "div"] * 4)):
    if depth == 0 or random.random() < 0.1:
        if random.random() < 0.7:
            return leaves[random.integers(len(leaves))]
        return constant(random.choice([0, 1, -1, 2, 3, -2, 0.5, 0.1, 1.5, np.pi]))
    op = operations[random.integers(len(operations))]
    args = [random_graph(random, depth - 1, leaves, operations) for _ in range(ARITY[op])]
    if op == "select":
        args[0] = apply("lt", args[0], constant(0.5))
    return apply(op, *args)
