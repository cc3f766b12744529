"""Exponents with events, against closed forms."""

from itertools import pairwise
from math import log, sqrt

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.linalg import expm
from scipy.optimize import brentq

from stochstab import estimate_exponent
from tests.core.questions.events.models import at_origin, campaign_r0, campaigns, request
from tests.core.support import refusal

REAL = {"domain": "real"}
slow = pytest.mark.slow


def agrees(asked, truth, width=0.02, verdict=None):
    found = estimate_exponent({"seed": 1, "paths": 64} | asked)
    half = (found.high - found.low) / 2
    assert half < width
    assert abs(found.exponent - truth) <= 2 * half + 1e-9
    assert found.almost_sure == (verdict or ("stable" if truth < 0 else "unstable"))
    return found


def test_invaders_under_campaigns_and_noise():
    asked = campaigns(invaders="infected", noise={"proportional": {"I": 0.5}}, t_end=300)
    agrees(asked | {"initial": {"S": 0.5, "I": 0}}, 1.7 * (campaign_r0() - 1) - 0.125)


@slow
def test_a_random_factor_counts_by_its_mean_logarithm():
    # Its mean square is e^0.8, so the second moment grows.
    draws = {"xi": {"kind": "lognormal", "median": np.exp(-0.6), "sigma": 1}}
    agrees(at_origin(None, {"step": {"every": 2, "draws": draws, "set": {"x": "xi*x"}}}), -0.3)


@slow
def test_the_logistic_map_is_chaotic():
    asked = request(None, {"step": {"every": 1, "set": {"x": "3.9999*x*(1 - x)"}}}, initial={"x": 0.3})
    assert estimate_exponent(asked | {"t_end": 2000, "paths": 64}).exponent == pytest.approx(
        log(2), abs=0.015
    )


@slow
def test_sampled_control():
    events = {"sample": {"every": 0.9, "set": {"u": "-2*x"}}}
    period = expm(0.9 * np.array([[1, 1], [0, 0]])) @ [[1, 0], [-2, 0]]
    agrees(at_origin({"x": "x + u", "u": "0"}, events), log(abs(np.linalg.eigvals(period)).max()) / 0.9)


@slow
def test_a_parameter_that_one_event_changes_counts_by_its_last_value():
    agrees(at_origin({"x": "a*x"}, {"change": {"at": 900, "set": {"a": "0.1"}}}, {"a": -0.2}), 0.1)


def test_a_change_after_the_horizon_leaves_no_verdict():
    asked = at_origin({"x": "a*x"}, {"change": {"at": 900, "set": {"a": "0.1"}}}, {"a": -0.2}, t_end=100)
    found = estimate_exponent(asked)
    assert (found.exponent, found.almost_sure) == (pytest.approx(-0.2, abs=1e-3), "undecided")


@slow
def test_a_cull_and_a_delay():
    asked = at_origin({"x": "-x + 1.5*x(t - 1)"}, {"cull": {"every": 1, "set": {"x": "0.4*x"}}}, t_end=500)
    agrees(asked, log(brentq(lambda m: m - 0.4 * np.exp(-1 + 1.5 / m), 0.1, 5)), width=0.05)


def test_a_trigger_far_from_the_equilibrium_is_left_out():
    asked = request({"x": "1 - x"}, {"kick": {"when": "x > 2", "set": {"x": "5"}}}, noise={"sigma": [1]})
    agrees(asked, -1.5)


@slow
def test_a_cycle_that_a_trigger_closes_has_the_exponent_zero():
    # Without the shift in the trigger's time, the reset would seem to wipe out every change.
    asked = request({"v": "2 - v"}, {"fire": {"when": "v > 1", "set": {"v": "0"}}}, initial={"v": 0.2})
    agrees(asked | {"t_end": 500}, 0, verdict="undecided")


@slow
def test_a_neuron_that_locks_to_its_forcing():
    # It fires once a period, at the phase where v returns to 1. A change in that time is multiplied by
    # exp(−T)·v′(after)/v′(before).
    def drive(t):
        return 1.5 + 0.8 * np.sin(2 * np.pi * t)

    def miss(phase):
        return quad(lambda s: np.exp(s - 1) * drive(phase + s), 0, 1)[0] - 1

    edges = np.linspace(0, 1, 41)
    phases = [brentq(miss, a, b) for a, b in pairwise(edges) if miss(a) * miss(b) < 0]
    truth = -1 + min(log(drive(phase) / (drive(phase) - 1)) for phase in phases if drive(phase) > 1)
    events = {"fire": {"when": "v > 1", "set": {"v": "0"}}}
    equations = {"v": "1.5 + 0.8*sin(2*pi*t) - v"}
    agrees(request(equations, events, model={"period": 1}, initial={"v": 0.2}, t_end=400), truth)


@slow
def test_events_that_set_each_other_off_share_the_shift():
    events = {
        "fire": {"when": "v > 1", "set": {"v": "-3"}},
        "then": {"when": "v < -2", "set": {"v": "0"}},
    }
    agrees(request({"v": "2 - v"}, events, model=REAL, initial={"v": 0.2}, t_end=500), 0, verdict="undecided")


@slow
def test_invaders_feel_a_thermostat_among_the_residents():
    events = {"off": {"when": "T > 2", "set": {"u": "-1"}}, "on": {"when": "T < 1", "set": {"u": "3"}}}
    asked = request({"T": "u", "I": "(T^2 - 2.5)*I"}, events, {"u": 3}, initial={"T": 1.5, "I": 0})
    agrees(asked | {"invaders": ["I"], "t_end": 400}, 7 / 3 - 2.5)


@slow
def test_a_trigger_that_noise_seldom_reaches_leaves_no_verdict():
    events = {"mutate": {"when": "S > 1.5", "once": True, "set": {"b": "3"}}}
    noise = {"channels": [{"coefficients": {"S": f"{0.08 * sqrt(2)}"}}]}
    asked = request({"S": "1 - S", "I": "(b*S - 1)*I"}, events, {"b": 0.5}, noise=noise, invaders=["I"])
    assert estimate_exponent(asked | {"initial": {"S": 1, "I": 0}, "t_end": 200}).almost_sure == "undecided"


@slow
def test_paths_that_stop_neither_grow_nor_decay():
    asked = at_origin({"x": "-x"}, {"end": {"at": 1, "stop": True}}, noise={"sigma": [0.5]}, t_end=100)
    agrees(asked, 0, verdict="undecided")


@pytest.mark.parametrize(
    ("event", "fields", "code"),
    [
        ({"at": 1, "set": {"x": "x + 1"}}, {}, "moving_equilibrium"),
        (
            {
                "every": 1,
                "draws": {"u": {"kind": "uniform", "low": 0, "high": 1}},
                "set": {"x": "x + (u < 0.1)"},
            },
            {},
            "moving_equilibrium",
        ),
        ({"when": "x > 0"}, {}, "no_derivative"),
        ({"every": 1, "set": {"x": "abs(x)"}}, {}, "no_derivative"),
        ({"when": "x < 0.5", "delay": 1}, {"initial": {"x": 1}}, "no_derivative"),
        ({"when": "x < 0.5"}, {"initial": {"x": 1}, "noise": {"proportional": {"x": 0.1}}}, "no_derivative"),
    ],
)
def test_what_has_no_exponent_is_refused(event, fields, code):
    asked = request({"x": "-x"}, {"e": {"set": {"x": "3*x"}} | event}, model=REAL, **fields)
    assert refusal(estimate_exponent, asked).code == code
