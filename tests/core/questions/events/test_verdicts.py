"""Verdicts, R₀, margins and sweeps with events that repeat, against closed forms."""

from math import exp, log, sqrt

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.linalg import expm
from scipy.optimize import brentq
from scipy.stats import norm

from stochstab import assess_stability, estimate_fluctuations, find_margins, run_sweep
from tests.core.questions.events.models import (
    after_campaign,
    at_origin,
    campaign_r0,
    campaigns,
    normal,
    request,
)
from tests.core.support import refusal


def stepped(change, draws=None, **fields):
    return at_origin(None, {"step": {"every": 1, "set": change, "draws": draws or {}}}, **fields)


@pytest.mark.parametrize(("phase", "since"), [(0, 0), (0.5, 1), (3.5, 1), (1.5, 0)])
def test_the_state_is_that_just_after_time_zero(phase, since):
    found = assess_stability(campaigns({"at": phase}, equilibrium="disease_free"))
    assert found.equilibrium.state["S"] == pytest.approx(1 - (1 - after_campaign()) * exp(-0.2 * since))
    assert found.r0 == pytest.approx(campaign_r0())
    assert found.second_moment_rate == pytest.approx(2 * 1.7 * (campaign_r0() - 1))


def test_resets_act_in_order_on_the_second_moment():
    A, C = np.array([[-0.2, 1.0], [-0.7, 0.1]]), np.array([[0.0, 0.4], [0.3, 0.0]])
    events = {
        "shear": {"every": 0.5, "at": 0.2, "set": {"x": "0.9*x + 0.4*y"}},
        "second": {"every": 1, "priority": 1, "set": {"x": "y", "y": "0.5*x"}},
        "first": {"every": 1, "priority": 2, "draws": {"xi": normal(0.7, 0.4)}, "set": {"y": "xi*y"}},
    }
    noise = {"channels": [{"coefficients": {"x": "0.4*y", "y": "0.3*x"}}]}
    found = assess_stability(at_origin({"x": "-0.2*x + y", "y": "-0.7*x + 0.1*y"}, events, noise=noise))
    flow = np.kron(A, np.eye(2)) + np.kron(np.eye(2), A) + np.kron(C, C)
    shear, second = (np.kron(J, J) for J in ([[0.9, 0.4], [0, 1]], [[0, 1], [0.5, 0]]))
    first = np.diag([1, 0.7, 0.7, 0.65])
    period = second @ first @ expm(0.3 * flow) @ shear @ expm(0.5 * flow) @ shear @ expm(0.2 * flow)
    assert found.second_moment_rate == pytest.approx(log(abs(np.linalg.eigvals(period)).max()))


@pytest.mark.parametrize(
    ("factor", "law", "square"),
    [
        ("xi", normal(0.5, 0.7), 0.74),
        ("exp(xi)", normal(-0.5, 0.8), exp(0.28)),
        ("xi^2", {"kind": "exponential", "mean": 0.4}, 24 * 0.4**4),
        ("(1.2 - 0.9*(xi < 0.3))", {"kind": "uniform", "low": 0, "high": 1}, 0.3 * 0.09 + 0.7 * 1.44),
        ("max(xi, 0)", normal(0, 1.3), 1.69 / 2),
        ("sqrt(xi)", {"kind": "discrete", "values": [0.25, 4], "weights": [0.9, 0.1]}, 0.625),
        ("cos(xi)", normal(0, 2), (1 + exp(-8)) / 2),
    ],
)
def test_a_random_factor_counts_by_its_mean_square(factor, law, square):
    found = assess_stability(stepped({"x": f"{factor}*x"}, {"xi": law}))
    assert found.second_moment_rate == pytest.approx(log(square), abs=1e-6)
    assert found.mean_square == ("stable" if square < 1 else "unstable")


@pytest.mark.parametrize(
    "factor", ["0.001*exp(0.3*xi^2)", "0.001/xi", "1e-9*tan(xi)", "(0.5 + 1e-40*exp(0.26*xi^2))"]
)
def test_an_infinite_second_moment_is_refused(factor):
    assert refusal(assess_stability, stepped({"x": f"{factor}*x"}, {"xi": normal()})).code == "no_exact_test"


def test_two_draws_in_one_function():
    found = assess_stability(stepped({"x": "tanh(a + b)*x"}, {"a": normal(), "b": normal(0.5)}))
    square = quad(lambda z: np.tanh(z) ** 2 * norm.pdf(z, 0.5, sqrt(2)), -20, 20)[0]
    assert found.second_moment_rate == pytest.approx(log(square), abs=1e-6)


def test_a_draw_that_moves_the_equilibrium_is_refused():
    fault = refusal(assess_stability, stepped({"x": "0.5*x + xi"}, {"xi": normal()}))
    assert (fault.pointer, fault.code) == ("/model/events/step/draws", "noise_does_not_vanish")


def test_a_reset_that_leaves_nothing_is_stable():
    asked = at_origin({"x": "3*x"}, {"clear": {"every": 1, "set": {"x": "0"}}}, noise={"sigma": [2]})
    found = assess_stability(asked)
    assert (found.mean_square, found.second_moment_rate) == ("stable", None)


def test_a_cull_that_meets_its_own_echo_is_within_its_stated_error():
    # x′ = −x + 1.5·x(t − 1) has solutions x(t + 1) = m·x(t), with m = 0.4·exp(−1 + 1.5/m).
    asked = at_origin({"x": "-x + 1.5*x(t - 1)"}, {"cull": {"every": 1, "at": 0.3, "set": {"x": "0.4*x"}}})
    multiplier = brentq(lambda m: m - 0.4 * exp(-1 + 1.5 / m), 0.1, 5)
    found = assess_stability(asked)
    (warning,) = (text for text in found.warnings if "`second_moment_rate`" in text)
    stated = float(warning.split()[-1].rstrip("."))
    assert abs(found.second_moment_rate - 2 * log(multiplier)) < stated < 0.05


def test_delayed_noise_with_a_cull():
    # E x² = m obeys m′ = −0.2·m + 0.81·m(t − 1), and is multiplied by 0.49.
    noise = {"channels": [{"coefficients": {"x": "0.9*x(t - 1)"}}]}
    asked = at_origin({"x": "-0.1*x"}, {"cull": {"every": 1, "set": {"x": "0.7*x"}}}, noise=noise)
    multiplier = brentq(lambda m: m - 0.49 * exp(-0.2 + 0.81 / m), 0.1, 5)
    assert assess_stability(asked).second_moment_rate == pytest.approx(log(multiplier), rel=1e-4)


@pytest.mark.parametrize("choice", [{"equilibrium": {"near": {"x": 1}}}, {"equilibrium": "initial"}])
def test_the_cycle_of_a_harvest(choice):
    events = {"harvest": {"every": 2, "set": {"x": "0.3*x"}}}
    found = assess_stability(request({"x": "x*(1 - x)"}, events, model={"initial": {"x": 0.5}}, **choice))
    assert found.equilibrium.state["x"] == pytest.approx((0.3 - exp(-2)) / (1 - exp(-2)))
    assert found.second_moment_rate == pytest.approx(-(log(0.3) + 2))


@pytest.mark.parametrize("choice", [{"equilibrium": {"near": {"x": 0.5}}}, {"equilibrium": "initial"}])
def test_a_cycle_of_two_generations(choice):
    events = {"generation": {"every": 1, "set": {"x": "r*x*(1 - x)"}}}
    found = assess_stability(
        request(None, events, {"r": 3.2}, {"period": 2, "initial": {"x": 0.4}}, **choice)
    )
    x = found.equilibrium.state["x"]
    assert min(abs(x - (4.2 + sign * sqrt(0.2 * 4.2)) / 6.4) for sign in (1, -1)) < 1e-9
    assert found.second_moment_rate == pytest.approx(log(abs(4 + 2 * 3.2 - 3.2**2)))


def test_the_margins_of_a_map():
    events = {"generation": {"every": 1, "set": {"x": "r*x*(1 - x)"}}}
    asked = request(None, events, {"r": 2.5}, equilibrium={"near": {"x": 0.6}}, targets=["parameters.r"])
    assert find_margins(asked).margins[0].upper.value == pytest.approx(3)


def test_the_margin_of_the_time_at_which_a_cull_ends():
    events = {
        "open": {"every": 1, "set": {"m": "3"}},
        "close": {"every": 1, "at": "end", "set": {"m": "0"}},
    }
    asked = at_origin({"x": "(1 - m)*x"}, events, {"end": 0.6, "m": 0}, targets=["parameters.end"])
    (margin,) = find_margins(asked).margins
    assert margin.lower.value == pytest.approx(1 / 3)


def test_a_sweep_over_coverage_and_interval():
    axes = [
        {"target": "parameters.p", "values": [0.1, 0.9]},
        {"target": "parameters.T", "values": [0.5, 1, 4]},
    ]
    found = run_sweep(campaigns(equilibrium="disease_free", axes=axes, quantities=["r0"]))
    expected = np.array([[campaign_r0(p, T) for T in (0.5, 1, 4)] for p in (0.1, 0.9)])
    assert np.reshape(found.quantities["r0"], (2, 3)) == pytest.approx(expected)
    assert np.array_equal(np.reshape(found.holds["exact"], (2, 3)), expected < 1)


def test_a_closed_population_is_reduced_with_its_campaigns():
    equations = {"S": "w*R - b*S*I", "I": "b*S*I - 1.7*I", "R": "1.7*I - w*R"}
    events = {"campaign": {"every": 1.5, "set": {"S": "0.4*S", "R": "R + 0.6*S"}}}
    start = {"S": 0.9, "I": 0.1, "R": 0}
    asked = request(equations, events, {"w": 0.2, "b": 6}, {"infected": ["I"], "initial": start}, reduce=True)
    found = assess_stability(asked | {"equilibrium": "disease_free"})
    assert found.r0 == pytest.approx(campaign_r0())
    assert found.equilibrium.state["R"] == pytest.approx(1 - after_campaign())


@pytest.mark.parametrize("infected", ["I + b*S*I - g*I", "(1 - g)*I + S*(1 - exp(-b*I))"])
def test_r0_in_discrete_time(infected):
    events = {"week": {"every": 1, "set": {"S": "0.4 + 0.6*S - b*S*I", "I": infected}}}
    asked = request(None, events, {"b": 0.3, "g": 0.5}, {"infected": ["I"]}, equilibrium="disease_free")
    found = assess_stability(asked)
    assert (found.r0, found.second_moment_rate) == pytest.approx((0.6, 2 * log(0.8)))


def test_campaigns_in_a_seasonal_model_share_its_period():
    events = {"cull": {"every": 1.5, "set": {"x": "0.5*x"}}}
    found = assess_stability(at_origin({"x": "(0.3 + sin(2*pi*t))*x"}, events))
    assert found.second_moment_rate == pytest.approx(2 * (0.3 + log(0.5) / 1.5))


def test_events_take_indices():
    events = {"cull[i]": {"every": 1, "at": "0.25*i", "set": {"x[i]": "keep[i]*x[i]"}}}
    asked = request({"x[i]": "0.2*x[i]"}, events, {"keep": [0.5, 0.7]}, {"indices": {"i": 2}})
    found = assess_stability(asked | {"equilibrium": {"near": {"x": 0}}})
    assert found.second_moment_rate == pytest.approx(2 * (0.2 + log(0.7)))


@pytest.mark.parametrize(
    ("when", "verdict", "codes"),
    [
        ("x > 1.5", "stable", []),
        ("x > 1", "marginal", ["unproved_premise"]),
        ("x < 1.5", "stable", ["event_left_out"]),
        ("x > 1.5 + sin(t)", "marginal", ["unproved_premise"]),
    ],
)
def test_a_trigger_counts_only_if_it_can_fire_nearby(when, verdict, codes):
    asked = request({"x": "1 - x"}, {"kick": {"when": when, "set": {"x": "x + 5"}}}, noise={"sigma": [0.3]})
    found = assess_stability(asked)
    assert (found.mean_square, found.warning_codes) == (verdict, codes)


def test_fluctuations_say_that_they_leave_a_trigger_out():
    events = {"kick": {"when": "x > 3", "set": {"x": "0"}}}
    found = estimate_fluctuations(
        request({"x": "1 - x"}, events, noise={"channels": [{"coefficients": {"x": "0.1"}}]})
    )
    assert "event_left_out" in found.warning_codes


@pytest.mark.parametrize(("time", "rate"), [(1, 2), (5, -1), (7, -1), (9, -2)])
def test_at_time_takes_the_parameters_that_events_have_set(time, rate):
    events = {"change": {"at": 5, "set": {"a": "-0.5"}}, "double": {"at": 8, "set": {"a": "2*a"}}}
    found = assess_stability(at_origin({"x": "a*x"}, events, {"a": 1}, at_time=time))
    assert found.second_moment_rate == pytest.approx(rate)


@pytest.mark.parametrize(
    ("event", "fields", "code"),
    [
        ({"at": 1}, {}, "depends_on_time"),
        ({"every": 1, "until": 9}, {}, "depends_on_time"),
        ({"every": 1, "set": {"x": "x(t - 0.5)"}}, {}, "no_exact_test"),
        ({"every": 1, "set": {"x": "abs(x)/2"}}, {}, "no_derivative"),
        ({"every": 1, "set": {"x": "x*sin(t)"}}, {}, "not_periodic"),
    ],
)
def test_what_has_no_verdict_is_refused(event, fields, code):
    asked = at_origin({"x": "-x"}, {"e": {"set": {"x": "x/2"}} | event}, **fields)
    assert refusal(assess_stability, asked).code == code
