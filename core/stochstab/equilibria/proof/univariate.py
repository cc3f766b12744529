"""Real roots of a polynomial in one unknown, by Sturm's theorem.

FLINT's own root finder raises its precision until it succeeds, so it has no bound on its time.

References
----------
Basu, Pollack and Roy, Algorithms in Real Algebraic Geometry, 2nd ed., Springer (2006), section 2.2.
"""

from itertools import pairwise

from flint import fmpq, fmpq_poly

from stochstab.equilibria.proof.polynomials import Ring, UndecidedError

type Interval = tuple[fmpq, fmpq]
"""The t with low < t ≤ high."""

# The bits to which a root is located, and how many must survive in a value computed from it.
ROOT_BITS = 128
VALUE_BITS = 40


def gcd(ring: Ring, a: fmpq_poly, b: fmpq_poly) -> fmpq_poly:
    """Return the greatest common divisor."""
    ring.spend(len(a) * len(b), max(_height(a), _height(b)))
    return a.gcd(b)


def positive_roots(ring: Ring, p: fmpq_poly) -> list[Interval]:
    """Return a narrow interval around each root t > 0 of a square-free p with p(0) ≠ 0."""
    if p.degree() < 1:
        return []
    chain = [p, p.derivative()]
    while chain[-1].degree() > 0:
        quotient_terms = len(chain[-2]) - len(chain[-1]) + 1
        ring.spend(2 * quotient_terms * len(chain[-1]), _height(chain[-2]) + _height(chain[-1]))
        remainder = chain[-2] % chain[-1]
        chain.append(-remainder / abs(remainder.leading_coefficient()))
    whole = [member.numer() for member in chain]
    height = max(member.height_bits() for member in whole)

    def sign_changes(t: fmpq) -> int:
        ring.spend(len(chain), height + len(p) * t.height_bits() // 2)
        values = filter(None, (member(t) for member in whole))
        return sum((a > 0) != (b > 0) for a, b in pairwise(values))

    # Cauchy's bounds on the roots, and on their reciprocals.
    largest = max(abs(c) for c in p.coeffs())
    high, inverse = (2 ** (2 + largest / abs(end)).floor().bit_length() for end in (p[p.degree()], p[0]))
    pending, found = [(fmpq(1, inverse), fmpq(high))], []
    while pending:
        a, b = pending.pop()
        count = sign_changes(a) - sign_changes(b)
        if count == 1:
            found.append(_bisect(ring, p, a, b))
        elif count:
            pending += [(a, _middle(a, b)), (_middle(a, b), b)]
    return found


def value_at_root(ring: Ring, p: fmpq_poly, roots: fmpq_poly, interval: Interval) -> fmpq:
    """Return p, to many digits and with its true sign, at the one root of `roots` in the interval."""
    low, high = interval
    ring.spend(4 * len(p), _height(p) + len(p) * high.height_bits())
    value = p(high)
    slope_bound = fmpq_poly([abs(c) for c in p.derivative().coeffs()])(high)
    if abs(value) > 2**VALUE_BITS * (high - low) * slope_bound:
        return value
    common = gcd(ring, roots, p)
    if common(low) * common(high) <= 0:
        return fmpq(0)
    raise UndecidedError


def _height(p: fmpq_poly) -> int:
    return int(p.numer().height_bits())


def _middle(a: fmpq, b: fmpq) -> fmpq:
    """Return about the geometric mean of ends that are far apart, and else the arithmetic mean."""
    octaves = int((b / a).floor().bit_length())
    return a * (1 << octaves // 2) if octaves > 2 else (a + b) / 2


def _bisect(ring: Ring, p: fmpq_poly, a: fmpq, b: fmpq) -> Interval:
    at_high, halvings = p(b), 0
    if not at_high:
        return b, b
    while halvings < ROOT_BITS:
        ring.spend(1 + len(p) // 4)
        middle = (a + b) / 2 if halvings else _middle(a, b)
        halvings += bool(halvings) or b <= 4 * a
        value = p(middle)
        if not value:
            return middle, middle
        a, b = (a, middle) if (value > 0) == (at_high > 0) else (middle, b)
    return a, b
