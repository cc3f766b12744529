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
_FUNCTIONS = {
    **{name: getattr(math, name) for name in SMOOTH_FUNCTIONS},
    **{name: getattr(np, name) for name in ("floor", "ceil")},
    **{name: inlined(SCALAR[name]) for name in ("minimum", "maximum", "sign", "impulse", "select", "scale")},
    "power": math.pow,
    "abs": abs,
    "min": min,
    "range": range,
}


@lru_cache(maxsize=64)
def compile_step(source: str) -> Any:
    """Return the C function `step(work, numbers, dt)` that `source` defines. It has an `address`."""
    names = {**_FUNCTIONS, "__name__": __name__}
    exec(compile(source, "<stochstab step>", "exec"), names)
    return numba.cfunc(types.void(_POINTER, _POINTER, types.float64), error_model="numpy")(names["step"])
