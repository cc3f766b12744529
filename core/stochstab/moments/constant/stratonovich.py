"""The critical σ where the noise is Stratonovich's, so that σ on a state also adds σ²/2 to its own slope."""

from dataclasses import replace

import numpy as np
from scipy.optimize.elementwise import find_root

from stochstab.arrays import EPSILON, Floats, Indices
from stochstab.linear.drift import STABLE, UNSTABLE, judge_drifts
from stochstab.linear.system import LinearChannel, LinearSystem, Term
from stochstab.moments.constant.bracket import ACCURACY
from stochstab.moments.constant.gain import exact_test

LARGEST_SEARCHED = 40
"""The search takes some twenty exact tests a state, which is too slow for more states than this."""

# σ² is doubled until stability is lost, from this share of the fastest rate if it starts at 0.
_FIRST_STEP = 2.0**-10
_MOST_DOUBLINGS = 60
# The error is the least of these within which the verdict is shown to change. The search goes well beyond.
_MARGINS, _TOLERANCE = (1e-2, 1e-4, ACCURACY), ACCURACY / 1e3


def critical_sigma_by_search(system: LinearSystem, rest: Floats, is_stable: bool) -> tuple[Floats, Floats]:
    """Return what `critical_sigma` does: the first loss of stability above the present σ, or else above 0."""
    n = system.size
    if n > LARGEST_SEARCHED:
        return np.full(n, np.nan), np.full(n, np.inf)
    present = system.diagonal_intensity[0] - rest

    def with_variance(variance: Floats, states: Indices) -> LinearSystem:
        """Return a cell for each of `states`, with that σ² on it."""
        cells = system.take(np.zeros(len(states), dtype=np.intp))
        change = (variance - present[states])[:, None] * np.eye(n)[states]
        intensity, one = np.maximum(cells.diagonal_intensity + change, 0), np.ones((len(states), 1, 1))
        diagonal = (
            LinearChannel("poisson", intensity[:, i], np.array([i]), (Term(one, None),), n * EPSILON * one)
            for i in range(n)
        )
        slopes = change[:, :, None] * np.eye(n) / 2
        drift = replace(cells, A=cells.A + slopes, uncertainty=cells.uncertainty + EPSILON * abs(slopes))
        return drift.with_channels([*cells.coupling_channels, *diagonal])

    def verdict_and_gain(variance: Floats, states: Indices) -> tuple[Indices, Floats]:
        cells = with_variance(variance, states)
        test = exact_test(cells, judge_drifts(cells))
        return test.verdict[:, 0], np.nan_to_num(test.gain[:, 0], nan=np.inf)

    def excess(variance: Floats, states: Indices) -> Floats:
        return np.asarray(1 - 2 / (1 + verdict_and_gain(variance, states)[1]))

    low = present.copy() if is_stable else np.zeros(n)
    states = rising = np.arange(n) if is_stable else np.flatnonzero(excess(low, np.arange(n)) < 0)
    high = np.maximum(2 * low, _FIRST_STEP * system.speed[0])
    for _ in range(_MOST_DOUBLINGS):
        if len(rising):
            rising = rising[excess(high[rising], rising) < 0]
            low[rising], high[rising] = high[rising], 2 * high[rising]
    sigma, error = np.full(n, np.nan), np.zeros(n)
    if len(states):
        root = find_root(
            excess, (low[states], high[states]), args=(states,), tolerances={"xrtol": _TOLERANCE}
        )
        variance = np.where(root.success, root.x, low[states])
        error[states] = np.inf
        for margin in _MARGINS:
            below, above = (verdict_and_gain(variance * (1 + side * margin), states)[0] for side in (-1, 1))
            error[states[(below == STABLE) & (above == UNSTABLE)]] = margin
        sigma[states] = np.where(error[states] < np.inf, np.sqrt(variance), np.nan)
    return sigma, error
