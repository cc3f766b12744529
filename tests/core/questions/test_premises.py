"""What `reduce` and `invaders` rest on must hold wherever a sweep or a margin goes, and in every regime."""

import pytest

from stochstab import InvalidProblemError, assess_stability, find_margins, run_simulation, run_sweep


def axis(name, *values):
    return {"target": f"parameters.{name}", "values": list(values)}


def refusal(ask, request):
    with pytest.raises(InvalidProblemError) as error:
        ask(request)
    return error.value.faults[0]


def exchange(leak="0", **parameters):
    equations = {"a": f"b - a + ({leak})*a", "b": "a - b"}
    model = {"equations": equations, "parameters": parameters, "initial": {"a": 1, "b": 1}}
    return {"model": model, "reduce": True}


RELAPSE = {
    "model": {"equations": {"I": "m*J - I", "J": "3*I - k*J"}, "parameters": {"m": 0, "k": 1}},
    "invaders": ["I"],
}
"""From m = k/3 on, I and J grow together."""


def test_an_axis_may_not_turn_on_what_feeds_the_invaders():
    fault = refusal(run_sweep, RELAPSE | {"axes": [axis("k", 1, 2), axis("m", 0, 2)]})
    assert fault.pointer == "/axes/1/target"
    assert fault.detail.startswith("At the value 2")
    assert "the drift moves 'I' off 0" in fault.detail
    both = run_sweep(RELAPSE | {"invaders": ["I", "J"], "axes": [axis("m", 0, 2)]})
    assert both.holds["exact"] == [True, False]


def test_nor_may_a_margin():
    assert refusal(find_margins, RELAPSE | {"targets": ["parameters.m"]}).pointer == "/targets/0"
    answer = find_margins(RELAPSE)
    assert answer.margins[0].searched == [0, 0]
    assert any("`parameters.m` was not searched" in text for text in answer.warnings)


@pytest.mark.parametrize(
    ("leak", "axes"),
    [
        ("g*h", [axis("g", 0, 1), axis("h", 0, 1)]),
        ("g - h", [axis("g", 0, 1), axis("h", 0, 1)]),
        ("g", [{"table": {"parameters.g": [0] * 70 + [1] + [0] * 29, "parameters.h": list(range(100))}}]),
    ],
)
def test_a_total_must_be_conserved_in_every_cell(leak, axes):
    assert "other totals" in refusal(run_sweep, exchange(leak, g=0, h=0) | {"axes": axes}).detail


def test_rows_that_keep_births_equal_to_deaths_are_followed():
    rows = {"table": {"parameters.g": [0.1, 0.2], "parameters.h": [0.1, 0.2]}}
    assert run_sweep(exchange("g - h", g=0.1, h=0.1) | {"axes": [rows]}).holds["exact"] == [True, True]


def test_noise_that_starts_from_0_is_not_lost_with_a_removed_state():
    """At a fixed total b relaxes at the rate 2, so the gain is s²/4."""
    problem = exchange(s=0) | {"noise": {"channels": [{"coefficients": {"b": "s*(b - 1)"}}]}}
    assert run_sweep(problem | {"axes": [axis("s", 0, 1, 3)]}).noise_gain == pytest.approx([0, 0.25, 2.25])
    assert find_margins(problem).margins[0].upper.value == pytest.approx(2)


def switching(**parameters):
    return {"calm": {"to": {"rough": 1}}, "rough": {"parameters": parameters, "to": {"calm": 1}}}


def test_a_regime_may_not_make_a_rate_of_jumps_negative():
    request = {
        "model": {"equations": {"x": "-x"}, "parameters": {"r": 1}},
        "noise": {"channels": [{"kind": "poisson", "rate": "r", "coefficients": {"x": "x"}}]},
        "regimes": switching(r=-3),
    }
    fault = refusal(run_simulation, request | {"initial": {"x": 1}, "t_end": 1, "paths": 10})
    assert fault.pointer == "/noise/channels/0/rate"


def test_nor_take_a_catalogue_parameter_out_of_its_range():
    parameters = {"b": 2, "beta": 0.2, "lambda": 1, "mu1": 0.4, "mu2": 0.5, "mu3": 0.5, "h": 0}
    problem = {"model": "sir_delay", "parameters": parameters, "equilibrium": "disease_free"}
    assert assess_stability(problem | {"regimes": switching(beta="beta - 0.1")}).mean_square == "stable"
    fault = refusal(assess_stability, problem | {"regimes": switching(beta="beta - 1")})
    assert fault.pointer == "/regimes/rough/parameters/beta"
