"""`"initial"` under forcing, against the forced path as SciPy integrates it."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import stochstab
from tests.core.support import refusal, stability

SEASON = 5
ALLEE = {
    "equations": {"x": "x*(x - 0.3)*(1 - x) + piecewise(-0.1, t - T*floor(t/T) < T/2, 0.1)*x"},
    "parameters": {"T": 2 * SEASON},
    "period": "T",
}
MEASLES = {
    "equations": {"S": "0.02*(1 - S) - new", "E": "new - 45.62*E", "I": "45.6*E - 73.02*I"},
    "definitions": {"new": "1250*(1 + b*cos(2*pi*t))*S*I"},
    "parameters": {"b": 0.08},
    "initial": {"S": 0.06, "E": 5e-4, "I": 3e-4},
}


def from_initial(model, **changes):
    return {"model": model | changes, "equilibrium": "initial"}


def end_of(drift, span, start):
    return solve_ivp(drift, span, start, "DOP853", rtol=1e-10, atol=1e-14).y[:, -1]


@pytest.mark.parametrize("start", [0.36, 0.6])
def test_a_hard_season_takes_a_population_below_the_threshold_that_its_mean_clears(start):
    x = [start]
    for change in [-0.1, 0.1] * 20:
        x = end_of(lambda _, x, change=change: x * (x - 0.3) * (1 - x) + change * x, (0, SEASON), x)
    assert (x[0] < 1e-9) == (start == 0.36)
    request = from_initial(ALLEE, initial={"x": start})
    answer = stability(request)
    assert answer.equilibrium.state["x"] == pytest.approx(x[0], abs=1e-6)
    assert (answer.mean_square, answer.warnings) == ("stable", [])
    axis = {"target": "noise.sigma.x", "start": 0, "stop": 0.1, "points": 2}
    sweep = stochstab.run_sweep(request | {"axes": [axis], "quantities": ["state.x"]})
    assert sweep.quantities["state.x"] == pytest.approx([x[0]] * 2, abs=1e-4)


def test_a_cycle_of_two_years_is_named_and_then_judged():
    assert "a cycle of 2 periods" in refusal(stability, from_initial(MEASLES, period=1)).detail

    def drift(t, x):
        new = 1250 * (1 + 0.08 * np.cos(2 * np.pi * t)) * x[0] * x[2]
        return [0.02 * (1 - x[0]) - new, new - 45.62 * x[1], 45.6 * x[1] - 73.02 * x[2]]

    answer = stability(from_initial(MEASLES, period=2))
    start = list(answer.equilibrium.state.values())
    assert answer.mean_square == "stable"
    assert end_of(drift, (0, 2), start) == pytest.approx(start, rel=1e-5)
    assert end_of(drift, (0, 1), start)[2] < start[2] / 2
    assert stability(
        {"model": MEASLES | {"period": 2}, "equilibrium": {"near": answer.equilibrium.state}}
    ).equilibrium.state == pytest.approx(answer.equilibrium.state, rel=1e-6)


@pytest.mark.parametrize("start", [0, 3])
def test_each_branch_of_a_duffing_resonance_is_reached_from_its_own_side(start):
    model = {"equations": {"x": "v", "v": "-0.1*v - x - 0.1*x^3 + 0.6*cos(1.4*t)"}, "domain": "real"}
    answer = stability(from_initial(model, period="2*pi/1.4", initial={"x": start, "v": start}))
    end = end_of(
        lambda t, x: [x[1], -0.1 * x[1] - x[0] - 0.1 * x[0] ** 3 + 0.6 * np.cos(1.4 * t)],
        (0, 80 * 2 * np.pi / 1.4),
        [start, start],
    )
    assert list(answer.equilibrium.state.values()) == pytest.approx(end, abs=1e-5)


def test_a_path_that_blows_up_only_under_the_forcing_is_refused():
    model = {"equations": {"x": "x*(x - 1 + 2*sin(t))"}, "period": "2*pi", "initial": {"x": 0.9}}
    assert "does not settle" in refusal(stability, from_initial(model)).detail


def test_a_slow_drift_is_not_taken_for_rest(monkeypatch):
    monkeypatch.setattr("stochstab.environments.cycles.arrival.MAX_STEPS", 3000)
    model = {"equations": {"x": "1e-7*x*(1 + 0.5*sin(2*pi*t) - x)"}, "period": 1, "initial": {"x": 0.01}}
    answer = stability(from_initial(model))
    assert answer.equilibrium.state["x"] == pytest.approx(1, abs=1e-5)
    assert "had not settled" in answer.warnings[0]


def test_near_names_a_cycle_that_starts_nearer_to_a_face_than_to_its_own_mean():
    """The averaged model's nearest equilibrium has no predators."""
    equations = {"x": "2.13*(1 + 0.221*cos(2*pi*t/9.577) - x/23.927)*x - eaten", "y": "eaten - 0.58362*y"}
    model = {"equations": equations, "definitions": {"eaten": "2.0697*x*y/(13.5 + x)"}, "period": 9.577}
    answer = stochstab.assess_stability({"model": model, "equilibrium": {"near": {"x": 22.7, "y": 7.1}}})

    def drift(t, z):
        eaten, growth = 2.0697 * z[0] * z[1] / (13.5 + z[0]), 1 + 0.221 * np.cos(2 * np.pi * t / 9.577)
        return [2.13 * z[0] * (growth - z[0] / 23.927) - eaten, eaten - 0.58362 * z[1]]

    start = list(answer.equilibrium.state.values())
    assert start == pytest.approx([22.7, 7.1], rel=0.01)
    assert solve_ivp(drift, (0, 9.577), start, rtol=1e-10).y[:, -1] == pytest.approx(start, rel=1e-4)
