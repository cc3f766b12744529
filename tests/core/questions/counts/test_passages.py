"""Passages of finite chains, against closed forms, exact fractions and dense linear algebra."""

from fractions import Fraction
from math import exp

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.stats import poisson

from stochstab import find_passage
from stochstab.runtime import Limits, Runtime, using
from tests.core.questions.counts.models import births_and_deaths, network, sis
from tests.core.support import refusal


def mean_time_down(births, deaths, start):
    """Return the mean time to 0 of a birth and death chain, in exact fractions."""
    step, found = Fraction(0), Fraction(0)
    for n in reversed(range(1, len(births))):
        step = (1 + births[n] * step) / deaths[n]
        found += step * (n <= start)
    return float(found)


@pytest.mark.parametrize("people", [10, 300, 1500])
def test_how_long_an_endemic_lasts(people):
    counts = [Fraction(n) for n in range(people + 1)]
    expected = mean_time_down([2 * n * (1 - n / people) for n in counts], counts, 3)
    found = find_passage({"model": sis(people), "initial": {"I": 3}})
    assert (found.probability, found.mean_time) == pytest.approx((1, expected), rel=1e-7)


def test_two_places_to_linger():
    def birth(n):
        return n * (1 - n / 400) * (2 + 12 * (n > 300))

    counts = [Fraction(n) for n in range(401)]
    model = network(("I*(1 - I/400)*(2 + 12*(I > 300))", {"I": 1}), ("I", {"I": -1}), infected=["I"])
    expected = mean_time_down(list(map(birth, counts)), counts, 200)
    assert find_passage({"model": model, "initial": {"I": 200}}).mean_time == pytest.approx(
        expected, rel=1e-7
    )


def test_a_long_time_is_exponential():
    times = [1e20, 1e24, 1e25, 1e28]
    found = find_passage({"model": sis(300), "initial": {"I": 150}, "times": times})
    assert found.by_time == pytest.approx(-np.expm1(-np.array(times) / found.mean_time), rel=1e-6)
    assert found.quasi_stationary.mean_time == pytest.approx(found.mean_time)


def test_a_time_beyond_floats_is_null():
    found = find_passage({"model": sis(5000), "initial": {"I": 2500}})
    assert (found.probability, found.mean_time) == (1, None)


@pytest.mark.parametrize(("birth", "top"), [(1.5, 50), (0.5, 200)])
def test_the_gamblers_ruin(birth, top):
    found = find_passage(
        {"model": births_and_deaths(birth), "initial": {"I": 2}, "until": f"I >= {top}", "unless": "I <= 0"}
    )
    assert found.probability == pytest.approx((birth**-2 - 1) / (birth**-top - 1), rel=1e-9, abs=0)


def test_a_far_passage_in_a_short_time():
    found = find_passage(
        {"model": network(("2", {"X": 1})), "initial": {"X": 0}, "until": "X >= 150", "times": [0, 3, 75]}
    )
    assert found.by_time == pytest.approx(poisson.sf(149, [0, 6, 150]), rel=1e-7, abs=0)
    assert found.mean_time == pytest.approx(75)


def test_paths_that_escape_leave_only_a_range():
    found = find_passage({"model": births_and_deaths(), "initial": {"I": 2}, "times": [2]})
    assert (found.probability, found.mean_time, found.warning_codes[0]) == (None, None, "truncated_chain")
    assert found.by_time == pytest.approx([((exp(1) - 1) / (1.5 * exp(1) - 1)) ** 2])
    assert "from 0.444444 to 1" in found.summary


def test_two_states_against_dense_algebra():
    people, times = 14, [0.5, 20]
    reactions = [("S*I/5", {"S": -1, "I": 1}), ("I", {"I": -1, "R": 1}), ("R/2", {"R": -1, "S": 1})]
    asked = {
        "model": network(*reactions, infected=["I"]),
        "initial": {"S": 12, "I": 2, "R": 0},
        "times": times,
    }
    found = find_passage(asked | {"unless": "I >= 11"})
    states = [(s, i) for i in range(12) for s in range(people + 1 - i)]
    Q = np.zeros((len(states), len(states)))
    for k, (s, i) in enumerate(states):
        for to, rate in (((s - 1, i + 1), s * i / 5), ((s, i - 1), i), ((s + 1, i), (people - s - i) / 2)):
            if rate and 0 < i < 11:
                Q[k, [states.index(to), k]] += rate, -rate
    (well, ill), start = np.transpose(states), states.index((12, 2))
    live, met = Q.diagonal() < 0, ill == 0
    G = np.linalg.inv(-Q[np.ix_(live, live)])
    ends, first = G @ Q[np.ix_(live, met)], live[:start].sum()
    chance = ends[first].sum()
    assert (found.probability, found.mean_time) == pytest.approx(
        (chance, G[first] @ ends.sum(axis=1) / chance)
    )
    assert found.at_passage.mean["S"] == pytest.approx(ends[first] @ well[met] / chance)
    assert found.by_time == pytest.approx([expm(Q * t)[start, met].sum() for t in times])
    law = np.linalg.matrix_power(G / abs(np.linalg.eigvals(G)).max(), 200)[first]
    assert found.quasi_stationary.mean["I"] == pytest.approx(law @ ill[live] / law.sum())


def test_a_counter_has_a_mean_without_adding_states():
    model = network(("0.5*I", {"I": 1, "cases": 1}), ("I", {"I": -1}), infected=["I"])
    found = find_passage({"model": model, "initial": {"I": 3, "cases": 3}})
    assert (found.at_passage.mean["cases"], found.states_used < 300) == (pytest.approx(6), True)
    assert "cases" not in found.at_passage.histograms


def test_shares_of_a_population_and_a_reversible_reaction():
    model = {"reactions": {"flip": {"rate": "3*a - b", "change": {"a": -1, "b": 1}, "reversible": True}}}
    asked = {
        "model": model,
        "initial": {"a": 0, "b": 1},
        "until": "b <= 0",
        "noise": {"demographic": {"size": 10}},
    }
    counts = [Fraction(n) for n in range(11)]
    assert find_passage(asked).mean_time == pytest.approx(
        mean_time_down([3 * (10 - n) for n in counts], counts, 10)
    )


@pytest.mark.parametrize(("until", "probability"), [("I >= 3", 1), ("I > 10", 0)])
def test_a_start_that_decides(until, probability):
    assert find_passage({"model": sis(10), "initial": {"I": 3}, "until": until}).probability == probability


def test_too_many_states_name_the_other_route():
    with using(Runtime(Limits(max_chain_states=500))):
        fault = refusal(find_passage, {"model": sis(10**6), "initial": {"I": 500_000}})
    assert (fault.code, "/v1/simulations" in fault.detail) == ("limit_exceeded", True)


@pytest.mark.parametrize(
    ("fields", "pointer"),
    [
        ({"initial": {"I": 2.5}}, "/initial/I"),
        ({"initial": {}}, "/initial"),
        ({"until": "I"}, "/until"),
        ({"unless": "t > 5"}, "/unless"),
        ({"model": sis(10) | {"infected": []}}, "/until"),
        ({"model": sis(10, events={"cull": {"when": "I > 5", "set": {"I": "1"}}})}, "/model/events"),
        ({"model": network(("1/(I - 3)", {"I": -1}), infected=["I"])}, "/model/reactions/r0/rate"),
    ],
)
def test_bad_requests_are_refused_at_their_field(fields, pointer):
    assert refusal(find_passage, {"model": sis(10), "initial": {"I": 3}} | fields).pointer == pointer


def test_a_condition_may_sum_over_an_index():
    model = {"indices": {"i": 3}, "reactions": {"death[i]": {"rate": "X[i]", "change": {"X[i]": -1}}}}
    found = find_passage({"model": model, "initial": {"X": 2}, "until": "sum(i, X[i]) <= 4"})
    assert found.mean_time == pytest.approx(1 / 6 + 1 / 5)
