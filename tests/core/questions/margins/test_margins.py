"""Margins and elasticities against closed forms."""

from itertools import count
from math import acos, log, pi, sqrt

import pytest
from scipy.special import i0, mathieu_b

from stochstab import InvalidProblemError, assess_stability, budget, find_margins, runtime

LOGISTIC = {
    "model": {"equations": {"N": "r*N*(1 - N(t - h)/K)"}, "parameters": {"r": 1, "K": 100, "h": 1}},
    "equilibrium": {"near": {"N": 100}},
}
SIRS = {
    "equations": {"S": "-beta*S*I + xi*R", "I": "beta*S*I - g*I", "R": "g*I - xi*R"},
    "parameters": {"beta": 0.5, "g": 0.2, "xi": 0.05},
    "infected": ["I"],
    "initial": {"S": 0.9, "I": 0.1, "R": 0},
}


def scalar(drift, parameters, **fields):
    return {"model": {"equations": {"x": drift}, "parameters": parameters, "domain": "real"}} | fields


def margin(request, target):
    return find_margins(request | {"targets": [target]}).margins[0]


def is_at(threshold, value, cause):
    return (threshold.value, threshold.cause) == (pytest.approx(value, rel=1e-6), cause)


@pytest.mark.slow
def test_the_delayed_logistic_equation_oscillates_from_a_quarter_period():
    r, K, h = find_margins(LOGISTIC).margins
    assert is_at(r.upper, pi / 2, "oscillation")
    assert is_at(h.upper, pi / 2, "oscillation")
    assert (r.lower, h.lower, K.lower, K.upper) == (None,) * 4
    assert h.searched == [0, h.upper.value]
    assert K.searched == [1e-4, 1e8]


@pytest.mark.parametrize(
    ("noise", "target", "value", "critical"),
    [
        ({}, "noise.sigma.x", 0, 2),
        ({}, "noise.proportional.x", 0, 2),
        ({"sigma": [1]}, "noise.half_variance.x", 0.5, 2),
        ({"half_variance": {"x": 0.5}}, "noise.sigma.x", 1, 2),
        ({"sigma": [1], "calculus": "stratonovich"}, "noise.sigma.x", 1, sqrt(2)),
        ({"jumps": {"x": {"rate": 1, "size": 0.5}}}, "noise.jumps.x.rate", 1, 16),
        ({"parameters": {"a": {"kind": "white", "sigma": 1}}}, "noise.parameters.a.sigma", 1, 2),
    ],
)
def test_every_level_of_noise_has_its_critical_value(noise, target, value, critical):
    found = margin(scalar("-a*x", {"a": 2}, noise=noise), target)
    assert (found.value, found.lower) == (value, None)
    assert is_at(found.upper, critical, "noise")


def test_a_negative_value_keeps_its_sign():
    found = margin(scalar("a*x", {"a": -2}, noise={"sigma": [1]}), "parameters.a")
    assert is_at(found.upper, -0.5, "noise")
    assert (found.lower, found.searched[0]) == (None, -2e6)


@pytest.mark.parametrize("start", [0.9, pytest.param(0.1, marks=pytest.mark.slow)])
def test_harvesting_ends_both_equilibria_in_a_fold(start):
    request = scalar("x*(1 - x) - H", {"H": 0.09}, equilibrium={"near": {"x": start}})
    found = margin(request, "parameters.H")
    assert is_at(found.upper, 0.25, "fold")
    # The rate is ∓2√(1 − 4H), which moves only because the equilibrium does.
    assert found.elasticity.second_moment_rate == pytest.approx(-0.18 / 0.64, rel=1e-6)


def test_an_endemic_equilibrium_at_a_fixed_total_leaves_by_an_exchange():
    beta, g, xi = find_margins({"model": SIRS, "equilibrium": "endemic", "reduce": True}).margins
    assert is_at(beta.lower, 0.2, "exchange")
    assert is_at(g.upper, 0.5, "exchange")
    assert [m.elasticity.r0 for m in (beta, g, xi)] == pytest.approx([1, -1, 0])


def test_invaders_on_a_continuum_from_an_unstable_start():
    request = {"model": SIRS, "parameters": {"xi": 0}, "invaders": "infected", "noise": {"sigma": {"I": 0.2}}}
    answer = find_margins(request | {"targets": ["parameters.beta"]})
    assert answer.mean_square == "unstable"
    assert is_at(answer.margins[0].lower, 0.18, "noise")


@pytest.mark.slow
def test_a_target_that_breaks_a_total_is_left_out_unless_it_is_named():
    leaky = SIRS | {"equations": SIRS["equations"] | {"I": "beta*S*I - (g + d)*I"}}
    request = {"model": leaky, "parameters": {"d": 0}, "equilibrium": "endemic", "reduce": True}
    answer = find_margins(request)
    assert (answer.margins[-1].upper, answer.margins[-1].searched) == (None, [0, 0])
    assert any("`parameters.d` was not searched" in warning for warning in answer.warnings)
    with pytest.raises(InvalidProblemError, match="/targets/0: At the value"):
        margin(request, "parameters.d")


def test_seasons_count_by_their_mean():
    request = scalar("(b*exp(e*cos(2*pi*t)) - 1)*x", {"b": 0.5, "e": 1}, noise={"proportional": {"x": 0.4}})
    request["model"]["period"] = 1
    found = margin(request, "parameters.b")
    assert is_at(found.upper, 0.92 / i0(1), "noise")
    assert found.elasticity.second_moment_rate == pytest.approx(i0(1) / (i0(1) - 2 + 0.16), rel=1e-5)


@pytest.mark.slow
def test_a_thin_tongue_is_not_stepped_over():
    equations = {"x": "v", "v": "-1e-5*v - (d - 0.2*cos(2*t))*x"}
    model = {"equations": equations, "parameters": {"d": 2.5}, "period": "pi", "domain": "real"}
    assert is_at(margin({"model": model}, "parameters.d").upper, mathieu_b(2, 0.1), "exchange")


@pytest.mark.slow
def test_flutter_is_seen_where_two_frequencies_meet():
    equations = {"x": "u", "u": "-1e-6*u - x + 0.001*y", "y": "v", "v": "-1e-6*v - k*y - 0.001*x"}
    request = {"model": {"equations": equations, "parameters": {"k": 0.37}, "domain": "real"}}
    assert is_at(margin(request, "parameters.k").upper, 0.998, "oscillation")


def test_regimes_lose_stability_where_the_moments_determinant_vanishes():
    regimes = {"calm": {"to": {"storm": "q"}}, "storm": {"parameters": {"a": -0.3}, "to": {"calm": 2}}}
    found = margin(scalar("-a*x", {"a": 1, "q": 0.5}, regimes=regimes), "parameters.q")
    assert is_at(found.upper, 2.8 / 0.6, "exchange")


@pytest.mark.parametrize("lag", [0.3, 2.5, pytest.param(20, marks=pytest.mark.slow)])
@pytest.mark.parametrize("feedback", [0.10001, 0.12])
def test_a_narrow_window_along_a_lag_is_not_stepped_over(feedback, lag):
    """s² + cs + 1 + b·exp(−sh) = 0 has roots on the axis where (1 − ω²)² + c²ω² = b²."""
    c, middle = 0.1001, 1 - 0.1001**2 / 2
    equations = {"x": "v", "v": f"-x - {c}*v - {feedback}*x(t - h)"}
    request = {"model": {"equations": equations, "parameters": {"h": lag}, "domain": "real"}}
    squares = [middle + side * sqrt(middle**2 - 1 + feedback**2) for side in (-1, 1)]
    lags = [(acos((w - 1) / feedback) + 2 * pi * k) / sqrt(w) for w in squares for k in range(6)]
    found = margin(request, "parameters.h")
    assert is_at(found.upper, min(h for h in lags if h > lag), "oscillation")
    assert found.searched[0] == pytest.approx(max((h for h in lags if h < lag), default=0), rel=1e-6)


def test_a_root_that_darts_across_behind_a_slower_one_is_seen():
    equations = {"x": "-0.0001*x", "y": "(1e-6 - (p - 7.3)^2)*y"}
    request = {"model": {"equations": equations, "parameters": {"p": 1}, "domain": "real"}}
    assert is_at(margin(request, "parameters.p").upper, 7.299, "exchange")


def test_the_search_stays_in_range():
    request = scalar("-x + 0.5*delayed(x, K)", {"low": 1})
    request["model"]["delays"] = {"K": {"kind": "uniform", "low": "low", "high": 3}}
    assert margin(request, "parameters.low").searched == pytest.approx([0, 3], rel=1e-12)


def test_an_equilibrium_that_leaves_the_domain_ends_the_search_with_a_warning():
    answer = find_margins({"model": {"equations": {"x": "1 - H - x"}, "parameters": {"H": 0.5}}})
    assert (answer.margins[0].upper, answer.margins[0].searched[1]) == (None, pytest.approx(1))
    assert "leaves the model's domain" in answer.warnings[0]


def test_a_marginal_start_has_no_margins():
    request = {"model": SIRS, "equilibrium": "endemic"}
    answer = find_margins(request)
    assert answer.mean_square == assess_stability(request).mean_square == "marginal"
    assert all(m.searched == [m.value] * 2 and m.lower is m.upper is None for m in answer.margins)


def test_an_elasticity_holds_beside_a_pole_and_is_null_at_a_kink():
    near_pole = margin(scalar("(b - 1)*x", {"b": 0.9995}, noise={"sigma": [0.01]}), "parameters.b")
    assert near_pole.elasticity.noise_gain == pytest.approx(0.9995 / 0.0005, rel=1e-5)
    assert margin(scalar("-max(a, 1)*x", {"a": 1}), "parameters.a").elasticity.second_moment_rate is None


def test_running_out_of_time_shortens_the_search_and_says_so(monkeypatch):
    clock = count().__next__
    monkeypatch.setattr(runtime, "monotonic", clock)
    monkeypatch.setattr(budget, "monotonic", clock)
    with runtime.using(runtime.Runtime(deadline=500)):
        answer = find_margins(LOGISTIC)
    assert any("stopped early" in warning for warning in answer.warnings)
    assert answer.margins[1].searched[1] < 1e8
    assert answer.margins[2].searched[1] <= pi / 2 * (1 + 1e-6)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"targets": ["parameters.r", "parameters.k"]}, "/targets/1: .*Did you mean 'K'"),
        ({"targets": ["h"]}, "/targets/0: 'h' is not a target"),
        ({"targets": ["noise.demographic.size"]}, "/targets/0: .*cannot be 0"),
        ({"targets": ["noise.jumps.N.rate"]}, "size"),
        ({"targets": []}, "/targets"),
        ({"noise": {"proportional": {"N": 0.1}}}, "/v1/fluctuations"),
        ({"model": {"equations": {"N": "100 - N"}}}, "/targets: The model has no parameters"),
    ],
)
def test_bad_requests_name_their_field(changes, words):
    with pytest.raises(InvalidProblemError, match=words):
        find_margins(LOGISTIC | changes)


@pytest.mark.parametrize("start", [0, 1, 5, 15, 40, 3000])
@pytest.mark.parametrize(
    ("curve", "half_width"),
    [
        ("max(0, 0.02*(T - 22)*(28 - T))", 2),
        ("0.2*exp(-((T - 25)/1.5)^2)", 1.5 * sqrt(log(2))),
        ("0.2*(T > 24.99)*(T < 25.01)", 0.01),
        ("0.1*(tanh(20*(T - 24)) - tanh(20*(T - 26)))", 1),
    ],
)
def test_the_window_of_a_thermal_curve_is_found_from_where_it_is_flat(curve, half_width, start):
    model = {"equations": {"x": f"({curve} - 0.1)*x - x^2"}, "parameters": {"T": start}}
    (margin,) = find_margins({"model": model, "equilibrium": {"near": {"x": 0}}}).margins
    found, side = (margin.upper, -1) if start < 25 else (margin.lower, 1)
    assert found.value == pytest.approx(25 + side * half_width, rel=1e-6)
