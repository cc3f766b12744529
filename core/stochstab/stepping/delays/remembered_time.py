"""Delays of terms that read `t`, such as the maturing of a pulse of births.

The past is kept at even ticks, which can miss a brief pulse or give it the wrong area.
"""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from stochstab.arrays import Floats
from stochstab.expressions.environment import in_each_regime
from stochstab.expressions.graph import TIME, ZERO, Expr, leaf, substitute, walk
from stochstab.model.equation import Memory, Model
from stochstab.proofs.pieces import pulse_times, switching_times

# The ticks that a piece between two jumps needs for its area to show, and those that a piece of a bell needs.
_TICKS_A_WINDOW, _TICKS_A_PIECE = 16, 2


@lru_cache(maxsize=32)
def with_time_outside(model: Model) -> Model:
    """Return the model with the past of c(t)·g(x) written as c(t − τ) times the past of g, under each lag τ.

    Steps then land on the switches of c, as they do on any other.
    """
    memories, rewritten = list(model.memories), {}
    for j, memory in enumerate(model.memories):
        kernel = model.kernels[memory.kernel]
        if "time" in memory.expression.leaves and kernel.kind == "discrete":
            past = {TIME: TIME - kernel.mean}
            for part in _timeless_parts(memory.expression):
                past[part] = leaf("memory", len(memories))
                memories.append(Memory(part, memory.kernel))
            (rewritten[leaf("memory", j)],) = substitute([memory.expression], past)
            memories[j] = Memory(ZERO, memory.kernel)
    return replace(model, memories=tuple(memories)).substituted(rewritten) if rewritten else model


def tick_needed(model: Model, parameters: Floats, t_end: float) -> float:
    """Return the longest tick at which the past shows each window and pulse that is still kept in it."""
    remembered = in_each_regime([memory.expression for memory in model.memories], model.regime_count)
    windows, pieces = (
        np.diff(find(remembered, parameters, t_end)) for find in (switching_times, pulse_times)
    )
    return float(
        min(windows.min(initial=np.inf) / _TICKS_A_WINDOW, pieces.min(initial=np.inf) / _TICKS_A_PIECE)
    )


def _timeless_parts(expression: Expr) -> list[Expr]:
    """Return the largest parts that change, but not with `t` itself."""
    arguments = (arg for node in walk([expression]) if "time" in node.leaves for arg in node.args)
    return [
        part for part in dict.fromkeys(arguments) if "time" not in part.leaves and part.leaves - {"parameter"}
    ]
