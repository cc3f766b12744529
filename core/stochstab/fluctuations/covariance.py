"""The stationary covariance of the linear part, for a stack of equilibria."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from stochstab.arrays import Floats, Indices, reachable
from stochstab.fluctuations.small_noise import small_noise
from stochstab.linear.drift import STABLE, DriftReport, judge_drifts
from stochstab.linear.linearise import linear_systems
from stochstab.linear.system import LinearSystem
from stochstab.model.equation import Model
from stochstab.model.setup import Setup
from stochstab.moments.constant.gain import exact_test
from stochstab.moments.constant.stationary import stationary_covariance

# Powers of 2. A wider ratio of units could overflow a product of entries.
_WIDEST_SCALE = 100


@dataclass(frozen=True)
class Stationary:
    """The second moments of some cells. They are NaN where `verdict`, that of the mean square, is not stable.

    `system` is in units of `scale`, and `outputs` (cells, states, n) takes its deviations to those of the
    states that are reported. `forcing` is the covariance in unit time of all the noise that drives it.
    """

    system: LinearSystem
    drift: DriftReport
    verdict: Indices
    gain: Floats
    scale: Floats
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
        system, scale = _in_even_units(unbalanced, additive[rows[group]])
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
            scale,
            reading,
            forcing,
            reading @ covariance @ reading.mT,
        )
        yield rows[group], law


def _in_even_units(unbalanced: LinearSystem, additive: Floats) -> tuple[LinearSystem, Floats]:
    """Return the system balanced, with each group of states in units of about its spread, and those units.

    Balancing evens out a feedback loop, but not one group against another that only feeds it. An integral's
    error is relative to the largest, so a concentration of 10⁻⁹ beside a noise of size 1 would be lost.
    """
    system, scale = unbalanced.balanced()
    paths = reachable(np.asarray(system.magnitude.any(axis=0)))
    together = paths & paths.T
    if together.all():
        return system, scale

    def of_group(values: Floats) -> Floats:
        return np.asarray((values[:, None, :] * together).max(axis=2))

    rate = of_group((system.magnitude * together).sum(axis=2))
    spread = of_group(np.sqrt(additive.diagonal(axis1=1, axis2=2) / rate) / scale)
    for _ in range(system.size):
        fed = of_group(((system.magnitude * ~together) @ spread[:, :, None])[:, :, 0] / rate)
        if not (fed > spread).any():
            break
        spread = np.fmax(spread, fed)
    known = np.where((spread > 0) & (spread < np.inf), spread, np.nan)
    spread = np.where(np.isnan(known), np.fmin.reduce(known, axis=1, keepdims=True), known)
    powers = np.nan_to_num(np.log2(spread / spread.max(axis=1, keepdims=True)))
    factors = 2 ** np.round(powers).clip(-_WIDEST_SCALE)
    return system.rescaled(factors), scale * factors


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
