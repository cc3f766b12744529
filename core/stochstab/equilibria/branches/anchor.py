"""The chosen equilibrium across the cells of a sweep.

The anchor holds the branch at the nodes of a coarse grid, carried there from one base point. A cell is then a
short step from a node, whichever cells it is computed with. Nodes keep the branch where it has left the
orthant, so that the edge of the region where it exists is found by the sign of its states.
"""

from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from stochstab.arrays import Floats, Indices, Mask
from stochstab.equilibria import closed_forms
from stochstab.equilibria.branches.base_point import find_base_point
from stochstab.equilibria.branches.continuation import StoppingRule, continue_roots
from stochstab.equilibria.branches.grid import Grid, coarse_grid
from stochstab.equilibria.choice import choose_equilibrium, fitting, misfit
from stochstab.equilibria.equilibrium import Equilibrium
from stochstab.equilibria.instance import ModelInstance, constrained, drift_parameters, laws_of
from stochstab.equilibria.nearest import with_real_domain
from stochstab.equilibria.search import regularity
from stochstab.equilibria.search.system import System
from stochstab.model.equation import Model
from stochstab.model.reduction.laws import conserved_at
from stochstab.model.setup import Setup
from stochstab.schema.problem import LABELS, Near

# A first attempt locates a fold to eight digits. Later ones mostly fail, so they give up sooner.
FROM_BASE, FROM_CORNER = StoppingRule(1e-8, max_outside=12), StoppingRule(1e-8, max_outside=4)
SECOND_TRY, LAST_TRY = StoppingRule(1e-4, max_outside=3), StoppingRule(1e-2, max_outside=2)
# Two paths to a node end on different sheets if they differ by this share of its states, or of the base's.
SHEET_TOLERANCE, SHEET_FLOOR = 1e-6, 1e-12
# A law is held if it is obeyed at so many nodes across the grid.
LAW_PROBES = 5
# A state below this share of its largest value on the branch may be a rounded 0.
FAINT = 1e-9
# Cells followed together: as many as keep their Jacobians' entries in cache, within these bounds.
BLOCK_ENTRIES, FEWEST_CELLS, MOST_CELLS = 2**17, 64, 4096


def anchor_branch(setup: Setup, varied: dict[int, Floats], flow: Model) -> dict[str, Any]:
    """Return what `follow_branch` needs, as JSON. `varied` maps a parameter's number to its axis.

    `flow` is as for `choose_equilibrium`.
    """
    choice, model = setup.problem.equilibrium, setup.model
    if setup.entry is not None:
        return {"label": choice if choice in LABELS and varied else choose_equilibrium(setup, flow).label}
    columns = [column for column in drift_parameters(model) if column in varied]
    grid = coarse_grid({c: varied[c] for c in columns}, len(model.states))
    base, item = _base_point(setup, grid, {c: varied[c] for c in columns}, flow)
    anchor: dict[str, Any] = {"label": choice if choice in LABELS else None, "columns": columns}
    if item is None or not columns:
        return anchor | {"state": None if item is None else item.state.tolist()}
    if model.nonnegative and (item.state < 0).any():
        setup = with_real_domain(setup)
    nodes = grid.rows(setup.parameters)
    with np.errstate(all="ignore"):
        system = _system(replace(setup, parameters=base), item, nodes)
        singular = not item.isolated and not regularity.examine(system, item.state[None]).simple.any()
        states = _spread(system, singular, grid, nodes, base, item.state)
    on_branch = np.flatnonzero(np.isfinite(states).all(axis=1))
    return anchor | {
        "state": item.state.tolist(),
        "origin": base[columns].tolist(),
        "axes": [axis.tolist() for axis in grid.axes],
        "nodes": on_branch.tolist(),
        "states": states[on_branch].tolist(),
        "singular": singular,
        "laws": None if system.laws is None else system.laws.tolist(),
        "law_defect": system.law_defect,
    }


def follow_branch(setup: Setup, anchor: dict[str, Any], parameters: Floats) -> Floats:
    """Return the chosen equilibrium for each row of parameters, and NaN where it does not exist."""
    if setup.entry is not None:
        return closed_forms.along(setup, setup.entry, anchor["label"], parameters)
    model = setup.model
    if anchor["state"] is None:
        return np.full((len(parameters), len(model.states)), np.nan)
    if not anchor["columns"] or not len(parameters):
        return np.tile(np.array(anchor["state"], dtype=np.float64), (len(parameters), 1))
    if model.nonnegative and min(anchor["state"]) < 0:
        setup = with_real_domain(setup)
    # Cells that differ only in noise or delays share their equilibrium.
    values = np.ascontiguousarray(parameters[:, anchor["columns"]])
    keys = values.view(f"V{values.shape[1] * values.itemsize}").ravel()
    _, first, repeats = np.unique(keys, return_index=True, return_inverse=True)
    targets = np.tile(setup.parameters, (len(first), 1))
    targets[:, anchor["columns"]] = values[first]
    block = int(np.clip(BLOCK_ENTRIES // len(model.states) ** 2, FEWEST_CELLS, MOST_CELLS))
    with np.errstate(all="ignore"):
        states = np.vstack(
            [_follow(setup, anchor, targets[i : i + block]) for i in range(0, len(first), block)]
        )
    absent = np.isnan(states).any(axis=1) | (setup.model.nonnegative & (states < 0).any(axis=1))
    if anchor["label"] is not None:
        absent |= states[:, list(model.infected)].any(axis=1) != (anchor["label"] == "endemic")
    states[absent] = np.nan
    return np.asarray(states[repeats] + 0.0)


def _base_point(
    setup: Setup, grid: Grid, varied: dict[int, Floats], flow: Model
) -> tuple[Floats, Equilibrium | None]:
    """Return parameters at which the choice names one equilibrium, and that equilibrium."""
    choice = setup.problem.equilibrium
    if isinstance(choice, Near) or choice == "initial" or not varied:
        return setup.parameters, choose_equilibrium(setup, flow)
    items = fitting(setup, choice).items
    if len(items) > 1:
        raise misfit(setup, choice, items)
    if items and items[0].isolated and not items[0].warnings:
        return setup.parameters, items[0]
    # The branch is absent at the request's own parameters, or singular there and so perhaps not one branch.
    elsewhere = find_base_point(setup, choice, grid.rows(setup.parameters), simple_only=bool(items))
    return elsewhere or (setup.parameters, items[0] if items else None)


def _system(setup: Setup, item: Equilibrium, nodes: Floats) -> System:
    """Return the equations, with those conservation laws that hold across the grid."""
    system = System(setup.model, setup.parameters)
    if item.isolated:
        return system
    laws = laws_of(ModelInstance.of(setup))
    laws = laws[[bool(conserved_at(setup.model, law[None], nodes).all()) for law in laws]]
    if not len(laws):
        return system
    defect = constrained(ModelInstance.of(setup), item.state).law_defect
    return replace(system, laws=laws, totals=_totals(laws, item.state), law_defect=defect)


def _totals(laws: Floats, state: Floats) -> Floats:
    return np.asarray((laws * state).sum(axis=1))


def _spread(system: System, singular: bool, grid: Grid, nodes: Floats, base: Floats, state: Floats) -> Floats:
    """Return the branch at each node: straight from the base, or else around what stands in the way.

    A way around a cusp arrives on another sheet. If that shows anywhere, no node is kept, and each cell
    is reached straight from the base.
    """
    count = len(nodes)

    def move(states: Floats, sources: Floats, targets: Floats, stopping: StoppingRule) -> Floats:
        return continue_roots(system, states, sources, targets, stopping, singular=singular)

    states = move(np.tile(state, (count, 1)), np.tile(base, (count, 1)), nodes, FROM_BASE)
    places = grid.places()
    edges = np.argwhere(abs(places[:, None] - places[None]).sum(axis=2) == 1)
    reached = fresh = np.asarray(np.isfinite(states).all(axis=1))
    straight = reached.copy()
    while (frontier := edges[fresh[edges[:, 0]] & ~reached[edges[:, 1]]]).size:
        ends = move(states[frontier[:, 0]], nodes[frontier[:, 0]], nodes[frontier[:, 1]], SECOND_TRY)
        arrived = np.isfinite(ends).all(axis=1)
        targets, first = np.unique(frontier[arrived, 1], return_index=True)
        states[targets] = ends[arrived][first]
        fresh = np.isin(np.arange(count), targets)
        reached = reached | fresh
    checks = edges[(reached & ~straight)[edges[:, 0]] & reached[edges[:, 1]]]
    ends = move(states[checks[:, 0]], nodes[checks[:, 0]], nodes[checks[:, 1]], SECOND_TRY)
    expected = states[checks[:, 1]]
    folded = (
        abs(ends - expected) > SHEET_TOLERANCE * (abs(ends) + abs(expected)) + SHEET_FLOOR * abs(state)
    ).any()
    return np.full(states.shape, np.nan) if folded else states


def _follow(setup: Setup, anchor: dict[str, Any], targets: Floats) -> Floats:
    grid = Grid(anchor["columns"], [np.array(axis) for axis in anchor["axes"]])
    state = np.array(anchor["state"], dtype=np.float64)
    system = System(setup.model, setup.parameters)
    if anchor["laws"] is not None:
        laws = np.array(anchor["laws"], dtype=np.float64)
        system = replace(
            system, laws=laws, totals=_totals(laws, state), law_defect=anchor.get("law_defect", 1.0)
        )
    base = setup.parameters.copy()
    base[grid.columns] = anchor["origin"]
    # The base serves as one more node, after those of the grid.
    sources = np.vstack([grid.rows(setup.parameters), base])
    known = np.full((len(sources), len(state)), np.nan)
    known[[*anchor["nodes"], -1]] = [*anchor["states"], anchor["state"]]
    on_branch = np.asarray(np.isfinite(known).all(axis=1))
    inside = on_branch & ~(setup.model.nonnegative & (known < 0).any(axis=1))

    states = np.full((len(targets), len(state)), np.nan)
    for seeds, stopping in _attempts(grid, on_branch, inside, grid.locate(sources), grid.locate(targets)):
        rows = np.flatnonzero(np.isnan(states[:, 0]) & (seeds >= 0))
        start = seeds[rows]
        states[rows] = continue_roots(
            system, known[start], sources[start], targets[rows], stopping, singular=anchor["singular"]
        )
    faint = np.flatnonzero(
        ((states != 0) & (abs(states) < FAINT * abs(known[inside]).max(axis=0))).any(axis=1)
    )
    if len(faint) and not anchor["singular"]:
        states[faint] = regularity.round_to_zero(replace(system, parameters=targets[faint]), states[faint])
    return states


def _attempts(
    grid: Grid, on_branch: Mask, inside: Mask, nodes: Floats, cells: Floats
) -> list[tuple[Indices, StoppingRule]]:
    """Return for each attempt in turn the node to start each cell from, or −1, and when to stop.

    First come two corners of the cell's box that the branch reaches, those inside the orthant before the
    others. A cell with no such corner is most likely past a fold, and gets one brief attempt from the
    nearest node that the branch does reach.
    """
    last = np.array(grid.shape) - 1
    offsets = np.array(list(product((0, 1), repeat=len(last))))
    corners = np.minimum(np.minimum(cells.astype(np.intp), np.maximum(last - 1, 0))[:, None] + offsets, last)
    numbers = np.ravel_multi_index(tuple(corners.transpose(2, 0, 1)), grid.shape)
    distances = abs(corners - cells[:, None]).max(axis=2) + 2 * ~inside[numbers] + 2 * ~on_branch[numbers]
    order = np.argsort(distances, axis=1, kind="stable")[:, :2]
    first, second = np.take_along_axis(np.where(on_branch[numbers], numbers, -1), order, axis=1).T
    remote = np.full(len(cells), -1)
    lost = np.flatnonzero(first < 0)
    candidates = np.flatnonzero(on_branch)
    remote[lost] = candidates[abs(nodes[candidates] - cells[lost, None]).max(axis=2).argmin(axis=1)]
    by_base = remote == len(nodes) - 1
    return [
        (first, FROM_CORNER),
        (np.where(inside[second] & (second != first), second, -1), SECOND_TRY),
        (np.where(by_base, remote, -1), FROM_BASE),
        (np.where(by_base, -1, remote), LAST_TRY),
    ]
