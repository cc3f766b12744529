"""The chance of an outbreak, against closed forms."""

from itertools import pairwise
from math import exp, log

import numpy as np
import pytest
from scipy.integrate import quad

from stochstab import assess_outbreak, run_sweep
from tests.core.questions.counts.models import network, sis
from tests.core.support import refusal


@pytest.mark.parametrize("r0", [0.5, 1, 1 + 1e-7, 1.5, 1e6])
def test_one_type(r0):
    found = assess_outbreak({"model": sis(1000, r0), "introduced": {"I": 3}})
    chance = max(1 - 1 / r0, 0)
    assert (found.probability["I"], found.from_introduced) == pytest.approx(
        (chance, 1 - (1 - chance) ** 3), 1e-6, 0
    )


def test_a_type_that_leads_nowhere_starts_nothing():
    model = network(("1.5*I", {"I": 1}), ("I", {"I": -1, "H": 2}), ("H", {"H": -1}), infected=["I", "H"])
    found = assess_outbreak({"model": model})
    assert found.probability == {"I": pytest.approx(1 / 3), "H": 0}


def kendall(birth, time):
    """For a death rate of 1, the chance is 1/(1 + ∫ exp(−∫ growth))."""

    def growth(end):
        return quad(lambda t: birth(t) - 1, time, end, limit=200)[0]

    edges = np.linspace(time, time + 4, 9)
    within = sum(quad(lambda t: exp(-growth(t)), a, b)[0] for a, b in pairwise(edges))
    return 1 / (1 + within / -np.expm1(-growth(time + 4)))


@pytest.mark.parametrize("mean", [1.02, 3])
def test_through_the_seasons(mean):
    model = sis(1e6, f"{mean}*(1 + 0.9*cos(pi*t/2))", period=4)
    found = assess_outbreak({"model": model, "introduced_at": 9})
    expected = [kendall(lambda t: mean * (1 + 0.9 * np.cos(np.pi * t / 2)), time) for time in (1, 0, 3)]
    series = found.by_time.probability["I"]
    assert [found.probability["I"], series[0], series[75]] == pytest.approx(expected, rel=1e-5)


def test_seasons_below_the_threshold():
    found = assess_outbreak({"model": sis(1e6, "0.99*(1 + 0.9*cos(pi*t/2))", period=4)})
    assert not any(found.by_time.probability["I"])


def test_a_cull_of_the_infected():
    # 1/p obeys a linear equation: u′ = u − 2 backwards in time, and a cull divides it by the share kept.
    model = sis(1e6, 2, events={"cull": {"every": 1, "set": {"I": "0.6*I"}}})
    after = 2 * (1 - exp(-1)) / (1 - exp(-1) / 0.6)
    found = assess_outbreak({"model": model})
    assert found.probability["I"] == pytest.approx(1 / after, rel=1e-5)
    assert found.by_time.probability["I"][50] == pytest.approx(
        1 / (2 + (after / 0.6 - 2) * exp(-0.5)), rel=1e-5
    )


def test_campaigns_among_the_susceptible():
    reactions = [("200", {"S": 1}), ("0.2*S", {"S": -1}), ("0.008*S*I", {"S": -1, "I": 1}), ("I", {"I": -1})]
    model = network(*reactions, infected=["I"], events={"campaign": {"every": 4, "set": {"S": "0.3*S"}}})
    start = 0.3 * (1 - exp(-0.8)) / (1 - 0.3 * exp(-0.8))
    expected = kendall(lambda t: 8 * (1 - (1 - start) * exp(-0.2 * (t % 4))), 0)
    assert assess_outbreak({"model": model}).probability["I"] == pytest.approx(expected, rel=1e-5)


def test_groups_by_index():
    reactions = {
        "infect[i]": {
            "rate": "sum(j, C[i,j]*I[j])*(1 - I[i]/1000)",
            "change": {"I[i]": 1},
            "reversible": False,
        },
        "heal[i]": {"rate": "I[i]", "change": {"I[i]": -1}},
    }
    C = np.array([[1.2, 0.3], [0.9, 0.2]])
    model = {
        "indices": {"i": 2, "j": "i"},
        "reactions": reactions,
        "parameters": {"C": C.tolist()},
        "infected": ["I"],
    }
    found = assess_outbreak({"model": model, "introduced": {"I": [2, 1]}})
    p = np.array([*found.probability.values()])
    assert p.min() > 0.1
    assert p == pytest.approx((C.T @ p) * (1 - p))
    assert log(1 - found.from_introduced) == pytest.approx(np.log(1 - p) @ [2, 1])


def test_a_sweep_agrees_with_single_requests():
    model = sis(1e6, "b*(1 + 0.5*cos(2*pi*t))", period=1, parameters={"b": 2})
    axes = [{"target": "parameters.b", "values": [0.5, 3]}]
    found = run_sweep(
        {"model": model, "equilibrium": "disease_free", "axes": axes, "quantities": ["outbreak.I"]}
    )
    alone = assess_outbreak({"model": model, "parameters": {"b": 3}}).probability["I"]
    assert found.quantities["outbreak.I"] == [0, pytest.approx(alone)]


@pytest.mark.parametrize(
    ("model", "fields", "pointer"),
    [
        ({"equations": {"I": "I*(1 - I)"}, "infected": ["I"]}, {}, "/model/reactions"),
        (sis(100) | {"infected": []}, {}, "/model/infected"),
        (sis(100) | {"equations": {"I": "I*(1 - I)"}}, {}, "/model/equations"),
        (sis(100), {"introduced": {"I": 1.5}}, "/introduced/I"),
        (sis(100), {"noise": {"proportional": {"I": 1}}}, "/noise"),
        (sis(100), {"equilibrium": "endemic"}, "/equilibrium"),
        (network(("1 + I", {"I": 1}), ("2*I", {"I": -1}), infected=["I"]), {}, "/model/infected"),
        (network(("3*I*(1 - I/9)", {"I": 1}), ("I", {"I": -2}), infected=["I"]), {}, "/model/reactions/r1"),
        (network(("2*I(t - 1)", {"I": 1}), ("I", {"I": -1}), infected=["I"]), {}, "/model"),
    ],
)
def test_what_is_no_branching_process_is_refused(model, fields, pointer):
    assert refusal(assess_outbreak, {"model": model} | fields).pointer == pointer
