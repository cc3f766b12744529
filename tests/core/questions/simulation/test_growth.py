"""Growth that steps of h and h/2 would erase alike: in a small state, a trough or an oscillation."""

import numpy as np
import pytest
from scipy.integrate import odeint

from tests.core.questions.simulation.runs import chosen, simulate

SEIRS = chosen(
    {"S": "-0.9*S*I/5e6 + R/400", "E": "0.9*S*I/5e6 - E/3", "I": "E/3 - I/4", "R": "I/4 - R/400"},
    {"S": 5e6 - 1, "E": 0, "I": 1, "R": 0},
    4000,
    domain="nonnegative",
)
CYCLE = {"x": "x*(1 - x/4) - x*y/(1 + x)", "y": "x*y/(1 + x) - y/2"}


def seirs(x, t):
    S, E, ill, R = x
    return [-0.9 * S * ill / 5e6 + R / 400, 0.9 * S * ill / 5e6 - E / 3, E / 3 - ill / 4, ill / 4 - R / 400]


def with_births(lifetime, t_end, **fields):
    equations = {"S": "(1 - S)/life - 0.6*S*I", "I": "0.6*S*I - I/5"}
    model = {"parameters": {"life": lifetime}}
    return chosen(equations, {"S": 0.999, "I": 0.001}, t_end, domain="nonnegative", model=model, **fields)


@pytest.mark.parametrize(
    "fields",
    [
        {},
        {"output_points": 2},
        {"scheme": "implicit_splitting"},
        {"paths": 64, "noise": {"proportional": {"R": 1e-6}}, "scheme": "implicit_splitting"},
    ],
    ids=["default", "two points", "implicit", "implicit with noise"],
)
def test_one_case_in_millions_starts_an_epidemic(fields):
    result = simulate(SEIRS | fields)
    exact = odeint(seirs, [*SEIRS["initial"].values()], result.times, rtol=1e-10, atol=1e-12, mxstep=10**5)
    assert result.mean["I"] == pytest.approx(exact[:, 2], rel=0.01)
    assert result.warnings == []


@pytest.mark.parametrize("points", [2, 101])
def test_a_second_wave_comes_from_a_trough_of_1e_minus_200(points):
    """The judge steps ln I, for which the trough is an ordinary number."""
    result = simulate(with_births(22_000, 22_000, output_points=points))
    times = np.linspace(0, 22_000, 101)

    def logarithmic(x, t):
        return [(1 - x[0]) / 22_000 - 0.6 * x[0] * np.exp(x[1]), 0.6 * x[0] - 0.2]

    exact = odeint(logarithmic, [0.999, np.log(0.001)], times, rtol=1e-11, atol=1e-11, hmax=2)
    assert exact[:, 1].min() < np.log(1e-200)
    assert np.diff(exact[50:, 0]).min() < -0.2
    assert result.mean["S"] == pytest.approx(exact[:: 100 // (points - 1), 0], rel=0.01)
    assert result.warnings == []


@pytest.mark.parametrize(("t_end", "codes"), [(40_000, []), (120_000, ["underflow"])])
def test_a_trough_below_all_floats_is_warned_of_if_the_state_would_return(t_end, codes):
    assert simulate(with_births(100_000, t_end)).warning_codes == codes


@pytest.mark.parametrize("fields", [{}, {"paths": 64, "noise": {"proportional": {"y": 1e-9}}}])
def test_a_cycle_grows_from_a_tiny_push(fields):
    """The cycle's prey peaks at 2.93, by SciPy. A fast reporter makes the explicit scheme too dear."""
    equations, start = CYCLE | {"z": "1e5*(x - z)"}, {"x": 1 + 1e-8, "y": 1.5, "z": 1}
    request = chosen(equations, start, 500, domain="nonnegative", passages={"swing": "x > 2.5"}) | fields
    result = simulate(request | {"accuracy": 0.1, "output_points": 2})
    assert (result.scheme, result.passages["swing"].fraction) == ("implicit_splitting", 1)


def test_a_resonance_grows_about_a_large_value_although_no_root_says_so():
    force = "-(1 + 0.2*cos(2*t))*(x - 100) - 0.04*v - (x - 100)^3"
    result = simulate(chosen({"x": "v", "v": force}, {"x": 100 + 1e-6, "v": 0}, 600))

    def mathieu(u, t):
        return [u[1], -(1 + 0.2 * np.cos(2 * t)) * u[0] - 0.04 * u[1] - u[0] ** 3]

    exact = odeint(mathieu, [1e-6, 0], result.times, rtol=1e-10, atol=1e-16)[:, 1]
    assert abs(exact).max() > 0.3
    assert result.mean["v"] == pytest.approx(exact, abs=0.01 * abs(exact).max())


def test_a_given_step_that_erases_the_epidemic_is_warned_of():
    result = simulate(SEIRS | {"scheme": "implicit_splitting", "dt": 8})
    assert max(result.mean["I"]) <= 1
    assert "growth_damped" in result.warning_codes


def test_an_unstable_rest_that_nothing_disturbs_needs_no_short_steps():
    result = simulate(SEIRS | {"initial": {"S": 5e6, "E": 0, "I": 0, "R": 0}, "t_end": 1e9})
    assert (result.mean["I"][-1], result.warnings) == (0, [])
    assert result.steps < 2000
