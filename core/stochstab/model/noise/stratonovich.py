"""White noise in Stratonovich's sense, as Itô noise and a correction to the drift.

References
----------
Kloeden and Platen (1992), Numerical Solution of Stochastic Differential Equations, section 4.9.
"""

from collections.abc import Mapping
from dataclasses import replace

from stochstab.expressions.calculus import gradients
from stochstab.expressions.graph import ONE, TWO, ZERO, Expr, apply, leaf, total, walk, without_factor
from stochstab.model.equation import Model
from stochstab.model.noise.streams import form_of


def with_ito_correction(model: Model) -> Model:
    """Add ½·(∂g/∂x)·g for each Wiener channel g, differentiating only what reads the present.

    Demographic noise is the limit of discrete events, and so Itô's in any case.
    """
    n = len(model.states)
    inputs = [*model.state_leaves, *(leaf("memory", j) for j in range(len(model.memories)))]
    inner = gradients([memory.expression for memory in model.memories], model.state_leaves)
    # A lag of 0 reads the present.
    is_present = [apply("eq", model.kernels[memory.kernel].mean, ZERO) for memory in model.memories]
    drift = list(model.drift)
    for channel in model.channels:
        if channel.kind != "wiener" or form_of(channel.stream) == "demographic":
            continue
        g = dict(channel.coefficients)
        rows = gradients(list(g.values()), inputs)
        for j in {column - n for row in rows for column in row if column >= n}:
            g[n + j] = apply("select", is_present[j], _along(inner[j], channel.coefficients), ZERO)
        for i, row in zip(channel.coefficients, rows, strict=True):
            drift[i] += channel.intensity / TWO * _along(row, g)
    return replace(model, drift=tuple(drift))


def _along(gradient: dict[int, Expr], field: Mapping[int, Expr]) -> Expr:
    return total(_cancelled(slope, field[k]) for k, slope in gradient.items() if k in field)


def _cancelled(slope: Expr, g: Expr) -> Expr:
    """Return slope·g, with a square root that divides one and multiplies the other taken out of both.

    For g = √x the product is ½, and must be so at x = 0 too.
    """
    roots = [node for node in walk([g]) if node.op == "sqrt" and "state" in node.leaves]
    for root in roots:
        rest, other = without_factor(g, root), without_factor(slope, ONE / (TWO * root))
        if rest is not None and other is not None:
            return other * rest / TWO
    return slope * g
