"""From candidate roots to equilibria: each once, as simple, multiple or a point of a continuum."""

import numpy as np

from stochstab.arrays import Floats, Mask
from stochstab.equilibria.equilibrium import Equilibrium
from stochstab.equilibria.instance import CONTINUUM, MULTIPLE, ModelInstance, as_equilibrium
from stochstab.equilibria.proof import are_roots
from stochstab.equilibria.search import continua, lattice, regularity
from stochstab.equilibria.search.flow import ACCURATE_PATH, ROUGH_PATH, limit_of_path
from stochstab.equilibria.search.multistart import Region
from stochstab.equilibria.search.newton import distinct
from stochstab.equilibria.search.system import System
from stochstab.errors import Notice

# The equilibria listed for one label. A few more are kept to show that the list was cut, and copies abound.
MOST_LISTED, MOST_KEPT, MOST_EXAMINED = 1024, 1040, 4096
# Copies of a simple root agree to this share, beyond their uncertainty; those of a multiple root to this.
SIMPLE_TOLERANCE, MULTIPLE_TOLERANCE = 1e-12, 1e-4
# Singular roots that agree to this many digits are examined once, and at most so many on one face.
SAMPLE_DIGITS, SAMPLES_PER_FACE = 6, 8
# The work of examining singular roots, in units of which one takes n² and a fixed overhead.
SAMPLE_WORK, SAMPLE_OVERHEAD = 5000, 100


def classify(
    instance: ModelInstance, system: System, region: Region, start: Floats, roots: Floats, warnings: list[str]
) -> list[Equilibrium]:
    """Return the equilibria among `roots`, and add to `warnings` what a reader of the list must know."""
    if len(roots) > MOST_LISTED and lattice.is_periodic(system.model):
        roots = lattice.apart(roots)
    seen = regularity.examine(system, _some_of_each_face(lattice.by_distance(roots, start)))
    if lattice.is_periodic(system.model) and seen.simple.any():
        translates = lattice.nearest_translates(system, seen.points[seen.simple], start, MOST_KEPT)
        seen = regularity.examine(system, np.vstack([translates, seen.points[~seen.simple]]))
    inside = region.contains(seen.points)
    simple = _merge(seen.points[inside & seen.simple], seen.uncertainty[inside & seen.simple])[:MOST_KEPT]
    items = [as_equilibrium(instance, point, None) for point in simple[verified(system, simple)]]
    singular = _sample(seen.points[inside & ~seen.simple], start)
    on_continuum = np.array([continua.on_continuum(system, point) for point in singular], dtype=np.bool_)
    for row in np.flatnonzero(~on_continuum):
        singular[row] = regularity.refine_multiple(system, singular[row])
    is_root = verified(system, singular)
    multiple, on_continuum = singular[is_root & ~on_continuum], is_root & on_continuum
    for point in _merge(multiple, MULTIPLE_TOLERANCE * abs(multiple)):
        items = [item for item in items if not _same_root(system, item.state, point)]
        items.append(as_equilibrium(instance, point, MULTIPLE))
    if on_continuum.any():
        items += _continua(instance, system, region, start, singular[on_continuum], warnings)
    if items and system.laws is not None:
        source = (
            "`initial`" if instance.initial else "a point with every state at 1; give `initial` to set them"
        )
        warnings.append(Notice("totals_from_initial", f"The conserved totals are those of {source}."))
        if system.law_defect > 1:
            warnings.append(
                Notice(
                    "inexact_total",
                    "A total is conserved only to about the last digits of the model's numbers. It is taken "
                    "as constant, although it may drift over a very long time.",
                )
            )
    return items


def verified(system: System, points: Floats) -> Mask:
    """Return which points are shown to be roots."""
    return (
        are_roots(system.model, system.parameters, system.laws, points)
        if len(points)
        else np.zeros(0, np.bool_)
    )


def _continua(
    instance: ModelInstance,
    system: System,
    region: Region,
    start: Floats,
    points: Floats,
    warnings: list[str],
) -> list[Equilibrium]:
    """Return one point of each continuum: the one that `start` leads to, if it leads there."""
    reached, arrived = limit_of_path(
        system.unconstrained(), start, *(ACCURATE_PATH if instance.initial else ROUGH_PATH)
    )
    reached = reached[region.contains(reached)]
    if len(reached) and not (continua.on_continuum(system, reached[0]) and verified(system, reached)[0]):
        reached = reached[:0]
    points = np.vstack([reached, points])
    representatives, unexamined = continua.one_per_component(system, points)
    if not instance.initial:
        where = "an arbitrary point; give `initial` to choose it"
    elif len(reached) and arrived:
        where = "the point that `initial` leads to"
        if not region.allowed.all():
            where += " once its infected are counted as healthy"
        elif instance.model.memories:
            where += " when the delays are set to 0"
    else:
        where = "an arbitrary point, because `initial` was not seen to lead there"
    warnings.append(
        Notice("continuum_listed_once", f"Equilibria fill a line or surface. It is listed once, at {where}.")
    )
    if len(representatives) > 1 or unexamined:
        warnings.append(
            Notice(
                "further_continua",
                "There seem to be further lines or surfaces. Any that are listed have an arbitrary point.",
            )
        )
    return [as_equilibrium(instance, points[i], CONTINUUM) for i in representatives]


def _some_of_each_face(roots: Floats) -> Floats:
    """Return the roots to examine, in their order. The many points of a continuum crowd out no other face."""
    if len(roots) <= MOST_EXAMINED:
        return roots
    faces = np.unique(roots != 0, axis=0, return_inverse=True)[1].ravel()
    order = np.argsort(faces, kind="stable")
    ranks = np.empty(len(roots), dtype=np.intp)
    ranks[order] = np.arange(len(roots)) - np.searchsorted(faces[order], faces[order])
    return roots[np.sort(np.argsort(ranks, kind="stable")[:MOST_EXAMINED])]


def _sample(points: Floats, start: Floats) -> Floats:
    """Return a few singular roots from each face, those of the most ordinary size first."""
    points = distinct(points, SAMPLE_DIGITS)
    size = abs(start).max() or 1.0
    decades_off = np.where(points != 0, abs(np.log(abs(points) / size)), 1.0).max(axis=1, initial=0.0)
    turns: dict[bytes, int] = {}
    ranked: list[tuple[int, int, int]] = []
    for row in np.argsort(decades_off, kind="stable"):
        face = np.sign(points[row]).tobytes()
        turns[face] = turns.get(face, 0) + 1
        if turns[face] <= SAMPLES_PER_FACE:
            ranked.append((turns[face], len(ranked), row))
    return points[
        [
            row
            for *_, row in sorted(ranked)[
                : max(SAMPLE_WORK // (len(start) ** 2 + SAMPLE_OVERHEAD), SAMPLES_PER_FACE)
            ]
        ]
    ]


def _merge(points: Floats, uncertainty: Floats) -> Floats:
    """Return the points, less those that lie within the uncertainty of an earlier one."""
    reach = 2 * uncertainty + SIMPLE_TOLERANCE * abs(points)
    keep = np.ones(len(points), dtype=np.bool_)
    for i in range(len(points)):
        if keep[i]:
            keep[i + 1 :] &= (abs(points[i + 1 :] - points[i]) > reach[i + 1 :] + reach[i]).any(axis=1)
    return points[keep]


def _same_root(system: System, a: Floats, b: Floats) -> bool:
    return bool((abs(a - b) <= MULTIPLE_TOLERANCE * abs(b)).all() and system.holds((a + b)[None] / 2)[0])
