"""What a finished search has found: a change and its cause, or the reason that it ended."""

from dataclasses import dataclass

import numpy as np

from stochstab.linear.drift import MARGINAL, STABLE, UNSTABLE
from stochstab.moments.stack import follow_rows
from stochstab.questions.margins.samples import ABSENT, NO_LINEAR_PART, NOT_PERIODIC, UNRESOLVED, take_samples
from stochstab.questions.margins.search import FAR, TOLERANCE, Search, crossing
from stochstab.schema.routes.margins import Cause, Threshold

# A bracket wider than the first is worth a warning. One that time left wider than the second is no margin.
ACCURACY, ROUGHEST = 1e-6, 0.05
# The end of a branch is looked at from this far before it, and from so many times further.
BEFORE_THE_END, FURTHER = 1e-5, 100
# A root tends to 0 if it shrinks by this factor in between: by 10 at a fold, and by 100 at an exchange.
SHRINKING = 3
# The states' steps shrink by 10 at a fold and by 100 on a smooth branch. Towards a pole they grow.
FOLD_RATIOS = (2, 30)
# A root whose frequency is below this share of its size at the start is real.
REAL = 1e-7

_REASONS = {
    MARGINAL: "the verdict is marginal",
    ABSENT: "the equilibrium leaves the model's domain, or cannot be followed",
    NO_LINEAR_PART: "the noise does not vanish at the equilibrium, or the drift has no derivative there",
    NOT_PERIODIC: "the model does not repeat with its `period`",
    UNRESOLVED: "the discretisation of the period does not converge",
}


@dataclass(frozen=True)
class Finding:
    """The verdict is the same as far as `end`, where it changes if there is a `threshold`."""

    end: float
    threshold: Threshold | None = None
    warning: str | None = None


def conclude(search: Search) -> Finding:
    """Return what the samples show."""
    ray, samples, bracket = search.ray, search.samples, search.bracket
    if not search.unchanged:
        return Finding(ray.line.value)
    reached = float(samples["distance"][search.cleared - 1])
    is_narrowed = bracket is not None and (
        not len(search.wanted())
        or (bracket["outcome"][-1] != ABSENT and np.ptp(bracket["distance"]) < ROUGHEST)
    )
    if search.cleared < search.unchanged or (bracket is not None and not is_narrowed):
        also = "" if bracket is None else f". It has changed by {ray.value(bracket['distance'][-1]):.6g}"
        return _ended(search, reached, f"the work allowed ran out before the verdict was settled{also}")
    if bracket is not None and (cause := _cause(search, bracket)) is not None:
        estimate, width = crossing(bracket), np.ptp(bracket["distance"])
        distance = reached + width / 2 if np.isnan(estimate) else estimate
        value = ray.value(distance if ray.line.value or distance > TOLERANCE else 0)
        rough = f"`{ray.line.target}`: the margin {value:.8g} is known only to a relative {width:.0e}."
        return Finding(value, Threshold(value=value, cause=cause), rough if width > 2 * ACCURACY else None)
    if search.unchanged < len(samples) and ray.value(samples["distance"][search.unchanged]):
        return _ended(search, reached, _REASONS[int(samples["outcome"][search.unchanged])])
    return Finding(ray.value(reached))


def _ended(search: Search, distance: float, reason: str) -> Finding:
    """Return a search that ended early, which goes without saying if that was far out."""
    line, end = search.ray.line, search.ray.value(distance)
    side = "above" if search.ray.sign * (line.value or 1) > 0 else "below"
    warning = f"`{line.target}` was not searched {side} {end:.6g}, where {reason}."
    is_remote = distance >= FAR and line.value and search.bracket is None
    return Finding(end, warning=None if is_remote else warning)


def _cause(search: Search, bracket: np.ndarray) -> Cause | None:
    ends = bracket[[0, -1]]
    if ends["outcome"][1] == ABSENT:
        return _at_the_end(search, float(ends["distance"][0]))
    unstable = ends[ends["outcome"] == UNSTABLE][0]
    if unstable["drift"] == STABLE:
        return "noise"
    # The rightmost of the moments' rates is always real, whatever others tie with it.
    is_switched = "regime" in search.ray.line.setup.model.leaves
    turns = abs(unstable["rightmost"].imag) > REAL * abs(search.samples["rightmost"][0])
    return "oscillation" if turns and not is_switched else "exchange"


def _at_the_end(search: Search, end: float) -> Cause | None:
    """Tell why the equilibrium ceases to exist, or return None if no root reaches 0 as it does so.

    At a fold the states move as the square root of the way that is left. Where they move smoothly, the branch
    goes on outside the domain, as an endemic one does below R₀ = 1.
    """
    ray, line = search.ray, search.ray.line
    before = end - BEFORE_THE_END * np.array([1, FURTHER])
    near, far = take_samples([(ray, before)])[0]["least_root"]
    if not SHRINKING * near < far:
        return None
    values = ray.values(np.append(before, 2 * before - end))
    first, second = np.split(follow_rows(line.setup, line.anchor, line.rows(values)), 2)
    size = np.where(second[1] == 0, 1, abs(second[1]))
    short, long = abs(second - first) / size
    steepest = short.argmax()
    return "fold" if FOLD_RATIOS[0] < long[steepest] / short[steepest] < FOLD_RATIOS[1] else "exchange"
