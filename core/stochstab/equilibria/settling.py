"""Where the path from a starting point settles, delays included, or that it oscillates or grows instead.

The path is followed over doubling spans of time by a stiff integrator. After each, Newton's method says which
equilibrium it is near, and the Jacobian there whether it will stay.
"""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np

from stochstab.arrays import Floats, Mask
from stochstab.equilibria.ordinary import OrdinaryForm
from stochstab.equilibria.search.newton import found, polish
from stochstab.equilibria.search.system import System
from stochstab.model.equation import Model
from stochstab.model.premises.invaders import invariant_zeros
from stochstab.numerics.ode import steps

# The integrator's relative tolerance, and its absolute one as a share of the smallest state at the start.
RELATIVE_TOLERANCE, ABSOLUTE_SHARE = 1e-8, 1e-12
# The absolute tolerance of a state that starts above 0 and cannot pass it.
DEEPEST_TROUGH = 1e-140
# The steps that a path may take. A cycle takes about a hundred for each turn.
MAX_STEPS = 40_000
# The first step, as a share of the fastest time scale.
FIRST_STEP = 1e-6
# A span has more steps than this.
SHORTEST_SPAN = 8
# A path has arrived when, for a whole span, each state is within a share of its size at the root plus a share
# of its peak: the first pair at a root that attracts, and the second at a neutral one.
NEAR_ATTRACTOR, AT_REST = (1e-2, 1e-7), (1e-6, 1e-8)
# A path that is still moving is spiralling in if its distance from an attractor falls by this factor.
SHRINKING = 0.7
# A real part within this share of the largest root counts as 0.
ZERO_ROOT = 1e-13
# A path grows without bound once it is this many times its starting size, or has lasted to this time.
DIVERGED, HORIZON = 1e40, 1e30
# The same holds for one that ends at its peak, this many times its starting size.
GROWN = 1e6
# A path is on a cycle if a span with so many turns has the range of the next one, to this share.
CYCLE_TURNS, SAME_RANGE = 30, 2e-3


@dataclass(frozen=True)
class Fate:
    """What becomes of a path. If it `settles` or is still `approaching`, `state` is the equilibrium."""

    kind: Literal["settles", "approaching", "oscillates", "grows", "breaks"]
    state: Floats


def fate_of(model: Model, roots_of: System, start: Floats) -> Fate:
    """Follow a model's path from a constant past at `start`. Its limit is a root of `roots_of`."""
    flow, n = OrdinaryForm(model, roots_of.parameters), len(start)
    # States that nothing moves off 0 take no part: a root that repels only along them is still the limit.
    moving = np.ones(n, dtype=np.bool_)
    if model.nonnegative:
        moving = ~invariant_zeros(model, roots_of.parameters, start == 0)
    if System(model, roots_of.parameters).holds(start[None])[0]:
        return Fate("settles", start)
    peak, distances, recent = abs(start), [np.inf] * 2, deque[Floats](maxlen=2)
    for span in _spans(flow, start, moving & model.nonnegative):
        recent.append(span)
        peak = np.maximum(peak, abs(span).max(axis=0))
        if not peak.max() < DIVERGED * max(abs(start).max(), 1):
            return Fate("grows", span[-1])
        if len(recent) > 1 and _is_cycle(*recent):
            return Fate("oscillates", span[-1])
        root, distance = _root_near(roots_of, span, peak)
        growth = np.inf if root is None else _growth(flow, root, moving, roots_of)
        distances.append(distance if growth < 0 else np.inf)
        if root is not None and growth <= 0:
            own, of_peak = NEAR_ATTRACTOR if growth < 0 else AT_REST
            if len(recent) > 1 and (abs(span - root) <= own * abs(root) + of_peak * peak).all():
                return Fate("settles", root)
    if root is not None and distances[-1] < SHRINKING * distances[-3] < np.inf:
        return Fate("approaching", root)
    if abs(span[-1]).max() >= max(peak.max() / 2, GROWN * abs(start).max()):
        return Fate("grows", span[-1])
    was_moving = (
        np.isfinite(flow(0.0, flow.at_rest(span[-1]))).all() and np.ptp(np.vstack(recent), axis=0).any()
    )
    return Fate(
        "oscillates" if _oscillates(np.vstack(recent)) else "grows" if was_moving else "breaks", span[-1]
    )


def _spans(flow: OrdinaryForm, start: Floats, positive: Mask) -> Iterator[Floats]:
    """Yield the points of the path in each span. A state that is `positive` is kept from sticking at 0."""
    n, y = len(start), flow.at_rest(start)
    floor = ABSOLUTE_SHARE * min(abs(start[start != 0]), default=1.0)
    speed = abs(flow.jacobian(0.0, y)).sum(axis=1).max()
    # How deep a trough is decides when the next outbreak comes, so a state that is present keeps its digits.
    tolerances = np.full(len(y), floor)
    tolerances[:n][positive & (start > 0)] = DEEPEST_TROUGH
    follow = partial(
        steps, flow, end=HORIZON, rtol=RELATIVE_TOLERANCE, atol=tolerances, jacobian=flow.jacobian
    )
    first_step = FIRST_STEP / speed if 0 < speed < np.inf else FIRST_STEP
    path, points, end = follow(y, 0.0, first_step=first_step), [start], 0.0
    for _ in range(MAX_STEPS):
        if (step := next(path, None)) is None:
            break
        t, y = step
        points.append(y[:n])
        if t >= 2 * end and len(points) > SHORTEST_SPAN:
            yield np.array(points)
            points, end = points[-1:], t
            lifted = y.copy()
            lifted[:n][positive & (y[:n] <= 0)] = ABSOLUTE_SHARE * floor
            if (flow.jacobian(0.0, lifted).diagonal()[lifted != y] > 0).any():
                path = follow(lifted, t)
    yield np.array(points)


def _is_cycle(before: Floats, after: Floats) -> bool:
    """Return whether two spans of many swings each have the same range."""
    ranges = np.ptp(before, axis=0), np.ptp(after, axis=0)
    is_steady = (abs(ranges[0] - ranges[1]) <= SAME_RANGE * ranges[0] + AT_REST[0] * abs(after[-1])).all()
    return bool(is_steady) and _oscillates(before, CYCLE_TURNS)


def _oscillates(span: Floats, fewest_turns: int = 3) -> bool:
    turns = (np.diff(np.sign(np.diff(span, axis=0)), axis=0) != 0).sum(axis=0)
    swings = np.ptp(span, axis=0) > NEAR_ATTRACTOR[0] * abs(span).max(axis=0)
    return bool((swings & (turns >= fewest_turns)).any())


def _root_near(system: System, span: Floats, peak: Floats) -> tuple[Floats | None, float]:
    """Return the root nearest to the path, and its largest distance from it, in shares of the peaks."""
    end = span[-1]
    guesses = np.array([np.where(abs(end) <= AT_REST[1] * peak, 0.0, end), end, span.mean(axis=0)])
    roots = found(polish(system, guesses, iterations=12, least_squares=True))
    if not len(roots):
        return None, np.inf
    scale = np.where(peak > 0, peak, 1.0)
    root = roots[np.maximum((abs(roots - end) / scale).max(axis=1), AT_REST[1]).argmin()]
    return root, float((abs(span - root) / scale).max())


def _growth(flow: OrdinaryForm, root: Floats, moving: Mask, system: System) -> int:
    """Return the sign of the rightmost real part at a root, apart from the zeros of conserved totals."""
    slopes = flow.jacobian(0.0, flow.at_rest(root))
    active = np.concatenate([moving, np.ones(len(slopes) - len(root), dtype=np.bool_)])
    roots = np.linalg.eigvals(slopes[np.ix_(active, active)])
    laws = 0 if system.laws is None else np.linalg.matrix_rank(system.laws[:, moving])
    rightmost = roots[np.argsort(abs(roots))[laws:]].real.max(initial=-np.inf)
    return 0 if abs(rightmost) <= ZERO_ROOT * abs(roots).max(initial=0) else int(np.sign(rightmost))
