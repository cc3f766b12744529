"""`reduce`: the equation at fixed conserved totals, and without its counters.

A total gives the linear part a zero root, so a verdict at a fixed total is that of the equation with one
state replaced by the total less the others. A counter is a state that nothing reads and that never settles.
A symmetry gives a zero root too, and is taken out first.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache

import numpy as np

from stochstab.arrays import Floats, Mask
from stochstab.errors import InvalidProblemError, Notice, listing, pointer_to, quote
from stochstab.expressions.environment import in_each_regime
from stochstab.expressions.graph import ZERO, Expr, constant, indices
from stochstab.expressions.program import Program
from stochstab.model.equation import Model
from stochstab.model.names import by_state, state_index
from stochstab.model.noise.stratonovich import with_ito_correction
from stochstab.model.reduction import elimination
from stochstab.model.reduction.laws import wording
from stochstab.model.reduction.noise import choose_removed, noise_on_totals, noisy_states, with_noise_balanced
from stochstab.model.reduction.symmetry import (
    angles_of,
    centred_states,
    changes_under,
    in_frame_of,
    symmetries_of,
)
from stochstab.model.reduction.totals import Total, drift_with_transit, laws_of, totals_of
from stochstab.proofs.relations import combination
from stochstab.proofs.zero import Identity
from stochstab.schema.problem import Near, Problem


@dataclass(frozen=True, eq=False)
class Reduction:
    """How the reduced `model` comes from the `whole` one, in whose states everything here is numbered.

    `whole` has the removed states taking up noise. `totals` is by the state that each removes, and `start` is
    the point that fixes them. `kept` are the states of `model`, and `ignored` the counters.
    """

    model: Model
    whole: Model
    totals: Mapping[int, Total]
    start: Mapping[int, float]
    kept: tuple[int, ...]
    ignored: tuple[int, ...]
    parameters: Floats
    frames: Mapping[int, Floats] = field(default_factory=dict)
    """By reference state, the symmetry along which the others are measured from it."""
    invariants: tuple[Expr, ...] = ()
    """What is 0 if those are symmetries."""
    balanced: frozenset[str] = frozenset()
    """The pointers of the channels whose noise the removed states take up."""

    @cached_property
    def settled(self) -> tuple[int, ...]:
        """The states that have a value at an equilibrium: not counters, nor totals less counters."""
        unknown = {state for state, each in self.totals.items() if each.weights[list(self.ignored)].any()}
        return tuple(i for i in range(len(self.whole.states)) if i not in unknown and i not in self.ignored)

    @cached_property
    def settled_model(self) -> Model:
        """The equations of the `settled` states, among which equilibria are best looked for."""
        return elimination.restricted(self.whole, self.settled)

    @property
    def notices(self) -> list[Notice]:
        """What a reader of the states must know."""
        states = self.whole.states
        return [
            Notice(
                "relative_states",
                f"Only the differences between {listing((states[i] for i in np.flatnonzero(shift)), 8)} "
                f"matter, so they are measured in a frame that holds {quote(states[reference])} still.",
            )
            for reference, shift in self.frames.items()
        ]

    def in_frame(self, values: Mapping[int, float]) -> dict[int, float]:
        """Return a point as the frames see it, if it gives their reference states."""
        moved = dict(values)
        for reference, shift in self.frames.items():
            offset = moved.get(reference, self.start.get(reference, 0.0)) - self.start.get(reference, 0.0)
            moved = {i: x - offset * shift[i] / shift[reference] for i, x in moved.items()}
        return moved

    def with_removed_noise(self, model: Model) -> Model:
        """Return a form of the reduced model with the removed states after its own, for showing its noise."""
        removed = [i for i in self.totals if i not in self.kept]
        channels = []
        for channel in model.channels:
            own = [channel.coefficients.get(k, ZERO) for k in range(len(self.kept))]
            laws = (self.totals[i].weights / self.totals[i].weights[i] for i in removed)
            taken = enumerate((-combination(law[list(self.kept)], own) for law in laws), len(own))
            more = {k: g for k, g in taken if g is not ZERO and channel.pointer in self.balanced}
            channels.append(replace(channel, coefficients={**channel.coefficients, **more}))
        names = (*model.states, *(self.whole.states[i] for i in removed))
        return replace(model, states=names, channels=tuple(channels))

    def pinned_model(self, disease_free: bool) -> Model:
        """Return `settled_model` with its totals as equations, for equilibria with or without disease."""
        return _pinned(self, disease_free)

    @cached_property
    def with_transit(self) -> Reduction:
        """The reduction that keeps each state whose total is partly in transit, held by feedback."""
        held = [i for i, each in self.totals.items() if each.transit and i in self.settled]
        kept = tuple(sorted({*self.kept, *held}))
        if kept == self.kept:
            return self
        substituted = elimination.with_totals_substituted(self.whole, self.totals, held, self.parameters)
        return replace(self, model=elimination.restricted(substituted, kept), kept=kept)

    def restored(self, states: Floats, parameters: Floats) -> Floats:
        """Return the `settled` states at equilibria of the reduced model, a row each."""
        whole = np.zeros((len(states), len(self.whole.states)))
        whole[:, self.kept] = states
        # What is in transit may read a state that a plain total removes, so those come first.
        for with_transit in (False, True):
            removed = [
                i
                for i, each in self.totals.items()
                if bool(each.transit) == with_transit and i not in self.kept
            ]
            whole[:, removed] = self._removed_values(whole, parameters)[
                :, [list(self.totals).index(i) for i in removed]
            ]
        return whole[:, self.settled]

    @cached_property
    def _removed_values(self) -> Program:
        return Program(
            [
                (each.value - each.held(skipping=i) - each.in_transit_at_rest(self.whole))
                / constant(each.weights[i])
                for i, each in self.totals.items()
            ]
        )

    def among_kept(self, values: Mapping[int, float]) -> dict[int, float]:
        """Return values by state, renumbered for the reduced model."""
        return {new: values[old] for new, old in enumerate(self.kept) if old in values}

    def holds_at(self, parameters: Floats) -> Mask:
        """Return for which rows of parameters the same reduction is proved right."""
        totals, kernels = self.totals.values(), self.whole.kernels
        shapes = [
            kernels[k].numbers[0] for each in totals for k in each.transit if kernels[k].kind == "gamma"
        ]
        fixed = list(indices(shapes, "parameter"))
        holds = (parameters[:, fixed] == self.parameters[fixed]).all(axis=1)
        if (parameters != self.parameters).any():
            holds &= self._claim.holds(parameters)
        return np.asarray(holds)

    @cached_property
    def _claim(self) -> Identity:
        whole = self.whole
        laws = np.array([each.weights for each in self.totals.values()]).reshape(-1, len(whole.states))
        changes = [
            *(combination(law, drift_with_transit(whole)) for law in laws),
            *(combination(law, event.increments(len(law))) for law in laws for event in whole.events),
            *noise_on_totals(whole, laws).values(),
        ]
        return Identity([*in_each_regime(changes, whole.regime_count), *self.invariants], whole.domain)


@lru_cache(maxsize=32)
def _pinned(reduction: Reduction, disease_free: bool) -> Model:
    whole, totals = reduction.whole, reduction.totals
    if disease_free:
        laws = [each.weights for each in totals.values()]
        found = totals_of(whole, reduction.parameters, laws, reduction.start, disease_free=True)
        totals = dict(zip(totals, found, strict=True))
    return elimination.restricted(elimination.with_totals_as_equations(whole, totals), reduction.settled)


@dataclass(frozen=True)
class _Request:
    """All that a reduction depends on, in a form that can key a cache."""

    model: Model
    values: bytes
    start: tuple[tuple[int, float], ...]
    named: tuple[int, ...]
    invaders: tuple[int, ...]
    varied: frozenset[int]
    is_stratonovich: bool
    is_disease_free: bool
    near: tuple[tuple[int, float], ...]


def reduce_model(
    problem: Problem,
    model: Model,
    parameters: Floats,
    initial: Mapping[int, float],
    invaders: tuple[int, ...],
    varied: frozenset[int],
) -> Reduction:
    """Return the reduction of an equation with no Itô correction yet. `varied` is as in `noisy_states`."""
    names = () if isinstance(problem.reduce, bool) else problem.reduce
    named = tuple(state_index(name, model.states, pointer_to("reduce", k)) for k, name in enumerate(names))
    choice = problem.equilibrium
    near = by_state(choice.near, model.states, "equilibrium", "near") if isinstance(choice, Near) else {}
    request = _Request(
        model,
        parameters.tobytes(),
        tuple(sorted(initial.items())),
        named,
        invaders,
        varied,
        problem.noise.calculus == "stratonovich",
        choice == "disease_free" or bool(model.infected and set(model.infected) <= set(invaders)),
        tuple(sorted(near.items())),
    )
    return _reduce(request)


@lru_cache(maxsize=32)
@np.errstate(all="ignore")
def _reduce(request: _Request) -> Reduction:
    model, parameters = replace(request.model, invaders=request.invaders), np.frombuffer(request.values)
    model, frames, invariants = _without_symmetries(request, model)
    laws = laws_of(model if frames else request.model, parameters)
    breaking = noisy_states(model, parameters, laws, request.varied)
    noisy = set().union(*breaking.values())
    solved = choose_removed(model, laws, noisy, request.invaders, (*request.named, *frames))
    whole = with_noise_balanced(model, solved, breaking)
    if request.is_stratonovich:
        whole = with_ito_correction(whole)
    start = dict(request.start or request.near)
    found = totals_of(whole, parameters, list(solved.values()), start, disease_free=request.is_disease_free)
    totals = dict(sorted(zip(solved, found, strict=True), key=lambda item: item[0]))
    held = [state for state, each in totals.items() if elimination.must_be_held(whole, state, each)]
    substituted = elimination.with_totals_substituted(whole, totals, held, parameters)
    remaining = [i for i in range(len(model.states)) if i not in totals or i in held]
    ignored = elimination.counters_among(substituted, remaining) - set(request.invaders)
    kept = tuple(i for i in remaining if i not in ignored)
    reduced = elimination.restricted(substituted, kept)
    balanced = frozenset(model.channels[j].pointer for j in breaking)
    reduction = Reduction(
        reduced, whole, totals, start, kept, tuple(sorted(ignored)), parameters, frames, invariants, balanced
    )
    _check(request, reduction)
    return reduction


def _without_symmetries(request: _Request, model: Model) -> tuple[Model, dict[int, Floats], tuple[Expr, ...]]:
    """Return the model in differences, with `Reduction.frames` and `Reduction.invariants`.

    A linear exchange has both a total and a symmetry. It keeps to its total unless noise would change that.
    """
    parameters, angles = np.frombuffer(request.values), angles_of(model)
    frames: dict[int, Floats] = {}
    invariants: list[Expr] = []

    def is_a_total(model: Model, shift: Floats) -> bool:
        laws = laws_of(model, parameters)
        return bool((laws @ shift).any()) and not noisy_states(model, parameters, laws, request.varied)

    # An event may set or read one angle alone, which has no meaning in a moving frame.
    while (angles or not model.nonnegative) and not (model.events or model.deferred):
        settled = {i for shift in frames.values() for i in np.flatnonzero(shift).tolist()}
        for shift in symmetries_of(model, parameters, request.varied, settled):
            moved = np.flatnonzero(shift).tolist()
            free = set(moved) - centred_states(model)
            named = [i for i in request.named if i in free]
            is_wanted = angles.intersection(moved) or not (
                request.model.nonnegative or is_a_total(model, shift)
            )
            if is_wanted and free and (named or not request.named):
                driven = {i for channel in model.channels for i in channel.coefficients}
                reference = named[0] if named else max(free, key=lambda i: (i not in driven, i))
                invariants += changes_under(model, shift)
                model, frames[reference] = in_frame_of(model, reference, shift), shift
                break
        else:
            break
    return model, frames, tuple(invariants)


def _check(request: _Request, reduction: Reduction) -> None:
    states = reduction.whole.states
    laws = listing((wording(states, each.weights) for each in reduction.totals.values()), 6)
    for place, state in enumerate(request.named):
        if state not in reduction.totals and state not in reduction.ignored:
            raise InvalidProblemError(
                f"{quote(states[state])} is not a counter, and no conserved total is left to remove it. Each "
                f"removes one state. The totals are: {laws}.",
                pointer_to("reduce", place),
                code="cannot_reduce",
            )
    if not reduction.kept or (request.invaders and not reduction.model.invaders):
        detail = (
            "Every state in question is fixed by a conserved total or is a counter, so none is left to judge."
        )
        raise InvalidProblemError(detail, "/reduce", code="cannot_reduce")
    needed = [each for state, each in reduction.totals.items() if state in reduction.settled]
    needed = [each for each in needed if not each.weights[list(reduction.frames)].any()]
    if not request.start and any(
        i not in reduction.start for each in needed for i in np.flatnonzero(each.weights)
    ):
        raise InvalidProblemError(
            f"The model conserves {laws}, and `reduce` needs the values. Give the model an `initial`.",
            "/model/initial",
            code="cannot_reduce",
        )
