"""The equilibrium at each of some rows of parameters, from an atlas."""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from stochstab.arrays import Floats, Indices, Mask
from stochstab.equilibria import closed_forms
from stochstab.equilibria.branches.atlas import Atlas, nearest_roots
from stochstab.equilibria.branches.branch import follow
from stochstab.equilibria.branches.kinks import parameter_steps
from stochstab.equilibria.branches.nodes import distinct_rows
from stochstab.equilibria.branches.rule import are_same, are_singular, joined
from stochstab.equilibria.equilibrium import Equilibrium
from stochstab.errors import InvalidProblemError
from stochstab.expressions.graph import indices
from stochstab.model.equation import Model
from stochstab.model.setup import Setup
from stochstab.schema.problem import Label

# Rows followed together: as many as keep their Jacobians' entries in cache, within these bounds.
BLOCK_ENTRIES, FEWEST_ROWS, MOST_ROWS = 2**17, 64, 4096
# A total less its other parts is 0 to this share of the largest state.
ROUNDING = 1e-12


@dataclass(frozen=True)
class Chosen:
    """By row: the `states` or NaN, and whether the choice fits `several`.

    `searched` has the equilibria that were found as a single request finds them, each with its rows. Rows
    that needed a search and got none are `unsure`, and have what the nodes gave.
    """

    states: Floats
    several: Mask
    unsure: Mask
    searched: list[tuple[Indices, Equilibrium]]


@np.errstate(all="ignore")
def choose_rows(atlas: Atlas, parameters: Floats, most_searches: float = np.inf) -> Chosen:
    """Return the equilibrium at each admissible row, as the atlas' `Mode` says.

    If the rows need more than `most_searches`, they get none.
    """
    rule, setup, count = atlas.rule, atlas.rule.asked, len(parameters)
    if setup.entry is not None and atlas.label is not None:
        states = closed_forms.along(setup, setup.entry, cast(Label, atlas.label), parameters)
        states[states[:, list(setup.model.invaders)].any(axis=1)] = np.nan
        return Chosen(states, np.zeros(count, dtype=np.bool_), np.zeros(count, dtype=np.bool_), [])
    # Rows that differ only in noise or delays share their roots.
    first, repeats = distinct_rows(parameters[:, atlas.nodes.columns])
    targets = np.tile(atlas.system.parameters, (len(first), 1))
    targets[:, atlas.nodes.columns] = parameters[first][:, atlas.nodes.columns]
    roots = np.full((len(first), len(rule.model.states)), np.nan)
    several, is_unsure = np.zeros((2, len(first)), dtype=np.bool_)
    block = int(np.clip(BLOCK_ENTRIES // roots.shape[1] ** 2, FEWEST_ROWS, MOST_ROWS))
    for at in (slice(start, start + block) for start in range(0, len(first), block)):
        roots[at], several[at], is_unsure[at] = _from_nodes(atlas, targets[at])
    found = Chosen(rule.search.as_asked(roots)[repeats], several[repeats], is_unsure[repeats], [])

    unsure = np.flatnonzero(found.unsure)
    read = parameters[unsure]
    first, repeats = distinct_rows(np.hstack([read[:, rule.columns], read[:, atlas.nodes.columns] == 0]))
    if len(first) > most_searches:
        return found
    found.unsure[:] = False
    for kind, row in enumerate(first):
        rows, item = unsure[repeats == kind], rule.at(read[row])
        if isinstance(item, InvalidProblemError):
            # The branch stands in where a single request cannot choose, but not where it finds nothing.
            if atlas.mode == "table" or (item.code == "no_equilibrium" and not rule.compares):
                found.states[rows] = np.nan
            found.several[rows] = np.isnan(found.states[rows, 0]) & (item.code == "ambiguous_equilibrium")
        else:
            found.states[rows], found.several[rows] = item.state, False
            found.searched.append((rows, item))
    return found


def with_removed_states(setup: Setup, states: Floats, parameters: Floats) -> tuple[Model, Floats]:
    """Return the model and rows of its equilibria with the states that `reduce` removed."""
    if (reduction := setup.reduction) is None:
        return setup.model, states
    whole, is_removed = reduction.restored(states, parameters), ~np.isin(reduction.settled, reduction.kept)
    whole[abs(whole) <= ROUNDING * abs(whole).max(axis=1, keepdims=True) * is_removed] = 0.0
    return reduction.settled_model, whole


def _from_nodes(atlas: Atlas, targets: Floats) -> tuple[Floats, Mask, Mask]:
    """Return each row's root or NaN, the rows in which several fit, and those that need a search."""
    rule, system = atlas.rule, replace(atlas.system, parameters=targets)
    branch = follow(atlas.system, atlas.nodes, atlas.branch, targets, singular=atlas.singular)
    followed = rule.eligible(branch)
    states, (several, is_unsure) = followed.copy(), np.zeros((2, len(targets)), dtype=np.bool_)
    if atlas.mode == "branch":
        return states, several, is_unsure
    is_open = np.isnan(followed[:, 0]) | atlas.needs_every_root
    if atlas.is_searched:
        return states, several, is_open | are_singular(system, followed)
    if len(rows := np.flatnonzero(is_open)):
        roots = followed[None, rows]
        for known in atlas.others:
            more = follow(atlas.system, atlas.nodes, known, targets[rows], singular=False)
            roots = joined(roots, rule.in_domain(more))
        roots = _with_further_roots(atlas, targets[rows], roots, np.isnan(branch[rows, 0]))
        picked, several[rows] = rule.pick(system.take(rows), roots)
        states[rows] = np.where(np.isnan(picked), followed[rows], picked)
        if rule.asked.problem.equilibrium == "initial":
            # A path may also start at an equilibrium that repels, and stay there.
            is_at_rest = system.holds(np.tile(rule.start, (len(targets), 1)))
            is_unsure, several = several | (is_at_rest & ~are_same(states, rule.start)), is_unsure
        # Newton's method finds many points of one continuum.
        is_unsure[rows] |= are_singular(
            system.take(rows), np.where(several[rows, None], _first(roots), np.nan)
        )
        if not indices(parameter_steps(rule.model), "parameter").isdisjoint(atlas.nodes.columns):
            is_unsure[rows] |= np.isnan(picked[:, 0]) & np.isnan(branch[rows, 0]) & ~several[rows]
    return states, several, is_unsure | are_singular(system, states)


def _with_further_roots(atlas: Atlas, targets: Floats, roots: Floats, has_ended: Mask) -> Floats:
    """Add what Newton's method finds, in rows that may lack a root and have a node with one in their box.

    Where a branch has only left the orthant, and not ended, other roots with its label come in pairs.
    """
    starts, distances, sizes = nearest_roots(atlas, targets)
    own = _first(roots)
    starts = np.where(np.isnan(own), starts, own)
    is_open = np.isnan(own[:, 0]) & has_ended & (distances < 1)
    rows = np.flatnonzero(np.isfinite(distances) if atlas.needs_every_root else is_open)
    system = replace(atlas.system, parameters=targets[rows])
    for found in atlas.rule.further_roots(system, starts[rows], sizes) if len(rows) else ():
        more = np.full(roots.shape[1:], np.nan)
        more[rows] = found
        roots = joined(roots, more)
    return roots


def _first(roots: Floats) -> Floats:
    """Return a root of each row, or NaN."""
    return np.asarray(roots[np.isfinite(roots[:, :, 0]).argmax(axis=0), np.arange(roots.shape[1])])
