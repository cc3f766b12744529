"""Equilibria as the questions ask for them: at fixed totals, without counters, and with invaders absent.

The search does best among the states as they were written, where no state is a small difference of large ones
and the faces of the orthant show. So it runs there, and its results are carried over to the reduced equation.
"""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from stochstab.arrays import Floats
from stochstab.equilibria import choice, listing
from stochstab.equilibria.equilibrium import Equilibrium, EquilibriumList, describe
from stochstab.equilibria.instance import (
    CONSERVES,
    CONTINUUM,
    ModelInstance,
    conserves,
    laws_of,
    with_warnings,
)
from stochstab.equilibria.reproduction import next_generation
from stochstab.equilibria.search.regularity import null_space
from stochstab.equilibria.search.system import System
from stochstab.errors import InvalidProblemError, LimitExceededError, Notice, code_of, quote
from stochstab.errors import listing as names
from stochstab.model.equation import Model
from stochstab.model.names import by_state
from stochstab.model.reduction import elimination, totals
from stochstab.model.reduction.laws import solved_for
from stochstab.model.setup import Setup
from stochstab.proofs.zero import are_zero
from stochstab.schema.problem import LABELS, Label, Near


@dataclass(frozen=True)
class Search:
    """Where the equilibria of `asked` are looked for.

    `written` has the states as they were written, less any that never settle. `setup` is the same, or has its
    totals as equations. `kept` are the places in them of the states of `asked`.
    """

    asked: Setup
    written: Setup
    setup: Setup
    kept: list[int]
    is_reduced: bool

    @classmethod
    def of(cls, asked: Setup, *, disease_free: bool = False) -> Search:
        reduction, problem = asked.reduction, asked.problem
        disease_free |= problem.equilibrium == "disease_free"
        if reduction is None or reduction.model is not asked.model:
            return cls(
                asked,
                asked,
                _counting_transit(asked, disease_free),
                list(range(len(asked.model.states))),
                False,
            )
        settled, states = reduction.settled, reduction.whole.states
        if isinstance(problem.equilibrium, Near):
            given = reduction.in_frame(by_state(problem.equilibrium.near, states, "equilibrium", "near"))
            near = {states[i]: value for i, value in given.items() if i in settled}
            problem = problem.model_copy(update={"equilibrium": Near(near=near) if near else None})
        start = {new: reduction.start[old] for new, old in enumerate(settled) if old in reduction.start}
        written = setup = replace(
            asked, problem=problem, model=reduction.settled_model, initial=start, reduction=None
        )
        held = [each for state, each in reduction.totals.items() if state in settled]
        # The search holds plain totals by itself, except that `near` is free to leave them.
        if any(each.transit for each in held) or (held and isinstance(problem.equilibrium, Near)):
            setup = replace(written, model=reduction.pinned_model(disease_free))
        return cls(asked, written, setup, [settled.index(i) for i in reduction.kept], True)

    def state_of(self, item: Equilibrium) -> Floats:
        """Return an equilibrium of `asked` as a root of `setup`."""
        return item.state if item.written is None else np.array(list(item.written.values()))

    def as_asked(self, roots: Floats) -> Floats:
        """Return rows of roots of `setup` as states of `asked`."""
        return roots[:, self.kept]

    def carried_over(self, item: Equilibrium) -> Equilibrium:
        """Return an equilibrium of `setup` as one of `asked`."""
        if self.is_reduced:
            reduction, laws = self.asked.reduction, laws_of(ModelInstance.of(self.setup))
            assert reduction is not None
            if item.at_fixed_totals is not None and len(laws) <= len(reduction.totals):
                item = replace(item.at_fixed_totals, warnings=_other_warnings(item))
            named = dict(zip(self.setup.model.states, item.state.tolist(), strict=True))
            item = with_warnings(
                replace(item, state=item.state[self.kept], written=named), *reduction.notices
            )
        elif self.setup is not self.written:
            item = with_warnings(replace(item, isolated=False), conserves(ModelInstance.of(self.written)))
        if self.asked.model.invaders and not item.isolated:
            # The invaders' block decides, wherever along a continuum the other states rest.
            item = replace(item, isolated=True, warnings=_other_warnings(item, CONTINUUM))
        return item


def _other_warnings(item: Equilibrium, *dropped: str) -> tuple[str, ...]:
    own = () if item.at_fixed_totals is None else item.at_fixed_totals.warnings
    return tuple(
        w for w in dict.fromkeys((*own, *item.warnings)) if code_of(w) != CONSERVES and w not in dropped
    )


def _counting_transit(setup: Setup, disease_free: bool) -> Setup:
    """Return the problem with its totals as equations, if part of them is in transit through a delay."""
    model, chosen = setup.model, setup.problem.equilibrium
    is_given_whole = isinstance(chosen, Near) and len(chosen.near) == len(model.states)
    if not (model.memories and setup.initial) or setup.entry is not None or is_given_whole:
        return setup
    if not len(laws_of(ModelInstance.of(setup))):
        return setup
    pinned = _pinned(model, setup.parameters.tobytes(), tuple(sorted(setup.initial.items())), disease_free)
    return setup if pinned is None else replace(setup, model=pinned)


@lru_cache(maxsize=32)
def _pinned(
    model: Model, values: bytes, start: tuple[tuple[int, float], ...], disease_free: bool
) -> Model | None:
    parameters = np.frombuffer(values)
    order = sorted(range(len(model.states)), key=lambda i: (i in model.infected, -i))
    solved = solved_for(totals.laws_of(model, parameters), order)
    found = totals.totals_of(model, parameters, list(solved.values()), dict(start), disease_free=disease_free)
    if not any(each.transit for each in found):
        return None
    return elimination.with_totals_as_equations(model, dict(zip(solved, found, strict=True)))


def as_written(setup: Setup) -> Setup:
    """Return the problem in the states that were written, less any counters that `reduce` leaves out."""
    return Search.of(setup).written


def list_equilibria(setup: Setup) -> EquilibriumList:
    """Return the equilibria: disease-free first, then by rising infection. Invaders are 0 in all of them."""
    search = Search.of(setup)
    found = listing.list_equilibria(search.setup)
    items = found.items
    if search.setup is not search.written and setup.model.infected:
        healthy = choice.fitting(Search.of(setup, disease_free=True).setup, "disease_free").items
        items = (*healthy, *(item for item in items if item.label != "disease_free"))
    carried = tuple(item for item in map(search.carried_over, items) if _lacks_invaders(setup, item))
    # Without `reduce`, other totals have other equilibria.
    is_complete = found.complete and (search.is_reduced or not _has_laws(setup))
    return EquilibriumList(carried, is_complete, (*found.warnings, *filter(None, [counter_advice(setup)])))


def left_out_by_domain(setup: Setup) -> list[Notice]:
    """Return the warning that a complete list needs if there are equilibria with negative states."""
    return listing.negative_roots_left_out(Search.of(setup).setup)


def _has_laws(setup: Setup) -> bool:
    return setup.entry is None and len(laws_of(ModelInstance.of(setup))) > 0


def choose_equilibrium(setup: Setup) -> Equilibrium:
    """Return the equilibrium that the problem's `equilibrium` field names."""
    search = Search.of(_with_default_choice(setup))
    try:
        item = choice.choose_equilibrium(search.setup, search.written.model)
    except LimitExceededError:
        raise
    except InvalidProblemError as error:
        if error.faults[0].pointer != "/equilibrium" or not (advice := counter_advice(setup)):
            raise
        raise InvalidProblemError(
            f"{advice} {error.faults[0].detail}", "/equilibrium", code=error.code
        ) from None
    carried = search.carried_over(item)
    if not _lacks_invaders(setup, carried):
        state = next(setup.model.states[i] for i in setup.model.invaders if carried.state[i])
        raise InvalidProblemError(
            f"Invaders are 0 at the equilibrium that they invade, and {quote(state)} is not 0 at "
            f"{describe(search.setup.model, item.state)}. Name another equilibrium, or other invaders.",
            "/invaders",
            code="invaders_present",
        )
    is_placed = search.setup.initial or isinstance(setup.problem.equilibrium, Near)
    if (
        setup.model.invaders
        and not item.isolated
        and not is_placed
        and _block_reads_residents(search.setup, item)
    ):
        raise InvalidProblemError(
            "Without the invaders the equilibria fill a line or surface, and the answer may differ along it. "
            "Give the model an `initial`, or pick a point with `near`.",
            "/equilibrium",
            code="ambiguous_equilibrium",
        )
    carried = with_warnings(carried, *_lost_residents(search.setup, item))
    return carried if carried.isolated else with_warnings(carried, *filter(None, [counter_advice(setup)]))


def reproduction_number(setup: Setup) -> tuple[float | None, list[str]]:
    """Return R₀, and warnings that say what was assumed or why it is undefined."""
    search = Search.of(setup, disease_free=True)
    written = search.written
    if search.setup is not written and written.model.infected:
        healthy = choice.fitting(search.setup, "disease_free").items
        if len(healthy) == 1:
            written = replace(written, initial=dict(enumerate(healthy[0].state.tolist())))
    if written.entry is None and written.model.memories and written.model.infected:
        written = replace(written, model=_without_idle_infected(written.model))
    return next_generation.reproduction_number(written)


@lru_cache(maxsize=32)
def _without_idle_infected(model: Model) -> Model:
    """Leave out of `infected` the states that only tally what is in transit, as a fixed latent stage does.

    Nothing leaves such a state in proportion to its size, so it has no mean stay for R₀ to count.
    """
    idle = elimination.counters_among(model, range(len(model.states))) & set(model.infected)
    infectious = tuple(i for i in model.infected if i not in idle)
    return replace(model, infected=infectious, new_infections=None) if idle and infectious else model


def default_label(setup: Setup) -> Label | None:
    """Return the label that a problem names. If the infected are all invaders, that goes without saying."""
    model, chosen = setup.model, setup.problem.equilibrium
    if chosen is None and model.infected and set(model.infected) <= set(model.invaders):
        return "disease_free"
    return next((label for label in LABELS if label == chosen), None)


def counter_advice(setup: Setup) -> str:
    """Return a sentence on the model's counters, if it has any and they were not left out."""
    counters = [] if setup.reduction is not None else _counters(setup.model, setup.parameters.tobytes())
    if not counters:
        return ""
    return Notice(
        "counter_not_left_out",
        f"Nothing reads {names(counters, 6)}, and a counter like that does not settle while anything flows "
        'into it: add "reduce": true to leave it out.',
    )


@lru_cache(maxsize=32)
def _counters(model: Model, values: bytes) -> list[str]:
    found = sorted(elimination.counters_among(model, range(len(model.states))))
    if len(found) in (0, len(model.states)):
        return []
    resting = are_zero(model.at_rest([model.drift[i] for i in found]), model.domain, np.frombuffer(values))
    return [model.states[i] for i, is_total in zip(found, resting, strict=True) if not is_total]


def _lost_residents(setup: Setup, item: Equilibrium) -> list[Notice]:
    """Warn where invaders are judged in an empty system, because the residents of `initial` have no rest."""
    model = setup.model
    present = [model.states[i] for i, x in setup.initial.items() if x and i not in model.invaders]
    if not (model.invaders and present and item.label) or item.state.any():
        return []
    if len(choice.fitting(setup, item.label).items) > 1:
        return []
    return [
        Notice(
            "residents_absent",
            f"The only disease-free equilibrium is empty, though `initial` holds {names(present, 6)}. So "
            "this is about invading an empty system. If births should balance deaths, give both to 14 "
            "digits.",
        )
    ]


def _lacks_invaders(setup: Setup, item: Equilibrium) -> bool:
    return not item.state[list(setup.model.invaders)].any()


def _block_reads_residents(setup: Setup, item: Equilibrium) -> bool:
    """Return whether the invaders' equations read a state that is free to move along a continuum."""
    model = setup.model
    read = elimination.states_read(model, model.invaders) - set(model.invaders)
    return bool(null_space(System(model, setup.parameters), item.state)[:, list(read)].any())


def _with_default_choice(setup: Setup) -> Setup:
    """With invaders and no `equilibrium`, name the one equilibrium that lacks them."""
    model = setup.model
    if not model.invaders or setup.problem.equilibrium is not None:
        return setup
    if default_label(setup) is not None:
        return replace(setup, problem=setup.problem.model_copy(update={"equilibrium": "disease_free"}))
    items = list_equilibria(setup).items
    if not items and len(model.invaders) == len(model.states):  # A continuum may be listed at another point.
        origin = Near(near=dict.fromkeys(model.states, 0.0))
        return replace(setup, problem=setup.problem.model_copy(update={"equilibrium": origin}))
    if len(items) != 1:
        absent = names(map(quote, (model.states[i] for i in model.invaders)))
        found = f"{len(items)} equilibria have" if items else "No equilibrium was found that has"
        mend = 'Pick one with {"near": {state: value}}.' if items else "Name other invaders."
        shown = listing.inventory(replace(setup, reduction=None), items or None)
        raise InvalidProblemError(
            f"{found} {absent} at 0. {mend} {shown}",
            "/equilibrium",
            code="ambiguous_equilibrium" if items else "no_equilibrium",
        )
    near = Near(near=items[0].written or dict(zip(model.states, items[0].state.tolist(), strict=True)))
    return replace(setup, problem=setup.problem.model_copy(update={"equilibrium": near}))
