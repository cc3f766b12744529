"""How likely is a passage, and how soon, in a population of whole individuals?"""

from functools import reduce
from operator import mul

import numpy as np

from stochstab.arrays import Floats
from stochstab.budget import in_time, left_out
from stochstab.counts.chains.solution import SETTLED, Solution, solve
from stochstab.counts.chains.space import MET, Space
from stochstab.counts.network import Network
from stochstab.errors import InvalidProblemError, LimitExceededError, Notice, listing
from stochstab.expressions.conditions import comparisons_in
from stochstab.expressions.graph import ZERO, Expr, apply, leaf
from stochstab.model.compile import read_expression
from stochstab.model.events.views import followed
from stochstab.model.names import source_at
from stochstab.model.noise.counts import require_whole
from stochstab.model.setup import Setup, prepare
from stochstab.schema.base import finite_or_none
from stochstab.schema.routes.counts import FirstPassage, Law, Laws, PassageRequest, QuasiStationary

_MOST_VALUES = 1000
_SIMULATE = "/v1/simulations takes it, with `counts` and `passages`."


@np.errstate(all="ignore")
def find_passage(request: PassageRequest) -> FirstPassage:
    """Return the chance and the mean time of a passage, and where paths are at it and before it."""
    setup = prepare(request)
    space, times = _space(setup), np.array(request.times, np.float64)
    found, states = solve(space, times), setup.model.states
    answer = _at_once(space, states, request.times) if found is None else _answer(space, states, *found)
    return FirstPassage.model_validate(
        answer | {"states": list(states), "times": request.times, "states_used": len(space.marks)}
    )


def _space(setup: Setup) -> Space:
    model, count, request = setup.model, len(setup.model.states), setup.problem
    assert isinstance(request, PassageRequest)
    network = Network.of(setup, tuple(range(count)), "An exact passage")
    if followed(model).events:
        raise InvalidProblemError(
            f"An exact passage takes no events. {_SIMULATE}", "/model/events", code="unsupported_combination"
        )
    if missing := [name for i, name in enumerate(model.states) if i not in setup.initial]:
        detail = f"Give a starting value for each state. Missing: {listing(missing)}."
        raise InvalidProblemError(detail, "/initial", code="missing_field")
    size = 1.0 if request.noise.demographic is None else request.noise.demographic.size
    start, units = np.array([setup.initial[i] for i in range(count)]), network.steps / size
    require_whole(model, start, dict(enumerate(units.tolist())))
    unless = ZERO if request.unless is None else _condition(setup, request.unless, "unless")
    if request.until is not None:
        until = _condition(setup, request.until, "until")
    elif infected := model.invaders or model.infected:
        until = reduce(mul, (apply("le", leaf("state", i), ZERO) for i in infected))
    else:
        detail = 'Give a condition such as "X <= 0", or name the model\'s `infected` states.'
        raise InvalidProblemError(detail, "/until", code="missing_field")
    return Space(network, setup.parameters, units, start, until, unless)


def _condition(setup: Setup, text: str | float, field: str) -> Expr:
    source = source_at(text, field)
    condition = read_expression(setup.model, source)
    if not (comparisons_in(condition) and condition.leaves <= {"state", "parameter"}):
        source.fail(
            0, 'this is not a condition on the present states, such as "I <= 0". For a deadline, use `times`.'
        )
    return condition


def _at_once(space: Space, states: tuple[str, ...], times: list[float]) -> dict[str, object]:
    """Return the answer where the start decides it."""
    is_met = bool(space.marks[0] == MET)
    text = "`until` already holds at the start." if is_met else "No path from `initial` can meet `until`."
    return {
        "probability": float(is_met),
        "mean_time": 0.0 if is_met else None,
        "by_time": [float(is_met)] * len(times),
        "at_passage": _laws(space, states, np.eye(1, len(space.marks))[0], ()) if is_met else None,
        "quasi_stationary": None,
        "error": 0.0,
        "summary": text,
        "warnings": [Notice("no_such_figure", f"{text} So what is null does not exist.")],
    }


def _answer(space: Space, states: tuple[str, ...], found: Solution, timed: Floats) -> dict[str, object]:
    chain, warnings, probability = found.chain, list[str](), found.probability
    is_settled = found.is_settled and probability > 0
    by_time, lost_by_time = timed.T
    is_known = np.isfinite(by_time)
    if not (is_settled or is_known.any()) and not SETTLED * found.lost < probability:
        raise LimitExceededError(
            f"The chain has too many states, or too rare a passage: {len(space.marks):,} of them settle "
            f"nothing. Use a smaller population, or bound it with `unless`. {_SIMULATE}"
        )
    mean_time, at_passage = None, None
    if is_settled:
        mean_time = finite_or_none(found.visits @ (found.chances[chain.live] / probability))
        at_passage = _at_passage(space, states, found) if np.isfinite(found.visits).all() else None
        text = f"It happens with probability {probability:.6g}"
        text += (
            f", after a mean time of {mean_time:.6g}."
            if mean_time is not None
            else ", after a mean time beyond 1e308."
        )
        warnings += [Notice("no_such_figure", "The mean time is beyond what a float holds.")] * (
            mean_time is None
        )
    else:
        text = (
            f"It happens with a probability from {probability:.6g} to {min(probability + found.lost, 1):.6g}."
        )
        detail = (
            f"{text} The rest of the paths leave the {len(space.marks):,} states that were used, so "
            "`probability`, `mean_time` and `at_passage` are null. Say with `unless` where a path has "
            "escaped."
        )
        warnings.append(Notice("truncated_chain", detail))
    if not is_known.all():
        detail = f"Some of `by_time` are null: they need more states or jumps than are allowed. {_SIMULATE}"
        warnings.append(Notice("truncated_chain", detail))
    return {
        "probability": probability if is_settled else None,
        "mean_time": mean_time,
        "by_time": finite_or_none(by_time),
        "at_passage": at_passage,
        "quasi_stationary": _quasi_stationary(space, states, found, warnings),
        "error": found.lost if is_settled or not is_known.any() else float(lost_by_time[is_known].max()),
        "summary": text,
        "warnings": warnings,
    }


def _at_passage(space: Space, states: tuple[str, ...], found: Solution) -> Laws:
    laws = _laws(space, states, found.arrivals * (found.chain.marks == MET), space.counters)
    visits = np.zeros(len(space.marks))
    visits[found.chain.live] = found.visits
    totals = space.counts[0] * space.units + space.mean_changes(visits, found.chances) / found.probability
    return laws.model_copy(
        update={"mean": laws.mean | {states[i]: finite_or_none(totals[i]) for i in space.counters}}
    )


def _quasi_stationary(
    space: Space, states: tuple[str, ...], found: Solution, warnings: list[str]
) -> QuasiStationary | None:
    outcome = in_time(lambda: [found.quasi_stationary])
    if outcome is None:
        warnings.append(left_out("`quasi_stationary`"))
        return None
    # A law that leans on the edge of the space belongs to the truncation.
    if (steady := outcome[0]) is None or found.lasting_loss() > SETTLED:
        text = (
            "`quasi_stationary` is null: the paths that have not ended settle on no one law that could be "
            "found."
        )
        warnings.append(Notice("no_such_figure", text))
        return None
    weights = np.zeros(len(space.marks))
    weights[found.chain.live] = steady[0]
    laws = _laws(space, states, weights, space.counters)
    return QuasiStationary(mean=laws.mean, histograms=laws.histograms, mean_time=finite_or_none(steady[1]))


def _laws(space: Space, states: tuple[str, ...], weights: Floats, unknown: list[int] | tuple[()]) -> Laws:
    counts, weights = space.counts[weights > 0], weights[weights > 0] / weights.sum()
    means, histograms = weights @ counts * space.units, {}
    for i in (i for i in range(len(states)) if i not in unknown):
        low = int(counts[:, i].min())
        width = -(-(int(counts[:, i].max()) - low + 1) // _MOST_VALUES)
        chances = np.bincount((counts[:, i] - low) // width, weights)
        values = (low + width * np.arange(len(chances))) * space.units[i]
        histograms[states[i]] = Law(values=values.tolist(), probabilities=chances.tolist())
    return Laws(
        mean={x: None if i in unknown else float(means[i]) for i, x in enumerate(states)},
        histograms=histograms,
    )
