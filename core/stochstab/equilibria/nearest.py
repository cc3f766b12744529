"""The equilibrium nearest to a point that gives some or all of the states."""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from stochstab.arrays import Floats, Indices
from stochstab.equilibria import closed_forms
from stochstab.equilibria.classification import MULTIPLE_TOLERANCE, verified
from stochstab.equilibria.equilibrium import Equilibrium, describe, label_of
from stochstab.equilibria.instance import (
    CONTINUUM,
    MULTIPLE,
    ModelInstance,
    as_equilibrium,
    constrained,
    with_warnings,
)
from stochstab.equilibria.listing import inventory, list_equilibria, why_none
from stochstab.equilibria.search import continua, regularity
from stochstab.equilibria.search.newton import found, polish
from stochstab.equilibria.search.system import STEP_ROUNDING, System, newton_step
from stochstab.errors import InvalidProblemError, Notice
from stochstab.model.equation import Model
from stochstab.model.setup import Setup

# An equilibrium matches a point when each given state is within this share of its value.
MATCH = 0.1
# It is far from the point beyond this share of their size, or twice that in any one state.
FAR = 0.25

# The drift is all but linear on the way to a root if one Newton step lands within this share of the way.
LINEARITY = 0.1
# Relative differences that are rounding: in a state, in a distance, and between two copies of a root.
STATE_ROUNDING, DISTANCE_ROUNDING, SAME_ROOT = 1e-13, 1e-12, 1e-9
# So many listed equilibria lend their other states to a point that gives only some: for Newton's
# method, and for the costlier projection.
MAX_GUESSES, MAX_PROJECTED = 16, 4
# Steps along a continuum, and the lengths tried for each.
MAX_SLIDES, STEP_LENGTHS = 30, 0.5 ** np.arange(6)

IS_FAR = "far_from_near"
"""The code of the warning that the nearest equilibrium is not near."""
NEGATIVE = Notice(
    "negative_equilibrium",
    "`near` names an equilibrium with negative states, outside the model's domain. To list such equilibria "
    'too, set "domain": "real".',
)


def with_real_domain(setup: Setup) -> Setup:
    """Return the problem with negative states allowed."""
    return replace(setup, model=_real_model(setup.model))


@lru_cache(maxsize=32)
def _real_model(model: Model) -> Model:
    return replace(model, nonnegative=False)


def nearest(setup: Setup, near: dict[int, float]) -> Equilibrium:
    """Return the equilibrium nearest to the values that `near` gives by state number."""
    given = np.array(sorted(near), dtype=np.intp)
    target = np.array([near[i] for i in given])
    if setup.entry is not None:
        return _pick(setup, closed_forms.every(setup, setup.entry).items, given, target)
    if setup.model.nonnegative and (target < 0).any():
        signed = nearest(with_real_domain(setup), near)
        if (signed.state < 0).any():
            return with_warnings(signed, NEGATIVE)
    instance = ModelInstance.of(setup)
    full = len(given) == len(setup.model.states)
    if full and (item := _adjacent(instance, target)) is not None:
        return item
    items = list(list_equilibria(setup).items)
    # A search can miss a root that the user knows of, and lists only one point of a continuum.
    system = System(instance.model, instance.parameters) if full else constrained(instance, instance.start())
    guesses = np.array([instance.start(), *(item.state for item in items[:MAX_GUESSES])])
    guesses[:, given] = target
    extra = [
        classified(instance, system, root) for root in found(polish(system, guesses[:1] if full else guesses))
    ]
    for item in filter(None, extra):
        if not any(_stands_for(other, item, system) for other in items):
            items.append(item)
    items = [item if item.isolated else _slide(instance, system, item, given, target) for item in items]
    best = min((_relative_miss(item.state[None], given, target)[0] for item in items), default=np.inf)
    if best > MATCH or (best > SAME_ROOT and (full or not all(item.isolated for item in items))):
        # Newton's method runs far along a continuum, and may end where a small state is 0.
        roots = found(continua.project(system, guesses[:1] if full else guesses[:MAX_PROJECTED], given))
        misses = _relative_miss(roots, given, target)
        if len(roots) and misses.min() <= min(best / 2, MATCH):
            found_too = classified(instance, system, roots[misses.argmin()])
            if found_too and not (
                found_too.isolated and any(_stands_for(i, found_too, system) for i in items)
            ):
                items.append(found_too)
    if not items:
        raise InvalidProblemError(why_none(setup), "/equilibrium", code="no_equilibrium")
    return _pick(setup, items, given, target)


def _adjacent(instance: ModelInstance, target: Floats) -> Equilibrium | None:
    """Return the root at `target`, or one that matches it with the drift all but linear in between."""
    system, x = System(instance.model, instance.parameters), target[None]
    roots = found(polish(system, x, iterations=8))
    if not len(roots) or (abs(roots - x) > MATCH * abs(x)).any():
        return None
    if (roots != x).any():
        predicted = x + newton_step(system.jacobian(x), system.drift(x), x)
        size = np.where(x != 0, abs(x), 1.0)
        if (
            not (abs(predicted - roots) / size).max()
            <= LINEARITY * (abs(roots - x) / size).max() + STATE_ROUNDING
        ):
            return None
    item = classified(instance, system, roots[0])
    return item if item is not None and (item.isolated or (roots == x).all()) else None


def classified(instance: ModelInstance, system: System, root: Floats) -> Equilibrium | None:
    """Return a root as an equilibrium, or None if it is an artefact of rounding."""
    seen = regularity.examine(system, root[None])
    if not len(seen.points):
        return None
    if ((seen.points[0] == 0) & (root != 0)).any():
        # Along a continuum every state is uncertain, and a small one is not a rounded 0.
        held = constrained(instance, root)
        if continua.on_continuum(held, root) and verified(held, root[None])[0]:
            return as_equilibrium(instance, root, CONTINUUM)
    root = seen.points[0]
    if seen.simple[0] and system.laws is None:
        return Equilibrium(label_of(instance.model, root), root) if verified(system, root[None])[0] else None
    held, kind = constrained(instance, root), None
    if held.laws is None or not regularity.examine(held, root[None]).simple.any():
        kind = CONTINUUM if continua.on_continuum(held, root) else MULTIPLE
    if kind == MULTIPLE:
        root = regularity.refine_multiple(held, root)
    return as_equilibrium(instance, root, kind) if verified(held, root[None])[0] else None


def _stands_for(listed: Equilibrium, item: Equilibrium, system: System) -> bool:
    """Return whether two equilibria are the same root."""
    close = (abs(listed.state - item.state) <= MULTIPLE_TOLERANCE * abs(item.state)).all()
    if close and (system.holds((listed.state + item.state)[None] / 2)[0] or _equal(listed, item)):
        return True
    # States next to 0 can differ by their whole size.
    is_near = abs(listed.state - item.state).max() <= MULTIPLE_TOLERANCE * abs(item.state).max()
    return bool(is_near) and regularity.coincide(system, listed.state, item.state)


def _equal(a: Equilibrium, b: Equilibrium) -> bool:
    return bool((abs(a.state - b.state) <= SAME_ROOT * abs(a.state)).all())


def _slide(
    instance: ModelInstance, system: System, item: Equilibrium, given: Indices, target: Floats
) -> Equilibrium:
    """Return the point of the item's continuum that is nearest to the target."""
    x = item.state
    for _ in range(MAX_SLIDES):
        if regularity.examine(system, x[None]).simple.any():
            break
        tangents = np.linalg.qr(regularity.null_space(system, x).T)[0]
        tangents[abs(tangents) < STEP_ROUNDING] = 0.0
        step = (
            tangents @ np.linalg.lstsq(tangents[given], target - x[given], rcond=regularity.NULL_TOLERANCE)[0]
        )
        trials = x + np.outer(STEP_LENGTHS, step)
        trials[abs(trials) < STATE_ROUNDING * abs(x)] = 0.0
        roots = found(polish(system, trials, iterations=20, least_squares=True))
        distances = np.linalg.norm(np.vstack([x, roots])[:, given] - target, axis=1)
        if not distances.min() < distances[0] * (1 - DISTANCE_ROUNDING):
            break
        x = roots[distances.argmin() - 1]
    return item if x is item.state else classified(instance, system, x) or item


def _relative_miss(points: Floats, given: Indices, target: Floats) -> Floats:
    """Return each point's largest relative difference from the target."""
    offsets = points[:, given] - target
    return np.asarray(np.where(offsets == 0, 0.0, abs(offsets / target)).max(axis=1))


def _pick(setup: Setup, items: Sequence[Equilibrium], given: Indices, target: Floats) -> Equilibrium:
    """Return the equilibrium that matches the target best or, if none matches, the nearest."""
    offsets = np.array([item.state for item in items])[:, given] - target
    relative = _relative_miss(np.array([item.state for item in items]), given, target)
    matched = relative.min() <= MATCH
    distances = relative if matched else np.hypot.reduce(abs(offsets), axis=1)
    best = items[int(distances.argmin())]
    tied = [
        item
        for item, d in zip(items, distances, strict=True)
        if d <= distances.min() * (1 + DISTANCE_ROUNDING)
    ]
    rivals = [item for item in tied if (item.isolated or best.isolated) and not _equal(item, best)]
    if rivals:
        raise InvalidProblemError(
            f"{len(rivals) + 1} equilibria are equally near to this point. Give more states, or values "
            f"nearer to one of them. {inventory(setup, [best, *rivals])}",
            "/equilibrium",
            code="ambiguous_equilibrium",
        )
    if matched:
        return best
    size = np.maximum(abs(target), abs(best.state[given]))
    # States of small size count for nothing in a distance, so a wide miss in one of them is reported too.
    missed = (
        (abs(best.state[given] - target) > 2 * FAR * size)
        & (target != 0)
        & (len(items) > 1 or not best.isolated)
    )
    if distances.min() <= FAR * np.hypot.reduce(size) and not missed.any():
        return best
    warning = Notice(
        IS_FAR,
        f"The nearest equilibrium, {describe(setup.model, best.state)}, is far from the point in `near`.",
    )
    return with_warnings(best, warning)
