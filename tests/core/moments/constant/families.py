"""Random systems that are hard for floating point, with exact answers.

Each is triangular in a hidden basis, so its roots and noise gain are those of its diagonal. The basis has
whole entries and determinant 1, and every number is a short binary fraction, so nothing is rounded.
"""

from dataclasses import dataclass

import numpy as np

from stochstab.arrays import EPSILON, Floats
from stochstab.linear.system import Delay, LinearChannel, LinearSystem, Term
from stochstab.model.kernels import Lags

FAMILIES = ("sheared", "defective", "badly scaled", "sheared and delayed")


@dataclass(frozen=True)
class Sample:
    """A stack of dx = (Ax + Bx(t − 1)) dt + Cx dw. The gain is NaN where the drift is unstable."""

    A: Floats
    B: Floats
    C: Floats
    gain: Floats
    rate: Floats
    """That of the second moment, where B is 0."""

    @property
    def verdict(self) -> Floats:
        """1 where stable, −1 where unstable, and 0 on the boundary."""
        return np.where(np.isnan(self.gain), -1, np.sign(1 - self.gain))

    def system(self) -> LinearSystem:
        """Return the balanced stack, with the uncertainty that typed numbers get."""
        cells, n = self.A.shape[:2]
        rounding = (n + 1) * EPSILON
        channel = LinearChannel(
            "wiener", np.ones(cells), np.arange(n), (Term(self.C, None),), rounding * abs(self.C)
        )
        delayed = (Delay(self.B, Lags.single(np.ones(cells))),) if self.B.any() else ()
        return LinearSystem(self.A, delayed, (channel,), rounding * (abs(self.A) + abs(self.B))).balanced()[0]


def draw(family: str, rng: np.random.Generator, cells: int, n: int) -> Sample:
    """Return systems of n states, with gains from 0.25 to 2.25. One drift in ten is unstable."""

    def triangular(diagonal: Floats, largest: int) -> Floats:
        above = np.triu(rng.integers(-largest, largest + 1, (cells, n, n)), 1)
        return np.asarray(above + diagonal[:, :, None] * np.eye(n))

    # With a = −u²/2 and c = u·v, a state's gain is v².
    u, v = rng.integers(1, 4, (cells, n)) * 1.0, rng.integers(0, 64, (cells, n)) / 128
    v[np.arange(cells), rng.integers(n, size=cells)] = 1 + rng.choice([-1, 1], cells) * 2.0 ** -rng.integers(
        1, 9, cells
    )
    if family == "defective":
        u, v = u[:, :1] + 0 * u, v.max(axis=1, keepdims=True) + 0 * v
    if family == "badly scaled":
        u *= 2.0 ** rng.integers(-5, 6, (cells, n))
    a, b, c = -u * u / 2, 0 * u, u * v
    gain = v * v
    if family == "sheared and delayed":
        b = a * rng.choice([-0.5, -0.25, 0.25, 0.5], (cells, n))
        root = np.sqrt(a * a - b * b)
        gain = c * c * (b / root * np.sinh(root) - 1) / (2 * (a + b * np.cosh(root)))
    unstable = rng.random(cells) < 0.1
    a[unstable, 0] *= -1
    A, B, C = triangular(a, 2), triangular(b, int(b.any())), triangular(c, 1)

    largest_shear = {"sheared": 1000, "defective": 10, "badly scaled": 2, "sheared and delayed": 100}[family]
    shears = np.rint(largest_shear ** (rng.random(cells) / (n - 1))).astype(int)
    for i in range(n - 1):  # Row operations, each with its inverse on the columns.
        for target, source, factor in ((i, i + 1, shears), (i + 1, i, rng.choice([-1, 1], cells))):
            for matrix in (A, B, C):
                matrix[:, target] += factor[:, None] * matrix[:, source]
                matrix[:, :, source] -= factor[:, None] * matrix[:, :, target]
    units = 2.0 ** rng.integers(-30, 31, (cells, n)) if family == "badly scaled" else np.ones((cells, n))
    A, B, C = (matrix * units[:, :, None] / units[:, None, :] for matrix in (A, B, C))
    return Sample(A, B, C, np.where(unstable, np.nan, gain.max(axis=1)), (2 * a + c * c).max(axis=1))
