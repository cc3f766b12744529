"""Random numbers as a function of (seed, path, stream, index), by Philox4x32-10.

Salmon, Moraes, Dror and Shaw (2011), Parallel random numbers: as easy as 1, 2, 3. The seed is the key, and
the counter holds 48 bits of path, 16 of stream and 64 of index. So no two draws share a counter, and a path
is the same whichever chunk or worker computes it.
"""

from math import log, pi, sqrt

import numpy as np

from stochstab.simulation.compiled.primitives import Row, Word, as_bits, as_float, horner, inlined, routine
from stochstab.simulation.layout import LANES

_U = np.uint64
_LOW, _HALF = _U(0xFFFFFFFF), _U(32)
_ONE, _FRACTION, _ROOT_HALF = _U(0x3FF << 52), _U(2**52 - 1), _U(0x3FE6A09E667F3BCD)
_TWO_TO_52 = _U(0x433 << 52)
_LOG_4 = log(4)

# The minimax coefficients of fdlibm: 2·atanh(s)/s in s², then sin(x)/x and cos(x) in x² for |x| ≤ π/4.
_ATANH = (
    *(1.479819860511658591e-01, 1.531383769920937332e-01, 1.818357216161805012e-01),
    *(2.222219843214978396e-01, 2.857142874366239149e-01, 3.999999999940941908e-01),
    *(6.666666666666735130e-01, 2.0),
)
_SINE = (
    *(1.58969099521155010221e-10, -2.50507602534068634195e-08, 2.75573137070700676789e-06),
    *(-1.98412698298579493134e-04, 8.33333333332248946124e-03, -1.66666666666666324348e-01, 1.0),
)
_COSINE = (
    *(-1.13596475577881948265e-11, 2.08757232129817482790e-09, -2.75573143513906633035e-07),
    *(2.48015872894767294178e-05, -1.38888888888741095749e-03, 4.16666666666666019037e-02, -0.5, 1.0),
)
_TWICE_ATANH = tuple(2 * coefficient for coefficient in _ATANH)


@inlined
def philox(c0: Word, c1: Word, c2: Word, c3: Word, key: Word) -> tuple[Word, Word]:
    """Return the four 32-bit outputs for a counter, as two words with the earlier output in the low half."""
    k0, k1 = key & _LOW, key >> _HALF
    for _ in range(10):
        p0, p1 = _U(0xD2511F53) * (c0 & _LOW), _U(0xCD9E8D57) * (c2 & _LOW)
        c0, c1, c2, c3 = (p1 >> _HALF) ^ c1 ^ k0, p1, (p0 >> _HALF) ^ c3 ^ k1, p0
        k0, k1 = k0 + _U(0x9E3779B9), k1 + _U(0xBB67AE85)
    return (c0 & _LOW) | (c1 << _HALF), (c2 & _LOW) | (c3 << _HALF)


@inlined
def words(seed: int, group: int, lane: int, stream: int, index: int) -> tuple[Word, Word]:
    """Return 128 random bits for the path group·LANES + lane."""
    first = _U(group * LANES)
    high = (first >> _HALF) | (_U(stream) << _U(16))
    return philox(_U(index), high, first + _U(lane), _U(index) >> _HALF, _U(seed))


@inlined
def uniform(word: Word) -> float:
    """Return a number strictly between 0 and 1, from the top 51 bits."""
    value: float = as_float(_ONE | (word >> _U(12)) | _U(1)) - 1.0
    return value


@inlined
def minus_twice_log(u: float) -> float:
    """Return −2·ln u without a branch: u = 2ᵉ·m with m near 1, and ln m = 2·atanh((m − 1)/(m + 1))."""
    shifted = as_bits(u) + (_ONE - _ROOT_HALF)
    minus_e = (2.0**52 + 1023) - as_float(_TWO_TO_52 | (shifted >> _U(52)))
    m = as_float((shifted & _FRACTION) + _ROOT_HALF)
    s = (1.0 - m) / (1.0 + m)
    value: float = horner(s, (horner(s * s, _TWICE_ATANH), minus_e * _LOG_4))
    return value


@inlined
def box_muller(word: Word) -> tuple[float, float]:
    """Return two independent normals, from 40 bits of radius and 24 of angle.

    Bits 0 to 21 give an angle within π/4 of the first axis, bit 22 swaps the axes and bit 23 turns both round.
    """
    u = as_float(_ONE | ((word >> _U(24)) << _U(12)) | _U(1 << 11)) - 1.0
    radius = as_float(as_bits(sqrt(minus_twice_log(u))) ^ ((word >> _U(23)) << _U(63)))
    angle = (as_float(_TWO_TO_52 | (word & _U(2**22 - 1))) - (2.0**52 + 2.0**21) + 0.5) * (pi / 2**23)
    square = angle * angle
    x, y = radius * horner(square, _COSINE), radius * angle * horner(square, _SINE)
    swap = (word & _U(1 << 22)) != 0
    return (y if swap else x), (x if swap else y)


@routine
def four_normals(out: Row, seed: int, group: int, stream: int, index: int) -> None:
    """Fill four rows with the standard normals 4·index to 4·index + 3 of each path of a group."""
    for i in range(LANES):
        first, second = words(seed, group, i, stream, index)
        out[i], out[LANES + i] = as_float(first), as_float(second)
    for i in range(2 * LANES):
        out[i], out[2 * LANES + i] = box_muller(as_bits(out[i]))
