"""Evenly spread draws from independent distributions.

References
----------
Owen (1998), Scrambling Sobol' and Niederreiter–Xing points, Journal of Complexity 14.
"""

from collections.abc import Sequence
from typing import assert_never

import numpy as np
from scipy.special import gammainccinv, gammaincinv, ndtr, ndtri

from stochstab.arrays import Floats
from stochstab.schema import distribution as laws

# Sobol points are multiples of 2⁻³⁰. Half of that moves each off 0, whose quantile may be infinite.
_BITS = 30
_LARGEST = 1e300


def sobol_sample(distributions: Sequence[laws.Distribution], points: int, seed: int) -> list[Floats]:
    """Return a column of draws for each distribution. A longer sample begins with the shorter one."""
    from scipy.stats import qmc  # It takes half a second to load, and only a sample needs it.

    engine = qmc.Sobol(len(distributions), bits=_BITS, seed=seed)
    levels = engine.random_base2((points - 1).bit_length())[:points] + 2.0 ** -(_BITS + 1)
    with np.errstate(over="ignore"):
        columns = [quantiles(law, own) for law, own in zip(distributions, levels.T, strict=True)]
    return [np.clip(column, -_LARGEST, _LARGEST) for column in columns]


def quantiles(law: laws.Distribution, levels: Floats) -> Floats:
    """Return the inverse of the distribution function, at levels between 0 and 1."""
    match law:
        case laws.Normal():
            values = law.mean + law.std * ndtri(levels)
        case laws.Lognormal():
            values = law.median * np.exp(law.sigma * ndtri(levels))
        case laws.Uniform():
            values = np.clip(law.low * (1 - levels) + law.high * levels, law.low, law.high)
        case laws.Loguniform():
            values = np.clip(law.low ** (1 - levels) * law.high**levels, law.low, law.high)
        case laws.Exponential():
            values = -law.mean * np.log1p(-levels)
        case laws.Gamma():
            values = law.mean * (gammaincinv(law.shape, levels) / law.shape)
        case laws.Discrete():
            values = np.array(law.values)[np.searchsorted(np.cumsum(law.chances())[:-1], levels)]
        case _:
            assert_never(law)
    return np.asarray(values, dtype=np.float64)


def at_scores(law: laws.Distribution, scores: Floats) -> Floats:
    """Return the `quantiles` at the levels Φ(scores), far into the upper tail too."""
    match law:
        case laws.Normal():
            return law.mean + law.std * scores
        case laws.Lognormal():
            return np.asarray(law.median * np.exp(law.sigma * scores))
        case laws.Exponential() | laws.Gamma():
            shape, tails = getattr(law, "shape", 1.0), ndtr(-abs(scores))
            scaled = np.where(scores > 0, gammainccinv(shape, tails), gammaincinv(shape, tails))
            return np.asarray(scaled * law.mean / shape)
    return quantiles(law, ndtr(scores))
