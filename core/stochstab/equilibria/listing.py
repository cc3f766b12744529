"""A model's list of equilibria: by exact algebra where that ends, and else by search."""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from stochstab.arrays import Floats, Mask
from stochstab.equilibria import closed_forms
from stochstab.equilibria.classification import MOST_LISTED, classify
from stochstab.equilibria.equilibrium import Equilibrium, EquilibriumList, describe
from stochstab.equilibria.instance import (
    CONTINUUM,
    ModelInstance,
    as_equilibrium,
    constrained,
    laws_of,
    without_infection,
)
from stochstab.equilibria.proof import every_root
from stochstab.equilibria.search import multistart, regularity
from stochstab.equilibria.search.faces import generic_point, undefined_rest
from stochstab.equilibria.search.flow import ROUGH_PATH, limit_of_path
from stochstab.equilibria.search.multistart import Region
from stochstab.equilibria.search.newton import found, polish
from stochstab.equilibria.search.system import System
from stochstab.errors import Notice, listing
from stochstab.expressions.graph import ZERO, leaf, substitute
from stochstab.model.equation import Model
from stochstab.model.reduction.laws import conservation_laws, law_defect, solved_for
from stochstab.model.setup import Setup
from stochstab.proofs.relations import Relations
from stochstab.schema.problem import Label

# Sizes of the states at which an equation that is never finite is looked for.
PROBE_SIZES = (1e-4, 0.1, 1.0, 1e2, 1e6)
# A listed root is an exact one if they agree to this share, which allows for a badly conditioned root.
MATCH_TOLERANCE = 1e-6


def list_equilibria(setup: Setup) -> EquilibriumList:
    """Return the equilibria: disease-free first, then by rising infection."""
    if setup.entry is not None:
        return closed_forms.every(setup, setup.entry)
    instance = ModelInstance.of(setup)
    labels: tuple[Label | None, ...] = ("disease_free", "endemic") if setup.model.infected else (None,)
    parts = [with_label(instance, label) for label in labels]
    items = tuple(item for part in parts for item in part.items)
    warnings = list(dict.fromkeys(warning for part in parts for warning in part.warnings))
    if not items:
        warnings.append(Notice("no_equilibrium", why_none(setup)))
    return EquilibriumList(items, all(part.complete for part in parts), tuple(warnings))


def inventory(setup: Setup, items: Sequence[Equilibrium] | None = None) -> str:
    """Return a sentence that lists `items`, or else the model's equilibria."""
    items = list_equilibria(setup).items if items is None else items
    if not items:
        return why_none(setup)
    shown = [f"{item.label or ''} {describe(setup.model, item.state)}".strip() for item in items[:8]]
    more = f"; and {len(items) - 8} more" if len(items) > 8 else ""
    return f"The equilibria are: {'; '.join(shown)}{more}."


def why_none(setup: Setup) -> str:
    """Return a sentence or two on a model in which no equilibrium was found."""
    model = setup.model
    drift = model.residual(np.outer(PROBE_SIZES, generic_point(len(model.states))), setup.parameters)
    broken = [
        name for name, fine in zip(model.states, np.isfinite(drift).sum(axis=0), strict=True) if not fine
    ]
    if broken:
        return (
            f"No equilibrium was found: with these parameters the equation of {listing(broken, 5)} is not "
            "finite. Look for a division by 0, or a root or logarithm of a negative number."
        )
    held = " at the conserved totals of `initial`" if len(laws_of(ModelInstance.of(setup))) else ""
    if model.nonnegative:
        return f'No equilibrium without negative states was found{held}. To allow them, set "domain": "real".'
    return f"No equilibrium was found{held}."


@lru_cache(maxsize=128)
def with_label(instance: ModelInstance, label: Label | None) -> EquilibriumList:
    """Return the equilibria with one label. None stands for all, in a model without infected states."""
    with np.errstate(all="ignore"):
        return _find(instance, label)


def _find(instance: ModelInstance, label: Label | None) -> EquilibriumList:
    model = instance.model
    infected = np.isin(np.arange(len(model.states)), model.infected)
    nowhere = np.zeros_like(infected)
    region = Region(~infected, nowhere) if label == "disease_free" else Region(~nowhere, infected)
    start = without_infection(instance, ~infected) if label == "disease_free" else instance.start()
    system = constrained(instance, start)
    if system.laws is None and not (on_face := _laws_on(system, region.allowed)).is_exact:
        # Births balance deaths without disease, but only to rounding, which would hide the line of roots.
        laws = on_face.weights * region.allowed
        laws = laws[laws.any(axis=1)]
        listed = _list(
            instance,
            System(model, instance.parameters, laws, laws @ start, law_defect(on_face)),
            region,
            start,
        )
        if listed.items:
            return replace(
                listed, items=tuple(as_equilibrium(instance, i.state, CONTINUUM) for i in listed.items)
            )
    listed = _list(instance, system, region, start)
    if not listed.items and system.law_defect > 1:
        # The law is inexact enough to be a slow leak, whose equilibria have totals of their own.
        listed = _list(instance, system.unconstrained(), region, start)
    return listed


def _list(instance: ModelInstance, system: System, region: Region, start: Floats) -> EquilibriumList:
    model = instance.model
    faces, all_faces = multistart.faces_of(system, region)
    proved = _exact_roots(system, region.allowed, start)
    roots, settled = np.empty((0, len(start))), False
    if proved is not None:
        proved = proved[region.contains(proved)]
        roots = found(polish(system, proved, iterations=8))
        settled = np.count_nonzero(regularity.examine(system, roots).simple) == len(proved)
    if not settled:
        roots = np.vstack([roots, multistart.search(system, region, faces, all_faces, start)])
        if (instance.initial or not all_faces or not len(roots)) and len(faces):
            reached = limit_of_path(system, start, *ROUGH_PATH)[0]
            roots = np.vstack([roots, reached[region.contains(reached)]])
    warnings: list[str] = []
    if not all_faces and proved is None:
        warnings.append(
            Notice(
                "too_many_faces",
                "The model has too many invariant faces to search them all, so equilibria with some states "
                "at 0 may be missing. `near` finds any one of them.",
            )
        )
    if (face := undefined_rest(system, faces)) is not None:
        zeros = listing((name for name, free in zip(model.states, face, strict=True) if not free), 8)
        warnings.append(
            Notice(
                "undefined_on_face",
                f"The drift is undefined (0/0 or the like) where {zeros} = 0, so no equilibrium is listed "
                "there, although paths may approach such a point.",
            )
        )
    items = classify(instance, system, region, start, roots, warnings)
    if len(items) > MOST_LISTED:
        items = sorted(items, key=lambda item: abs(item.state - start).max())[:MOST_LISTED]
        warnings.append(
            Notice(
                "list_truncated",
                f"Of the equilibria found, only the {MOST_LISTED} nearest to the starting point are listed.",
            )
        )
    items.sort(key=lambda item: _sort_key(item.state, model))
    return EquilibriumList(tuple(items), proved is not None and _accounts_for(items, proved), tuple(warnings))


def _exact_roots(system: System, allowed: Mask, start: Floats, *, signed: bool = False) -> Floats | None:
    """Return every root at the totals of `start`, if exact algebra ends."""
    model, laws = system.model, np.empty((0, len(start))) if system.laws is None else system.laws
    order = sorted(range(len(start)), key=lambda i: (i in model.infected, -i))
    roots = every_root(model, system.parameters, allowed, solved_for(laws, order), start, signed=signed)
    if roots is None:
        return None
    # Exact algebra would take a balance that holds to rounding for a slow leak, and lose a line of roots.
    is_exact = all(_laws_on(system, face).is_exact for face in (allowed, np.ones_like(allowed)))
    return roots if is_exact else None


def _laws_on(system: System, face: Mask) -> Relations:
    """Return the laws that hold while the states off a face are 0, as when only disease changes a total."""
    model, absent = system.model, {leaf("state", i): ZERO for i in np.flatnonzero(~face).tolist()}
    return conservation_laws(model, substitute(model.at_rest(model.drift), absent), system.parameters)


@np.errstate(all="ignore")
def negative_roots_left_out(setup: Setup) -> list[Notice]:
    """Return what a complete list must add, if the domain has kept equilibria out of it or may have."""
    if setup.entry is not None or not setup.model.nonnegative:
        return []
    instance = ModelInstance.of(setup)
    start = instance.start()
    roots = _exact_roots(
        constrained(instance, start), np.ones(len(start), dtype=np.bool_), start, signed=True
    )
    if roots is None:
        left_out = "Any with a negative state is left out"
    elif len(roots := roots[(roots < 0).any(axis=1)]):
        more = f" and {len(roots) - 1} more" if len(roots) > 1 else ""
        left_out = f"It leaves out {describe(setup.model, roots[0])}{more}"
    else:
        return []
    return [
        Notice(
            "negative_equilibria_left_out",
            f"The list is complete for states that are not negative. {left_out}. To list those too, set "
            f'"domain": "real".',
        )
    ]


def _accounts_for(items: list[Equilibrium], proved: Floats) -> bool:
    """Return whether the list is the exact roots, one for one."""
    if len(items) != len(proved) or not all((item.at_fixed_totals or item).isolated for item in items):
        return False
    states = np.array([item.state for item in items])
    return all((abs(states - root) <= MATCH_TOLERANCE * abs(root)).all(axis=1).any() for root in proved)


def _sort_key(state: Floats, model: Model) -> list[float]:
    """Return a sort key, rounded so that the last digits cannot decide between mirror images."""
    return [float(f"{value:.10g}") for value in (abs(state[list(model.infected)]).sum(), *state)]
