"""Noisy residents reduced to diffusions on lines, each with z's growth rate along it.

A resident that feeds back on no other is its own line. Compartments that exchange at linear rates share the
line of their slowest mode, whose mean is then exact. Other groups have no line.
The residents off a line stay at their means, and the seasons and regimes are averaged.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg import eig

from stochstab.arrays import Floats, Indices, batches
from stochstab.exponents.schedule import Schedule
from stochstab.exponents.varying import environment
from stochstab.exponents.varying.sample import Sample, radii
from stochstab.exponents.varying.variational import Variational
from stochstab.expressions.graph import ZERO, Expr, constant, indices, total
from stochstab.linear.system import feedback_groups

# The seasons are averaged over so many times.
_TIMES = 48
# The rate of many states costs more, so it is found at fewer places, down to this number, and interpolated.
_FEWEST_PLACES = 12


@dataclass(frozen=True)
class Line:
    """The residents `base` + s·`direction`, where ds = drift·dt + Σ noise·dw, near s = `start`.

    If it `begins_settled`, the paths start from its stationary law.
    """

    base: Floats
    direction: Floats
    start: float
    drift: Expr
    noise: list[Expr]
    begins_settled: bool


class Lines:
    """The lines of an equation's residents, which a pilot run found at `visited`, a row a point."""

    def __init__(self, equation: Variational, visited: Floats, schedule: Schedule) -> None:
        self._equation, self._visited, model = equation, visited, equation.spread
        self._environments, self._weights = environment.weighted(
            model, equation.parameters, _TIMES, schedule.transient, schedule.t_end
        )
        self._sample = sample = Sample(equation, visited, self._environments)
        self._slopes, first = sample.slopes(dict(enumerate(model.drift)), with_past=True), equation.residents
        self._of_z = [
            {(i - first, j - first): e for (i, j), e in table.items() if min(i, j) >= first}
            for table in (self._slopes, sample.variances())
        ]

    def __iter__(self) -> Iterator[Line]:
        """Yield the lines, unless z's coefficients read no resident."""
        if not any("state" in e.leaves for table in self._of_z for e in table.values()):
            return
        n = self._equation.residents
        coupled = np.zeros((n, n), np.bool_)
        for i, j in self._slopes:
            if max(i, j) < n:
                coupled[i, j] = True
        for group in feedback_groups(coupled):
            if (line := self._line(group)) is not None:
                yield line

    def motion(self, line: Line, places: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the drift, the variance and the noise (a column a channel) at some places on a line."""
        variance = total(g * g for g in line.noise)
        values = self._means([line.drift, variance, *line.noise], line, places)
        return values[:, 0], values[:, 1], values[:, 2:]

    def growth(self, line: Line, places: Floats) -> Floats:
        """Return z's rate at places going out along a line. For several states it is only a bound."""
        count = min(len(places), max(len(places) // self._equation.size, _FEWEST_PLACES))
        chosen, distances = np.linspace(0, len(places) - 1, count).astype(np.intp), abs(places - places[0])
        return np.asarray(np.interp(distances, distances[chosen], self._rates(line, places[chosen])))

    def _rates(self, line: Line, places: Floats) -> Floats:
        size = self._equation.size
        found = []
        for at in batches(len(places), size**2):
            part = places[at]
            slopes, variances = matrices = np.zeros((2, len(part), size, size))
            for matrix, table in zip(matrices, self._of_z, strict=True):
                rows, columns = np.array(list(table), np.intp).reshape(-1, 2).T
                matrix[:, rows, columns] = self._means(list(table.values()), line, part)
            # Shifted so that no entry is negative, a matrix has its rightmost eigenvalue as its radius.
            diagonal = slopes.diagonal(axis1=1, axis2=2)
            least = diagonal.min(axis=1)
            majorant = abs(slopes - least[:, None, None] * np.eye(size))
            found.append(radii(majorant) + least + radii(variances) / (-2 if size == 1 else 2))
        return np.concatenate(found)

    def _line(self, group: Indices) -> Line | None:
        model, states = self._equation.model, group.tolist()
        if (mode := self._slowest_mode(states)) is None:
            return None
        shape, shares = mode
        base, direction = self._visited.mean(axis=0), np.zeros(self._equation.residents)
        base[group], direction[group] = 0, shape / (shares @ shape)
        weights = dict(zip(states, map(constant, shares), strict=True))
        drift = total(w * model.drift[i] for i, w in weights.items())
        noise = [
            c.size * total(w * c.coefficients.get(i, ZERO) for i, w in weights.items())
            for c in model.channels
            if c.kind == "wiener" and weights.keys() & c.coefficients.keys()
        ]
        # A free walk has no long run, which is for `wandering` to judge.
        if not noise or not indices(model.at_rest([drift, *noise]), "state") & weights.keys():
            return None
        start = float(np.quantile(self._visited[:, group] @ shares, 0.5, method="lower"))
        return Line(base, direction, start, drift, noise, weights.keys() <= model.random_start.keys())

    def _slowest_mode(self, states: list[int]) -> tuple[Floats, Floats] | None:
        """Return a group's right and left eigenvectors, or None if it has no line."""
        if len(states) == 1:
            return np.ones(1), np.ones(1)
        entries = [self._slopes.get((i, j), ZERO) for i in states for j in states]
        if indices(entries, "state") & set(states):
            return None
        rates = (self._weights @ self._sample.values(entries)).reshape(len(states), -1)
        if (rates - np.diag(rates.diagonal()) < 0).any():
            return None
        values, left, right = eig(rates, left=True)
        top = values.real.argmax()
        return abs(right[:, top]), abs(left[:, top])

    def _means(self, expressions: list[Expr], line: Line, places: Floats) -> Floats:
        """Return expressions at some places on a line, a row a place, averaged over the environments."""
        count, found = len(self._weights), []
        for at in batches(len(places), count * (len(expressions) + len(line.base))):
            part = places[at]
            points = np.repeat(line.base + part[:, None] * line.direction, count, axis=0)
            sample = Sample(self._equation, points, np.tile(self._environments, (len(part), 1)))
            found.append(self._weights @ sample.values(expressions).reshape(len(part), count, -1))
        return np.vstack(found)
