"""Where even steps are cut: at jumps, corners and brief pulses, and within a window whose rates are high."""

from functools import lru_cache

import numpy as np

from stochstab.arrays import Floats
from stochstab.exponents.varying.environment import period_of, sudden_times
from stochstab.exponents.varying.rates import speeds_at
from stochstab.exponents.varying.variational import Variational
from stochstab.runtime import enforce

# A piece is cut if a step of the usual length would span more than this of its fastest rate. Each part spans
# the second, which leaves less bias than the other steps do.
_TOO_LONG, _RESOLVED = 0.5, 0.05
# A piece of a smooth pulse has at least so many parts. None has more than the second number.
_FEWEST_PARTS, _MOST_PARTS = 4, 4000
# The rate is read at these shares of a piece.
_PLACES = np.array([0.01, 0.5, 0.99])


@lru_cache(maxsize=4)
def landings_until(equation: Variational, residents: tuple[float, ...], t_end: float, dt: float) -> Floats:
    """Return the times at which steps of `dt` are cut, where the residents have these values."""
    model, parameters = equation.model, equation.parameters
    period = period_of(model, parameters)
    switches, pulses = sudden_times(model, tuple(parameters), period or t_end)
    # One period has them all. Only a later one has both sides of a pulse at its start.
    pulses = pulses[(period <= pulses) & (pulses < 2 * period)] - period if period else pulses
    if not len(switches) + len(pulses):
        return np.empty(0)
    edges = np.union1d([0, period or t_end], np.union1d(switches, pulses))
    lengths = np.diff(edges)
    times = edges[:-1, None] + lengths[:, None] * _PLACES
    speeds = speeds_at(equation, np.array(residents), times.ravel()).reshape(times.shape).max(axis=1)
    fewest = np.where(np.isin(edges[:-1], pulses) & (lengths < _FEWEST_PARTS * dt), _FEWEST_PARTS, 1)
    is_cut = (speeds * dt > _TOO_LONG) | (fewest > 1)
    parts = np.ceil(speeds * lengths / _RESOLVED).clip(fewest, _MOST_PARTS)[is_cut].astype(np.intp)
    periods = np.ceil(t_end / period) if period else 1
    enforce("max_steps", 2 * periods * (len(edges) + int(parts.sum())), "/t_end", "Use a smaller `t_end`.")
    cuts = map(np.linspace, edges[:-1][is_cut], edges[1:][is_cut], parts + 1, strict=True)
    found = np.concatenate([switches, *cuts])
    repeated = np.unique(period * np.arange(periods)[:, None] + found)
    return np.asarray(repeated[(repeated > 0) & (repeated < t_end)])
