"""The time before 0, where it is not constant: a history is given, or a memory reads `t`.

The filters take each memory's past to be constant, and a memory is linear in its past. So the true one adds
a known function of time: ∫ (u(t − s) − u(0)) dK(s), over the lags s > t. For discrete lags that is a graph,
which keeps a jump at time 0 sharp. For the others it is a table.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.special import gammainc, gammainccinv

from stochstab.arrays import Floats
from stochstab.errors import InvalidProblemError
from stochstab.expressions.graph import REGIME, TIME, ZERO, Expr, constant, indices, leaf, substitute
from stochstab.expressions.program import Program
from stochstab.model.equation import Model
from stochstab.model.kernels import Gamma, Kernel, Lags, Uniform
from stochstab.stepping.graphs.routines import less, where

_KNOTS = 2**15
# A gamma kernel is followed until this much of its weight is left.
_TAIL = 1e-10


@dataclass(frozen=True)
class Addition:
    """What the past adds to a memory, at times `spacing` apart from 0. After the last it adds nothing."""

    values: Floats
    spacing: float


def with_past(
    model: Model, parameters: Floats, initial: Floats, history: Mapping[int, Expr]
) -> tuple[Model, dict[int, Addition]]:
    """Return the model with what the past adds to discrete lags, and what it adds to other memories.

    `history` has graphs in `TIME`, by state. A state that has none stays at its `initial`.
    """
    changing = [
        j
        for j, memory in enumerate(model.memories)
        if "time" in memory.expression.leaves or not indices([memory.expression], "state").isdisjoint(history)
    ]
    if not changing:
        return model, {}
    start = {x: constant(value) for x, value in zip(model.state_leaves, initial.tolist(), strict=True)}
    before = start | {leaf("state", i): past for i, past in history.items()}
    kernels, read, additions = model.kernels_at(parameters[None]), {}, {}
    for j in changing:
        expression, kernel = model.memories[j].expression, kernels[model.memories[j].kernel]
        then, now = substitute([expression], before)[0], substitute([expression], start | {TIME: ZERO})[0]
        (excess,) = substitute([then - now], {REGIME: ZERO})
        if isinstance(kernel, Lags):
            _evaluated(excess, parameters, -np.linspace(0, kernel.lags.max(), _KNOTS)[1:], model.origin)
            value = leaf("memory", j)
            for lag, share in zip(
                map(constant, kernel.lags[0]), map(constant, kernel.shares[0]), strict=True
            ):
                value += where(less(TIME, lag), share * substitute([excess], {TIME: TIME - lag})[0], ZERO)
            read[leaf("memory", j)] = value
        elif kernel.mean[0] > 0:
            additions[j] = _convolved(excess, kernel, parameters, model.origin)
    return model.substituted(read), additions


def _evaluated(excess: Expr, parameters: Floats, times: Floats, origin: float) -> Floats:
    environment = np.column_stack([times, np.zeros(len(times))])
    values = Program([excess])(np.empty(0), parameters, environment=environment)[:, 0]
    if (is_wrong := ~np.isfinite(values) & (times < 0)).any():
        detail = (
            f"A delay reads the past at t = {origin + times[is_wrong][0]:.6g}, where it is not a finite "
            "number."
        )
        raise InvalidProblemError(f"{detail} Give a `history` that is finite there.", "/history")
    return values


def _convolved(excess: Expr, kernel: Kernel, parameters: Floats, origin: float) -> Addition:
    """The midpoint rule, with each interval's exact share of the kernel."""
    if isinstance(kernel, Uniform):
        low, high = float(kernel.low[0]), float(kernel.high[0])
        edges = np.linspace(0, high, _KNOTS + 1)
        passed = np.clip((edges - low) / (high - low), 0, 1) if high > low else 1.0 * (edges == high)
    else:
        assert isinstance(kernel, Gamma)
        shape, scale = float(kernel.shape[0]), float(kernel.average[0] / kernel.shape[0])
        edges = np.linspace(0, scale * max(gammainccinv(shape, _TAIL), shape), _KNOTS + 1)
        passed = gammainc(shape, edges / scale)
    past = _evaluated(excess, parameters, -(edges[:-1] + edges[1:]) / 2, origin)
    weights, values = (np.fft.rfft(series, 2 * _KNOTS) for series in (np.diff(passed), past))
    return Addition(np.fft.irfft(weights * values.conj())[: _KNOTS + 1], float(edges[1]))
