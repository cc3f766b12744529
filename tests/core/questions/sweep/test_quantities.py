"""A sweep's quantities, its borders and its advice."""

import numpy as np
import pytest

from stochstab import InvalidProblemError, estimate_exponent, run_sweep
from stochstab.questions import turns

SIRS = {
    "reactions": {
        "infection": {"rate": "beta*S*I/100", "change": {"S": -1, "I": 1}},
        "recovery": {"rate": "0.2*I", "change": {"I": -1, "R": 1}},
        "waning": {"rate": "0.05*R", "change": {"R": -1, "S": 1}},
    },
    "parameters": {"beta": 0.5},
    "infected": ["I"],
    "initial": {"S": 90, "I": 10, "R": 0},
}
OPEN = {
    "equations": {"S": "1 - S - beta*S*I", "I": "beta*S*I - I"},
    "parameters": {"beta": 0.5},
    "infected": ["I"],
}
DECAY = {"model": {"equations": {"x": "-a*x"}, "parameters": {"a": 1}, "domain": "real"}}


def along(target, *values):
    return {"target": target, "values": list(values)}


def test_a_state_that_reduce_removed_has_its_grid():
    request = {"model": SIRS, "equilibrium": "endemic", "axes": [along("parameters.beta", 0.1, 0.4, 0.8)]}
    result = run_sweep(request | {"reduce": True, "quantities": ["state.R", "r0"]})
    assert result.reduction.eliminated == ["R"]
    assert result.quantities == {"state.R": pytest.approx([None, 40, 60]), "r0": pytest.approx([0.5, 2, 4])}
    assert any('"reduce": true' in warning for warning in run_sweep(request).warnings)


def test_std_needs_no_verdict():
    noise = {"channels": [{"coefficients": {"x": 0.5}}]}
    axes = [along("parameters.a", 1, 2), along("noise.sigma.x", 0, 1, 1.5)]
    result = run_sweep(DECAY | {"noise": noise, "axes": axes, "quantities": ["std.x"]})
    expected = [
        [0.5 / (2 * a - s * s) ** 0.5 if s * s < 2 * a else None for s in (0, 1, 1.5)] for a in (1, 2)
    ]
    assert result.quantities["std.x"] == [pytest.approx(row) for row in expected]
    assert "sigma_x*(x - x*)*dw" in result.noise_terms["x"]


def test_an_axis_of_noise_finds_its_place_among_the_invaders():
    axes = [along("noise.sigma.S", 0, 9), along("noise.sigma.I", 0.5, 2)]
    result = run_sweep({"model": OPEN, "invaders": "infected", "axes": axes})
    assert result.noise_gain == [pytest.approx([0.25, 4])] * 2
    assert result.holds["lyapunov"] == [[True, False]] * 2


def test_an_exponent_is_that_of_the_cell_alone_wherever_it_pauses(monkeypatch):
    request = DECAY | {"noise": {"half_variance": [0.1]}, "seed": 5}
    sweep = request | {
        "axes": [along("noise.sigma.x", 1, 1e60), along("parameters.a", -0.2)],
        "quantities": ["exponent"],
    }
    alone = estimate_exponent(request | {"noise": {"sigma": [1]}, "parameters": {"a": -0.2}})
    assert alone.exponent == pytest.approx(-0.3, abs=0.02)
    assert run_sweep(sweep).quantities["exponent"] == [[alone.exponent], [None]]
    monkeypatch.setattr(turns, "TURN_SECONDS", 1e-9)
    assert run_sweep(sweep).quantities["exponent"] == [[alone.exponent], [None]]


@pytest.mark.parametrize("sigma", [0, 0.1])
def test_a_border_lies_where_the_root_crosses(sigma):
    model = {"equations": {"x": "(a*b - 1)*x"}, "parameters": {"a": 1, "b": 1}, "domain": "real"}
    axes = [along("parameters.a", 3.1, 0.4, 0.9, 1.7), along("parameters.b", 0.2, 0.7, 1.3, 2.9)]
    (line,) = run_sweep({"model": model, "noise": {"sigma": [sigma]}, "axes": axes}).boundaries["exact"]
    assert np.prod(line, axis=1) == pytest.approx(1 - sigma**2 / 2)


def test_a_border_along_a_lag_is_near_the_true_one():
    model = {"equations": {"x": "-r*x(t - h)"}, "parameters": {"r": 1, "h": 1}, "domain": "real"}
    axes = [{"target": f"parameters.{name}", "start": 0.7, "stop": 2.5, "points": 7} for name in "rh"]
    (line,) = run_sweep({"model": model, "axes": axes, "criteria": []}).boundaries["exact"]
    r, h = np.transpose(line)
    cells_off = abs(r * h - np.pi / 2) / (0.3 * np.hypot(r, h))
    assert cells_off.max() < 0.15  # The middle of a gap is up to half a cell off.


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"quantities": ["R0"]}, "/quantities/0: .*Did you mean 'r0'"),
        ({"quantities": ["state.x", "std.y"]}, "/quantities/1"),
        ({"quantities": ["r0"]}, "`infected`"),
        ({"quantities": ["std.x"], "invaders": ["x"]}, "/v1/fluctuations"),
        ({"seed": 1}, "/seed: Nothing in this sweep is random"),
    ],
)
def test_a_quantity_that_does_not_exist_is_refused(changes, words):
    with pytest.raises(InvalidProblemError, match=words):
        run_sweep(DECAY | {"axes": [along("parameters.a", 1, 2)]} | changes)


@pytest.mark.slow
def test_invaders_have_an_exponent_where_they_have_no_verdict():
    request = {"model": OPEN, "invaders": "infected", "quantities": ["exponent"], "seed": 1}
    request["axes"] = [along("parameters.beta", 0.5, 2)]
    result = run_sweep(request | {"noise": {"proportional": {"S": 0.3, "I": 0.4}}})
    assert result.quantities["exponent"] == pytest.approx([-0.58, 0.92], abs=0.03)  # β·E S − 1 − σ²/2.

    supplied = OPEN | {"equations": OPEN["equations"] | {"S": "b - S - beta*S*I"}, "parameters": {"b": 1}}
    regimes = {"lean": {"to": {"rich": 1}}, "rich": {"parameters": {"b": 3}, "to": {"lean": 1}}}
    result = run_sweep(request | {"model": supplied, "regimes": regimes})
    assert result.quantities["exponent"] == pytest.approx([0, 3], abs=0.06)
    assert result.holds["exact"] == [None, None]
    assert any("do not share" in warning for warning in result.warnings)
