"""Simulations with events, against closed forms."""

from math import exp, log, sqrt

import numpy as np
import pytest
from scipy.special import ndtr

from stochstab import run_simulation
from tests.core.questions.events.models import normal, request
from tests.core.support import refusal

REAL = {"domain": "real"}
SCHEMES = ["euler_maruyama", "milstein", "splitting", "implicit_splitting"]


def run(equations, events, initial, t_end, parameters=None, **fields):
    fields = {"initial": initial, "t_end": t_end, "paths": 1, "seed": 1} | fields
    return run_simulation(request(equations, events, parameters, REAL, **fields))


@pytest.mark.parametrize("scheme", SCHEMES)
def test_steps_land_on_set_times_and_triggers(scheme):
    events = {
        "dose": {"at": 0.333, "every": 1, "until": 1.333, "set": {"y": "y + x"}},
        "halve": {"when": "x > 1.7", "set": {"x": "x/2"}},
    }
    found = run({"x": "1", "y": "0"}, events, {"x": 0, "y": 0}, 3, dt=0.25, scheme=scheme)
    assert found.events["dose"].sample_times == pytest.approx([0.333, 1.333])
    assert found.events["halve"].sample_times == pytest.approx([1.7, 2.55])
    assert (found.mean["x"][-1], found.mean["y"][-1]) == pytest.approx((1.3, 1.666))


def test_a_value_at_an_events_time_is_the_one_after_it():
    found = run(None, {"step": {"every": 0.1, "set": {"n": "n + 1"}}}, {"n": 0}, 1, output_points=11)
    assert found.mean["n"] == list(range(1, 12))


def test_a_level_that_is_passed_and_left_within_one_step():
    found = run(
        {"x": "v", "v": "-1"},
        {"top": {"when": "x > 0.4999"}},
        {"x": 0, "v": 1},
        3,
        dt=0.3,
        scheme="splitting",
    )
    assert found.events["top"].sample_times == pytest.approx([1 - sqrt(2e-4)])


def test_t_start_shifts_the_clock_and_drops_earlier_events():
    events = {"dose": {"every": 2, "set": {"x": "x + t"}}}
    found = run({"x": "t"}, events, {"x": 0}, 7, t_start=3)
    assert (found.times[0], found.times[-1], found.events["dose"].sample_times) == (3, 7, [4, 6])
    assert found.mean["x"][-1] == pytest.approx(20 + 10)


def test_a_delay_reads_the_past_of_a_reset_state_and_of_a_set_parameter():
    events = {"on": {"at": 0.5, "set": {"x": "1", "k": "2"}}}
    found = run({"x": "0", "y": "x(t - 1) + k(t - 2)"}, events, {"x": 0, "y": 0}, 4, {"k": 0})
    assert found.mean["y"][-1] == pytest.approx(2.5 + 3, rel=0.01)


def test_a_stopped_path_keeps_its_values():
    noise = {"proportional": {"x": 0.3}}
    events = {"end": {"when": "x < 0.5", "stop": True}}
    found = run({"x": "-x"}, events, {"x": 1}, 50, noise=noise, paths=2000)
    assert (found.mean["x"][-1], found.std["x"][-1]) == pytest.approx((0.5, 0), abs=1e-6)
    assert (found.events["end"].fraction, found.events["end"].mean_count) == (1, 1)


def test_noise_crosses_a_level_between_steps():
    noise, paths = {"channels": [{"coefficients": {"x": "1"}}]}, 20_000
    events = {"touch": {"when": "x > 1", "once": True}}
    found = run({"x": "0"}, events, {"x": 0}, 1, noise=noise, paths=paths, dt=0.5)
    assert found.events["touch"].fraction == pytest.approx(2 * ndtr(-1), abs=4 * 0.47 / sqrt(paths))


def test_a_jump_triggers_at_its_own_time():
    noise = {"channels": [{"kind": "poisson", "rate": 2, "compensated": False, "coefficients": {"n": 1}}]}
    events = {"first": {"when": "n >= 1", "set": {"seen": "t"}}}
    found = run({"n": "0", "seen": "0"}, events, {"n": 0, "seen": 0}, 12, noise=noise, paths=10_000, dt=1)
    assert found.mean["seen"][-1] == pytest.approx(0.5, abs=0.02)
    assert found.events["first"].median_time == pytest.approx(log(2) / 2, abs=0.02)


def test_draws_are_fresh_and_independent():
    events = {
        "step": {"every": 1, "at": 1, "draws": {"a": normal(), "b": normal(1, 2)}, "set": {"x": "x + a + b"}}
    }
    found = run(None, events, {"x": 0}, 5, paths=10_000)
    assert (found.mean["x"][-1], found.std["x"][-1]) == pytest.approx((5, 5), abs=0.2)


def test_equal_priorities_go_in_random_order():
    events = {name: {"at": 1, "priority": 1, "set": {"x": value}} for name, value in (("a", 0), ("b", 1))}
    assert run(None, events, {"x": 0}, 2, paths=10_000).mean["x"][-1] == pytest.approx(0.5, abs=0.02)


def test_events_under_regimes():
    regimes = {"on": {"to": {"off": 1}}, "off": {"parameters": {"a": 0}}}
    events = {"count": {"at": [1, 2], "set": {"x": "x + a"}}}
    found = run({"x": "0"}, events, {"x": 0}, 3, {"a": 1}, regimes=regimes, paths=10_000)
    assert found.mean["x"][-1] == pytest.approx(exp(-1) + exp(-2), abs=0.03)


def test_a_condition_that_holds_at_the_start_is_pointed_out():
    found = run({"x": "-x"}, {"e": {"when": "x > 0.5", "set": {"x": "0"}}}, {"x": 1}, 1)
    assert ("condition_holds_at_start" in found.warning_codes, found.events["e"].mean_count) == (True, 0)


@pytest.mark.parametrize(
    ("equations", "events", "noise"),
    [
        ({"x": "v", "v": "-1"}, {"bounce": {"when": "x < 0", "set": {"x": "0", "v": "-0.5*v"}}}, {}),
        (
            {"x": "v", "v": "0"},
            {
                "up": {"when": "x < 0", "set": {"v": "1"}},
                "down": {"when": "x > 0", "set": {"v": "-1"}, "at_start": True},
            },
            {},
        ),
        (
            {"x": "-x", "v": "0"},
            {"count": {"when": "x < 0.5", "set": {"v": "v + 1"}}},
            {"proportional": {"x": 0.2}},
        ),
    ],
    ids=["ball", "relay", "noise"],
)
def test_events_that_chatter_are_named(equations, events, noise):
    asked = request(equations, events, model=REAL, initial={"x": 1, "v": 0}, t_end=10, paths=4, noise=noise)
    fault = refusal(run_simulation, asked)
    assert fault.code == "events_chatter"
    assert all(f"'{name}'" in fault.detail for name in events)


@pytest.mark.parametrize(
    ("event", "pointer"),
    [
        ({}, ""),
        ({"at": 1, "when": "x > 1"}, ""),
        ({"at": 1, "until": 2}, "/until"),
        ({"every": 0}, "/every"),
        ({"every": 1e-9}, "/every"),
        ({"at": "x"}, "/at"),
        ({"when": "x"}, "/when"),
        ({"when": 1}, "/when"),
        ({"at": 1, "delay": -1}, "/delay"),
        ({"at": 1, "set": {"y": 1}}, "/set/y"),
        ({"at": "k", "set": {"k": 1}}, "/set"),
    ],
)
def test_a_bad_event_is_refused_at_its_field(event, pointer):
    asked = request({"x": "-k*x"}, {"e": event}, {"k": 1}, initial={"x": 1}, t_end=3, paths=1)
    assert refusal(run_simulation, asked).pointer == f"/model/events/e{pointer}"


def test_a_path_does_not_depend_on_how_many_others_there_are():
    events = {
        "fire": {
            "when": "x > 1",
            "delay": 0.1,
            "draws": {"to": normal(0, 0.1)},
            "once": True,
            "set": {"x": "to"},
        }
    }
    fields = {"noise": {"channels": [{"coefficients": {"x": "0.3"}}]}, "dt": 0.05, "keep_paths": 3}
    few, many = (run({"x": "1"}, events, {"x": 0}, 3, paths=n, **fields) for n in (3, 200))
    assert np.array_equal(few.sample_paths["x"], many.sample_paths["x"])
