"""The stationary covariance of the linear part, for a stack of equilibria."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from stochstab.arrays import Floats, Indices
from stochstab.fluctuations.small_noise import small_noise
from stochstab.linear.drift import STABLE, DriftReport, judge_drifts
from stochstab.linear.linearise import linear_systems
from stochstab.linear.system import LinearSystem
from stochstab.model.equation import Model
from stochstab.model.setup import Setup
from stochstab.moments.constant.gain import exact_test
from stochstab.moments.constant.stationary import stationary_covariance


@dataclass(frozen=True)
class Stationary:
    """The second moments of some cells. They are NaN where `verdict`, that of the mean square, is not stable.

    `system` is balanced, and `outputs` (cells, states, n) takes its deviations to those of the states that
    are reported. `forcing` is the covariance in unit time of all the noise that drives it.
    """

    system: LinearSystem
    drift: DriftReport
    verdict: Indices
    gain: Floats
    outputs: Floats
    forcing: Floats
    covariance: Floats

    @property
    def std(self) -> Floats:
        """By cell and state, the standard deviation."""
        return np.sqrt(np.maximum(self.covariance.diagonal(axis1=1, axis2=2), 0))


def states_of(setup: Setup) -> list[str]:
    """Return the states that are reported: all but counters."""
    reduction = setup.reduction
    return list(setup.model.states if reduction is None else reduction.settled_model.states)


def standard_deviations(setup: Setup, states: Floats, parameters: Floats) -> Floats:
    """Return those of `states_of` at each row's equilibrium, and NaN where the variance is not bounded."""
    found = np.full((len(states), len(states_of(setup))), np.nan)
    for rows, law in stationary_laws(setup, states, parameters):
        found[rows] = law.std
    return found


def stationary_laws(setup: Setup, states: Floats, parameters: Floats) -> Iterator[tuple[Indices, Stationary]]:
    """Yield groups of rows with their moments. A row with no linear part, or undefined noise, is in none."""
    model, states, outputs = linear_coordinates(setup, states, parameters)
    noise = small_noise(model)
    amplitudes = noise.amplitudes(states, parameters)
    additive = amplitudes.mT @ amplitudes
    rows = np.flatnonzero(np.isfinite(additive).all(axis=(1, 2)))
    for group, unbalanced in (
        linear_systems(noise.vanishing, states[rows], parameters[rows]) if len(rows) else ()
    ):
        system, scale = unbalanced.balanced()
        drift = judge_drifts(system)
        test = exact_test(system, drift)
        covariance, forcing = np.full((2, *system.A.shape), np.nan)
        if (stable := test.verdict[:, 0] == STABLE).any():
            given = additive[rows[group]] / (scale[:, :, None] * scale[:, None, :])
            bounded = system.take(stable)
            basis = None if test.loop is None else test.loop.basis
            covariance[stable], forcing[stable] = stationary_covariance(
                bounded, drift if stable.all() else judge_drifts(bounded), given[stable], basis
            )
        reading = outputs * scale[:, None, :]
        law = Stationary(
            system,
            drift,
            test.verdict[:, 0],
            test.gain[:, 0],
            reading,
            forcing,
            reading @ covariance @ reading.mT,
        )
        yield rows[group], law


def linear_coordinates(setup: Setup, states: Floats, parameters: Floats) -> tuple[Model, Floats, Floats]:
    """Return the model to linearise, its equilibria, and the matrix from its deviations to `states_of`."""
    if setup.reduction is None:
        return setup.model, states, np.eye(states.shape[1])
    reduction = setup.reduction.with_transit
    outputs = np.eye(len(reduction.whole.states))
    for state, total in reduction.totals.items():
        if state not in reduction.kept:
            outputs[state] = -total.weights / total.weights[state]
    places = [reduction.settled.index(i) for i in reduction.kept]
    restored = setup.reduction.restored(states, parameters)[:, places]
    return reduction.model, restored, outputs[np.ix_(reduction.settled, reduction.kept)]
