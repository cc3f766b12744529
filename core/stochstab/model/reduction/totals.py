"""Conserved totals, with what is in transit through delays.

Suppose that w·f = h(x(t − τ)) − h(x(t)) for a lag τ with the law K. Then w·x alone is not conserved, but

    w·x + ∫ dK(τ) ∫ h(x(s)) ds over the last τ

is. The second term is what is in transit, and at rest it is the mean lag times h(x).
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from stochstab.arrays import Floats
from stochstab.expressions.graph import ZERO, Expr, constant, indices, leaf, rebuild, substitute, total, walk
from stochstab.expressions.program import Program
from stochstab.model.equation import Model
from stochstab.model.reduction.laws import conservation_laws
from stochstab.proofs.zero import are_zero

# A total is negative only beyond this share of what its states hold.
_ROUNDING = 1e-12

_ByKernel = dict[int | None, Expr]
"""Summands of an expression: those that are the past of something, by kernel, and under None the rest."""


@dataclass(frozen=True)
class Total:
    """weights·x and, by kernel, the flow h that is in `transit`. `value` reads only parameters."""

    weights: Floats
    transit: Mapping[int, Expr]
    value: Expr

    def held(self, skipping: int | None = None) -> Expr:
        """Return weights·x, perhaps without one state."""
        result = ZERO
        for i in np.flatnonzero(self.weights).tolist():
            if i != skipping:
                term = constant(abs(self.weights[i])) * leaf("state", i)
                result = result + term if self.weights[i] > 0 else result - term
        return result

    def in_transit_at_rest(self, model: Model) -> Expr:
        """Return what is in transit when the past equals the present."""
        return total(model.kernels[k].mean * flow for k, flow in self.transit.items())


def laws_of(model: Model, parameters: Floats) -> Floats:
    """Return the weights of the totals that the model conserves, a row each."""
    return conservation_laws(model, drift_with_transit(model), parameters).weights


def totals_of(
    model: Model,
    parameters: Floats,
    laws: Sequence[Floats],
    start: Mapping[int, float],
    *,
    disease_free: bool,
) -> list[Total]:
    """Return the totals of a path that has been at `start` all along. States left out of it are 0.

    Such a past can put more in transit than a state holds, as I = 1 and R = 0 do under immunity of a fixed
    length. No `disease_free` state has those totals, so for one the infected are then taken to be new.
    """
    parts = _by_kernel(model)
    at_start = {leaf("state", i): constant(start.get(i, 0.0)) for i in range(len(model.states))}
    bare, whole = [], []
    for law in laws:
        flows = {
            k: total(constant(law[i]) * parts[i].get(k, ZERO) for i in np.flatnonzero(law).tolist())
            for k in range(len(model.kernels))
        }
        resting = model.at_rest(list(flows.values()))
        # Parameters stay symbols, so that a flow which cancels only at these values is kept.
        vanish = are_zero(resting, model.domain)
        transit = {k: h for k, h, cancels in zip(flows, resting, vanish, strict=True) if not cancels}
        bare.append(Total(law, transit, constant(sum(law[i] * x for i, x in start.items()))))
        (initially,) = substitute([bare[-1].in_transit_at_rest(model)], at_start)
        whole.append(replace(bare[-1], value=bare[-1].value + initially))
    is_overdrawn = (
        disease_free
        and model.nonnegative
        and any(
            value < -_ROUNDING * abs(plain.value.value) and (plain.weights >= 0).all()
            for plain, value in zip(bare, values_of(whole, parameters), strict=True)
        )
    )
    return bare if is_overdrawn else whole


def values_of(totals: Sequence[Total], parameters: Floats) -> list[float]:
    """Return the value of each total."""
    return [float(value) for value in Program([each.value for each in totals])(np.empty(0), parameters)]


@lru_cache(maxsize=32)
def drift_with_transit(model: Model) -> list[Expr]:
    """Return the drift as it would be if whatever enters a delay arrived at once."""
    arriving = model.at_rest(
        [total(part for k, part in parts.items() if k is not None) for parts in _by_kernel(model)]
    )
    return [parts.get(None, ZERO) + flow for parts, flow in zip(_by_kernel(model), arriving, strict=True)]


@lru_cache(maxsize=32)
def _by_kernel(model: Model) -> list[_ByKernel]:
    known: dict[Expr, _ByKernel] = {}
    for node in walk(model.drift):
        first, last = (node.args[0], node.args[-1]) if node.args else (node, node)
        if "memory" not in node.leaves:
            known[node] = {None: node}
        elif node.op in ("add", "sub", "neg"):
            kernels = dict.fromkeys(k for arg in node.args for k in known[arg])
            known[node] = {
                k: rebuild(node.op, [known[arg].get(k, ZERO) for arg in node.args]) for k in kernels
            }
        elif node.op in ("mul", "div") and last.leaves <= {"parameter"}:
            known[node] = {k: rebuild(node.op, (part, last)) for k, part in known[first].items()}
        elif node.op == "mul" and first.leaves <= {"parameter"}:
            known[node] = {k: first * part for k, part in known[last].items()}
        else:
            known[node] = {_kernel_of(model, node): node}
    return [known[root] for root in model.drift]


def _kernel_of(model: Model, node: Expr) -> int | None:
    """Return k if a node is the past of something under kernel k. Under one lag, any function of it is."""
    if not node.leaves <= {"memory", "parameter"}:
        return None
    memories = [model.memories[j] for j in indices([node], "memory")]
    kernel = memories[0].kernel
    if any(m.kernel != kernel or not m.expression.leaves <= {"state", "parameter"} for m in memories):
        return None
    return kernel if node.op == "memory" or model.kernels[kernel].kind == "discrete" else None
