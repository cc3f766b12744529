"""Distributions, as the kernels read them."""

from math import log, sqrt

import numpy as np

from stochstab.schema import distribution
from stochstab.stepping import layout


def law_entry(marks: distribution.Distribution | None, tables: list[float]) -> tuple[float, ...]:
    """Return an entry of `layout.LAW`."""
    if marks is None:
        return (layout.FIXED, 0, 0, True, 0, 0, 1, 0)
    mean, square = marks.moments()
    moments = (mean, sqrt(max(square - mean * mean, 0)))
    match marks:
        case distribution.Discrete():
            first, is_whole = len(tables), all(value.is_integer() for value in marks.values)
            tables += [*marks.values, *np.cumsum(marks.chances()).tolist()]
            return (layout.DISCRETE, first, len(marks.values), is_whole, 0, 0, *moments)
        case distribution.Normal():
            kind, a, b = layout.NORMAL, marks.mean, marks.std
        case distribution.Lognormal():
            kind, a, b = layout.LOGNORMAL, log(marks.median), marks.sigma
        case distribution.Uniform():
            kind, a, b = layout.UNIFORM, marks.low, marks.high - marks.low
        case distribution.Loguniform():
            kind, a, b = layout.LOGUNIFORM, log(marks.low), log(marks.high) - log(marks.low)
        case distribution.Exponential():
            kind, a, b = layout.GAMMA, 1.0, marks.mean
        case distribution.Gamma():
            kind, a, b = layout.GAMMA, marks.shape, marks.mean / marks.shape
    return (kind, 0, 0, False, a, b, *moments)
