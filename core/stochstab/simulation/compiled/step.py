"""Compiling the generated source of a model's step."""

import math
from functools import lru_cache
from typing import Any

import numba
import numpy as np
from numba import types

from stochstab.expressions.operations import SCALAR, SMOOTH_FUNCTIONS
from stochstab.simulation.compiled.primitives import inlined

_POINTER = types.CPointer(types.float64)
FUNCTIONS = {
    **{name: getattr(math, name) for name in SMOOTH_FUNCTIONS},
    **{name: getattr(np, name) for name in ("floor", "ceil")},
    **{name: inlined(SCALAR[name]) for name in ("minimum", "maximum", "sign", "impulse", "select", "scale")},
    "power": math.pow,
    "abs": abs,
    "lesser": inlined(lambda a, b: a if a < b else b),
    "range": range,
}


@lru_cache(maxsize=64)
def compile_step(source: str) -> Any:
    """Return the C function `step(work, numbers, dt)` that `source` defines. It has an `address`."""
    names = {**FUNCTIONS, "__name__": __name__}
    exec(compile(source, "<stochstab step>", "exec"), names)
    signature = types.void(_POINTER, _POINTER, types.float64)
    # Fused multiply-adds are allowed. Nothing is reordered, and NaN and infinity keep their meaning.
    return numba.cfunc(signature, error_model="numpy", fastmath={"contract"})(names["step"])
