"""Linear parts that switch between regimes, at an equilibrium that the regimes share."""

from collections.abc import Iterator
from typing import Self

import numpy as np

from stochstab.arrays import Complexes, Floats, Indices, eigenvalues
from stochstab.environments.points import Points
from stochstab.errors import Notice
from stochstab.linear.drift import MARGINAL, STABLE, UNSTABLE
from stochstab.linear.leading import rightmost
from stochstab.model.setup import Setup
from stochstab.moments.critical import first_loss
from stochstab.moments.protocol import IMPRECISE_GAIN, Aims, LinearPart, Sigma
from stochstab.moments.regimes.moments import MomentFlow
from stochstab.moments.regimes.system import Switched, require_switched_system, switched_systems

_IMPRECISE = Notice(
    IMPRECISE_GAIN, "The verdict has a witness, but rounding may have spoilt the value of `noise_gain`."
)


class SwitchedPart(LinearPart):
    """The switching counts as part of the drift, whose exponents are half the rates of its moments."""

    ACCURACY = 1e-4
    SETTING = " under switching regimes"
    GROWTH = "the switching alone makes the second moment grow"

    def __init__(self, system: Switched, states: Floats, aims: Aims) -> None:
        self._system, self._flow = system, MomentFlow(system)
        self.is_noisy = bool(system.noise)
        self.states, self.speed, self.warnings = states, np.full(len(states), np.nan), {}
        self.resolved, self.drift = np.ones(len(states), dtype=np.bool_), self._flow.witness(0.0)
        verdict = np.where(self.drift == UNSTABLE, UNSTABLE, self._flow.witness())
        gain = np.where(self.drift == STABLE, self._flow.gains(), np.nan)
        agrees = (gain < 1) == (verdict == STABLE)
        gain = np.where(verdict == MARGINAL, np.maximum(gain, 1), np.where(agrees, gain, np.nan))
        self.verdict, self.gain = verdict[:, None], gain[:, None]
        if aims.thorough and gain[0] > 0 and verdict[0] != MARGINAL:
            sides = [self._flow.witness((1 + sign * self.ACCURACY) / gain[0])[0] for sign in (-1, 1)]
            self.warnings = {_IMPRECISE: np.array([sides != [STABLE, UNSTABLE]])}

    @classmethod
    def at(cls, setup: Setup, points: Points, aims: Aims) -> Iterator[tuple[Indices, Self]]:
        for rows, system in switched_systems(setup.model, points.states, points.parameters):
            yield rows, cls(system, points.states[rows], aims)

    @classmethod
    def require(cls, setup: Setup, point: Points) -> None:
        require_switched_system(setup, point.states[0])

    def rates(self) -> Floats:
        rates, verdict = self._flow.rates(), self.verdict[:, 0]
        return np.where((np.sign(rates) == verdict) & (verdict != MARGINAL), np.nan, rates)

    def roots(self, count: int) -> Complexes:
        # The rightmost rate of a flow that keeps moments positive is real, whatever others tie with it.
        first = self._flow.rates(0.0)[:, None]
        others = rightmost(eigenvalues(self._flow.quiet), count)[:, 1:] if count > 1 else first[:, :0]
        return np.asarray(np.hstack([first, others]) / 2, dtype=np.complex128)

    def critical_sigma(self, sigma: Sigma) -> tuple[Floats, Floats]:
        system, states = self._system, range(self._system.drift.shape[-1])
        own = [[number for number in system.noise if sigma.on[number] == i] for i in states]

        def without_own(state: int) -> MomentFlow:
            others = [number for number in system.noise if number not in own[state]]
            return MomentFlow(system.with_noise(others)) if own[state] else self._flow

        if sigma.moves_drift:
            present = np.array(
                [sum(system.noise[j][0][0, 0, i, i] ** 2 for j in own[i]) for i in states], float
            )
            variances = first_loss(
                np.vectorize(
                    lambda variance, i: without_own(i).stratonovich_rate(i, present[i], variance), [float]
                ),
                present,
                float(abs(system.drift).max()),
            )
            return np.where(variances > 0, np.sqrt(variances), np.nan), np.where(variances >= 0, 0, np.inf)
        flows = enumerate(map(without_own, states))
        found = [flow.critical_sigma(i)[0] if flow.witness()[0] == STABLE else np.nan for i, flow in flows]
        return np.array(found), np.zeros(len(found))

    def why_marginal(self) -> str:
        return (
            "no witness was found either way. The second moment's rate cannot be told from 0, as when a "
            "total "
            "is conserved, or rounding hides it."
        )
