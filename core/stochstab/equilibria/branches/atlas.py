"""The equilibria at the nodes of a sweep, found once for all its chunks.

A search for equilibria costs a hundred times what a step of continuation does. So only some nodes are
searched. Each root found there is carried to all the others, where Newton's method looks for more.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import prod
from typing import Any, Literal

import numpy as np
from scipy.spatial import KDTree

from stochstab.arrays import Floats, Mask, eigenvalues
from stochstab.budget import in_time
from stochstab.equilibria.branches.branch import spread
from stochstab.equilibria.branches.nodes import Axis, Nodes, distinct_rows
from stochstab.equilibria.branches.rule import Rule, are_same, are_singular, joined
from stochstab.equilibria.choice import fitting
from stochstab.equilibria.equilibrium import Equilibrium, describe
from stochstab.equilibria.instance import ModelInstance, constrained, drift_parameters, laws_of
from stochstab.equilibria.search.faces import generic_point
from stochstab.equilibria.search.newton import polish
from stochstab.equilibria.search.system import System
from stochstab.errors import InvalidProblemError
from stochstab.model.reduction.laws import conserved_at
from stochstab.model.setup import Setup
from stochstab.schema.base import finite_or_none

type Mode = Literal["branch", "grid", "table"]
"""What a row's equilibrium is.

In a `table`, the one that a single request chooses. On a `branch`, the continuation of the request's own. In
a `grid`, `near` names a branch, while a label or `initial` means what it does in a single request, and names
the request's own branch only where that picks none or several.
"""

# Up to so many distinct rows, searching each is no dearer than surveying the nodes is.
FEW_ROWS = 32
# Each search costs as much as a request, so a model of n states gets 120/n, within these bounds.
SEARCH_WORK, FEWEST_SEARCHES, MOST_SEARCHES = 120, 3, 16
# The survey ends after so many searches in a row that add nothing: in the gaps of a branch, or anywhere.
FRUITLESS_IN_GAPS, FRUITLESS = 3, 8
# With more roots than this at a node, continuation saves nothing.
MOST_ROOTS = 16


@dataclass(frozen=True)
class Atlas:
    """The roots at each of the `nodes` and then at the parameters of `system`, whose totals they all have.

    `branch` is the one that is followed, if any, and is NaN where it has ended. It is `singular` if it lies
    on a continuum. `others` are the rest, as (candidates, nodes + 1, states). Where the branch is not the
    answer, rows are picked from those, unless each `is_searched`. A catalogue model needs only its `label`.
    """

    rule: Rule
    mode: Mode
    nodes: Nodes
    system: System
    branch: Floats
    others: Floats
    singular: bool = False
    is_searched: bool = False
    label: str | None = None
    distinct: int = 1
    """The number of rows that differ in what the choice reads."""
    warnings: tuple[str, ...] = ()
    """Those on the request's own equilibrium."""

    @property
    def needs_every_root(self) -> bool:
        """Whether a row's choice depends on all its roots. In a grid, any root with the label will do."""
        return self.mode == "table" or (self.mode == "grid" and self.rule.compares)

    def as_json(self) -> dict[str, Any]:
        """Return what `from_json` needs besides the problem."""
        system, nodes = self.system, self.nodes
        return {
            "nodes": [nodes.columns, nodes.values.tolist(), nodes.spacing.tolist()],
            "base": system.parameters.tolist(),
            "laws": None
            if system.laws is None
            else [system.laws.tolist(), np.asarray(system.totals).tolist(), system.law_defect],
            "roots": finite_or_none(np.concatenate([self.branch[None], self.others])),
            "flags": [self.rule.is_signed, self.mode, self.singular, self.is_searched, self.label],
        }

    @classmethod
    def from_json(cls, setup: Setup, saved: dict[str, Any]) -> Atlas:
        """Return the atlas again."""
        (is_signed, mode, *flags), (columns, values, spacing) = saved["flags"], saved["nodes"]
        rule, roots = Rule(setup, is_signed), np.array(saved["roots"], dtype=np.float64)
        system = System(rule.model, np.array(saved["base"]))
        if saved["laws"] is not None:
            laws, totals, defect = saved["laws"]
            system = replace(system, laws=np.array(laws), totals=np.array(totals), law_defect=defect)
        nodes = Nodes(columns, np.array(values), np.array(spacing))
        return cls(rule, mode, nodes, system, roots[0], roots[1:], *flags)


@np.errstate(all="ignore")
def chart(setup: Setup, axes: Sequence[Axis], mode: Mode) -> Atlas:
    """Survey the rows that some axes span, for constant coefficients. Refuse a choice that suits none."""
    rule = Rule(setup)
    nodes = Nodes.among(axes, drift_parameters(rule.model), len(rule.model.states))
    nowhere = np.full((1, len(nodes) + 1, len(rule.model.states)), np.nan)
    atlas = Atlas(rule, mode, nodes, System(rule.model, setup.parameters), nowhere[0], nowhere)
    if setup.entry is not None and rule.label is not None and axes:
        return replace(atlas, label=rule.label)
    if mode != "table":
        own = rule.at(setup.parameters)
        # A label that fits nothing here may fit elsewhere.
        if isinstance(own, InvalidProblemError):
            if rule.compares or own.code != "no_equilibrium" or not nodes.columns:
                raise own
        elif setup.entry is not None:
            return replace(atlas, label=own.label)
        else:
            atlas = replace(
                _through(atlas, setup.parameters, rule.search.state_of(own)), warnings=own.warnings
            )
        if setup.problem.equilibrium != "initial" or mode == "branch":
            is_followed = rule.compares or (mode == "branch" and not atlas.singular)
            atlas = replace(atlas, mode="branch" if is_followed else "grid")
    if atlas.mode == "branch":
        return atlas
    read = [[values for column, values in axis.items() if column in rule.columns] for axis in axes]
    count = prod([len(distinct_rows(np.column_stack(columns))[0]) for columns in read if columns])
    # Where `initial` leads in a table's row cannot be read from a list, for the path may settle nowhere.
    is_searched = count <= FEW_ROWS or (mode == "table" and setup.problem.equilibrium == "initial")
    atlas = replace(atlas, is_searched=is_searched, distinct=count)
    if atlas.singular and (rule.compares or is_searched):
        return replace(atlas, is_searched=True)
    if not _has_simple_branch(atlas):
        return _surveyed(atlas)
    # A survey only saves work, so it must not cost the request its time.
    return (None if is_searched else in_time(lambda: _surveyed(atlas))) or replace(atlas, is_searched=True)


def _has_simple_branch(atlas: Atlas) -> bool:
    return bool(np.isfinite(atlas.branch[-1]).all()) and not atlas.singular


def _through(atlas: Atlas, row: Floats, state: Floats) -> Atlas:
    """Return the atlas with the totals of a root at some parameters, and in a grid with its branch."""
    rule = (
        replace(atlas.rule, is_signed=True)
        if atlas.rule.model.nonnegative and (state < 0).any()
        else atlas.rule
    )
    system = _with_totals(rule, row, state, atlas.nodes)
    singular = bool(are_singular(system, state[None])[0])
    branch = atlas.branch
    if atlas.mode != "table":
        branch = np.vstack([spread(system, atlas.nodes, state, singular=singular, around=True), state])
    return replace(atlas, rule=rule, system=system, branch=branch, singular=singular)


def _with_totals(rule: Rule, row: Floats, state: Floats, nodes: Nodes) -> System:
    """Return the equations, with those conservation laws that hold across the nodes."""
    system = System(rule.model, row)
    if not are_singular(system, state[None])[0]:
        return system
    instance, rows = ModelInstance.of(replace(rule.search.setup, parameters=row)), nodes.rows(row)
    laws = laws_of(instance)
    if not len(laws := laws[[bool(conserved_at(rule.model, law[None], rows).all()) for law in laws]]):
        return system
    defect = constrained(instance, state).law_defect
    return replace(system, laws=laws, totals=(laws * state).sum(axis=1), law_defect=defect)


def _surveyed(atlas: Atlas) -> Atlas:
    """Search nodes that are far from one another, and carry what they have to the rest."""
    rule, nodes = atlas.rule, atlas.nodes
    rows = nodes.rows(rule.asked.parameters)
    in_range, places = rule.asked.admissible(rows), nodes.places(rows)
    searches = int(np.clip(SEARCH_WORK // len(rule.model.states), FEWEST_SEARCHES, MOST_SEARCHES))
    is_based = atlas.mode == "grid" and (_has_simple_branch(atlas) or rule.compares)
    promising = _invadable(rule, rows, in_range) if rule.label == "endemic" and not is_based else []
    # A path is dear, and the roots that it may lead to are listed without it. The request's own is known.
    is_led = is_based and rule.compares
    chosen: dict[int, Equilibrium | InvalidProblemError] = (
        {-1: rule.at(atlas.system.parameters)} if is_led else {}
    )
    visited, fruitless = list[int](), 0
    while len(visited) < searches and fruitless < (
        FRUITLESS if atlas.needs_every_root else FRUITLESS_IN_GAPS
    ):
        wanted = in_range & _are_open(atlas)
        wanted[visited] = False
        if not wanted.any():
            break
        node = next((k for k in promising if wanted[k]), None)
        visited.append(node := _farthest(places, wanted, visited) if node is None else node)
        if not is_led:
            chosen[node] = rule.at(rows[node])
        if not is_based and isinstance(found := chosen[node], Equilibrium):
            moved = _through(atlas, rows[node], rule.search.state_of(found))
            if not moved.singular or np.isnan(atlas.branch[-1, 0]):
                atlas, is_based = moved, not moved.singular
            if atlas.is_searched:
                return atlas
        known = np.isfinite(atlas.others).sum()
        if not atlas.is_searched:
            atlas = _with_roots_of(atlas, node, rows)
        has_roots = np.isfinite(atlas.branch).any() or known
        fruitless = fruitless + 1 if np.isfinite(atlas.others).sum() == known and has_roots else 0
    _require_a_choice(atlas, chosen, rows)
    if atlas.is_searched:
        return atlas
    atlas = _with_further_roots(atlas, rows, in_range & _are_open(atlas))
    is_unsound = atlas.singular or len(atlas.others) > MOST_ROOTS or not _agrees(atlas, chosen, rows)
    return replace(atlas, is_searched=is_unsound)


def _are_open(atlas: Atlas) -> Mask:
    """Return the nodes at which a root that is not yet known could change the choice."""
    roots = atlas.rule.eligible(np.concatenate([atlas.branch[None], atlas.others])[:, :-1])
    return np.asarray(np.isnan(roots[:, :, 0]).all(axis=0) | atlas.needs_every_root | atlas.singular)


def _farthest(places: Floats, wanted: Mask, searched: list[int]) -> int:
    """Return the middle one of the `wanted` nodes, or once some are `searched`, the farthest from those."""
    if not searched:
        nearness = -np.linalg.norm(places - places[wanted].mean(axis=0), axis=1)
    else:
        nearness = np.linalg.norm(places[:, None] - places[searched], axis=2).min(axis=1)
    return int(np.where(wanted, nearness, -np.inf).argmax())


def _with_roots_of(atlas: Atlas, node: int, rows: Floats) -> Atlas:
    """Return the atlas with each new root of one node carried to all."""
    others, system = atlas.others, replace(atlas.system, parameters=rows[node])
    for item in atlas.rule.listed(rows[node])[: MOST_ROOTS + 1]:
        is_known = are_same(np.vstack([atlas.branch[node], others[:, node]]), item.state).any()
        if (
            not is_known
            and system.holds(item.state[None])[0]
            and not are_singular(system, item.state[None])[0]
        ):
            others = _added(
                atlas, others, spread(system, atlas.nodes, item.state, singular=False, around=False)
            )
    return replace(atlas, others=others)


def _with_further_roots(atlas: Atlas, rows: Floats, wanted: Mask) -> Atlas:
    """Return the atlas with what Newton's method finds at some nodes, from the nearest root that is known."""
    others, (starts, _, sizes) = atlas.others, nearest_roots(atlas, rows[wanted])
    if wanted.any() and np.isfinite(starts).all():
        for roots in atlas.rule.further_roots(replace(atlas.system, parameters=rows[wanted]), starts, sizes):
            found = np.full((len(rows), roots.shape[1]), np.nan)
            found[wanted] = roots
            others = _added(atlas, others, found)
    return replace(atlas, others=others)


def _added(atlas: Atlas, others: Floats, roots: Floats) -> Floats:
    roots = atlas.rule.in_domain(np.pad(roots, ((0, 1), (0, 0)), constant_values=np.nan))
    return joined(others, np.where(are_same(roots, atlas.branch)[:, None], np.nan, roots))


def nearest_roots(atlas: Atlas, rows: Floats) -> tuple[Floats, Floats, Floats]:
    """Return a root of the nearest node that has one, or NaN; its distance; and each state's largest size."""
    roots = atlas.rule.in_domain(np.concatenate([atlas.branch[None], atlas.others]))
    exists, nodes = np.isfinite(roots[:, :, 0]), atlas.nodes
    if not len(held := np.flatnonzero(exists.any(axis=0))):
        return np.full((len(rows), roots.shape[2]), np.nan), np.full(len(rows), np.inf), roots[0, 0]
    sources = np.vstack([nodes.rows(atlas.system.parameters), atlas.system.parameters])[held]
    at, places = (np.pad(nodes.places(each), ((0, 0), (0, 1))) for each in (sources, rows))
    distances, nearest = KDTree(at).query(places, p=np.inf)
    return (
        roots[exists.argmax(axis=0)[held[nearest]], held[nearest]],
        distances,
        np.nanmax(abs(roots), axis=(0, 1)),
    )


def _agrees(atlas: Atlas, chosen: dict[int, Equilibrium | InvalidProblemError], rows: Floats) -> bool:
    """Return whether the rule, applied to the known roots, does at each searched node what the search did."""
    nodes, rule = list(chosen), atlas.rule
    if not nodes:
        return True
    system = replace(atlas.system, parameters=np.vstack([rows, atlas.system.parameters])[nodes])
    picked, several = rule.pick(system, np.concatenate([atlas.branch[None], atlas.others])[:, nodes])
    is_searched = are_singular(system, picked) | (several & (rule.asked.problem.equilibrium == "initial"))
    for k, found in enumerate(chosen.values()):
        if isinstance(found, Equilibrium):
            state = rule.search.state_of(found)
            agrees = are_same(picked[k], state) or are_singular(system.take(np.array([k])), state[None])[0]
        else:
            agrees = np.isnan(picked[k, 0]) or atlas.mode == "grid"
        if not agrees and not is_searched[k]:
            return False
    return True


def _require_a_choice(
    atlas: Atlas, chosen: dict[int, Equilibrium | InvalidProblemError], rows: Floats
) -> None:
    """Refuse a choice that was sound at no node, unless it is a label that just fitted nothing."""
    if np.isfinite(atlas.branch).any() or any(isinstance(found, Equilibrium) for found in chosen.values()):
        return
    rule, own = atlas.rule, atlas.rule.asked.parameters
    for node, error in chosen.items():
        assert isinstance(error, InvalidProblemError)
        if error.code == "ambiguous_equilibrium" and atlas.mode == "grid":
            moved = np.flatnonzero(rows[node] != own)
            where = ", ".join(f"{rule.model.parameters[i]} = {rows[node, i]:.6g}" for i in moved)
            items = rule.listed(rows[node])
            shown = "; ".join(describe(rule.model, item.state) for item in items[:6])
            raise InvalidProblemError(
                f"There is no {f'{rule.label} ' if rule.label else ''}equilibrium at the request's own "
                f"parameters, and there are {len(items)} at {where}: {shown}. Put those values in "
                "`parameters` and pick one with `near`.",
                "/equilibrium",
                code=error.code,
            )
        if (rule.compares or error.code != "no_equilibrium") and not isinstance(rule.at(own), Equilibrium):
            raise error


def _invadable(rule: Rule, rows: Floats, in_range: Mask) -> list[int]:
    """Return up to three nodes at which infection grows from a disease-free equilibrium."""
    infected, system, growth = list(rule.model.infected), System(rule.model, rows), np.zeros(len(rows))
    healthy = generic_point(len(rule.model.states))
    healthy[infected] = 0.0
    for start in [*(item.state for item in fitting(rule.search.setup, "disease_free").items[-4:]), healthy]:
        roots = polish(system, np.tile(start, (len(rows), 1)), iterations=20)
        rates = eigenvalues(system.jacobian(roots)[:, infected][:, :, infected]).real.max(axis=1)
        growth = np.fmax(growth, np.where(in_range & ~roots[:, infected].any(axis=1), rates, 0))
    order = np.argsort(growth, kind="stable")[np.count_nonzero(growth == 0) :].tolist()
    return [order[len(order) // 2], order[-1], order[0]] if order else []
