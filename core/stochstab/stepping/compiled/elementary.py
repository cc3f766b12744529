"""exp, log, pow, sin and their kin in vector instructions, to a few ulps.

Each reduces its argument to a short interval, with a constant split into parts so that nothing is lost to
cancellation, and sums a Taylor series there. Rare arguments, such as those near overflow, go to the C
library. On a processor with no fused multiply-add, sin and cos are off by an ulp of their argument, and a
power by an ulp of its logarithm.

References
----------
Cody and Waite (1980), Software Manual for the Elementary Functions.
Muller (2016), Elementary Functions: Algorithms and Implementation, third edition.
"""

from collections.abc import Callable
from math import factorial, inf, pi

from stochstab.stepping.compiled.vectors import Code, Value

_LN2 = (0.6931471803691238, 1.9082149292705877e-10)  # The first part has 32 bits, so its multiples are exact.
_PI = (pi, 1.2246467991473532e-16, -2.9947698097183397e-33)
_ROUNDER = 1.5 * 2.0**52  # Adding it rounds to a whole number, and leaves that number in the low bits.
_FRACTION_BITS, _BIAS = 52, 1023
_ROOT_HALF_BITS, _TWO_TO_52_BITS = 0x3FE6A09E667F3BCD, 0x4330000000000000
_SMALLEST_NORMAL = 2.0**-1022
# Within the first, exp is a normal number, and below the second it is 0. From the third on, tanh rounds to 1.
_LARGEST_EXPONENT, _UNDERFLOW, _TANH_IS_ONE = 708.0, -746.0, 20.0
_LARGEST_ANGLE = 1e9  # Beyond this, three parts of π may be too few.

# Each series stops where its next term is below 2⁻⁵⁶ of the sum on its interval.
_EXPM1 = [1 / factorial(k) for k in range(2, 14)]
_ATANH = [2 / (2 * k + 1) for k in range(1, 11)]
_SINE = [(-1) ** k / factorial(2 * k + 1) for k in range(1, 11)]


def _exp_parts(code: Code, x: Value, tail: Value | None = None) -> tuple[Value, Value]:
    """Return 2ᵏ and q, for which exp(x + tail) = 2ᵏ·(1 + q)."""
    shifted = code.multiply_add(x, 1 / sum(_LN2), _ROUNDER + _BIAS)
    k = code.exact("fsub", shifted, _ROUNDER + _BIAS)
    r = code.multiply_add(k, -_LN2[0], x)
    r = code.multiply_add(k, -_LN2[1], r if tail is None else code.exact("fadd", r, tail))
    scale = code.floats(code.exact("shl", code.bits(shifted), _FRACTION_BITS))
    return scale, code.multiply_add(code.exact("fmul", r, r), code.polynomial(r, _EXPM1), r)


def _is_within(code: Code, x: Value, bound: float) -> Value:
    return code.compare(code.intrinsic("fabs", x), "<", bound)


def _exp(code: Code, x: Value) -> Value:
    """Far below 0, where a bell curve or a crossing's chance mostly lies, it needs no library either."""
    scale, q = _exp_parts(code, x)
    is_zero = code.compare(x, "<", _UNDERFLOW)
    value = code.choose(is_zero, 0.0, code.multiply_add(scale, q, scale))
    return code.or_library(
        code.exact("or_", is_zero, _is_within(code, x, _LARGEST_EXPONENT)), value, "exp", x
    )


def _tanh(code: Code, x: Value) -> Value:
    """tanh x = e/(e + 2) for e = exp(2x) − 1."""
    size = code.intrinsic("fabs", x)
    size = code.choose(code.compare(size, ">", _TANH_IS_ONE), _TANH_IS_ONE, size)
    scale, q = _exp_parts(code, code.exact("fadd", size, size))
    e = code.multiply_add(scale, q, code.exact("fsub", scale, 1.0))
    return code.intrinsic("copysign", code.exact("fdiv", e, code.exact("fadd", e, 2.0)), x)


def _split(code: Code, x: Value) -> tuple[Value, Value, Value]:
    """Return e and m near 1 for which x = 2ᵉ·m, and where x is a positive, normal number, as that needs."""
    shifted = code.exact("add", code.bits(x), (_BIAS << _FRACTION_BITS) - _ROOT_HALF_BITS)
    m = code.floats(code.exact("add", code.exact("and_", shifted, 2**_FRACTION_BITS - 1), _ROOT_HALF_BITS))
    # The exponent goes into the low bits of 2⁵², since only AVX-512 can convert a vector of 64-bit integers.
    biased = code.exact("or_", code.exact("lshr", shifted, _FRACTION_BITS), _TWO_TO_52_BITS)
    e = code.exact("fsub", code.floats(biased), 2.0**_FRACTION_BITS + _BIAS)
    is_normal = code.exact("and_", code.compare(x, ">=", _SMALLEST_NORMAL), code.compare(x, "<", inf))
    return e, m, is_normal


def _log(code: Code, x: Value) -> Value:
    """ln m = 2·atanh s for s = f/(2 + f) and f = m − 1, and 2s = f − s·f."""
    e, m, is_normal = _split(code, x)
    f = code.exact("fsub", m, 1.0)
    s = code.exact("fdiv", f, code.exact("fadd", m, 1.0))
    square = code.exact("fmul", s, s)
    rest = code.multiply_add(square, code.polynomial(square, _ATANH), code.exact("fneg", f))
    value = code.multiply_add(e, sum(_LN2), code.multiply_add(s, rest, f))
    return code.or_library(is_normal, value, "log", x)


def _pow(code: Code, x: Value, y: Value) -> Value:
    """exp(y·ln x), with ln x as a sum of two, since exp magnifies its rounding."""
    e, m, is_normal = _split(code, x)
    f = code.exact("fsub", m, 1.0)
    inverse = code.exact("fdiv", 1.0, code.exact("fadd", m, 1.0))
    s = code.exact("fmul", f, inverse)
    square = code.exact("fmul", s, s)
    series = code.exact("fmul", code.exact("fmul", s, square), code.polynomial(square, _ATANH))
    # What s lacks, times the slope of 2·atanh there.
    remainder = code.multiply_add(code.exact("fneg", s), f, code.multiply_add(s, -2.0, f))
    lacking = code.exact("fmul", code.exact("fmul", remainder, inverse), code.multiply_add(square, 2.0, 2.0))

    whole = code.exact("fmul", e, _LN2[0])
    high = code.multiply_add(s, 2.0, whole)
    lost = code.multiply_add(s, 2.0, code.exact("fsub", whole, high))
    low = code.exact("fadd", code.exact("fadd", code.multiply_add(e, _LN2[1], lost), lacking), series)
    exponent = code.exact("fmul", y, code.exact("fadd", high, low))
    tail = code.multiply_add(y, low, code.multiply_add(y, high, code.exact("fneg", exponent)))
    scale, q = _exp_parts(code, exponent, tail)

    # A state that has died out is common enough to need no library.
    is_zero = code.exact("and_", code.compare(x, "==", 0.0), code.compare(y, ">", 0.0))
    is_usual = code.exact("and_", is_normal, _is_within(code, exponent, _LARGEST_EXPONENT))
    value = code.choose(is_zero, 0.0, code.multiply_add(scale, q, scale))
    return code.or_library(code.exact("or_", is_zero, is_usual), value, "pow", x, y)


def _wave(code: Code, x: Value, name: str) -> Value:
    """sin x = (−1)ᵏ·sin(x − kπ), and cos x = (−1)ᵏ·sin(x − (k − ½)π)."""
    if name == "sin":
        shifted = code.multiply_add(x, 1 / pi, _ROUNDER)
        turns = code.exact("fsub", shifted, _ROUNDER)
    else:
        shifted = code.exact("fadd", code.multiply_add(x, 1 / pi, 0.5), _ROUNDER)
        turns = code.exact("fsub", code.exact("fsub", shifted, _ROUNDER), 0.5)
    r = x
    for part in _PI:
        r = code.multiply_add(turns, -part, r)
    square = code.exact("fmul", r, r)
    sine = code.multiply_add(code.exact("fmul", r, square), code.polynomial(square, _SINE), r)
    near = code.floats(code.exact("xor", code.bits(sine), code.exact("shl", code.bits(shifted), 63)))
    return code.or_library(_is_within(code, x, _LARGEST_ANGLE), near, name, x)


ELEMENTARY: dict[str, Callable[..., Value]] = {
    "exp": _exp,
    "log": _log,
    "pow": _pow,
    "tanh": _tanh,
    "sin": lambda code, x: _wave(code, x, "sin"),
    "cos": lambda code, x: _wave(code, x, "cos"),
}
