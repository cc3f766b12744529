"""The roots nearest to a point, where a periodic drift repeats them without end."""

from functools import lru_cache

import numpy as np

from stochstab.arrays import Floats
from stochstab.equilibria.search.newton import first_of_each, found, polish
from stochstab.equilibria.search.system import System
from stochstab.expressions.graph import walk
from stochstab.expressions.operations import traits
from stochstab.model.equation import Model

# With fewer roots than this the search has not met a repeating pattern, and its own rounds suffice.
FEWEST_ROOTS = 16
# Candidate periods lead from the nearest root to those of these ranks: short ones fill gaps, long ones reach.
RANKS = (1, 2, 3, 4, 6, 8, 16, 64, 256)
MAX_ROUNDS = 24
# Guesses polished in a round: this over n² for n states.
WORK = 2**15
# A translate of a root is a root or is given up, so it needs few iterations.
ITERATIONS = 6
# Roots that agree to this many digits are one.
DIGITS = 7
# So are those that differ only in states below this share of their largest.
NOISE = 1e-9


@lru_cache(maxsize=32)
def is_periodic(model: Model) -> bool:
    """Return whether the drift has a periodic function of a state."""
    nodes = walk(model.at_rest(model.drift))
    return any((traits(node).half_turn or traits(node).rounds) and "state" in node.leaves for node in nodes)


def by_distance(points: Floats, centre: Floats) -> Floats:
    """Return the points in the order of their largest difference from `centre` in any state."""
    return points[np.argsort(abs(points - centre).max(axis=1), kind="stable")]


def apart(points: Floats) -> Floats:
    """Return the rows less their copies. A speed at rest has no digits in which to differ."""
    is_noise = abs(points) < NOISE * abs(points).max(axis=1, keepdims=True)
    return points[first_of_each(np.where(is_noise, 0.0, points), DIGITS)]


def nearest_translates(system: System, roots: Floats, centre: Floats, count: int) -> Floats:
    """Return up to `count` roots near `centre`, by moving known roots by the differences between them."""
    if len(roots) < FEWEST_ROOTS:
        return roots
    n = len(centre)
    roots = apart(by_distance(roots, centre))[:count]
    tried = roots
    for _ in range(MAX_ROUNDS):
        periods = roots[[rank for rank in RANKS if rank < len(roots)]] - roots[0]
        guesses = (roots[:, None] + np.vstack([periods, -periods])).reshape(-1, n)
        if len(roots) == count:
            guesses = guesses[abs(guesses - centre).max(axis=1) < abs(roots[-1] - centre).max()]
        untried = apart(np.vstack([tried, by_distance(guesses, centre)]))[len(tried) :]
        untried = untried[: max(WORK // n**2, FEWEST_ROOTS)]
        tried = np.vstack([tried, untried])
        translates = found(polish(system, untried, iterations=ITERATIONS))
        closer = apart(by_distance(np.vstack([roots, translates]), centre))[:count]
        if np.array_equal(closer, roots):
            break
        roots = closer
    return roots
