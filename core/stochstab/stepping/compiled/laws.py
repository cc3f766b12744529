"""Draws from distributions, for one path at a time.

References
----------
Hörmann (1993), The transformed rejection method for generating Poisson random variables, Insurance: Math.
Econ. 12, 39.
Marsaglia and Tsang (2000), A simple method for generating gamma variables, ACM Trans. Math. Softw. 26, 363.
"""

from math import cos, exp, floor, lgamma, log, log1p, pi, sqrt
from typing import Any

from stochstab.arrays import Floats
from stochstab.stepping.compiled.philox import uniform, words
from stochstab.stepping.compiled.primitives import routine
from stochstab.stepping.layout import FIXED, GAMMA, LOGNORMAL, LOGUNIFORM, MANY_JUMPS, NORMAL, UNIFORM

type Source = tuple[int, int, int, int]
"""The seed, the group, the lane and the stream."""

INDICES_A_DRAW = 1 << 10
"""A draw may use this many indices from the one that it is given. Rejection never needs a tenth of them."""
# The sum of more marks than this is drawn from the normal law with its mean and variance.
_MOST_SUMMED = 64
# Above this mean, a Poisson number is normal to within rounding.
_NORMAL_COUNT = 1e15


@routine
def two_uniforms(source: Source, index: int) -> tuple[float, float]:
    """Return two independent numbers between 0 and 1."""
    first, second = words(source[0], source[1], source[2], source[3], index)
    return uniform(first), uniform(second)


@routine
def one_normal(source: Source, index: int) -> float:
    """Return a standard normal number."""
    u, v = two_uniforms(source, index)
    return sqrt(-2 * log(u)) * cos(2 * pi * v)


@routine
def poisson_count(mean: float, source: Source, index: int) -> float:
    """Return a Poisson number: by inversion for a small mean, and else by transformed rejection."""
    if mean < MANY_JUMPS:
        u, mass, k = two_uniforms(source, index)[0], exp(-mean), 0.0
        while u > mass > 0:
            u, k = u - mass, k + 1
            mass *= mean / k
        return k
    if not mean <= 2 * _NORMAL_COUNT:
        return mean + sqrt(mean) * one_normal(source, index)
    b = 0.931 + 2.53 * sqrt(mean)
    a = -0.059 + 0.02483 * b
    while True:
        u, v = two_uniforms(source, index)
        index += 1
        u -= 0.5
        edge = 0.5 - abs(u)
        k = float(floor(min(max((2 * a / edge + b) * u + mean + 0.43, -1.0), 4e18)))
        if edge >= 0.07 and v <= 0.9277 - 3.6224 / (b - 2):
            return k
        if k < 0 or (edge < 0.013 and v > edge):
            continue
        if k < 1e4:
            log_mass = k * log(mean) - mean - lgamma(k + 1)
        else:  # Stirling's series, in which the large terms have cancelled.
            log_mass = (k - mean) - k * log1p((k - mean) / mean) - 0.5 * log(2 * pi * k) - 1 / (12 * k)
        if log(v * (1.1239 + 1.1328 / (b - 3.4)) / (a / (edge * edge) + b)) <= log_mass:
            return k


@routine
def _gamma(shape: float, source: Source, index: int) -> float:
    """Return a gamma variable of scale 1, as one of shape + 1 times a uniform one to the power 1/shape."""
    d = shape + 2 / 3
    while True:
        z = one_normal(source, index)
        u, shrink = two_uniforms(source, index + 1)
        index += 2
        cube = (1 + z / sqrt(9 * d)) ** 3
        if cube > 0 and log(u) <= z * z / 2 + d * (1 - cube + log(cube)):
            return d * cube * exp(log(shrink) / shape)


@routine
def one_mark(law: Any, tables: Floats, source: Source, index: int) -> float:
    """Return one draw from a law. It may use `INDICES_A_DRAW` indices."""
    kind, a, b = law["kind"], float(law["a"]), float(law["b"])
    if kind == GAMMA:
        return b * _gamma(a, source, index)
    if kind in (NORMAL, LOGNORMAL):
        value = a + b * one_normal(source, index)
        return value if kind == NORMAL else exp(value)
    u = two_uniforms(source, index)[0]
    if kind in (UNIFORM, LOGUNIFORM):
        return a + b * u if kind == UNIFORM else exp(a + b * u)
    low, high = 0, law["count"] - 1
    while low < high:
        middle = (low + high) // 2
        if u > tables[law["first"] + law["count"] + middle]:
            low = middle + 1
        else:
            high = middle
    return float(tables[law["first"] + low])


@routine
def sum_of_marks(count: float, law: Any, tables: Floats, source: Source, index: int) -> float:
    """Return the sum of `count` independent marks. It may use the indices of `DRAWS_A_SUM` draws."""
    if law["kind"] == FIXED:
        return count
    if count > _MOST_SUMMED:
        value = float(count * law["mean"] + sqrt(count) * law["std"] * one_normal(source, index))
        return (value + 0.5) // 1 if law["whole"] else value
    value = 0.0
    for k in range(int(count)):
        value += one_mark(law, tables, source, index + k * INDICES_A_DRAW)
    return value


DRAWS_A_SUM = _MOST_SUMMED
