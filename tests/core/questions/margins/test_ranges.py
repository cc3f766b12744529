"""Margins from 0, across 0, past a marginal point and to the fold of a cycle; and searches cut short."""

from math import pi, sqrt

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import fsolve
from scipy.special import mathieu_a

from stochstab import InvalidProblemError, find_margins
from tests.core.questions.margins.test_margins import is_at, scalar


def ranged(request, low, high):
    (name,) = request["model"]["parameters"]
    return find_margins(request | {"ranges": {f"parameters.{name}": [low, high]}})


@pytest.mark.parametrize(
    ("drift", "lag"),
    [("-x(t - h)", pi / 2), ("-1e4*x(t - h)", pi / 2e4), ("-x - 2*x(t - h)", 2 * pi / 3 / sqrt(3))],
)
def test_the_delay_margin_is_found_from_no_delay(drift, lag):
    answer = find_margins(scalar(drift, {"h": 0}))
    assert is_at(answer.margins[0].upper, lag, "oscillation")
    assert answer.warnings == []


def test_a_marginal_point_with_one_verdict_on_both_sides_is_passed():
    """At k = 1 the drift has a root at 0, and the noise keeps the system unstable up to 1 + σ²/2."""
    answer = find_margins(scalar("x - k*x", {"k": 0}, noise={"sigma": [0.5]}))
    assert is_at(answer.margins[0].upper, 1.125, "noise")
    answer = find_margins(scalar("-max(0, abs(k - 1) - 1e-6)*(3 - k)*x", {"k": 0}))
    assert is_at(answer.margins[0].upper, 3, "exchange")
    assert answer.warning_codes == ["marginal_point"]


def test_a_marginal_stretch_is_not_passed():
    answer = find_margins(scalar("-max(0, abs(k - 3) - 1)*x", {"k": 1}))
    assert (answer.margins[0].upper, answer.margins[0].searched[1]) == (None, pytest.approx(2, rel=0.02))
    assert (answer.warning_codes, "cut short" in answer.summary) == (["search_cut_short"], True)


@pytest.mark.parametrize(
    ("drift", "own", "lower", "upper"),
    [
        ("-x - k*x", 2, -1, None),
        ("-x + k*x", -2, None, 1),
        ("(k^2 - 4)*x", 0, -2, 2),
        ("-k*x", 3, 0, None),
        ("-k^2*x", 3, None, None),
    ],
)
def test_a_range_may_cross_zero(drift, own, lower, upper):
    (margin,) = ranged(scalar(drift, {"k": own}), -10, 10).margins
    assert [side and side.value for side in (margin.lower, margin.upper)] == pytest.approx([lower, upper])
    assert margin.searched == pytest.approx([-10 if lower is None else lower, 10 if upper is None else upper])


@pytest.mark.slow
def test_the_equilibrium_is_followed_across_zero():
    (margin,) = ranged(scalar("x*(1 - x) + H", {"H": 2}, equilibrium={"near": {"x": 2}}), -1, 3).margins
    assert is_at(margin.lower, -0.25, "fold")


def test_a_range_narrows_the_search_or_widens_it():
    request = scalar("(k - 1e9)*x", {"k": 1})
    assert ranged(request, 0.5, 4).margins[0].searched == [0.5, 4]
    assert "No target changes" in ranged(request, 0.5, 4).summary
    assert is_at(ranged(request, 1, 1e12).margins[0].upper, 1e9, "exchange")


def test_a_range_adds_its_target_to_the_default_ones():
    answer = find_margins(scalar("-a*x", {"a": 2}, ranges={"noise.sigma.x": [-3, 1]}))
    assert [margin.target for margin in answer.margins] == ["parameters.a", "noise.sigma.x"]
    assert is_at(answer.margins[1].lower, -2, "noise")


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"ranges": {"parameters.a": [3, 4]}}, "/ranges/parameters.a: .*own value, 2"),
        ({"ranges": {"parameters.a": [3, 1]}}, "low below high"),
        ({"ranges": {"parameters.a": [1]}}, "/ranges/parameters.a"),
        ({"ranges": {"parameters.a": [1, 1e300]}}, "An end must be"),
        ({"ranges": {"parameters.A": [1, 3]}}, "/ranges/parameters.A: .*Did you mean 'a'"),
        ({"ranges": {"noise.sigma.x": [0, 1]}, "targets": ["parameters.a"]}, "not among `targets`"),
    ],
)
def test_a_bad_range_is_named(fields, words):
    with pytest.raises(InvalidProblemError, match=words):
        find_margins(scalar("-a*x", {"a": 2}, **fields))


def test_a_summary_does_not_say_that_nothing_changes_along_a_lag_that_grew_too_long():
    answer = find_margins(scalar("-x + 0.5*x(t - h)", {"h": 1}))
    assert answer.margins[0].searched[1] < 1e6
    assert ("cut short" in answer.summary, "No target changes" in answer.summary) == (True, False)


def fold_by_shooting(drift, period, guess):
    """Return the parameter at which the map over one period has a fixed point with a multiplier of 1."""

    def conditions(unknowns):
        *x, p = unknowns
        starts = np.array(x) + np.vstack([np.zeros(len(x)), 1e-20j * np.eye(len(x))])
        ends = np.array(
            [
                solve_ivp(drift, (0, period(p)), s, "DOP853", args=(p,), rtol=1e-11, atol=1e-13).y[:, -1]
                for s in starts
            ]
        )
        return [*(ends[0].real - x), np.linalg.det(ends[1:].imag / 1e-20 - np.eye(len(x)))]

    return fsolve(conditions, guess, xtol=1e-10)[-1]


@pytest.mark.slow
def test_a_harvested_cycle_ends_in_a_fold():
    model = {
        "equations": {"x": "2*x*log(10/x) - h*(1 + 0.5*cos(2*pi*t))"},
        "parameters": {"h": 6},
        "period": 1,
    }
    expected = fold_by_shooting(
        lambda t, x, h: 2 * x * np.log(10 / x) - h * (1 + np.cos(2 * pi * t) / 2), lambda h: 1, [3.7, 7.3]
    )
    assert is_at(
        ranged({"model": model, "equilibrium": {"near": {"x": 6}}}, 6, 9).margins[0].upper, expected, "fold"
    )


@pytest.mark.slow
def test_the_fold_of_a_resonance_is_not_leapt_over():
    equations = {"q": "v", "v": "0.07*cos(w*t) - 0.1*v - q + 0.8*q^3"}
    model = {"equations": equations, "parameters": {"w": 0.8}, "domain": "real", "period": "2*pi/w"}
    expected = fold_by_shooting(
        lambda t, x, w: [x[1], 0.07 * np.cos(w * t) - 0.1 * x[1] - x[0] + 0.8 * x[0] ** 3],
        lambda w: 2 * pi / w,
        [0.35, 0.17, 0.867],
    )
    assert is_at(
        ranged({"model": model, "equilibrium": {"near": {"q": 0, "v": 0}}}, 0.8, 1.2).margins[0].upper,
        expected,
        "fold",
    )


@pytest.mark.slow
def test_an_endemic_cycle_leaves_by_an_exchange():
    """The mean of the contact rate must be above the rate of recovery."""
    model = {
        "equations": {"I": "b*(1 + 0.5*cos(2*pi*t))*I*(1 - I) - I"},
        "parameters": {"b": 1.5},
        "infected": ["I"],
        "period": 1,
    }
    lower = ranged({"model": model, "equilibrium": "endemic"}, 0.5, 1.5).margins[0].lower
    assert (lower.value, lower.cause) == (pytest.approx(1, rel=1e-5), "exchange")


@pytest.mark.slow
def test_a_fold_is_not_called_an_exchange_where_the_cycle_slips_onto_the_one_it_meets():
    """With x = 1/2 + u′/u this is Mathieu's equation, whose two positive solutions merge at a₀(2e) = −0.4."""
    model = {"equations": {"x": "x*(1 - x) - 0.15 - e*cos(t)"}, "parameters": {"e": 0.4}, "period": "2*pi"}
    expected = fsolve(lambda e: mathieu_a(0, 2 * e) + 0.4, 0.47)[0]
    upper = ranged({"model": model, "equilibrium": {"near": {"x": 0.7}}}, 0.4, 0.5).margins[0].upper
    assert (upper.value, upper.cause) == (pytest.approx(expected, rel=2e-6), "fold")


def test_a_target_below_the_normal_floats_gets_an_answer():
    model = {"equations": {"x": "a - x"}, "parameters": {"a": 1e-320}}
    (margin,) = find_margins({"model": model, "targets": ["parameters.a"]}).margins
    assert (margin.lower, margin.upper) == (None, None)
