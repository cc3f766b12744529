"""Linear parts whose coefficients repeat, at a constant equilibrium or along a forced cycle."""

from collections.abc import Iterator
from typing import Self

import numpy as np

from stochstab.arrays import Complexes, Floats, Indices
from stochstab.environments.periodic.forcing import forcing_of
from stochstab.environments.periodic.solutions import Solutions
from stochstab.environments.points import Points
from stochstab.errors import Notice, raise_faults
from stochstab.linear.drift import MARGINAL, STABLE
from stochstab.model.setup import Setup
from stochstab.moments.periodic import verdict
from stochstab.moments.periodic.critical import critical_sigma
from stochstab.moments.protocol import SLOW_CONVERGENCE, Aims, LinearPart, Sigma

_FIGURES = {
    "drift.rightmost_root": verdict.EXPONENT,
    "noise_gain": verdict.GAIN,
    "second_moment_rate": verdict.RATE,
}


class PeriodicPart(LinearPart):
    """A verdict is given only where successive discretisations agree. `cycle` is as the finest had it."""

    # The bounds of a convergence check are generous.
    ACCURACY = 1e-4
    SETTING = " under periodic forcing"
    GROWTH = "a Floquet multiplier is outside the unit circle"

    def __init__(self, solutions: Solutions, cells: Indices, aims: Aims) -> None:
        for_charts = verdict.COARSE if solutions.model.memories else verdict.MEDIUM
        tolerance = aims.tolerance or (verdict.FINE if aims.thorough else for_charts)
        self._solutions, self._cells = solutions, cells
        self._found = found = verdict.refine(solutions, tolerance, with_rate=aims.rate)
        self.cycle, self.drift = found.cycle, found.drift[cells]
        self.verdict, self.gain = found.verdict[cells, None], found.gain[cells, None]
        self.resolved = (found.verdict != MARGINAL)[cells] | found.is_on_boundary[cells]
        self.states = solutions.states[cells] if self.cycle is None else self.cycle.start[None]
        self.is_noisy = solutions.model.is_noisy
        self.speed, self.warnings = np.full(len(cells), np.nan), {}
        if aims.thorough and found.verdict[0] != MARGINAL:
            values = (found.exponent[0].real, found.gain[0], found.rate[0])
            for (name, column), value in zip(_FIGURES.items(), values, strict=True):
                if (error := found.errors[0, column]) > self.ACCURACY * abs(value) > 0:
                    text = (
                        f"The discretisation converged slowly, so `{name}` has an error of up to {error:.0e}."
                    )
                    self.warnings[Notice(SLOW_CONVERGENCE, text)] = self.resolved

    @classmethod
    def at(cls, setup: Setup, points: Points, aims: Aims) -> Iterator[tuple[Indices, Self]]:
        for rows, solutions in solutions_at(setup, points):
            if len(cells := np.setdiff1d(np.arange(len(rows)), list(solutions.faults))):
                yield rows[cells], cls(solutions, cells, aims)

    @classmethod
    def require(cls, setup: Setup, point: Points) -> None:
        for _, solutions in solutions_at(setup, point):
            raise_faults(list(solutions.faults.values()))

    def rates(self) -> Floats:
        return self._found.rate[self._cells]

    def roots(self, count: int) -> Complexes:
        return self._found.exponent[self._cells, None]

    def critical_sigma(self, sigma: Sigma) -> tuple[Floats, Floats]:
        return critical_sigma(self._solutions, sigma)

    def why_marginal(self) -> str:
        is_of_noise = self.drift[0] == STABLE
        if not self.resolved[0]:
            return (
                f"the {'second moment' if is_of_noise else 'Floquet exponent'} did not settle as the mesh "
                "was "
                "refined, so nothing is claimed. The period or a lag is too long beside the fastest rate, or "
                "the model is too large. Try /v1/exponents."
            )
        if is_of_noise:
            return "the noise gain cannot be told from 1, so the system is on the boundary of stability."
        return (
            "even without noise, a Floquet multiplier cannot be told from the unit circle, as when a total "
            "is conserved or nothing is damped. The linear part does not decide stability."
        )


def solutions_at(setup: Setup, points: Points) -> Iterator[tuple[Indices, Solutions]]:
    """Yield the constant equilibria together, and then each cycle."""
    model = setup.model
    forcing = points.forcing or forcing_of(model, points.parameters)
    if len(rows := np.setdiff1d(np.arange(len(points)), list(points.cycles))):
        yield (
            rows,
            Solutions.constant(model, points.parameters[rows], points.states[rows], forcing.take(rows)),
        )
    for row, cycle in points.cycles.items():
        rows = np.array([row])
        yield rows, Solutions.on_cycle(model, cycle, forcing.take(rows))
