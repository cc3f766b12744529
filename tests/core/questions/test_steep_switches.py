"""Steep logistic switches, whose exponential overflows far from the threshold."""

import pytest

from stochstab import assess_stability, run_simulation


@pytest.mark.parametrize(
    "switch",
    ["1/(1 + exp(-k*(x - 1)))", "2/(3*exp(k*(1 - x)) + 2)", "1/(1 + exp(k - k*x))/(1 + exp(k*x - 5*k))"],
)
@pytest.mark.parametrize("k", [650, 705, 1e4])
def test_a_logistic_switch_has_a_slope_where_its_exponential_overflows(switch, k):
    model = {"equations": {"x": f"x*({switch} - 0.25)"}, "parameters": {"k": k}}
    answer = assess_stability({"model": model, "equilibrium": {"near": {"x": 0}}})
    assert (answer.mean_square, answer.drift.rightmost_root.re) == ("stable", pytest.approx(-0.25))


@pytest.mark.parametrize(
    ("drift", "slope"),
    [("2*exp(650*x)/(1 + exp(650*x)) - 1 - x", -1), ("exp(650)/(exp(650) + exp(650*x)) - 0.5", -650 / 4)],
)
def test_a_switch_whose_numerator_is_as_large_keeps_its_slope(drift, slope):
    model = {"equations": {"x": drift}}
    answer = assess_stability({"model": model, "equilibrium": {"near": {"x": 1}}})
    assert answer.drift.rightmost_root.re == pytest.approx(slope)


@pytest.mark.parametrize(
    "switch",
    [
        "exp(k*(x - 0.1))/(1 + exp(k*(x - 0.1)))",
        "3*exp(k*(x - 0.1))*2/(6*exp(k*(x - 0.1)) + k)",
        "exp(k*x)*0.5/(1 + exp(k*x)*0.5)",
    ],
)
def test_the_form_with_two_exponentials_does_not_overflow(switch):
    answer = assess_stability({"model": {"equations": {"x": f"1 - x + {switch}"}, "parameters": {"k": 1000}}})
    assert (answer.equilibrium.state["x"], answer.drift.rightmost_root.re) == pytest.approx((2, -1))


def test_nor_does_it_in_time():
    """The switch is symmetric about t = 10, so it adds up to what a step there would."""
    model = {"equations": {"x": "exp(20*(t - 10))/(1 + exp(20*(t - 10)))"}}
    result = run_simulation({"model": model, "initial": {"x": 0}, "t_end": 100, "paths": 1})
    assert result.mean["x"][-1] == pytest.approx(90, rel=1e-4)
