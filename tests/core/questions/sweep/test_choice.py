"""A label or `initial` means in a cell what it means in a single request. Each case has a closed form.

Short axes have every gap searched, and long ones go by the atlas, so each case is swept both ways.
"""

import numpy as np
import pytest
from scipy.optimize import brentq

from stochstab import InvalidProblemError, assess_stability, run_sweep

LENGTHS = pytest.mark.parametrize("points", [5, 70])


def swept(request, quantity, **axes):
    axes = [{"target": f"parameters.{name}", "values": list(values)} for name, values in axes.items()]
    result = run_sweep(request | {"axes": axes, "quantities": [f"state.{quantity}"], "criteria": []})
    return np.array(result.quantities[f"state.{quantity}"], dtype=float), result


@LENGTHS
def test_the_endemic_state_goes_on_where_its_branch_turns_back_at_a_capacity(points):
    """Below the capacity I = (L − 17/15)/1.7. Above it S = (0.4 + 2.08/I)/0.06, which gives a quadratic."""
    equations = {"S": "L - 0.04*S - 0.06*S*I", "I": "0.06*S*I - 0.4*I - 1.3*min(I, 1.6)"}
    request = {
        "model": {"equations": equations, "parameters": {"L": 3}, "infected": ["I"]},
        "equilibrium": "endemic",
    }
    supply = np.linspace(6, 25, points)
    b = supply - 2.08 - 0.4 * 2 / 3
    assert swept(request, "I", L=supply)[0] == pytest.approx((b + np.sqrt(b * b - 1.6 * 2.08 * 2 / 3)) / 0.8)


@pytest.mark.parametrize("scenarios", [3, pytest.param(90, marks=pytest.mark.slow)])
def test_each_numbered_scenario_has_its_endemic_state(scenarios):
    model = {
        "equations": {"S": "0.02 - b*S*I - 0.02*S", "I": "b*S*I - (0.02 + g)*I"},
        "parameters": {"scenario": 0, "g": 0.2},
        "definitions": {"b": "0.3 + 0.6*(floor(scenario) - 3*floor(scenario/3))"},
        "infected": ["I"],
    }
    k, g = np.arange(scenarios), np.array([0.1, 0.2, 0.5])
    expected = (0.02 + g) / (0.3 + 0.6 * (k % 3))[:, None]
    found, _ = swept({"model": model, "equilibrium": "endemic"}, "S", scenario=k.tolist(), g=g)
    np.testing.assert_allclose(found, np.where(expected < 1, expected, np.nan))


@LENGTHS
@pytest.mark.parametrize("own", [0, 0.01])
def test_a_rate_of_zero_has_the_point_that_the_start_leads_to(own, points):
    """Any vaccination at all leaves nobody susceptible. With none, everybody is."""
    equations = {"S": "-0.4*S*I - v*S", "I": "0.4*S*I - 0.2*I", "R": "0.2*I + v*S"}
    model = {
        "equations": equations,
        "parameters": {"v": own},
        "infected": ["I"],
        "initial": {"S": 0.99, "I": 0.01},
    }
    found, result = swept({"model": model, "invaders": "infected"}, "S", v=np.linspace(0, 0.1, points))
    assert found == pytest.approx([1] + [0] * (points - 1))
    assert result.holds["exact"] == [False] + [True] * (points - 1)


@pytest.mark.parametrize("points", [5, pytest.param(40, marks=pytest.mark.slow)])
def test_initial_leads_to_the_well_on_its_side_of_the_barrier(points):
    model = {
        "equations": {"x": "-(x - a)*(x^2 - 1)"},
        "parameters": {"a": -0.5},
        "domain": "real",
        "initial": {"x": 0.2},
    }
    barriers = np.linspace(-2.5, 0.9, points)
    found, _ = swept({"model": model, "equilibrium": "initial"}, "x", a=barriers)
    assert found == pytest.approx(np.where(barriers < 0.2, 1, -1))


@LENGTHS
def test_initial_passes_from_one_branch_to_another_where_they_exchange_stability(points):
    model = {"equations": {"x": "x*(r - x)"}, "parameters": {"r": 1}, "initial": {"x": 0.5}}
    rates = np.linspace(-1.05, 1, points)
    assert swept({"model": model, "equilibrium": "initial"}, "x", r=rates)[0] == pytest.approx(rates.clip(0))


def test_initial_gives_each_cell_its_own_final_size():
    equations = {"S": "-b*S*I", "I": "b*S*I - I", "R": "I"}
    model = {"equations": equations, "parameters": {"b": 2}, "initial": {"S": 0.99, "I": 0.01}}
    expected = [brentq(lambda s, b=b: s - 0.99 * np.exp(b * (s - 1)), 0, 1 / b) for b in (1.5, 3)]
    assert swept({"model": model, "equilibrium": "initial"}, "S", b=[1.5, 3])[0] == pytest.approx(
        expected, rel=1e-5
    )


@pytest.mark.parametrize("shift", [pytest.param(0, marks=pytest.mark.slow), 10])
def test_a_cycle_that_the_averaged_model_lacks_is_found_whatever_the_phase(shift):
    """With the seasons averaged R₀² = 9a, which is below 1. They coincide, so the true R₀ is above it."""
    model = {
        "equations": {"H": "a*season*V*(1 - H) - 0.1*H", "V": "0.9*season*H*(1 - V) - V"},
        "parameters": {"a": 0.2},
        "definitions": {"season": f"1 + 0.9*cos(2*pi*(t + {shift})/20)"},
        "infected": ["H", "V"],
        "period": 20,
    }
    request = {"model": model, "equilibrium": "endemic"}
    alone = assess_stability(request | {"parameters": {"a": 0.1}})
    assert (alone.r0 > 1, alone.mean_square) == (True, "stable")
    found, result = swept(request, "H", a=[0.01, 0.1, 0.2])
    assert (result.exists, found[1]) == (
        [False, True, True],
        pytest.approx(alone.equilibrium.state["H"], rel=1e-4),
    )


def test_a_hard_season_takes_the_path_of_a_row_below_a_threshold_that_its_mean_clears():
    equations = {"x": "4*x*(x - 0.4)*(1 - x) - e*sin(2*pi*t/20)*x"}
    model = {"equations": equations, "parameters": {"e": 0.1}, "period": 20, "initial": {"x": 1}}
    table = {"table": {"parameters.e": [0.1, 1.0]}}
    result = run_sweep({"model": model, "equilibrium": "initial", "axes": [table], "quantities": ["state.x"]})
    assert result.quantities["state.x"] == pytest.approx([1, 0], abs=0.05)


@pytest.mark.parametrize("names", [("dry", "wet"), ("wet", "dry")])
def test_a_harsh_regime_does_not_name_the_equilibrium_by_coming_first(names):
    """In the dry regime alone the host dies out, and S = 0 is shared. The one that is asked about is not."""
    regimes = {"dry": {"to": {"wet": 1}}, "wet": {"parameters": {"nu": 1.5}, "to": {"dry": 1}}}
    model = {
        "equations": {"S": "nu*S - 0.3*S - 0.5*S^2 - S*I", "I": "S*I - 0.2*I"},
        "parameters": {"nu": 0.1},
    }
    request = {"model": model, "invaders": ["I"], "equilibrium": {"near": {"S": 1, "I": 0}}}
    with pytest.raises(InvalidProblemError) as caught:
        assess_stability(request | {"regimes": {name: regimes[name] for name in names}})
    assert caught.value.code == "moving_equilibrium"


@pytest.mark.slow
def test_a_path_that_starts_at_a_repelling_equilibrium_stays_there_in_its_cell_too():
    model = {"equations": {"x": "x*(x - a)*(2 - x)"}, "parameters": {"a": 0.5}, "initial": {"x": 1}}
    levels = np.arange(1, 61) / 40
    found, _ = swept({"model": model, "equilibrium": "initial"}, "x", a=levels[[*range(0, 36), 39, 59]])
    assert found == pytest.approx([2] * 36 + [1, 0])


def test_a_row_at_a_rate_of_zero_is_not_taken_for_several_equilibria():
    equations = {"S": "m*(1 - S) - 0.1*S*I + w*R", "I": "0.1*S*I - (0.2 + m)*I", "R": "0.2*I - (w + m)*R"}
    model = {
        "equations": equations,
        "parameters": {"m": 0.1, "w": 1},
        "infected": ["I"],
        "initial": {"S": 2, "I": 1},
    }
    table = {"parameters.m": [0] * 4 + [0.1] * 36, "parameters.w": np.linspace(1, 2, 40).tolist()}
    result = run_sweep(
        {"model": model, "equilibrium": "disease_free", "axes": [{"table": table}], "quantities": ["state.S"]}
    )
    assert result.quantities["state.S"] == pytest.approx([3] * 4 + [1] * 36)


def test_a_sweep_says_that_the_branch_it_follows_is_far_from_the_point_that_was_given():
    model = {"equations": {"x": "a - x"}, "parameters": {"a": 1}}
    assert swept({"model": model, "equilibrium": {"near": {"x": 50}}}, "x", a=[1, 2])[1].warning_codes == [
        "far_from_near"
    ]
