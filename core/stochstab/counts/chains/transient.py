"""The chance of a passage by given times, by uniformisation, which adds only positive terms.

Once the paths that are left have their quasi-stationary law, the rest is an exponential decay.
"""

import numpy as np
from scipy import sparse
from scipy.stats import poisson

from stochstab.arrays import Floats
from stochstab.runtime import checkpoint

# Work is the number of entries that are multiplied, and this number for each jump.
_A_JUMP = 10_000
# The number of jumps is followed this many standard deviations past its mean, and the second number more.
_SPREADS, _SPARE = 12, 60
# The rate of the uniform clock is this much above the fastest, so that no oscillation lasts.
_LAZY = 1.02
# Paths have their quasi-stationary law once they end at its rate to within this share.
_SETTLED = 1e-8
_BETWEEN_LOOKS, _GROWTH = 64, 1.2
# What is left no longer counts below this share of what has passed.
_NOTHING = 1e-17
# A count of jumps this many standard deviations from its mean, and so many more, has no chance that a float
# holds.
_UNDERFLOW = (40, 800)
_LONGEST = 1e305


def ended_by(
    rates: sparse.csr_array, exits: Floats, times: Floats, last_rate: float, most_work: float
) -> Floats:
    """Return by time the chance of each column of `exits`, from state 0. It is NaN if that is too much work.

    `last_rate` is that at which paths end in the long run, or NaN.
    """
    leaving = rates.sum(axis=1) + exits.sum(axis=1)
    clock = _LAZY * float(leaving.max())
    step = sparse.vstack([(rates + sparse.diags_array(clock - leaving)).T, exits.T], format="csr") / clock
    means = np.minimum(clock * times, _LONGEST)
    firsts, lasts = (means + sign * (_SPREADS * np.sqrt(means) + _SPARE) for sign in (-1, 1))
    # A passage that is far away needs more jumps than are likely, so they go on while they add to it.
    needed, allowed = lasts.max(), int(most_work / (step.nnz + _A_JUMP))
    law, flows, size = np.eye(1, len(leaving))[0], [np.zeros(exits.shape[1])], len(leaving)
    is_settled, before, least = False, np.zeros(exits.shape[1]), _NOTHING
    while len(flows) <= allowed and not is_settled:
        checkpoint()
        for _ in range(_BETWEEN_LOOKS):
            moved = step @ law
            law = moved[:size]
            flows.append(moved[size:].copy())
        mass, shares = law.sum(), flows[-1] / (law.sum() + flows[-1].sum())
        is_steady = (abs(shares - before) <= _SETTLED * shares).all()
        is_settled = (is_steady and abs(shares.sum() * clock / last_rate - 1) < _SETTLED) or not mass
        before = shares
        if len(flows) > needed or mass < least:
            left = mass * poisson.sf(len(flows) - 1, means.max())
            if left <= _NOTHING * _by(flows, means[[means.argmax()]])[0, 0]:
                return _by(flows, means)
            needed, least = max(needed, _GROWTH * len(flows)), least * _NOTHING
    count, found = len(flows) - 1, _by(flows, means)
    for k in range(len(times)) if is_settled and mass else ():
        later = _later(float(shares.sum()), count, means[k], firsts[k], lasts[k])
        found[k] += mass * later * (shares / shares.sum())
    return np.where(((lasts <= count) | is_settled)[:, None], found, np.nan)


def _by(flows: list[Floats], means: Floats) -> Floats:
    """Return by mean the sum of what ends at each jump, times the chance that there have been that many."""
    table, found = np.array(flows), []
    before = np.vstack([0 * table[0], np.cumsum(table, axis=0)])
    for mean in means:
        checkpoint()
        reach = _UNDERFLOW[0] * np.sqrt(mean) + _UNDERFLOW[1]
        first, last = np.clip([mean - reach, mean + reach], 0, len(table)).astype(np.intp)
        found.append(before[first] + poisson.sf(np.arange(first, last) - 1, mean) @ table[first:last])
    return np.array(found)


def _later(share: float, count: int, mean: float, first: float, last: float) -> float:
    """Return the chance of ending after jump `count`, if each later one ends this share of the paths."""
    if first > count:
        return float(-np.expm1(-share * mean - count * np.log1p(-share)))
    more = np.arange(1, max(last - count, 0) + _SPARE)
    return float(poisson.pmf(count + more, mean) @ -np.expm1(more * np.log1p(-share)))
