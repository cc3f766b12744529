"""Random numbers as a function of (seed, path, stream, index), by Philox4x32-7.

Salmon, Moraes, Dror and Shaw (2011), Parallel random numbers: as easy as 1, 2, 3, where seven rounds pass
the SmallCrush, Crush and BigCrush batteries.

The seed is the key, and the counter holds 48 bits of path, 16 of stream and 64 of index. So no two draws
share a counter, and a path is the same whichever chunk or worker computes it. Paths of one group take their
normals from different parts of that group's outputs.
"""

from math import log, pi, sqrt
from typing import Any

import numpy as np

from stochstab.stepping.compiled.primitives import (
    Row,
    Word,
    further,
    horner,
    inlined,
    reinterpret,
    routine,
    singles,
)
from stochstab.stepping.layout import LANES

type Half = Any
"""An unsigned 32-bit integer, or a single-precision float."""

_ROUNDS = 7
_U, _H, _F = np.uint64, np.uint32, np.float32
_LOW, _HALF = _U(0xFFFFFFFF), _U(32)
_FRACTION, _ROOT_HALF = _H(0x007FFFFF), _H(0x3F3504F3)
_LOG_4 = _F(log(4))

# Chebyshev fits of 4·atanh(s)/s in s² for |s| ≤ 0.172, then of sin(x)/x and cos(x) in x² for |x| ≤ π/4.
_ATANH = tuple(map(_F, (0.591605542, 0.799775467, 1.3333337, 4)))
_SINE = tuple(map(_F, (-0.000195878909, 0.00833274827, -0.166666647, 1)))
_COSINE = tuple(map(_F, (2.44637882e-05, -0.00138875892, 0.0416666506, -0.5, 1)))


@inlined
def philox(c0: Word, c1: Word, c2: Word, c3: Word, key: Word) -> tuple[Word, Word]:
    """Return the four 32-bit outputs for a counter, as two words with the earlier output in the low half."""
    k0, k1 = key & _LOW, key >> _HALF
    for _ in range(_ROUNDS):
        p0, p1 = _U(0xD2511F53) * (c0 & _LOW), _U(0xCD9E8D57) * (c2 & _LOW)
        c0, c1, c2, c3 = (p1 >> _HALF) ^ c1 ^ k0, p1, (p0 >> _HALF) ^ c3 ^ k1, p0
        k0, k1 = k0 + _U(0x9E3779B9), k1 + _U(0xBB67AE85)
    return (c0 & _LOW) | (c1 << _HALF), (c2 & _LOW) | (c3 << _HALF)


@inlined
def words(seed: int, group: int, lane: int, stream: int, index: int) -> tuple[Word, Word]:
    """Return the 128 random bits of one lane of a group of paths."""
    first = _U(group * LANES)
    high = (first >> _HALF) | (_U(stream) << _U(16))
    return philox(_U(index), first | _U(lane), high, _U(index) >> _HALF, _U(seed))


@inlined
def uniform(word: Word) -> float:
    """Return a number strictly between 0 and 1, from the top 52 bits.

    They become the fraction of a float from 1 to 2, which unlike a conversion is quick on any vector unit.
    """
    return float(reinterpret(_U((word >> _U(12)) | _U(0x3FF << 52))) - (1 - 2.0**-53))


@inlined
def _minus_twice_log(u: Half) -> Half:
    """Return −2·ln u without a branch: u = 2ᵉ·m with m near 1, and ln m = 2·atanh((m − 1)/(m + 1))."""
    shifted = np.int32(reinterpret(u) - _ROOT_HALF)
    m = reinterpret(_H((_H(shifted) & _FRACTION) + _ROOT_HALF))
    s = (_F(1) - m) / (_F(1) + m)
    return horner(s, (horner(s * s, _ATANH), _F(np.int32(shifted >> 23)) * -_LOG_4))


@inlined
def _fine_uniform(first: Half, second: Half) -> Half:
    fine = _F(_H((second & _H(0xFF000000)) | _H(0x00800000))) * _F(2.0**-64)
    return horner(_F(first), (_F(2.0**-32), fine))


@inlined
def _on_circle(length: Half, second: Half) -> tuple[Half, Half]:
    radius = reinterpret(_H(reinterpret(length) ^ (_H(second << _H(8)) & _H(0x80000000))))
    angle = _F(np.int32((second << _H(10)) | _H(1 << 9))) * _F(pi / 2**33)
    square = angle * angle
    x, y = radius * horner(square, _COSINE), radius * angle * horner(square, _SINE)
    swap = _H(second & _H(1 << 22)) != _H(0)
    return (y if swap else x), (x if swap else y)


@inlined
def box_muller(first: Row, second: Row, count: int) -> None:
    """Turn pairs of 32 random bits into pairs of independent normals, with 40 bits of radius and 24 of angle.

    The top 8 bits of `second` extend `first`, so that the tails reach 7.5. Bits 0 to 21 give an angle within
    π/4 of the first axis, bit 22 swaps the axes and bit 23 turns both round. Single precision resolves as
    much as these bits do, and a vector holds twice as many.
    """
    # In one loop, the chain of dependent operations would be too long for the processor to overlap.
    for i in range(count):
        first[i] = _fine_uniform(reinterpret(first[i]), reinterpret(second[i]))
    for i in range(count):
        first[i] = _minus_twice_log(first[i])
    for i in range(count):
        first[i], second[i] = _on_circle(sqrt(first[i]), reinterpret(second[i]))


@routine
def four_normals(space: Row, seed: int, group: int, stream: int, index: int) -> None:
    """Fill two rows with 4·LANES single-precision normals: numbers 4·index to 4·index + 3 of a group."""
    for i in range(LANES):
        first, second = words(seed, group, i, stream, index)
        space[i], space[LANES + i] = reinterpret(first), reinterpret(second)
    box_muller(singles(space), further(singles(space), 2 * LANES), 2 * LANES)
