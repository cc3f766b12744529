"""Verdicts along rays, each with the distance over which it cannot change at the present rates.

Every point is judged together with a twin just before it, which gives the speed of each root and of the gain.
A root λ has room |Re λ|/|dλ/du| before it can reach the axis, and the gain g has room |ln g|/|d ln g/du|.
Stability lasts while all have room, and instability while any of its causes has.
"""

from collections.abc import Sequence

import numpy as np

from stochstab.arrays import Complexes, Floats
from stochstab.linear.drift import STABLE, UNSTABLE
from stochstab.model.premises.period import periods_of
from stochstab.moments.stack import Judgement
from stochstab.questions.margins.lines import judge_lines
from stochstab.questions.margins.rays import Ray

ABSENT, NO_LINEAR_PART, NOT_PERIODIC, UNRESOLVED = range(2, 6)
"""Outcomes beside the three verdicts."""

SAMPLE = np.dtype(
    [
        ("distance", np.float64),
        ("outcome", np.intp),
        ("drift", np.intp),
        ("gain", np.float64),
        ("rightmost", np.complex128),
        ("least_root", np.float64),
        ("room", np.float64),
        ("radians", np.float64),
    ]
)
"""`least_root` is the least |λ|, and `radians` how far the fastest root may turn in the longest lag."""

# The distance to a twin: short beside any step, and long beside the errors of a discretised period.
TWIN = 1e-4
# A root that moves along the axis may yet turn, but a barely damped one would hold up the search for ever. So
# such motion alone leaves it at least this room, which is also the room where speeds are unknown.
LEAST_TURNING_ROOM = 0.03
# With fewer states than this, the leading pair of Floquet exponents has no other pair to meet.
TWO_PAIRS = 4
# The last roots kept may have left the twin's list.
UNMATCHED_ROOTS = 3


def take_samples(asked: Sequence[tuple[Ray, Floats]]) -> list[np.ndarray]:
    """Return for each ray a `SAMPLE` at each of its distances."""
    both = [(ray.line, ray.values(np.append(distances, distances - TWIN))) for ray, distances in asked]
    judged = judge_lines(both, with_roots=True)
    return [_samples(*each, found) for each, found in zip(asked, judged, strict=True)]


def _samples(ray: Ray, distances: Floats, found: Judgement) -> np.ndarray:
    own, twin = slice(len(distances)), slice(len(distances), None)
    exists = np.isfinite(found.states).all(axis=1)
    outcome = np.select(
        [~found.periodic, ~exists, ~found.linear, ~found.resolved],
        [NOT_PERIODIC, ABSENT, NO_LINEAR_PART, UNRESOLVED],
        found.verdict,
    )
    roots, gain, drift = found.roots[own, :-UNMATCHED_ROOTS], found.gain[own], found.drift[own]
    lags = ray.lags(np.append(distances, distances - TWIN))
    of_roots = _room_of_roots(
        ray, distances, roots, found.roots[twin], abs(lags[own] - lags[twin]).max(axis=1) / TWIN
    )
    of_gain = np.where(gain == 0, np.inf, abs(np.log(gain) * TWIN / np.log(gain / found.gain[twin])))
    room = np.select(
        [outcome[own] == STABLE, drift == UNSTABLE],
        [
            np.fmin(np.fmin.reduce(of_roots, axis=1), of_gain),
            np.fmax.reduce(np.where(roots.real > 0, of_roots, np.nan), axis=1),
        ],
        of_gain,
    )
    samples = np.empty(len(distances), SAMPLE)
    samples["distance"], samples["outcome"], samples["drift"] = distances, outcome[own], drift
    samples["gain"], samples["rightmost"] = gain, roots[:, 0]
    samples["least_root"] = np.fmin.reduce(abs(roots), axis=1)
    samples["room"] = np.where(
        ray.values(distances) == 0, np.inf, np.where(room >= 0, room, LEAST_TURNING_ROOM)
    )
    samples["radians"] = found.speed[own] * lags[own].max(axis=1)
    return samples


def _room_of_roots(
    ray: Ray, distances: Floats, roots: Complexes, twins: Complexes, lag_speed: Floats
) -> Floats:
    """Return each root's room.

    A root that moves along the axis turns sharply where it meets another, as in flutter, or a multiple of
    π/period, as in parametric resonance. Along a lag h, stability recurs with the phase of exp(−λh).
    """
    moves = roots[:, :, None] - twins[:, None, :]
    nearest = np.where(np.isnan(moves), np.inf, abs(moves)).argmin(axis=2)
    velocity = np.take_along_axis(moves, nearest[:, :, None], axis=2)[:, :, 0] / TWIN
    gaps = abs(roots[:, :, None] - roots[:, None, :]) + np.diag(np.full(roots.shape[1], np.inf))
    clearance, least_room = np.fmin.reduce(gaps, axis=2) / 2, LEAST_TURNING_ROOM
    setup = ray.line.setup
    if "time" in setup.model.leaves:
        spacing = np.pi / periods_of(setup.model, ray.line.rows(ray.values(distances)))[:, None]
        clearance = abs(roots.imag - spacing * np.round(roots.imag / spacing))
        if len(setup.linear_states) < TWO_PAIRS and not setup.model.memories:
            least_room = np.inf
    across, along = abs(roots.real / velocity.real), abs(roots.real / velocity.imag)
    room = np.fmin(across, np.maximum(along, np.fmin(least_room, clearance / abs(velocity.imag))))
    a_radian = 1 / abs(roots.imag * lag_speed[:, None])
    # A root that is damped within a radian of its own cycle does not resonate.
    return np.asarray(np.where(abs(roots.real) < abs(roots.imag), np.minimum(room, a_radian), room))
