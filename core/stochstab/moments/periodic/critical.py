"""The σ on each state at which a periodic solution loses mean-square stability."""

from dataclasses import replace

import numpy as np

from stochstab.arrays import Floats, Indices, Mask
from stochstab.environments.periodic.slopes import Slopes
from stochstab.environments.periodic.solutions import Estimates, Level, Solutions
from stochstab.moments.critical import first_loss
from stochstab.moments.periodic.linear_part import Flow
from stochstab.moments.periodic.verdict import PATIENCE, eased
from stochstab.moments.protocol import Sigma

# No verdict rests on σ, and each state costs as much as the gain, so its aim is looser.
TOLERANCE = 1e-5


def critical_sigma(solutions: Solutions, sigma: Sigma) -> tuple[Floats, Floats]:
    """Return `LinearPart.critical_sigma` for one solution."""
    model, speed = solutions.model, solutions.demands.speed[0] or 1.0
    states = np.arange(len(model.invaders or model.states))
    lag = next((k for k, form in enumerate(model.kernels) if form.pointer == "/noise/delay"), None)
    guesses, on = np.full(len(states), speed), dict(enumerate(sigma.on))

    def without_own(level: Level, state: int) -> Slopes:
        return level.slopes.with_noise(c for c in level.slopes.noise if on.get(c.number) != state)

    def by_search(level: Level) -> Floats:
        present = np.zeros(len(states))
        for channel in level.slopes.noise:
            if (state := on.get(channel.number)) is not None:
                present[state] += (channel.rows[..., 0, state] ** 2).max()
        growth = np.vectorize(
            lambda v, i: _stratonovich_rate(level, without_own(level, i), i, float(present[i]), v), [float]
        )
        return np.sqrt(first_loss(growth, present, speed))[None]

    def by_threshold(level: Level) -> Floats:
        flow, found = None, np.full(len(states), np.nan)
        kernel = lag if lag is not None and level.on.lags[0, lag] > 0 else None
        for i in states.tolist():
            flow = Flow.of(without_own(level, i).with_probe(i, kernel, level.on.mesh), level.on, states, flow)
            if (period_map := flow.period_map(0, last_apart=True)) is not None:
                # 0 stands for "even without this noise", so that two levels can agree on it.
                found[i] = 0.0 if period_map.rate(0.0) >= 0 else period_map.threshold(guesses[i])
        guesses[found > 0] = found[found > 0]
        return np.asarray(np.sqrt(found)[None])

    def is_settled(found: Estimates, cells: Indices, level: int) -> Mask:
        is_out_of_reach = np.isnan(found.values) & (level >= PATIENCE)
        return np.asarray(
            ((found.errors <= eased(TOLERANCE, level) * found.values) | is_out_of_reach).all(axis=1)
        )

    echoed = solutions.demands.echoed | (np.arange(len(model.kernels)) == lag)
    probed = replace(solutions, demands=replace(solutions.demands, echoed=echoed))
    found = probed.converge(
        by_search if sigma.moves_drift else by_threshold, len(states), is_settled, for_noise=True
    )
    values, errors = found.values[0], found.errors[0]
    is_known = (values > 0) & (errors < values)
    return np.where(is_known, values, np.nan), np.where(
        is_known, errors / values, np.where(values == 0, 0, np.inf)
    )


def _stratonovich_rate(level: Level, others: Slopes, state: int, present: float, variance: float) -> float:
    """Return the second moment's rate with this σ² on a state, whose drift has the `present` one's share."""
    probed = others.with_probe(state, None, level.on.mesh)
    drift, (*noise, probe) = probed.drift.copy(), probed.noise
    drift[~level.on.mesh.is_reset, :, state, state] += (variance - present) / 2
    slopes = replace(probed, drift=drift, noise=(*noise, replace(probe, rows=probe.rows * np.sqrt(variance))))
    flow = Flow.of(slopes, level.on, np.arange(slopes.size))
    return float(flow.rates(np.real(flow.exponents()).astype(np.float64))[0])
