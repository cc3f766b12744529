"""Residents that have no long run, because they grow steadily or walk at random with nothing to stop them.

That is harmless where z reads them through a ratio or an angle, and otherwise leaves no exponent to find. So
they are carried far past the horizon, by their own linear part, and z's coefficients are compared there.
"""

import numpy as np

from stochstab.arrays import Floats
from stochstab.exponents.varying import environment
from stochstab.exponents.varying.sample import MOST_ENTRIES, Sample, most_points
from stochstab.exponents.varying.variational import Variational
from stochstab.expressions.graph import ZERO, Expr

# A spread has grown if it is more than this many times what it was.
_WIDER = 2
# A coefficient counts as at least this share of z's rates, so that rounding does not change one that is 0.
_LEAST_SIZE = 1e-4


def later_change(
    equation: Variational, visited: Floats, growth: float, begin: float, end: float, reset: list[int]
) -> float:
    """Return the largest share by which a coefficient of z differs after `end` from its values since `begin`.

    `visited` are the residents' states early on, a row a point, and `growth` is the size of z's rates.
    Triggers keep the residents in `reset` from wandering.
    """
    model, parameters = equation.model, equation.parameters
    count = min(environment.SAMPLES, most_points(equation))
    early = Sample(equation, visited, environment.environments_during(model, parameters, count, begin, end))
    if not (coefficients := _coefficients(equation, early)):
        return 0.0
    count = min(environment.FINE_SAMPLES, MOST_ENTRIES // len(coefficients))
    environments = environment.environments_during(model, parameters, count, begin, end)
    points, reach = Sample(equation, visited, environments).points, environment.reach(end)
    velocity, noise = _free_motion(equation, early, reach * end)
    velocity[reset] = noise[:, reset] = 0.0
    draws = np.random.default_rng(0)
    shares, walks = draws.random((len(points), 1)), draws.standard_normal((len(points), len(noise))) @ noise
    observed, later = (
        Sample(equation, points + velocity * t + walks * np.sqrt(t), environments).values(coefficients)
        for t in (begin + (end - begin) * shares, end * reach**shares)
    )
    change = np.maximum(
        environment.shift_of_mean(observed, later), later.std(axis=0) - _WIDER * observed.std(axis=0)
    )
    size = abs(observed).mean(axis=0) + _LEAST_SIZE * growth
    # A change of the whole size stands for any larger one, an overflow too.
    return float(np.where(change <= 0, 0, np.where(change < size, change / size, 1)).max())


def _coefficients(equation: Variational, sample: Sample) -> list[Expr]:
    """Return z's slopes and variances, and the conditions, that read the residents."""
    first = equation.residents
    drift = dict(enumerate(equation.spread.drift[first:], first))
    tables = (sample.slopes(drift, with_past=False), sample.slopes(drift, with_past=True), sample.variances())
    found = dict.fromkeys(e for table in tables for place, e in table.items() if min(place) >= first)
    found |= dict.fromkeys(event.condition for event in equation.model.events if event.condition)
    return [e for e in found if e.leaves & {"state", "memory"}]


def _free_motion(equation: Variational, sample: Sample, time: float) -> tuple[Floats, Floats]:
    """Return the residents' velocity and noise, a row a channel, where nothing pulls them back within `time`.

    Noise that reads the states is left out, since it may die down or keep them within bounds.
    """
    model, n = equation.spread, equation.residents
    # An implicit step leaves such a direction as it is, and two all but remove the others.
    step = np.linalg.pinv(np.eye(n) - time * sample.linear_parts()[0].mean(axis=0)[:n, :n])
    free = (step @ step).T
    velocities, noise = sample.values(list(model.drift[:n])) @ free, np.zeros((len(model.channels), n))
    for j, channel in enumerate(model.channels):
        terms = [channel.coefficients.get(i, ZERO) for i in range(n)]
        if not any(g.leaves & {"state", "memory"} for g in terms):
            values = sample.values([channel.intensity, *terms])
            scaled = np.sqrt(abs(values[:, :1])) * values[:, 1:] @ free
            noise[j] = scaled[abs(scaled).sum(axis=1).argmax()]
    is_steady = environment.shift_of_mean(velocities, 0 * velocities) > 0
    return velocities.mean(axis=0) * is_steady, noise
