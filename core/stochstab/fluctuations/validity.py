"""Where the small-noise limit misleads: the spread nears 0 or another equilibrium, or the equations bend."""

import numpy as np

from stochstab.arrays import Floats
from stochstab.budget import in_time
from stochstab.equilibria import Equilibrium, list_equilibria
from stochstab.equilibria.equilibrium import describe
from stochstab.errors import Notice, listing
from stochstab.expressions.program import Program
from stochstab.fluctuations.correction import covariance_correction
from stochstab.fluctuations.covariance import Stationary, linear_coordinates
from stochstab.fluctuations.small_noise import small_noise
from stochstab.model.setup import Setup
from stochstab.runtime import seconds_left

# Paths reach 3 standard deviations every few hundred relaxation times. An unstable equilibrium flattens
# the restoring force, so they reach it from further.
TO_ZERO, TO_EQUILIBRIUM = 3, 5
# Two standard deviations out, an equation may depart from its linear part by this share of its linear terms.
PROBED_AT, MAX_BEND = 2, 0.25
# The first correction to a variance may be this share of it, which is a tenth of a standard deviation.
MAX_CORRECTION = 0.2
# Slopes are taken over this share of a standard deviation.
SLOPE_STEP = 1e-3
# The search for other equilibria is left out with less time than this, in seconds.
SEARCH_TIME = 5

_ADVICE = (
    "The figures are those of the small-noise limit, and may be far off here. Compare with /v1/simulations."
)


def validity_warnings(setup: Setup, equilibrium: Equilibrium, law: Stationary) -> list[Notice]:
    """Return what speaks against one cell's covariance."""
    covariance = law.covariance[0]
    model = setup.model if setup.reduction is None else setup.reduction.settled_model
    state, std = _written(equilibrium), np.sqrt(np.maximum(covariance.diagonal(), 0))
    reasons = []
    near_zero = [i for i in np.flatnonzero(TO_ZERO * std > state) if std[i] and i not in model.random_start]
    if model.nonnegative and near_zero:
        names = listing((model.states[i] for i in near_zero), 6)
        reasons.append(f"0 lies within {TO_ZERO} standard deviations of the equilibrium in {names}.")
    for other in list_equilibria(setup).items if std.any() and seconds_left() > SEARCH_TIME else ():
        distance = abs(_written(other) - state)
        if (distance <= TO_EQUILIBRIUM * std).all() and not np.allclose(
            _written(other), state, atol=SLOPE_STEP * std
        ):
            where = describe(model, _written(other))
            reasons.append(f"Another equilibrium, {where}, lies within {TO_EQUILIBRIUM} standard deviations.")
            break
    graphs = [*model.at_rest(model.drift), *small_noise(model).radicands]
    if not reasons and std.any() and _bends(Program(graphs), state, covariance, setup.parameters):
        reasons.append(f"The equations are far from linear within {PROBED_AT} standard deviations.")
    if (
        not reasons
        and std.any()
        and (changed := in_time(lambda: _changed_variances(setup, equilibrium, law)))
    ):
        names = listing((model.states[i] for i in changed), 6)
        reasons.append(
            f"Nonlinear terms change the variance of {names} by more than {MAX_CORRECTION:.0%}, as nonlinear "
            "damping or a fluctuating coefficient can where the linear damping is light."
        )
    return [Notice("large_fluctuations", " ".join([*reasons, _ADVICE]))] if reasons else []


def _changed_variances(setup: Setup, equilibrium: Equilibrium, law: Stationary) -> list[int]:
    """Return the states whose variance has a large first correction."""
    model, states, outputs = linear_coordinates(setup, equilibrium.state[None], setup.parameters[None])
    forcing = law.forcing[0] * np.outer(law.scale[0], law.scale[0])
    change = (
        outputs @ covariance_correction(model, states[0], setup.parameters, forcing) @ outputs.T
    ).diagonal()
    variances = law.covariance[0].diagonal()
    return np.flatnonzero((abs(change) > MAX_CORRECTION * variances) & (variances > 0)).tolist()


def _written(equilibrium: Equilibrium) -> Floats:
    return equilibrium.state if equilibrium.written is None else np.array(list(equilibrium.written.values()))


def _bends(program: Program, state: Floats, covariance: Floats, parameters: Floats) -> bool:
    """Move each state out, with the others at their means given it, and compare with the linear part."""
    std = np.sqrt(np.maximum(covariance.diagonal(), 0))
    centre = program(state, parameters)
    steps = SLOPE_STEP * np.diag(std)[std > 0]
    slopes = (program(state + steps, parameters) - program(state - steps, parameters)) / (2 * SLOPE_STEP)
    correlation = covariance[np.ix_(std > 0, std > 0)] / np.outer(std[std > 0], std[std > 0])
    moves = PROBED_AT * np.vstack([correlation, -correlation])
    departure = program(state + moves @ steps / SLOPE_STEP, parameters) - centre - moves @ slopes
    return bool((abs(departure) > MAX_BEND * (PROBED_AT * abs(slopes).sum(axis=0) + abs(centre))).any())
