"""What a finished search has found: a change and its cause, or the reason that it ended."""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from stochstab.arrays import Floats
from stochstab.errors import Notice
from stochstab.linear.drift import MARGINAL, STABLE, UNSTABLE
from stochstab.margins.rays import Ray
from stochstab.margins.samples import ABSENT, NO_LINEAR_PART, NOT_PERIODIC, UNPROVED, UNRESOLVED, take_samples
from stochstab.margins.search import TOLERANCE, Search, crossing
from stochstab.schema.routes.margins import Cause, Threshold

# A bracket wider than the first is worth a warning. One that time left wider than the second is no margin.
ACCURACY, ROUGHEST = 1e-6, 0.05
# The end of a branch is looked at from this far before it, and from so many times further.
BEFORE_THE_END, FURTHER = 1e-5, 100
# A root tends to 0 if it shrinks by this factor in between: by 10 at a fold, and by 100 at an exchange.
SHRINKING = 3
# The states' steps shrink by 10 at a fold and by 100 on a smooth branch. Towards a pole they grow.
FOLD_RATIOS = (2, 30)
# States that move by less than this share do not move at all, beside a mesh's error.
LEAST_FOLD = 1e-5
# A root whose frequency is below this share of its size at the start is real.
REAL = 1e-7

_REASONS = {
    MARGINAL: "the verdict is marginal",
    ABSENT: "the equilibrium leaves the model's domain, or cannot be followed",
    NO_LINEAR_PART: "the noise does not vanish at the equilibrium, or the drift has no derivative there",
    NOT_PERIODIC: "the model does not repeat with its `period`",
    UNRESOLVED: "the discretisation of the period does not converge",
    UNPROVED: "a premise of the verdict is not proved",
}


@dataclass(frozen=True)
class Finding:
    """The verdict is the same as far as `end`, where it changes if there is a `threshold`.

    A search `is_cut_short` if it ended before that, and before the end of its range.
    """

    end: float
    threshold: Threshold | None = None
    warnings: tuple[Notice, ...] = ()
    is_cut_short: bool = False


def conclude(search: Search, known: Collection[str]) -> Finding:
    """Return what the samples show, with their warnings but for the `known` ones, which hold at the start."""
    ray, found = search.ray, _outcome(search)
    reach = ray.distances(np.array(found.end))
    warnings: dict[str, Notice] = {}
    for distance, notices in search.samples[["distance", "warnings"]][: search.unchanged].tolist():
        for notice in notices if distance <= reach + TOLERANCE else ():
            if notice not in known:
                text = (
                    f"With `{ray.line.target}` at {ray.value(distance):.6g}, within the range searched: "
                    f"{notice}"
                )
                warnings.setdefault(notice.code, Notice(notice.code, text))
    if len(passed := search.passed[(search.passed < reach) & ~ray.are_beside_zero(search.passed)]):
        text = (
            f"`{ray.line.target}` has no verdict at {ray.value(passed.min()):.6g} itself, and the same one "
            "on both sides."
        )
        warnings["marginal_point"] = Notice("marginal_point", text)
    return replace(found, warnings=(*found.warnings, *warnings.values()))


def _outcome(search: Search) -> Finding:
    ray, samples, bracket = search.ray, search.samples, search.bracket
    if not len(samples):  # Time ran out, which is said once for all.
        return Finding(ray.line.value, is_cut_short=True)
    if not search.unchanged:
        return _ended(search, 0.0, "the verdict is too near the boundary to follow")
    reached = float(samples["distance"][search.cleared - 1])
    is_narrowed = bracket is not None and (
        not len(search.wanted())
        or (bracket["outcome"][-1] != ABSENT and np.ptp(bracket["distance"]) < ROUGHEST)
    )
    if search.cleared < search.unchanged or (bracket is not None and not is_narrowed):
        also = "" if bracket is None else f". It has changed by {ray.value(bracket['distance'][-1]):.6g}"
        return _ended(search, reached, f"the work allowed ran out before the verdict was settled{also}")
    if bracket is not None and (cause := _cause(search, bracket)) is not None:
        if search.changes_at_zero:
            return Finding(0.0, Threshold(value=0.0, cause=cause))
        estimate, width = crossing(bracket), np.ptp(bracket["distance"])
        # A branch ends after the last of its points, with a verdict or not.
        is_at_end = bracket["outcome"][-1] == ABSENT
        middle = bracket["distance"][-2:].mean() if is_at_end else reached + width / 2
        value = ray.value(middle if np.isnan(estimate) or is_at_end else estimate)
        rough = f"`{ray.line.target}`: the margin {value:.8g} is known only to a relative {width:.0e}."
        return Finding(
            value,
            Threshold(value=value, cause=cause),
            (Notice("imprecise_margin", rough),) * bool(width > 2 * ACCURACY),
        )
    if search.unchanged < len(samples):
        sample = samples[search.unchanged] if bracket is None else bracket[-1]
        if ray.value(sample["distance"]) or ray.end:
            return _ended(search, reached, _REASONS[int(sample["outcome"])], *sample["warnings"])
    elif reached < ray.stations[-1]:
        is_over = not len(search.wanted())
        return (
            _ended(search, reached, "a lag grows too long beside the fastest rate")
            if is_over
            else Finding(ray.value(reached), is_cut_short=True)
        )
    return Finding(ray.value(reached))


def _ended(search: Search, distance: float, reason: str, *causes: Notice) -> Finding:
    """Return a search that ended early. That needs no warning far out, unless a range asked for more."""
    line, end = search.ray.line, search.ray.value(distance)
    text = (
        f"`{line.target}` was not searched {'above' if search.ray.sign > 0 else 'below'} {end:.6g}, where "
        f"{reason}."
    )
    is_remote = search.ray.is_remote(distance) and search.bracket is None
    return Finding(
        end, None, () if is_remote else (Notice("search_cut_short", text), *causes), is_cut_short=True
    )


def _cause(search: Search, bracket: np.ndarray) -> Cause | None:
    ends = bracket[[0, -1]]
    if ends["outcome"][1] == ABSENT:
        return _at_the_end(search, float(bracket["distance"][-2]), float(np.ptp(bracket["distance"])))
    unstable = ends[ends["outcome"] == UNSTABLE][0]
    if unstable["drift"] == STABLE:
        return "noise"
    turns = abs(unstable["rightmost"].imag) > REAL * abs(search.samples["rightmost"][0])
    if turns:
        return "oscillation"
    # Within its mesh's error of a fold, a cycle cannot be told from the unstable one that it meets there.
    is_cycle = search.ray.line.anchor.cycles is not None
    return (
        "fold"
        if is_cycle and _is_fold(search.ray, _before(float(ends["distance"][0]), 0), LEAST_FOLD)
        else "exchange"
    )


def _at_the_end(search: Search, end: float, undecided: float) -> Cause | None:
    """Tell why the equilibrium ceases to exist, or return None if no root reaches 0 as it does so.

    At a fold the states move as the square root of the way that is left. Where they move smoothly, the branch
    goes on outside the domain, as an endemic one does below R₀ = 1. The last stretch may be `undecided`.
    """
    approach = _before(end, undecided)
    near, far = take_samples([(search.ray, approach[:2])])[0]["least_root"]
    if not SHRINKING * near < far:
        return None
    return "fold" if _is_fold(search.ray, approach, 0) else "exchange"


def _before(end: float, undecided: float) -> Floats:
    """Return the distances end − d·(1, 100, 2, 200), for a small d."""
    return np.asarray(end - max(BEFORE_THE_END, 2 * undecided) * np.array([1, FURTHER, 2, 2 * FURTHER]))


def _is_fold(ray: Ray, approach: Floats, least: float) -> bool:
    """Return whether the states move as a square root, and by more than the `least` share of their size."""
    first, second = np.split(ray.line.locate(ray.values(approach)).states, 2)
    short, long = abs(second - first) / np.where(second[1] == 0, 1, abs(second[1]))
    steepest = short.argmax()
    return bool(
        short[steepest] > least and FOLD_RATIOS[0] < long[steepest] / short[steepest] < FOLD_RATIOS[1]
    )
