"""Verdicts along rays, each with its horizon: the distance over which it cannot change at the present rates.

Every point is judged together with a second one just before it, whose difference gives the speed of each root
and of the gain. A root λ needs a distance |Re λ|/|dλ/du| to reach the axis, and the gain g needs
|ln g|/|d ln g/du| to reach 1. Stability lasts until the first of these, and instability until its last cause
has gone.
"""

from collections.abc import Sequence

import numpy as np

from stochstab.arrays import Complexes, Floats
from stochstab.environments.points import Stage
from stochstab.errors import Notice
from stochstab.linear.drift import MARGINAL, STABLE, UNSTABLE
from stochstab.margins.lines import judge_lines
from stochstab.margins.rays import Ray
from stochstab.model.premises.period import periods_of
from stochstab.moments.judge import Verdicts
from stochstab.moments.protocol import FIGURE_CODES, Aims

ABSENT, NO_LINEAR_PART, NOT_PERIODIC, UNRESOLVED, UNPROVED = range(2, 7)
"""Outcomes beside the three verdicts."""
UNDECIDED = (MARGINAL, NO_LINEAR_PART, UNRESOLVED)
"""Those that a single point can have between two verdicts."""

SAMPLE = np.dtype(
    [
        ("distance", np.float64),
        ("outcome", np.intp),
        ("drift", np.intp),
        ("gain", np.float64),
        ("rightmost", np.complex128),
        ("least_root", np.float64),
        ("horizon", np.float64),
        ("radians", np.float64),
        ("warnings", np.object_),
    ]
)
"""`least_root` is the least |λ|, and `radians` how far the fastest root may turn in the longest lag."""

# The step of the differences: short beside any gap, and long beside the errors of a discretised period.
DIFFERENCE = 1e-4
# A root that moves along the axis may yet turn, but a barely damped one would hold up the search for ever. So
# such motion alone leaves at least this horizon, which is also the horizon where speeds are unknown.
LEAST_TURNING_HORIZON = 0.03
# With fewer states than this, the leading pair of Floquet exponents has no other pair to meet.
TWO_PAIRS = 4
# A delay adds roots without end. So many are kept beyond one for each state, and at the second point so many
# more, since the last may have changed places.
EXTRA_ROOTS, SPARE_ROOTS = 5, 3


def take_samples(asked: Sequence[tuple[Ray, Floats]]) -> list[np.ndarray]:
    """Return for each ray a `SAMPLE` at each of its distances."""
    both = [(ray.line, ray.values(np.append(distances, distances - DIFFERENCE))) for ray, distances in asked]
    samples: dict[int, np.ndarray] = {}
    for found, places in judge_lines(both, Aims()):
        roots = found.roots(
            len(asked[next(iter(places))][0].line.setup.linear_states) + EXTRA_ROOTS + SPARE_ROOTS
        )
        samples |= {
            place: _samples(*asked[place], found, roots, rows.start) for place, rows in places.items()
        }
    return [samples[place] for place in range(len(asked))]


def _samples(ray: Ray, distances: Floats, found: Verdicts, every_root: Complexes, first: int) -> np.ndarray:
    count = len(distances)
    own, before = slice(first, first + count), slice(first + count, first + 2 * count)
    stage, roots, gain, drift = (
        found.stage[own],
        every_root[own, :-SPARE_ROOTS],
        found.gain[own, 0],
        found.drift[own],
    )
    outcome = np.select(
        [
            stage == Stage.NOT_PERIODIC,
            stage < Stage.NO_LINEAR_PART,
            ~found.proved[own],
            stage == Stage.NO_LINEAR_PART,
            stage == Stage.UNRESOLVED,
        ],
        [NOT_PERIODIC, ABSENT, UNPROVED, NO_LINEAR_PART, UNRESOLVED],
        found.verdict[own, 0],
    )
    lags, earlier_lags = np.split(ray.lags(np.append(distances, distances - DIFFERENCE)), 2)
    lag_speed = abs(lags - earlier_lags).max(axis=1) / DIFFERENCE
    of_roots = _horizons_of_roots(ray, distances, roots, every_root[before], lag_speed)
    of_gain = np.where(
        gain == 0, np.inf, abs(np.log(gain) * DIFFERENCE / np.log(gain / found.gain[before, 0]))
    )
    horizon = np.select(
        [outcome == STABLE, drift == UNSTABLE],
        [
            np.fmin(np.fmin.reduce(of_roots, axis=1), of_gain),
            np.fmax.reduce(np.where(roots.real > 0, of_roots, np.nan), axis=1),
        ],
        of_gain,
    )
    samples = np.empty(count, SAMPLE)
    samples["distance"], samples["outcome"], samples["drift"] = distances, outcome, drift
    samples["gain"], samples["rightmost"] = gain, roots[:, 0]
    samples["least_root"] = np.fmin.reduce(abs(roots), axis=1)
    samples["horizon"] = np.where(
        ray.values(distances) == 0, np.inf, np.where(horizon >= 0, horizon, LEAST_TURNING_HORIZON)
    )
    samples["radians"] = found.speed[own] * lags.max(axis=1)
    # The gain has a pole beside many a threshold, and a margin does not show its digits.
    notices: list[Notice] = [notice for notice in found.warnings if notice.code not in FIGURE_CODES]
    for k in range(count):
        samples["warnings"][k] = tuple(notice for notice in notices if found.warnings[notice][first + k, 0])
    return samples


def _horizons_of_roots(
    ray: Ray, distances: Floats, roots: Complexes, earlier: Complexes, lag_speed: Floats
) -> Floats:
    """Return each root's horizon.

    A root that moves along the axis turns sharply where it meets another, as in flutter, or a multiple of
    π/period, as in parametric resonance. Along a lag h, stability recurs with the phase of exp(−λh).
    """
    moves = roots[:, :, None] - earlier[:, None, :]
    nearest = np.where(np.isnan(moves), np.inf, abs(moves)).argmin(axis=2)
    velocity = np.take_along_axis(moves, nearest[:, :, None], axis=2)[:, :, 0] / DIFFERENCE
    gaps = abs(roots[:, :, None] - roots[:, None, :]) + np.diag(np.full(roots.shape[1], np.inf))
    clearance, least = np.fmin.reduce(gaps, axis=2) / 2, LEAST_TURNING_HORIZON
    setup = ray.line.setup
    if "time" in setup.model.leaves:
        spacing = np.pi / periods_of(setup.model, ray.line.rows(ray.values(distances)))[:, None]
        clearance = abs(roots.imag - spacing * np.round(roots.imag / spacing))
        if len(setup.linear_states) < TWO_PAIRS and not setup.model.memories:
            least = np.inf
    across, along = abs(roots.real / velocity.real), abs(roots.real / velocity.imag)
    horizon = np.fmin(across, np.maximum(along, np.fmin(least, clearance / abs(velocity.imag))))
    a_radian = 1 / abs(roots.imag * lag_speed[:, None])
    # A root that is damped within a radian of its own cycle does not resonate.
    return np.asarray(np.where(abs(roots.real) < abs(roots.imag), np.minimum(horizon, a_radian), horizon))
