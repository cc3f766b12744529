"""The terms of a variational equation, and their slopes, at a sample of the residents' states."""

from collections.abc import Mapping

import numpy as np

from stochstab.arrays import Floats
from stochstab.exponents.jumps import Jumps
from stochstab.exponents.varying.variational import Variational
from stochstab.expressions.calculus import gradients
from stochstab.expressions.graph import ZERO, Expr, apply, substitute
from stochstab.expressions.program import Program
from stochstab.model.equation import Channel

MOST_ENTRIES = 2**21
"""A sample's values are about so many numbers at the most."""
# The spectral radius of a matrix of more states than this is bounded by a norm.
_MOST_FOR_EIGENVALUES = 32


def most_points(equation: Variational) -> int:
    """Return the size of the largest sample whose Jacobians may be held at once."""
    return max(MOST_ENTRIES // len(equation.model.states) ** 2, 1)


class Sample:
    """Points of the residents' states, with z = 0, each in one of some environments."""

    def __init__(self, equation: Variational, residents: Floats, environments: Floats) -> None:
        self._equation, self._model, self._size = equation, equation.model, len(equation.model.states)
        self._environments = environments
        self.points = residents[np.linspace(0, len(residents) - 1, len(self._environments)).astype(np.intp)]

    def linear_parts(self) -> tuple[Floats, Floats, Floats]:
        """Return at each point the whole Jacobian, the size of the noise's, and the fastest rate."""
        drift, spread = (dict(enumerate(model.drift)) for model in (self._model, self._equation.spread))
        present, whole = (self.matrices(self.slopes(drift, past)) for past in (False, True))
        loudness = np.sqrt(self.matrices(self.variances()))
        return (
            whole if spread == drift else self.matrices(self.slopes(spread, with_past=True)),
            loudness,
            np.maximum(radii(present) + radii(abs(whole - present)), radii(loudness) ** 2),
        )

    def values(self, expressions: list[Expr]) -> Floats:
        """Return expressions at each point, with 0 for what is not a number there."""
        no_change = dict.fromkeys(self._model.state_leaves[self._equation.residents :], ZERO)
        program = Program(substitute(self._model.at_rest(expressions), no_change))
        values = program(self.points, self._equation.parameters, environment=self._environments)
        return np.where(np.isfinite(values), values, 0)

    def slopes(self, field: Mapping[int, Expr], with_past: bool) -> dict[tuple[int, int], Expr]:
        """Return a field's Jacobian in the present states, or in the present and the past together."""
        roots = self._model.at_rest(list(field.values())) if with_past else list(field.values())
        rows = gradients(roots, self._model.state_leaves)
        return {(i, j): slope for i, row in zip(field, rows, strict=True) for j, slope in row.items()}

    def variances(self) -> dict[tuple[int, int], Expr]:
        """Return Σ intensity·(∂gᵢ/∂xⱼ)² over the channels, by i and j."""
        found: dict[tuple[int, int], Expr] = {}
        for channel in self._model.channels:
            for place, slope in self._magnitudes(channel).items():
                found[place] = found.get(place, ZERO) + channel.intensity * slope * slope
        return found

    def matrices(self, entries: Mapping[tuple[int, int], Expr]) -> Floats:
        """Return a matrix at each point."""
        matrices = np.zeros((len(self.points), self._size, self._size))
        rows, columns = np.array(list(entries), np.intp).reshape(-1, 2).T
        matrices[:, rows, columns] = self.values(list(entries.values()))
        return matrices

    def jumps(self, channel: Channel, rate: float) -> Jumps:
        """Return what a Poisson channel does to z, on the states that it reads or drives."""
        first = self._equation.residents
        present, magnitude = self.slopes(channel.coefficients, with_past=False), self._magnitudes(channel)
        states = sorted({i for place in magnitude if min(place) >= first for i in place})
        size = self.values([channel.size])[0, 0]
        own, largest = (
            size * self.matrices(entries)[:, states][:, :, states] for entries in (present, magnitude)
        )
        return Jumps(rate, own, abs(largest), channel.marks)

    def _magnitudes(self, channel: Channel) -> dict[tuple[int, int], Expr]:
        """Return the size of each slope in the present, plus that of the slope in the past."""
        present, whole = (self.slopes(channel.coefficients, past) for past in (False, True))
        pairs = {place: (present.get(place, ZERO), whole.get(place, ZERO)) for place in present | whole}
        return {place: apply("abs", now) + apply("abs", both - now) for place, (now, both) in pairs.items()}


def radii(matrices: Floats) -> Floats:
    """Return the spectral radius of each matrix, or for large ones a bound on it."""
    if matrices.shape[-1] > _MOST_FOR_EIGENVALUES:
        return np.asarray(np.minimum(*(abs(matrices).sum(axis=axis).max(axis=1) for axis in (1, 2))))
    return np.asarray(abs(np.linalg.eigvals(matrices)).max(axis=1))
