"""Lines and surfaces of equilibria: whether a root lies on one, and which roots lie on the same one.

References
----------
Yamashita and Fukushima, On the rate of convergence of the Levenberg–Marquardt method, Computing Suppl. 15
(2001) 239–249.
"""

import numpy as np

from stochstab.arrays import Floats, Indices, Mask
from stochstab.equilibria.search.newton import polish
from stochstab.equilibria.search.regularity import is_simple, null_space
from stochstab.equilibria.search.system import RANK_TOLERANCE, System, row_weights

# The relative move that a root must survive: far above a multiple root's uncertainty, and no round number.
PROBE = 0.031
# So many states are moved in turn. Any one that varies along a continuum shows it.
MAX_PROBES = 12
# Points on a path between two roots.
PATH_POINTS = 17
# Between two separate continua, some state covers about half its range in a single step.
MAX_STEP_SHARE = 0.45
# The relative uncertainty of a root that was found by least squares.
ROOT_ROUNDING = 1e-6
# Tests of connection, in units of which one test takes n² and a fixed overhead; and the groups looked for.
WORK, TEST_OVERHEAD, FEWEST_TESTS, MAX_COMPONENTS = 5000, 40, 4, 12
# In a projection, the states that a user gave move this much less readily than the others.
GIVEN_MOBILITY = 1e-3
# Levenberg–Marquardt steps converge quadratically once they are close, and change a state by at most this.
PROJECTION_STEPS, LONGEST_LOG_STEP = 20, 1.0


def project(system: System, points: Floats, given: Indices) -> Floats:
    """Return roots that differ little from the points in relative terms, least of all in `given`, or NaN."""
    mobility = np.ones(points.shape[1])
    mobility[given] = GIVEN_MOBILITY if len(given) < len(mobility) else 1.0
    x = points
    for _ in range(PROJECTION_STEPS):
        if system.holds(x).all():
            break
        residual, slopes = system.evaluate(x)[0], system.jacobian(x)
        weights = row_weights(slopes, x, residual)
        matrix = np.nan_to_num(slopes * weights[:, :, None] * (x * mobility)[:, None], posinf=0.0, neginf=0.0)
        gap = np.nan_to_num(residual * weights, posinf=0.0, neginf=0.0)[:, :, None]
        left, values, right = np.linalg.svd(matrix, full_matrices=False)
        damping = mobility.min() ** 2 * abs(gap).max(axis=1) + (RANK_TOLERANCE * values[:, :1]) ** 2
        gains = np.nan_to_num(values / (values**2 + damping))[:, :, None]
        step = -(right.mT @ (gains * (left.mT @ gap)))[:, :, 0] * mobility
        x = x * np.exp(np.clip(step, -LONGEST_LOG_STEP, LONGEST_LOG_STEP))
    return polish(system, x, iterations=PROJECTION_STEPS, least_squares=True)


def on_continuum(system: System, point: Floats) -> bool:
    """Return whether a root with a singular Jacobian stays a root when one of its states is moved."""
    if is_simple(system, point):  # A state next to 0 can move by a share of itself within rounding.
        return False
    tangents = null_space(system, point)
    movable = np.flatnonzero(tangents.any(axis=0))[:MAX_PROBES]
    reach = np.where(point != 0, abs(point), min(abs(point[point != 0]), default=1.0))
    nearby = np.where(point != 0, reach / 2, abs(point).max() + 1)
    pinned = np.eye(len(point), dtype=np.bool_)[movable]
    # At the end of a segment several states must leave 0 together, which only a move along a tangent does.
    along = tangents[abs(tangents[:, movable]).argmax(axis=0)]
    moves = np.vstack([pinned, along / along[pinned][:, None]]) * np.tile(reach[movable], 2)[:, None]
    pinned = np.vstack([pinned, pinned])
    for shift in (PROBE, -PROBE, PROBE**2, -(PROBE**2)):
        starts = point + shift * moves
        inside = (starts >= 0).all(axis=1) | (not system.model.nonnegative)
        ends = polish(system, starts[inside], iterations=12, pinned=pinned[inside])
        if (abs(ends - point) <= nearby).all(axis=1).any():
            return True
    return False


def connected(system: System, point: Floats, others: Floats) -> Mask:
    """Return which of `others` are joined to `point` by a path of roots.

    Points between the two are moved onto the nearest roots. Between separate continua, some state then
    makes most of its journey in one step.
    """
    share = np.linspace(0.0, 1.0, PATH_POINTS)[None, :, None]
    a, b = point[None, None, :], others[:, None, :]
    straight = a + share * (b - a)
    curved = np.where(a * b > 0, a * abs(b / a) ** share, straight)
    joined = np.zeros(len(others), dtype=np.bool_)
    for path, logarithmic in ((straight, False), (curved, True)):
        rows = np.flatnonzero(~joined)
        starts = path[rows].reshape(-1, len(point))
        roots = polish(system, starts, iterations=25, least_squares=True).reshape(path[rows].shape)
        rounding = ROOT_ROUNDING * abs(roots).max(axis=1)
        if logarithmic:
            one_sign = np.asarray((roots * a > 0).all(axis=1))
            roots, rounding = (
                np.where(one_sign[:, None], np.log(abs(roots)), roots),
                np.where(one_sign, ROOT_ROUNDING, rounding),
            )
        largest_step = abs(np.diff(roots, axis=1)).max(axis=1)
        state_range = np.ptp(roots, axis=1)
        is_gradual = largest_step <= MAX_STEP_SHARE * state_range + rounding
        joined[rows] = is_gradual.all(axis=1)
    return joined


def one_per_component(system: System, points: Floats) -> tuple[list[int], bool]:
    """Return the first point of each connected group, and whether the work ran out before all were seen."""
    tests = max(WORK // (points.shape[1] ** 2 + TEST_OVERHEAD), FEWEST_TESTS)
    groups = np.arange(min(len(points), tests // 2 + 1))
    seen = 0
    while seen < min(len(groups), MAX_COMPONENTS) and tests > 0:
        others = np.flatnonzero(groups != groups[seen])
        if len(others):
            joined = groups[others[connected(system, points[seen], points[others])]]
            members = np.isin(groups, [groups[seen], *joined])
            groups[members] = groups[members].min()
        seen, tests = seen + 1, tests - len(others)
    return np.unique(groups[:seen]).tolist(), bool(groups.max() >= seen)
