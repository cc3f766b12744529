"""One side of a line, measured by the distance u = |asinh(p/s) − asinh(p₀/s)| from the request's value p₀.

With s a tiny share of the line's scale, that is |ln(p/p₀)| for all but the values beside 0. So a search is
by ratios, and can still start from 0, end there or cross it.
"""

from dataclasses import dataclass
from functools import cached_property
from math import asinh, log

import numpy as np

from stochstab.arrays import Floats, Mask
from stochstab.margins.landmarks import landmarks
from stochstab.margins.lines import Line

# Without a range, the search covers this factor each way, or the second with a period, where a verdict is
# dear.
WIDEST, WIDEST_PERIODIC = 1e6, 1e2
# Beyond about this factor, the place where verdicts run out is neither narrowed nor warned of.
REMOTE = 99.999
# The share of the scale that is s, and the share below which a value is beside 0.
LINEAR_BELOW, BESIDE_ZERO = 1e-12, 1.001e-6
# The longest step is this near the scale, and grows by the second number for each unit of distance, to the
# third.
FIRST_STEP, STEP_GROWTH, LONGEST_STEP = 0.2, 0.15, 1.0
# A range of more decades than this is covered in longer steps.
MOST_DECADES = 40
# The end of a target's own range is found to rounding by cutting its bracket into so many parts, so many
# times.
RANGE_PARTS, RANGE_CUTS = 64, 9


@dataclass(frozen=True, eq=False)
class Ray:
    """The values above p₀ if `sign` is 1, and below if it is −1."""

    line: Line
    sign: int

    @cached_property
    def end(self) -> float:
        """The value at which the search ends. By default it keeps its sign, and from 0 it goes up."""
        line = self.line
        if line.ends is not None:
            return line.ends[self.sign > 0]
        is_outward = self.sign * line.value > 0 or (self.sign > 0 and not line.value)
        return self.sign * line.scale * self._widest if is_outward else 0.0

    @property
    def _widest(self) -> float:
        return WIDEST_PERIODIC if "time" in self.line.setup.model.leaves else WIDEST

    @property
    def _unit(self) -> float:
        return LINEAR_BELOW * self.line.scale

    def values(self, distances: Floats) -> Floats:
        """Return the target's values at these distances."""
        values = self._unit * np.sinh(asinh(self.line.value / self._unit) + self.sign * distances)
        is_end = distances == self.distances(np.array(self.end))
        return np.where(distances == 0, self.line.value, np.where(is_end, self.end, values))

    def distances(self, values: Floats) -> Floats:
        """Return the distances of values, which are negative on the other side."""
        return np.asarray(self.sign * (np.arcsinh(values / self._unit) - asinh(self.line.value / self._unit)))

    def value(self, distance: float) -> float:
        """Return the value at one distance, without the digits that the logarithm's rounding spoils."""
        value = float(self.values(np.array([distance]))[0])
        return value if value in (self.line.value, self.end) else float(f"{value:.13g}") + 0.0

    def is_remote(self, distance: float) -> bool:
        """Return whether a distance is so far from the value that nobody has asked about it."""
        return distance >= log(REMOTE) and self.line.value != 0 and self.line.ends is None

    def are_beside_zero(self, distances: Floats) -> Mask:
        """Return which distances stand for 0, or for values that are tiny beside the line's scale."""
        return np.asarray(abs(self.values(distances)) <= BESIDE_ZERO * self.line.scale)

    @cached_property
    def stations(self) -> Floats:
        """The rising distances that are always judged, from 0 to the `end` or to the target's limit."""
        line, far = self.line, float(self.distances(np.array(self.end)))
        # Their sizes are closest together at the line's scale.
        to_end = log(abs(self.end) / line.scale) if self.end else 0.0
        down = max(log(self._widest if line.value else 1 / LINEAR_BELOW), -to_end)
        sizes = line.scale * np.exp(np.concatenate([-_steps(down), _steps(to_end)]))
        found = [self.distances(np.concatenate([sizes, -sizes, [0.0]]))]
        for origin, growth, length in self._stretches(float(sizes.min())):
            found.append(self.distances(origin * np.exp(growth * landmarks(line, origin, growth, length))))
        distances = np.concatenate(found)
        return self._in_range(
            np.unique([0.0, *distances[(distances > 1e-9) & (distances < far - 1e-9)], far])
        )

    def _stretches(self, least: float) -> list[tuple[float, int, float]]:
        """Return the parts of one sign, each as origin·exp(growth·u) for u up to a length."""
        start, end = self.line.value, self.end
        if start * end > 0:
            return [(start, 1 if abs(end) > abs(start) else -1, abs(log(end / start)))]
        inward = [(start, -1, log(abs(start) / least))] if start else []
        return inward + ([(self.sign * least, 1, log(abs(end) / least))] if abs(end) > least else [])

    def _in_range(self, distances: Floats) -> Floats:
        count = self._count_in_range(distances)
        if count == len(distances) or self.values(distances)[count] == 0:
            return distances[:count]
        inside, outside = distances[count - 1 : count + 1]
        for _ in range(RANGE_CUTS if self.values(distances)[count - 1] else 0):
            cuts = np.linspace(inside, outside, RANGE_PARTS + 1)
            last = min(self._count_in_range(cuts), RANGE_PARTS) - 1
            inside, outside = cuts[last : last + 2]
        return np.unique(np.append(distances[:count], inside))

    def _count_in_range(self, distances: Floats) -> int:
        in_range = self.line.setup.admissible(self.line.rows(self.values(distances)))
        return int(np.append(in_range, False).argmin())

    def lags(self, distances: Floats) -> Floats:
        """Return a row of lags for each distance. With constant coefficients, `noise.delay` has no effect."""
        model = self.line.setup.model
        kernels = zip(model.kernels, model.kernels_at(self.line.rows(self.values(distances))), strict=True)
        acting = [k for form, k in kernels if form.pointer != "/noise/delay" or "time" in model.leaves]
        return np.column_stack(
            [np.zeros(len(distances)), *(lag for k in acting for lag in (k.mean, k.edges))]
        )


def _steps(length: float) -> Floats:
    """Return distances from 0 to a length, in steps that grow."""
    steps, longest = [0.0], max(LONGEST_STEP, length / (MOST_DECADES * log(10)))
    while steps[-1] < length:
        steps.append(min(steps[-1] + min(FIRST_STEP + STEP_GROWTH * steps[-1], longest), length))
    return np.array(steps)
