"""A result's JSON as arrays."""

from typing import Any

import numpy as np

from stochstab.arrays import Floats

type Json = dict[str, Any]

LARGEST = 1e150
"""Values are drawn no further out than this, where Matplotlib's own arithmetic is still safe."""
# Matplotlib divides by the span of an axis, so smaller values are drawn as 0.
_SMALLEST = 1e-280


def drawable(values: object) -> Floats:
    """Return nested lists as an array: null is NaN, true 1 and false 0, and nothing is past `LARGEST`."""
    array = np.clip(np.array(values, dtype=np.float64), -LARGEST, LARGEST)
    return np.where(abs(array) < _SMALLEST, 0.0, array)
