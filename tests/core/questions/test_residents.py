"""Invaders that die out beside states that will not stay."""

from math import pi

import pytest

from stochstab import assess_stability, estimate_exponent, find_margins, run_sweep

WORDS = "themselves unstable"


def predators(capacity, forcing="0"):
    """The residents start to cycle at a capacity of 7/3, and Q needs more prey than their equilibrium has."""
    equations = {
        "N": f"N*(1 - N/{capacity} + {forcing}) - N*P/(1 + N)",
        "P": "P*(N/(1 + N) - 0.4)",
        "Q": "0.3*Q*(N - 1)",
    }
    model = {"equations": equations, "initial": {"N": 1, "P": 1}} | ({} if forcing == "0" else {"period": 1})
    return {"model": model, "invaders": ["Q"]}


@pytest.mark.parametrize("forcing", ["0", "0.05*cos(2*pi*t)"])
@pytest.mark.parametrize("capacity", [2.2, 2.5])
def test_a_stable_verdict_warns_exactly_when_the_others_are_unstable(capacity, forcing):
    answer = assess_stability(predators(capacity, forcing) | {"equilibrium": {"near": {"N": 0.67, "P": 1.2}}})
    assert answer.mean_square == "stable"
    assert any(WORDS in text for text in answer.warnings) == (capacity > 7 / 3)


@pytest.mark.parametrize("capacity", [2.2, 2.5])
def test_so_does_one_under_regimes(capacity):
    problem = predators(capacity) | {"equilibrium": {"near": {"N": 0.67, "P": 1.2}}}
    problem["model"]["equations"]["Q"] = "r*Q*(N - 1)"
    problem["model"]["parameters"] = {"r": 0.3}
    regimes = {"slow": {"to": {"fast": 1}}, "fast": {"parameters": {"r": 0.6}, "to": {"slow": 1}}}
    answer = assess_stability(problem | {"regimes": regimes})
    assert answer.mean_square == "stable"
    assert any(WORDS in text for text in answer.warnings) == (capacity > 7 / 3)


@pytest.mark.parametrize("ask", [assess_stability, estimate_exponent])
@pytest.mark.parametrize("lag", [1.5, 1.65])
def test_a_lag_that_makes_the_others_cycle_is_seen(ask, lag):
    """Hutchinson's equation loses stability at a lag of π/2."""
    model = {"equations": {"N": f"N*(1 - N(t - {lag}))", "Q": "Q*(N^2 - 1.1)"}}
    answer = ask({"model": model, "invaders": ["Q"], "equilibrium": {"near": {"N": 1}}})
    assert any(WORDS in text for text in answer.warnings) == (lag > pi / 2)


def test_on_the_cycle_they_invade_as_the_warning_says_they_may():
    request = predators(4) | {"initial": {"N": 1, "P": 1}, "t_end": 2000, "paths": 64}
    assert estimate_exponent(request).almost_sure == "unstable"


@pytest.mark.parametrize("forcing", ["0", pytest.param("0.05*cos(2*pi*t)", marks=pytest.mark.slow)])
def test_sweeps_and_margins_give_the_warning_too(forcing):
    request = predators("K", forcing) | {
        "equilibrium": {"near": {"N": 0.67, "P": 1.2}},
        "parameters": {"K": 2.2},
    }
    axis = {"target": "parameters.K", "values": [2.1, 2.2, 2.5, 2.6, 2.7]}
    swept = run_sweep(request | {"axes": [axis]})
    assert (swept.warning_codes, swept.warnings[0][:17]) == (["unstable_residents"], "In 3 of the cells")
    for high, codes in ((2.3, []), (2.5, ["unstable_residents"])):
        assert find_margins(request | {"ranges": {"parameters.K": [2.1, high]}}).warning_codes == codes


def test_a_total_that_fails_in_one_cell_leaves_it_marginal_and_is_named():
    equations = {"A": "B - A + (A - 5000)*max(0, 1 - (T - 30)^2)", "B": "A - B"}
    model = {"equations": equations, "parameters": {"T": 10}, "initial": {"A": 5000, "B": 5000}}
    axis = {"target": "parameters.T", "start": 0, "stop": 80, "points": 81}
    result = run_sweep({"model": model, "equilibrium": {"near": {"A": 5000}}, "reduce": True, "axes": [axis]})
    assert result.holds["exact"] == [T != 30 for T in range(81)]
    assert result.warning_codes == ["premise_fails"]


@pytest.mark.parametrize(
    "request_",
    [
        {
            "model": {"equations": {"x": "x*(sin(2*pi*t) - a + 2*(t > 1e30))"}, "period": 1},
            "equilibrium": {"near": {"x": 0}},
        },
        {
            "model": {"equations": {"S": "1 - S", "I": "sin(2*S) - 2*sin(S)*cos(S) - a*I"}},
            "equilibrium": {"near": {"S": 1, "I": 0}},
            "invaders": ["I"],
        },
    ],
    ids=["period", "invaders"],
)
def test_a_premise_that_is_not_proved_gives_no_verdict_by_any_road_and_is_named(request_):
    request = request_ | {"parameters": {"a": 1}}
    alone, margins = assess_stability(request), find_margins(request)
    assert (alone.mean_square, alone.drift.stable, alone.second_moment_rate, margins.mean_square) == (
        "marginal",
        False,
        None,
        "marginal",
    )
    (premise,) = (
        text
        for text, code in zip(alone.warnings, alone.warning_codes, strict=True)
        if code == "unproved_premise"
    )
    assert premise in alone.summary
    assert premise in margins.warnings
    for axis in ({"target": "parameters.a", "values": [1, 2]}, {"table": {"parameters.a": [1, 2]}}):
        swept = run_sweep(request | {"axes": [axis]})
        assert (swept.exists, swept.holds["exact"]) == ([True, True], [False, False])
        assert f"In 2 of the cells: {premise}" in swept.warnings
