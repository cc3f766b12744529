"""The nearest change of the verdict along each ray.

Two samples a distance d apart, with horizons h₁ and h₂, leave no window between them if d ≤ 0.7·(h₁ + h₂).
Any other gap is cut. The first change is closed in on by the secant method, inside a bracket of two witnessed
verdicts. All rays advance together, a round at a time.

References
----------
Shubert (1972), A sequential method seeking the global maximum of a function, SIAM Journal on Numerical
Analysis 9, for covering an interval by bounds on the slope. Here the bounds are local estimates.
"""

from collections.abc import Sequence

import numpy as np

from stochstab.arrays import Floats, Mask
from stochstab.linear.drift import MARGINAL, STABLE, UNSTABLE
from stochstab.margins.rays import Ray
from stochstab.margins.samples import ABSENT, SAMPLE, UNDECIDED, take_samples

# The width of a final bracket: of a change, and of the place where verdicts run out.
TOLERANCE, ROUGH_TOLERANCE = 1e-7, 1e-2
# Only this share of a sample's horizon is counted on, as speeds change between samples.
SAFETY = 0.7
# A gap narrower than this is not cut, and none is cut into more than so many parts at once.
NARROWEST_GAP, MOST_PARTS = 1e-5, 6
# A ray takes so many new stations and so many cuts in a round. With a period or delays a sample costs more
# than a round does, so it takes few: none is wasted beyond a change, and the nearest changes are found first.
STATIONS_AND_CUTS, WHEN_DEAR = (7, 32), (2, 6)
MOST_SAMPLES = 600
# A bracket is sampled at these shares of its width on each side of the secant's estimate, and in the middle.
# Dear samples are taken at the middle pair alone.
AROUND_ESTIMATE = np.array([-1e-1, -1e-2, -1e-4, 1e-4, 1e-2, 1e-1])
# With no estimate, it is cut into so many parts.
BLIND_PARTS = 8
# A verdict costs in proportion to the radians that a root turns in a lag. The search stops short of so many,
# or of this multiple of those at its start.
MOST_RADIANS, RADIANS_GROWTH = 150, 10
# A point with no verdict is looked at from this far on each side. It is passed over if the verdict is the
# same there, or on the two sides of a stretch no wider than the second number.
BESIDE, WIDEST_POINT = 1e-4, 1e-3
NOTHING = np.empty(0)


class Search:
    """The samples along one ray, in order. `start` is the verdict at distance 0.

    `passed` has the distances of the single points without a verdict, which are not among the samples.
    """

    def __init__(self, ray: Ray, start: int) -> None:
        self.ray, self.start = ray, start
        self.samples, self.passed = np.empty(0, SAMPLE), NOTHING
        model = ray.line.setup.model
        self.is_dear = "time" in model.leaves or bool(model.memories)
        self._stations, self._cuts = WHEN_DEAR if self.is_dear else STATIONS_AND_CUTS

    def add(self, samples: np.ndarray) -> None:
        """Take in more samples."""
        merged = np.concatenate([self.samples, samples])
        self.samples = merged[np.argsort(merged["distance"])]
        while (stretch := self._undecided) and stretch.start and stretch.stop < len(self.samples):
            before, *inside, after = self.samples["distance"][stretch.start - 1 : stretch.stop + 1]
            is_point = after - before <= WIDEST_POINT or self.ray.are_beside_zero(np.array(inside)).all()
            if self.samples["outcome"][stretch.stop] != self.start or not is_point:
                break
            self.samples, self.passed = np.delete(self.samples, stretch), np.append(self.passed, inside)

    @property
    def _undecided(self) -> range:
        """The places of the samples without a verdict that follow the unchanged ones."""
        first = self.unchanged
        return range(
            first, first + int(np.append(np.isin(self.samples["outcome"][first:], UNDECIDED), False).argmin())
        )

    @property
    def unchanged(self) -> int:
        """The number of leading samples that have the verdict of the start."""
        return int(np.append(self.samples["outcome"] == self.start, False).argmin())

    @property
    def bracket(self) -> np.ndarray | None:
        """The samples from the last unchanged one to the first with the other verdict or no equilibrium.

        Only undecided ones lie between. What happens only at a 0 that ends the ray is no change.
        """
        stretch = self._undecided
        if not stretch.start or stretch.stop == len(self.samples):
            return None
        bracket = self.samples[stretch.start - 1 : stretch.stop + 1]
        outcome, is_at_zero = bracket["outcome"][-1], self.ray.value(bracket["distance"][-1]) == 0
        is_only_there = len(bracket) > 2 or np.ptp(bracket["distance"]) < TOLERANCE
        if is_at_zero and (outcome == ABSENT or (is_only_there and not self.ray.end)):
            return None
        # Where no verdict can be computed, one on each side does not place the change.
        failed = bracket["distance"][1:-1][bracket["outcome"][1:-1] != MARGINAL]
        if len(failed) and np.ptp(failed) > WIDEST_POINT and not self.ray.are_beside_zero(failed).all():
            return None
        return bracket if outcome in (-self.start, ABSENT) else None

    @property
    def changes_at_zero(self) -> bool:
        """Whether the verdict changes as the value passes 0."""
        if (bracket := self.bracket) is None or not self.ray.are_beside_zero(bracket["distance"]).all():
            return False
        at_zero = self.ray.values(bracket["distance"]) == 0
        return bool(at_zero[1:-1].any() or (at_zero.any() and np.ptp(bracket["distance"]) <= TOLERANCE))

    @property
    def cleared(self) -> int:
        """The number of leading samples with no change at or between them."""
        return min(int(np.append(self._parts() > 1, True).argmax()) + 1, self.unchanged)

    def wanted(self) -> Floats:
        """Return the distances to sample next, which are none once the search is over."""
        distances = self.samples["distance"]
        if not len(distances):
            return self.ray.stations[: self._stations]
        if not self.unchanged or (len(distances) > MOST_SAMPLES and self.cleared < self.unchanged):
            return NOTHING
        parts = self._parts()
        cuts = [
            _cut(distances[i], distances[i + 1], parts[i]) for i in np.flatnonzero(parts > 1)[: self._cuts]
        ]
        inner = np.concatenate([NOTHING, *cuts])[: self._cuts]
        ahead = self._ahead() if len(inner) < self._cuts else NOTHING
        return np.setdiff1d(np.append(inner, ahead), np.append(distances, self.passed))

    def _parts(self) -> np.ndarray:
        """Return into how many parts each gap between unchanged samples must be cut."""
        same = self.samples[: self.unchanged]
        widths, covered = np.diff(same["distance"]), SAFETY * (same["horizon"][:-1] + same["horizon"][1:])
        is_open = (widths > NARROWEST_GAP) & (
            np.diff(np.searchsorted(np.sort(self.passed), same["distance"])) == 0
        )
        return np.where(is_open, np.ceil(np.fmin(widths / covered, MOST_PARTS)), 1).astype(int)

    def _ahead(self) -> Floats:
        """Return the distances that narrow the first change or, until there is one, that lead further."""
        if (bracket := self.bracket) is not None:
            around = AROUND_ESTIMATE[[1, -2]] if self.is_dear else AROUND_ESTIMATE
            return NOTHING if self.changes_at_zero else _narrowing(bracket, around)
        rest, stations = self.samples[self.unchanged - 1 :], self.ray.stations
        last, beyond = rest["distance"][0], stations[stations > rest["distance"][-1]]
        if len(rest) == 1:
            return np.asarray(beyond[self._are_affordable(beyond)][: self._stations])
        undecided = self.samples["distance"][self._undecided]
        is_brief = len(undecided) > 0 and np.ptp(undecided) < WIDEST_POINT - 4 * BESIDE
        if is_brief:
            after = np.append(rest["distance"], stations[-1])[len(undecided) + 1]
            beside = undecided[[0, -1]] + [-BESIDE, BESIDE]
            if len(beside := beside[[beside[0] - last > BESIDE, after - beside[1] > BESIDE]]):
                return np.asarray(beside)
        # Beside 0 a wide stretch is still a point, and one station more shows what lies beyond it.
        is_brief |= bool(self.ray.are_beside_zero(undecided).all())
        if len(undecided) == len(rest) - 1 and is_brief and len(beyond):
            return np.asarray(beyond[:1])
        gap = rest["distance"][1] - last
        is_wanted = gap > ROUGH_TOLERANCE and last > 0 and not self.ray.is_remote(last)
        return _cut(last, last + gap, BLIND_PARTS) if is_wanted else NOTHING

    def _are_affordable(self, distances: Floats) -> Mask:
        """Return where the radians that a root turns in a lag will be few enough, at their present growth."""
        allowed, recent = (
            np.fmax(MOST_RADIANS, RADIANS_GROWTH * self.samples["radians"][0]),
            self.samples[-2:],
        )
        growth = np.diff(np.log(recent["radians"])).sum() / np.ptp(recent["distance"])
        growth = growth if 0 < growth < np.inf else 0.0
        expected = recent["radians"][-1] * np.exp(growth * (distances - recent["distance"][-1]))
        return np.asarray(~(expected > allowed))


def run(searches: Sequence[Search]) -> bool:
    """Advance the searches until all are over, and return True. If interrupted, they keep their samples."""
    active = list(searches)
    while asked := [(search, distances) for search in active if len(distances := search.wanted())]:
        active = [search for search, _ in asked]
        # Time may run out, so dear searches that have a change in sight go first.
        asked = [each for each in asked if each[0].is_dear and each[0].bracket is not None] or asked
        found = take_samples([(search.ray, distances) for search, distances in asked])
        for (search, _), samples in zip(asked, found, strict=True):
            search.add(samples)
    return True


def crossing(bracket: np.ndarray) -> float:
    """Return the secant's estimate of the distance at which the verdict changes, or NaN if it has none."""
    ends = bracket[[0, -1]]
    if (ends["drift"] == STABLE).all():
        # Beside a root on the axis the gain has a pole, so its reciprocal is the more nearly linear.
        before, after = 1 / ends["gain"] - 1
    elif (ends["drift"] == UNSTABLE).any():
        before, after = ends["rightmost"].real
    else:
        return np.nan
    share = before / (before - after)
    return float(ends["distance"][0] + share * np.ptp(ends["distance"])) if 0 <= share <= 1 else np.nan


def _narrowing(bracket: np.ndarray, around: Floats) -> Floats:
    distances = bracket["distance"]
    near, far = distances[0], distances[-1]
    if far - near <= TOLERANCE:
        return NOTHING
    if len(bracket) > 2:
        # Close in on the undecided samples from both sides, until the gaps are no wider than they are.
        enough = max(distances[-2] - distances[1], TOLERANCE / 2)
        gaps = [gap for gap in (distances[:2], distances[-2:]) if np.ptp(gap) > enough]
        beside = [distances[1] - enough / 2, distances[-2] + enough / 2] if gaps else []
        found = np.concatenate([beside, *(_cut(gap[0], gap[1], 3) for gap in gaps)])
    elif np.isnan(estimate := crossing(bracket)):
        found = _cut(near, far, BLIND_PARTS)
    else:
        offsets = np.sign(around) * np.maximum(abs(around) * (far - near), TOLERANCE / 3)
        found = np.append(estimate + offsets, (near + far) / 2)
    return np.asarray(found[(near < found) & (found < far)])


def _cut(near: float, far: float, parts: int) -> Floats:
    return near + (far - near) * np.arange(1, parts) / parts
