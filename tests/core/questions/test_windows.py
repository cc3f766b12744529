"""A term that acts only in a narrow window still breaks what it would break anywhere."""

import pytest

from stochstab import InvalidProblemError, assess_stability, estimate_exponent, run_sweep

BRIEF = ["(t - floor(t) > 0.5)*(t - floor(t) < 0.501)", "exp(-((t - floor(t) - 0.5)/0.001)^2)/sqrt(pi)"]
"""Each has an area of a thousandth."""


@pytest.mark.parametrize("window", BRIEF)
def test_a_short_season_of_births_is_no_conserved_total(window):
    """Half of the total is in a, so it grows at about half the mean birth rate."""
    model = {
        "equations": {"a": f"b - a + 3*a*{window}", "b": "a - b"},
        "period": 1,
        "initial": {"a": 1, "b": 1},
    }
    answer = assess_stability({"model": model, "reduce": True})
    assert (answer.states, answer.mean_square) == (["a", "b"], "unstable")
    assert answer.drift.rightmost_root.re == pytest.approx(0.0015, rel=0.01)


@pytest.mark.parametrize(
    "window", ["(a > 299)*(a < 301)", "(a + b > 599)*(a + b < 601)", "exp(-(10*(a - 300))^2)"]
)
def test_nor_is_growth_between_two_thresholds(window):
    """The Jacobian is ((−½, 1), (1, −1))."""
    model = {"equations": {"a": f"b - a + {window}*(a - 300)/2", "b": "a - b"}}
    answer = assess_stability({"model": model, "reduce": True, "equilibrium": {"near": {"a": 300, "b": 300}}})
    assert answer.drift.rightmost_root.re == pytest.approx((17**0.5 - 3) / 4)


@pytest.mark.parametrize("window", BRIEF)
def test_a_total_that_the_window_only_shares_out_is_still_found(window):
    equations = {"a": f"b - a - a*{window}*(a > 0.5)", "b": f"a - b + a*{window}*(a > 0.5)"}
    answer = assess_stability(
        {"model": {"equations": equations, "period": 1, "initial": {"a": 1, "b": 1}}, "reduce": True}
    )
    assert (answer.reduction.eliminated, answer.mean_square) == (["b"], "stable")


@pytest.mark.parametrize("window", [*BRIEF, "(t > 7000)*(t < 7001)"])
def test_invaders_that_are_imported_now_and_then_do_not_die_out(window):
    with pytest.raises(InvalidProblemError, match="moves 'I' off 0"):
        estimate_exponent({"model": {"equations": {"I": f"{window} - I"}}, "invaders": ["I"]})


def test_nor_do_paths_rest_under_a_burst_of_additive_noise():
    request = {"model": {"equations": {"x": "-x"}, "period": 1}, "equilibrium": {"near": {"x": 0}}}
    with pytest.raises(InvalidProblemError, match="not 0 on 'x'"):
        estimate_exponent(request | {"noise": {"channels": [{"coefficients": {"x": BRIEF[0]}}]}})


@pytest.mark.parametrize(
    "extra",
    [
        "t - 7*floor(t/7) >= 5",
        "(t > 5)*(t < 7)",
        "(t > 2000)*(t < 2001)",
        "exp(-((t - 50.3)/0.1)^2)",
        "(t - 365*floor(t/365) > 200.2)*(t - 365*floor(t/365) < 200.3)",
    ],
)
def test_a_window_in_a_later_period_refutes_the_period(extra):
    model = {"equations": {"x": f"(sin(2*pi*t) - 1 + 30*({extra}))*x"}, "period": 1}
    with pytest.raises(InvalidProblemError, match="does not repeat"):
        assess_stability({"model": model, "equilibrium": {"near": {"x": 0}}})


@pytest.mark.parametrize("wave", ["(sin(t) > 0.999)", "exp(2000*(cos(t) - 1))", "tanh(20*sin(t))"])
def test_a_period_given_to_seven_digits_still_passes(wave):
    model = {"equations": {"x": f"({wave} - 1)*x"}, "period": 6.283185}
    assert assess_stability({"model": model, "equilibrium": {"near": {"x": 0}}}).mean_square == "stable"


def test_so_does_one_that_a_sweep_turns_on():
    equations = {"x": "(sin(2*pi*t) - 1 + a*(t - 7*floor(t/7) >= 5))*x"}
    request = {"model": {"equations": equations, "parameters": {"a": 0}, "period": 1}}
    request |= {"equilibrium": {"near": {"x": 0}}, "axes": [{"target": "parameters.a", "values": [0, 30]}]}
    assert run_sweep(request).exists == [True, False]


def test_imports_in_any_one_of_many_regimes_are_seen():
    for importing in range(30):
        regimes = {f"r{k}": {"to": {f"r{(k + 1) % 30}": 1}} for k in range(30)}
        regimes[f"r{importing}"]["parameters"] = {"m": 1}
        model = {"equations": {"I": "m - I"}, "parameters": {"m": 0}}
        with pytest.raises(InvalidProblemError, match="moves 'I' off 0"):
            estimate_exponent({"model": model, "invaders": ["I"], "regimes": regimes})


def in_the_second_regime(drift, value):
    """Return a problem with a period of 1 whose parameter c is 0 half of the time, and else `value`."""
    regimes = {
        "calm": {"parameters": {"c": 0}, "to": {"rough": 1}},
        "rough": {"parameters": {"c": value}, "to": {"calm": 1}},
    }
    model = {"equations": {"x": drift}, "parameters": {"c": 0}, "period": 1, "domain": "real"}
    return {"model": model, "regimes": regimes, "equilibrium": {"near": {"x": 0}}}


@pytest.mark.parametrize(
    ("term", "value"), [("c*t", 1e-5), ("c*(t > 5000)", 5), ("sin(c*t)", 1.3), ("(abs(t - 7.3) < c)", 1e-3)]
)
def test_the_period_must_hold_in_every_regime(term, value):
    with pytest.raises(
        InvalidProblemError, match="does not repeat with period 1 in the regime 'rough'"
    ) as error:
        estimate_exponent(in_the_second_regime(f"(-1 + {term})*x", value))
    assert "piecewise" not in str(error.value)


WINDOW = "4e4*(abs(t - floor(t) - 0.3333) < c)"
"""It has an area of 4 where c is 5e-5."""


@pytest.mark.parametrize(
    ("ask", "drift"), [(assess_stability, "(-1 + {})*x"), (estimate_exponent, "-x + {}")]
)
def test_regimes_that_differ_only_in_a_window_are_not_alike(ask, drift):
    with pytest.raises(InvalidProblemError) as error:
        ask(in_the_second_regime(drift.format(WINDOW), 5e-5))
    assert error.value.faults[0].pointer == "/regimes"


@pytest.mark.slow
def test_and_that_window_counts_in_the_exponent():
    result = estimate_exponent(in_the_second_regime(f"(-1 + {WINDOW})*x", 5e-5) | {"seed": 1, "paths": 64})
    assert (result.almost_sure, result.exponent) == ("unstable", pytest.approx(1, abs=0.03))
