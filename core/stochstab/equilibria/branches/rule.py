"""The rule of a problem's `equilibrium` field, applied to known roots at many rows, or by a search at one.

Roots are (candidates, rows, states) with NaN for none, in the states in which the search works.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from stochstab.arrays import Floats, Mask, eigenvalues, solve_each
from stochstab.equilibria.choice import fitting
from stochstab.equilibria.equilibrium import Equilibrium
from stochstab.equilibria.instance import ModelInstance
from stochstab.equilibria.nearest import MATCH, with_real_domain
from stochstab.equilibria.reduced import Search, choose_equilibrium, default_label
from stochstab.equilibria.search.faces import invariant_closure
from stochstab.equilibria.search.newton import polish
from stochstab.equilibria.search.system import System
from stochstab.errors import InvalidProblemError, LimitExceededError
from stochstab.expressions.graph import ZERO, indices, leaf, substitute
from stochstab.model.equation import Model
from stochstab.model.names import by_state
from stochstab.model.setup import Setup
from stochstab.runtime import checkpoint
from stochstab.schema.problem import Label, Near

# Two roots this near, relatively, are one, and two distances this near are a tie.
SAME_ROOT, TIE = 1e-6, 1e-12
# A Jacobian whose determinant is this sensitive to relative changes in its entries may be singular.
SINGULAR = 1e10
# A real part above this share of the largest root is positive. That clears the zeros of conserved totals.
GROWING = 1e-7
# Newton's method starts from a known root with its infected states, or else all, times each of these. It
# takes so many steps, and a state that it has shrunk to this share is 0.
START_FACTORS, NEWTON_STEPS, FAINT = (1, 0.02, 0.3, 10), 30, 1e-9


@dataclass(frozen=True, eq=False)
class Rule:
    """How the problem `asked` chooses. It `is_signed` if `near` has named a point outside the orthant."""

    asked: Setup
    is_signed: bool = False

    @cached_property
    def label(self) -> Label | None:
        """The label that an equilibrium must have, if any."""
        return default_label(self.asked)

    @cached_property
    def search(self) -> Search:
        """Where roots are sought."""
        problem = self.asked.problem
        return Search.of(
            replace(
                self.asked,
                problem=problem.model_copy(update={"equilibrium": self.label or problem.equilibrium}),
            )
        )

    @cached_property
    def model(self) -> Model:
        """The equations of the roots."""
        return (with_real_domain(self.search.setup) if self.is_signed else self.search.setup).model

    @property
    def compares(self) -> bool:
        """Whether it picks among several equilibria, as `near` and `initial` do and a label does not."""
        choice = self.asked.problem.equilibrium
        return isinstance(choice, Near) or choice == "initial"

    @cached_property
    def columns(self) -> list[int]:
        """The parameters that the choice depends on. A path reads the lags, and no infection no contacts."""
        model = self.model
        if self.asked.problem.equilibrium == "initial":
            read = [
                *model.with_past(model.drift),
                *self.search.written.model.drift,
                *filter(None, [model.period]),
            ]
        else:
            absent = model.infected if self.label == "disease_free" else ()
            read = substitute(model.at_rest(model.drift), {leaf("state", i): ZERO for i in absent})
        return sorted(indices(read, "parameter"))

    @cached_property
    def start(self) -> Floats:
        """Where the path from `initial` starts."""
        return ModelInstance.of(self.search.setup).start()

    def representative(self, rows: Floats) -> Floats:
        """Return rows with the request's own value wherever no other would change the choice.

        Rows that become equal share one search. A rate of 0 stays, since it can change what is conserved.
        """
        own = self.asked.parameters
        is_kept = (rows == 0) | (own == 0)
        is_kept[..., self.columns] = True
        return np.where(is_kept, rows, own) if self.label == "disease_free" else rows

    def at(self, row: Floats) -> Equilibrium | InvalidProblemError:
        """Return what a single request chooses at these parameters, or its refusal."""
        checkpoint()
        try:
            return choose_equilibrium(replace(self.asked, parameters=self.representative(row)))
        except LimitExceededError:
            raise
        except InvalidProblemError as error:
            return error

    def listed(self, row: Floats) -> list[Equilibrium]:
        """Return the roots among which a single request chooses at these parameters."""
        checkpoint()
        return list(
            fitting(replace(self.search.setup, parameters=self.representative(row)), self.label).items
        )

    def in_domain(self, roots: Floats) -> Floats:
        """Return the roots, with NaN for those outside the orthant and those with another label."""
        is_other = self.model.nonnegative & (roots < 0).any(axis=-1)
        if self.label is not None:
            is_other |= roots[..., list(self.model.infected)].any(axis=-1) != (self.label == "endemic")
        return np.where(np.asarray(is_other)[..., None], np.nan, roots)

    def eligible(self, roots: Floats) -> Floats:
        """Return those `in_domain` at which the invaders are 0."""
        roots = self.in_domain(roots)
        has_invaders = np.asarray(roots[..., list(self.model.invaders)].any(axis=-1))
        return np.where(has_invaders[..., None], np.nan, roots)

    def pick(self, system: System, roots: Floats) -> tuple[Floats, Mask]:
        """Return at each row of `system` the root that is chosen, or NaN, and where several would do."""
        choice, roots = (
            self.asked.problem.equilibrium,
            self.in_domain(roots) if self.compares else self.eligible(roots),
        )
        fits = np.asarray(np.isfinite(roots).all(axis=2))
        if isinstance(choice, Near):
            fits &= self._nearest(roots)
        elif choice == "initial":
            fits &= self._may_attract(system, roots)
        states = self.eligible(roots[fits.argmax(axis=0), np.arange(fits.shape[1])])
        return np.where((fits.sum(axis=0) == 1)[:, None], states, np.nan), fits.sum(axis=0) > 1

    def further_roots(self, system: System, starts: Floats, sizes: Floats) -> Iterator[Floats]:
        """Yield the roots that Newton's method reaches in each row from multiples of a root nearby.

        These are what continuation cannot reach: a branch that no node has, or one beyond a jump in a
        parameter's effect. `sizes` stand in for the states that are 0.
        """
        size, moved = np.where(starts == 0, sizes, starts), list(self.model.infected or range(len(sizes)))
        for factor in START_FACTORS if self.model.nonnegative else (*START_FACTORS, -1):
            guesses = starts.copy()
            if factor != 1 and self.label != "disease_free":
                guesses[:, moved] = factor * size[:, moved]
            elif factor != 1:
                guesses *= factor
            roots = polish(system, guesses, iterations=NEWTON_STEPS)
            yield self.in_domain(np.where(abs(roots) <= FAINT * abs(size), 0.0, roots))

    def _nearest(self, roots: Floats) -> Mask:
        """Return the roots that match `near` best or, in a row where none matches, are nearest."""
        choice = self.search.setup.problem.equilibrium
        near = by_state(choice.near, self.model.states, "equilibrium") if isinstance(choice, Near) else {}
        target = np.array(list(near.values()))
        offsets = np.where(np.isnan(roots[:, :, :1]), np.inf, abs(roots[:, :, list(near)] - target))
        misses = np.where(offsets == 0, 0.0, offsets / abs(target)).max(axis=2, initial=0)
        distances = np.where(misses.min(axis=0) <= MATCH, misses, np.linalg.norm(offsets, axis=2))
        return np.asarray(distances <= distances.min(axis=0) * (1 + TIE))

    def _may_attract(self, system: System, roots: Floats) -> Mask:
        """Return the roots at which the path from `initial` may settle.

        It stays in the smallest invariant face that holds its start, and cannot settle where a mode within
        that face grows. Whatever the delays are, one does if an odd number of real roots are positive.
        """
        count, n = roots.shape[1:]
        moving = np.ones((count, n), dtype=np.bool_)
        if self.model.nonnegative:
            moving = invariant_closure(system.unconstrained(), np.tile(self.start != 0, (count, 1)))
        flow = System(self.search.written.model, system.parameters)
        is_delayed = any("memory" in f.leaves for f in flow.model.drift)
        may_attract = np.isfinite(roots).all(axis=2) & ~((roots != 0) & ~moving).any(axis=2)
        for candidates, open_rows in zip(roots, may_attract, strict=True):
            rows = np.flatnonzero(open_rows)
            within = moving[rows, :, None] & moving[rows, None, :]
            modes = eigenvalues(flow.take(rows).jacobian(candidates[rows]) * within)
            growing = (modes.real > GROWING * abs(modes).max(axis=1, keepdims=True, initial=0)).sum(axis=1)
            open_rows[rows] = growing % 2 == 0 if is_delayed else growing == 0
        return np.asarray(may_attract)


def are_same(roots: Floats, other: Floats) -> Mask:
    """Return which roots are copies of `other`."""
    return np.asarray((abs(roots - other) <= SAME_ROOT * abs(other)).all(axis=-1))


def joined(roots: Floats, more: Floats) -> Floats:
    """Return the candidates with one more root in each row where it is new, in the first free place."""
    new = np.flatnonzero(np.isfinite(more).all(axis=1) & ~are_same(roots, more).any(axis=0))
    roots = np.concatenate([roots, np.full((1, *more.shape), np.nan)])
    roots[np.isnan(roots[:, new, 0]).argmax(axis=0), new] = more[new]
    return roots if len(roots) == 1 or np.isfinite(roots[-1]).any() else roots[:-1]


def are_singular(system: System, roots: Floats) -> Mask:
    """Return the rows whose root may lie on a continuum or at a bifurcation, even at fixed totals.

    The totals' rows L make J + L′L square. Σ |J⁻¹|∘|J′| bounds the sensitivity of det J, in any units.
    """
    rows = np.flatnonzero(np.isfinite(roots).all(axis=1))
    slopes, totals = np.split(system.take(rows).jacobian(roots[rows]), [roots.shape[1]], axis=1)
    if totals.size:
        slopes = slopes + abs(slopes).max(axis=(1, 2), keepdims=True).clip(np.finfo(float).tiny) * (
            totals.mT @ totals
        )
    singular = np.zeros(len(roots), dtype=np.bool_)
    is_regular = (abs(solve_each(slopes)) * abs(slopes).mT).sum(axis=(1, 2)) < SINGULAR
    singular[rows] = ~is_regular & np.isfinite(slopes).all(axis=(1, 2))
    return singular
