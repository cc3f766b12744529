"""Carrying roots from one set of parameters to another, many at once, each on its own branch."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import count

import numpy as np

from stochstab.arrays import Floats, Indices, Mask
from stochstab.equilibria.branches.kinks import crosses_step, passes_kink
from stochstab.equilibria.search.faces import invariant_closure
from stochstab.equilibria.search.newton import CANCELLATION
from stochstab.equilibria.search.system import System, newton_step, within
from stochstab.numerics.continuation import TANGENT_TOLERANCE, between, continuation

# Entries in the Jacobians of the roots that move together: 8 MB, of which Newton's step makes a few copies.
MAX_ENTRIES = 2**20
# A branch that needs more steps than this, rejected ones included, is taken to end.
MAX_STEPS = 400
# A difference over the whole step is exact where the drift is linear in the parameters, as it mostly is. If
# so many steps have not arrived, the tangent is taken from this relative change of the parameters instead.
WHOLE_DIFFERENCES, SMALL_DIFFERENCE = 64, 1e-5
# From a good prediction Newton's method needs three or four. More would let it wander to another branch.
MAX_CORRECTIONS = 8
# Beyond its own tolerance, a state's tangent may miss by this share of the fastest relative change.
COUPLING_TOLERANCE = 0.03
# Relative changes below this are within the rounding of a root that is not too badly conditioned.
ROOT_ROUNDING = 1e-9
# A step of at most this share of the way may pass a point where the branch has no tangent.
SHORT_STEP = 2.0**-8
# A state that the predictor shrinks to this share of its value is exactly 0.
PREDICTED_ZERO = 1e-13
# Each correction must be at most this share of the last, unless that one replaced about half of a state.
CONTRACTION, FULL_CORRECTION = 0.5, 0.45


@dataclass(frozen=True)
class StoppingRule:
    """When to take it that a branch ends.

    That is once the step has shrunk to `min_step` times the way that remains, as at a fold, or after
    `max_outside` tries from beyond the orthant, where branches run into poles and are seldom needed.
    """

    min_step: float
    max_outside: int


def continue_roots(
    system: System,
    states: Floats,
    sources: Floats,
    targets: Floats,
    stopping: StoppingRule,
    *,
    singular: bool,
) -> Floats:
    """Return the roots at parameters `targets` on the branches through `states` at `sources`, a row each.

    The row is NaN where the branch ends on the way. States may turn negative. `singular` says that the roots
    lie on a continuum. A row's answer depends on that row alone.
    """
    batch = max(MAX_ENTRIES // states.shape[1] ** 2, 1)
    if len(states) > batch:
        parts = [slice(i, i + batch) for i in range(0, len(states), batch)]
        return np.vstack(
            [
                continue_roots(system, states[p], sources[p], targets[p], stopping, singular=singular)
                for p in parts
            ]
        )
    x, here, steps_outside = states.copy(), sources.copy(), np.zeros(len(states))
    tries = count()

    def try_step(rows: Indices, done: Floats, share: Floats) -> Floats:
        predict = partial(_predict if next(tries) < WHOLE_DIFFERENCES else _tangent, singular=singular)
        steps_outside[rows] += system.model.nonnegative & (x[rows] < 0).any(axis=1)
        there = between(sources[rows], targets[rows], share[:, None])
        before, after = replace(system, parameters=here[rows]), replace(system, parameters=there)
        moved, error = _advance(before, after, x[rows], predict, singular, share - done <= SHORT_STEP)
        if len(stuck := np.flatnonzero(~(error <= 1) & (share - done <= SHORT_STEP))):
            # No shorter step makes a jump smaller.
            error[stuck[crosses_step(system.model, here[rows[stuck]], there[stuck])]] = np.nan
        x[rows[error <= 1]], here[rows[error <= 1]] = moved[error <= 1], there[error <= 1]
        has_arrived = (error <= 1) & (share == 1)
        return np.where((steps_outside[rows] < stopping.max_outside) | has_arrived, error, np.nan)

    has_arrived = continuation(try_step, len(x), stopping.min_step, MAX_STEPS) == 1
    return np.where(has_arrived[:, None], x, np.nan)


def _advance(
    before: System,
    after: System,
    x: Floats,
    predict: Callable[[System, System, Floats], Floats],
    singular: bool,
    is_short: Mask,
) -> tuple[Floats, Floats]:
    """Return roots of `after` and a scaled error, which is ≤ 1 where they continue the roots x of `before`.

    Along one branch, the tangent at either end predicts the other end. A leap over a fold, or onto a branch
    that crosses this one, fails at least one of the two predictions.
    """
    forward = predict(before, after, x)
    guess = x + forward
    guess[abs(guess) <= PREDICTED_ZERO * abs(x)] = 0.0
    moved = _correct(after, guess, x, singular)
    scaled_error = np.full(len(x), np.inf)
    rows = np.flatnonzero(np.isfinite(moved).all(axis=1))
    if len(rows) < len(x):
        before, after, x, forward, is_short = (
            before.take(rows),
            after.take(rows),
            x[rows],
            forward[rows],
            is_short[rows],
        )
    new = moved[rows]
    change = new - x
    backward = predict(after, before, new)
    size = abs(x) + abs(new)
    # A state that leaves or reaches 0 like a square or a root has no tangent to speak of.
    exempt = (size == 0) | (is_short[:, None] & ((x == 0) | (new == 0)))
    motion = np.where(exempt | (x * new <= 0), 0.0, abs(change) / size).max(axis=1, keepdims=True)
    error = np.maximum(abs(forward - change), abs(backward + change))
    slack = (COUPLING_TOLERANCE * motion + ROOT_ROUNDING) * size
    allowed = TANGENT_TOLERANCE * abs(change) + slack
    scaled_error[rows] = np.where(exempt, 0.0, error / allowed).max(axis=1)
    switched = _switched(before, after, x, new)
    scaled_error[rows[switched]] = np.inf
    if (is_short & ~(scaled_error[rows] <= 1)).any():
        # Neither tangent holds across a kink, but the two together still bound the change.
        reach = (1 + TANGENT_TOLERANCE) * (abs(forward) + abs(backward)) + slack
        # A piece may hold a state at 0, as max(0, x − 1) does. An invariant face is another branch.
        landed = (new == 0) & (x != 0)
        invariant = (landed & (before.drift(np.where(landed, 0.0, x)) == 0)).any(axis=1)
        allowed_face = ~switched | (landed.any(axis=1) & ~invariant)
        kinked = is_short & allowed_face & (abs(change) <= reach).all(axis=1)
        kinked &= passes_kink(before, after, x, new, singular=singular)
        scaled_error[rows[kinked & ~(scaled_error[rows] <= 1)]] = 1.0
    return moved, np.where(np.isnan(scaled_error), np.inf, scaled_error)


def _predict(source: System, target: System, x: Floats, singular: bool) -> Floats:
    """Return −J⁻¹f, with the Jacobian of `source` and the residual of `target`."""
    residual, tolerance = target.evaluate(x)
    step = newton_step(source.jacobian(x), residual, x, least_squares=singular)
    step[within(residual, tolerance)] = 0.0
    return step


def _tangent(source: System, target: System, x: Floats, singular: bool) -> Floats:
    """Return −J⁻¹·∂f/∂p·Δp, by a small difference in the parameters p."""
    a, b = source.parameters, target.parameters
    change = np.where(a == b, 0.0, abs(b - a) / (abs(a) + abs(b))).max(axis=1, keepdims=True)
    share = SMALL_DIFFERENCE / np.maximum(change, SMALL_DIFFERENCE)
    nearby = replace(target, parameters=a + share * (b - a))
    return np.asarray(_predict(source, nearby, x, singular) / share)


def _correct(system: System, x: Floats, previous: Floats, singular: bool) -> Floats:
    """Return the roots that Newton's method reaches with every step shorter than the last, and else NaN."""
    roots = np.full(x.shape, np.nan)
    rows, limit = np.arange(len(x)), np.full(len(x), np.inf)
    for _ in range(MAX_CORRECTIONS):
        residual, tolerance = system.evaluate(x)
        done = within(residual, tolerance)
        roots[rows[done]] = x[done]
        active = ~done & np.isfinite(residual).all(axis=1)
        if not active.any():
            break
        if not active.all():
            system, x, residual, rows, limit = (
                system.take(active),
                x[active],
                residual[active],
                rows[active],
                limit[active],
            )
        step = newton_step(system.jacobian(x), residual, x, least_squares=singular)
        old = abs(previous[rows])
        x = x + step
        length = np.where(step == 0, 0.0, abs(step) / (abs(x) + abs(step) + old)).max(axis=1)
        x[(abs(x) <= CANCELLATION * old) & (abs(step) > 2 * abs(x))] = 0.0
        x[~(length <= limit)] = np.nan
        limit = np.where(length > FULL_CORRECTION, np.inf, np.maximum(CONTRACTION * length, ROOT_ROUNDING))
    return roots


def _switched(before: System, after: System, x: Floats, new: Floats) -> Mask:
    """Return where a step changed branch at a face, which the tangents can miss."""
    switched = np.zeros(len(x), dtype=np.bool_)
    landed = np.flatnonzero(((new == 0) & (x != 0)).any(axis=1))
    if len(landed):
        # A face that was invariant before the step has a branch of its own.
        reachable = invariant_closure(before.take(landed), new[landed] != 0)
        switched[landed] = ((x[landed] != 0) & ~reachable).any(axis=1)
    crossed = np.flatnonzero((x * new < 0).any(axis=1))
    if len(crossed) and before.model.nonnegative:
        # A state with a source, however weak, does not pass through 0: its branch turns sharply there.
        flipped = x[crossed] * new[crossed] < 0
        for system, point in ((before, x[crossed]), (after, new[crossed])):
            sourced = system.take(crossed).drift(np.where(flipped, 0.0, point)) > 0
            switched[crossed] |= (flipped & (point < 0) & sourced).any(axis=1)
    return switched
