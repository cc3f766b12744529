"""Switches in the states: landing on them, and sliding along them."""

from math import exp, log

import numpy as np
import pytest

from tests.core.questions.simulation.runs import chosen, simulate

SCHEMES = pytest.mark.parametrize("scheme", ["splitting", "implicit_splitting"])


@SCHEMES
@pytest.mark.parametrize("rate", ["1 + 2*(x > 0.3)", "2 + sign(x - 0.3)", "piecewise(1, x <= 0.3, 3)"])
def test_a_long_step_lands_on_a_switch(scheme, rate):
    result = simulate(chosen({"x": rate}, {"x": 0}, 1, scheme=scheme, dt=1, output_points=2))
    assert result.mean["x"][-1] == pytest.approx(0.3 + 3 * 0.7, abs=1e-3)


@SCHEMES
@pytest.mark.parametrize("noise", [{}, {"proportional": {"V": 1e-9}}])
def test_a_state_that_has_run_out_stays_at_zero(scheme, noise):
    equations = {"S": "400 - 500*(S > 0)", "V": "500*(S > 0)"}
    request = chosen(equations, {"S": 130, "V": 0}, 20, domain="nonnegative", noise=noise, output_points=11)
    result = simulate(request | {"scheme": scheme, "dt": 1})
    assert result.mean["S"][1:] == [0] * 10
    assert result.mean["V"][-1] == pytest.approx(130 + 400 * 20)


@SCHEMES
def test_a_harvest_above_a_level_takes_the_growth_there(scheme):
    equations = {"x": "x - 5*(x > 2)", "caught": "5*(x > 2)"}
    result = simulate(chosen(equations, {"x": 1, "caught": 0}, 10, scheme=scheme, dt=0.01, output_points=3))
    assert result.mean["x"][1:] == pytest.approx([2, 2], rel=1e-4)
    assert result.mean["caught"][-1] == pytest.approx(2 * (10 - log(2)), rel=1e-3)


def test_a_path_leaves_a_switch_when_one_side_lets_go():
    """Friction holds the block until the force t passes 1, and then v = (t − 1)²/2."""
    result = simulate(chosen({"v": "t - sign(v)"}, {"v": 0.1}, 3, output_points=7))
    assert result.mean["v"][1:] == pytest.approx([0, 0, 0.125, 0.5, 1.125, 2], abs=2e-3)


def test_a_path_slides_along_a_curve():
    equations = {"x": "-y + x*sign(1 - x^2 - y^2)", "y": "x + y*sign(1 - x^2 - y^2)"}
    result = simulate(chosen(equations, {"x": exp(-1), "y": 0}, 20))
    times = np.array(result.times)
    assert result.mean["x"] == pytest.approx(np.minimum(np.exp(times - 1), 1) * np.cos(times), abs=0.01)


def test_turning_about_a_switch_ends_and_the_steps_grow_again():
    """A lockdown acts on I through E. At the level, σ·E = γ·I."""
    equations = {"E": "(0.6 - 0.5*(I > 100))*I - E/2", "I": "E/2 - I/4"}
    result = simulate(chosen(equations, {"E": 0, "I": 1}, 1000, domain="nonnegative"))
    assert (result.mean["E"][-1], result.mean["I"][-1]) == pytest.approx((50, 100), rel=1e-6)
    assert result.warnings == []
    assert result.steps < 20_000


@pytest.mark.parametrize("start", [0, 1e-8])
def test_a_state_that_starts_empty_costs_few_steps(start):
    equations = {"S": "1 - 500*(S > 0)", "V": "500*(S > 0)"}
    result = simulate(chosen(equations, {"S": start, "V": 50}, 2000, domain="nonnegative"))
    assert (result.mean["S"][-1], result.mean["V"][-1]) == (0, pytest.approx(2050))
    assert result.steps < 2000
