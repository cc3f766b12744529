"""One branch of equilibria: carried from a point to the nodes, and from the nodes to any row.

Nodes keep a branch where it has left the orthant, so that the edge of the region where it exists is found by
the sign of its states.
"""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from stochstab.arrays import Floats
from stochstab.equilibria.branches.continuation import StoppingRule, continue_roots
from stochstab.equilibria.branches.nodes import Nodes
from stochstab.equilibria.search import regularity
from stochstab.equilibria.search.system import System

# A first attempt locates a fold to eight digits. Later ones mostly fail, so they give up sooner.
FROM_BASE, FROM_CORNER = StoppingRule(1e-8, max_outside=12), StoppingRule(1e-8, max_outside=4)
SECOND_TRY, LAST_TRY = StoppingRule(1e-4, max_outside=3), StoppingRule(1e-2, max_outside=2)
# Two paths to a node end on different sheets if they differ by this share of its states, or of the base's.
SHEET_TOLERANCE, SHEET_FLOOR = 1e-6, 1e-12
# A state below this share of its largest value on the branch may be a rounded 0.
FAINT = 1e-9


def spread(system: System, nodes: Nodes, state: Floats, *, singular: bool, around: bool) -> Floats:
    """Return at each node the branch through a root of `system`, or NaN.

    It is carried straight, or else `around` what stands in the way. A way around a cusp arrives on another
    sheet. If that shows anywhere, no node is kept, and each row is reached straight from the root.
    """
    rows, count = nodes.rows(system.parameters), len(nodes)

    def move(states: Floats, sources: Floats, targets: Floats, stopping: StoppingRule) -> Floats:
        return continue_roots(system, states, sources, targets, stopping, singular=singular)

    states = move(np.tile(state, (count, 1)), np.tile(system.parameters, (count, 1)), rows, FROM_BASE)
    reached = fresh = straight = np.asarray(np.isfinite(states).all(axis=1))
    if not around or reached.all():
        return states
    places = nodes.places(rows)
    edges = np.argwhere(abs(places[:, None] - places[None]).sum(axis=2) == 1)
    while (frontier := edges[fresh[edges[:, 0]] & ~reached[edges[:, 1]]]).size:
        ends = move(states[frontier[:, 0]], rows[frontier[:, 0]], rows[frontier[:, 1]], SECOND_TRY)
        arrived = np.isfinite(ends).all(axis=1)
        targets, first = np.unique(frontier[arrived, 1], return_index=True)
        states[targets] = ends[arrived][first]
        fresh = np.isin(np.arange(count), targets)
        reached = reached | fresh
    checks = edges[(reached & ~straight)[edges[:, 0]] & reached[edges[:, 1]]]
    ends = move(states[checks[:, 0]], rows[checks[:, 0]], rows[checks[:, 1]], SECOND_TRY)
    expected = states[checks[:, 1]]
    allowed = SHEET_TOLERANCE * (abs(ends) + abs(expected)) + SHEET_FLOOR * abs(state)
    return np.full(states.shape, np.nan) if (abs(ends - expected) > allowed).any() else states


def follow(system: System, nodes: Nodes, known: Floats, targets: Floats, *, singular: bool) -> Floats:
    """Return a branch at each row of `targets`, or NaN. It may lie outside the orthant.

    `known` has it at each node, or NaN, and last at the parameters of `system`. A row starts from the two
    nearest of those, and prefers one inside the orthant. A row with none in its box of the grid is most
    likely past a fold, and gets one brief attempt.
    """
    states = np.full((len(targets), known.shape[1]), np.nan)
    held = np.flatnonzero(np.isfinite(known).all(axis=1))
    if not len(held) or not len(targets):
        return states
    sources = np.vstack([nodes.rows(system.parameters), system.parameters])[held]
    is_base, known = held == len(nodes), known[held]
    is_outside = np.asarray(system.model.nonnegative & (known < 0).any(axis=1))
    at, places = nodes.places(sources), nodes.places(targets)
    # One more coordinate puts the nodes outside the orthant a box away.
    tree = KDTree(np.column_stack([at, nodes.diagonal * is_outside]))
    first, second = np.minimum(tree.query(np.pad(places, ((0, 0), (0, 1))), k=2)[1], len(held) - 1).T
    is_near, is_also_near = (abs(at[node] - places).max(axis=1, initial=0) <= 1 for node in (first, second))
    attempts = (
        (first, is_near, FROM_CORNER),
        (second, is_also_near & ~is_outside[second] & (second != first), SECOND_TRY),
        (first, ~is_near & is_base[first], FROM_BASE),
        (first, ~is_near & ~is_base[first], LAST_TRY),
    )
    for starts, applies, stopping in attempts:
        rows = np.flatnonzero(np.isnan(states[:, 0]) & applies)
        states[rows] = continue_roots(
            system, known[starts[rows]], sources[starts[rows]], targets[rows], stopping, singular=singular
        )
    sizes = abs(known[~is_outside]).max(axis=0, initial=0)
    if (
        len(faint := np.flatnonzero(((states != 0) & (abs(states) < FAINT * sizes)).any(axis=1)))
        and not singular
    ):
        states[faint] = regularity.round_to_zero(replace(system, parameters=targets[faint]), states[faint])
    return np.asarray(states + 0.0)
