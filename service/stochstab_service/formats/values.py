"""A result's JSON as arrays."""

from typing import Any, TypeAlias

import numpy as np

from stochstab.arrays import Floats

Json: TypeAlias = dict[str, Any]

LARGEST = 1e150
"""Values are drawn no further out than this, where Matplotlib's own arithmetic is still safe."""


def drawable(values: object) -> Floats:
    """Return nested lists as an array: null is NaN, true 1 and false 0, and nothing is past `LARGEST`."""
    return np.asarray(np.clip(np.array(values, dtype=np.float64), -LARGEST, LARGEST))
