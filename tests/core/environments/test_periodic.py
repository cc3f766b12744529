"""Verdicts on periodic models, against closed forms and other discretisations."""

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import lambertw

import stochstab
from benchmarks.seasons import multiplier
from stochstab.environments import EVERY_CHANGE
from stochstab.environments.periodic.forcing import forcing_of
from stochstab.environments.periodic.solutions import Solutions
from stochstab.model.setup import prepare
from stochstab.moments.periodic.verdict import COARSE, refine
from stochstab.schema.problem import Problem
from tests.core.environments.changing import channel, floquet, integrated, moment_matrix, periodic
from tests.core.support import at_origin, linearization, refusal, stability

MATHIEU = {"x": "v", "v": "-0.1*v - (1 + 0.4*cos(t))*x"}


def test_mathieu_agrees_with_the_integrated_second_moment():
    def drift(t):
        return np.array([[0, 1], [-1 - 0.4 * np.cos(t), -0.1]])

    def rate(factor=1.0, sigma=0.0):
        C, S = np.array([[0, 0], [0.3, 0]]), np.diag([0, sigma])
        return floquet(lambda t: moment_matrix(drift(t), C, factor) + np.kron(S, S), [0, 2 * np.pi])

    answer = stability(periodic(MATHIEU, "2*pi", noise=channel(v="0.3*x"), criteria=["lyapunov"]))
    assert answer.mean_square == "stable"
    assert answer.drift.rightmost_root.re == pytest.approx(floquet(drift, [0, 2 * np.pi]), rel=1e-6)
    assert answer.second_moment_rate == pytest.approx(rate(), rel=1e-6)
    assert rate(1 / answer.noise_gain) == pytest.approx(0, abs=1e-7)
    assert rate(sigma=answer.critical_sigma["v"]) == pytest.approx(0, abs=1e-7)
    assert answer.criteria["lyapunov"].status == "not_applicable"


@pytest.mark.parametrize(
    ("coefficient", "period", "mean"),
    [
        ("-1 + 3*sin(t)", "2*pi", -1),
        ("piecewise(1, t - floor(t) < 0.3, -2)", 1, -1.1),
        ("-0.1 + 0.3*cos(2*pi*t/365)", 365, -0.1),
        ("-2 + abs(sin(t))", "pi", -2 + 2 / np.pi),
        ("-2 + piecewise(1e5, abs(t - floor(t) - 0.31) < 5e-6, 0)", 1, -1),
        ("-2 + 50*exp(-((t - floor(t) - 0.5)/0.01)^2)", 1, -2 + 0.5 * np.sqrt(np.pi)),
    ],
)
def test_one_state_feels_the_mean_of_its_coefficient(coefficient, period, mean):
    answer = stability(periodic({"x": f"({coefficient})*x"}, period, noise={"sigma": {"x": 0.3}}))
    assert answer.drift.rightmost_root.re == pytest.approx(mean, rel=1e-6)
    assert answer.second_moment_rate == pytest.approx(2 * mean + 0.09, rel=1e-6)
    assert answer.noise_gain == pytest.approx(-0.09 / (2 * mean), rel=1e-6)
    assert answer.critical_sigma["x"] == pytest.approx(np.sqrt(-2 * mean), rel=1e-5)


@pytest.mark.parametrize(
    "kernel",
    [
        {"kind": "discrete", "lag": 1.3},
        {"kind": "uniform", "low": 0.2, "high": 1.1},
        {"kind": "gamma", "shape": 3, "mean": 1},
        {"kind": "gamma", "shape": 1.5, "mean": 0.5},
        {"kind": "mixture", "lags": [0.37, 1], "weights": [0.4, 0.6]},
    ],
    ids=lambda kernel: kernel["kind"],
)
def test_a_periodic_change_of_units_changes_nothing(kernel):
    # With x = u·y for a periodic u, a constant system becomes periodic in the present and in the past.
    past = "delayed(x/exp(0.5*sin(4*t)), K)*exp(0.5*sin(4*t))"
    noise = channel(x="0.6*x")
    forced = stability(
        periodic({"x": f"(-1 + 2*cos(4*t))*x - 0.8*{past}"}, "pi/2", None, {"K": kernel}, noise=noise)
    )
    plain = stability(at_origin({"x": "-x - 0.8*delayed(x, K)"}, None, {"K": kernel}, noise=noise))
    assert forced.drift.rightmost_root.re == pytest.approx(plain.drift.rightmost_root.re, rel=1e-5)
    assert forced.noise_gain == pytest.approx(plain.noise_gain, rel=1e-4)


def test_delayed_noise_has_lamberts_rate_when_the_lag_is_a_period():
    answer = stability(periodic({"x": "(-6 + 2*sin(2*pi*t))*x"}, 1, noise=channel(x="2*x(t - 1)")))
    assert answer.second_moment_rate == pytest.approx(lambertw(4 * np.exp(12)).real - 12, rel=1e-6)


def test_delayed_noise_on_one_state_is_a_delay_equation_for_its_moment():
    a = "piecewise(0.5, t - floor(t) < 0.3, -2)"
    answer = stability(periodic({"x": f"{a}*x"}, 1, noise={"sigma": {"x": 0.8}, "delay": 0.45}))

    def moment_rate(variance):
        return stability(periodic({"m": f"2*{a}*m + {variance}*m(t - 0.45)"}, 1)).drift.rightmost_root.re

    assert answer.second_moment_rate == pytest.approx(moment_rate(0.64), rel=1e-4)
    assert answer.critical_sigma["x"] ** 2 == pytest.approx(0.64 / answer.noise_gain, rel=1e-4)


def test_delayed_mathieu_agrees_with_extrapolated_semi_discretisation():
    equations = {"x": "v", "v": "-0.2*v - (3.25 + 2*cos(t))*x - 0.15*x(t - 2*pi)"}
    answer = stability(periodic(equations, "2*pi", noise=channel(v="0.3*x + 0.2*x(t - 2*pi)")))
    coarse, fine = (multiplier(3.25, -0.15, steps, tuned=True) for steps in (100, 200))
    assert answer.second_moment_rate == pytest.approx(np.log((4 * fine - coarse) / 3) / (2 * np.pi), rel=1e-5)


def test_a_forced_cycle_closes_and_has_the_exponent_of_its_variations():
    def drift(t, z):
        x, v, variations = z[0], z[1], z[2:].reshape(2, 2)
        slopes = np.array([[0, 1], [-1 - 0.3 * x**2, -0.1]])
        return [v, -0.1 * v - x - 0.1 * x**3 + 0.5 * np.cos(1.3 * t), *(slopes @ variations).ravel()]

    duffing = periodic({"x": "v", "v": "-0.1*v - x - 0.1*x^3 + 0.5*cos(1.3*t)"}, "2*pi/1.3")
    verdicts = []
    for near in ({"x": -0.75, "v": 0.2}, {"x": 1.7, "v": 3.5}, {"x": -2.1, "v": 2.2}):
        answer = stability(duffing | {"equilibrium": {"near": near}})
        start = list(answer.equilibrium.state.values())
        end = integrated(drift, [*start, 1, 0, 0, 1], [0, 2 * np.pi / 1.3])
        exponent = np.log(abs(np.linalg.eigvals(end[2:].reshape(2, 2))).max()) * 1.3 / (2 * np.pi)
        assert end[:2] == pytest.approx(start, abs=1e-6)
        assert answer.drift.rightmost_root.re == pytest.approx(exponent, abs=1e-6)
        verdicts.append(answer.mean_square)
    assert verdicts == ["stable", "stable", "unstable"]


def test_a_cycle_with_a_delay_is_the_linear_response():
    answer = stability(periodic({"x": "-x - 0.5*x(t - 1.7) + cos(2*t)"}, "pi"))
    assert answer.equilibrium.state["x"] == pytest.approx((1 / (2j + 1 + 0.5 * np.exp(-3.4j))).real, rel=1e-6)


def seasonal_seir(**changes):
    model = {
        "equations": {"S": "0.02*(1 - S) - new", "E": "new - 2*E", "I": "2*E - I"},
        "definitions": {"new": "1.02*(1 + 0.8*cos(pi*t/3))*S*I"},
        "infected": ["E", "I"],
        "period": 6,
    }
    return {"model": model | changes, "invaders": "infected"}


@pytest.mark.parametrize("given", [{}, {"new_infections": {"E": "new"}}], ids=["inferred", "given"])
def test_r0_puts_the_multiplier_at_one(given):
    def exponent(r0):
        return floquet(
            lambda t: np.array([[-2, 1.02 * (1 + 0.8 * np.cos(np.pi * t / 3)) / r0], [2, -1]]), [0, 6]
        )

    answer = stability(seasonal_seir(**given))
    assert answer.r0 == pytest.approx(brentq(exponent, 0.9, 1), rel=1e-6)
    assert (answer.states, answer.mean_square) == (["E", "I"], "stable")


def test_invaders_of_a_forced_cycle_feel_its_phase():
    equations = {"S": "1 + 0.8*cos(t) - S - new", "I": "new - 2*I"}
    request = seasonal_seir(
        equations=equations, definitions={"new": "2*(1 + 0.5*sin(t))*S*I"}, infected=["I"], period="2*pi"
    )
    answer = stability(request)
    # S = 1 + 0.4·(cos t + sin t), so the mean of (1 + 0.5·sin t)·S is 1.1.
    assert answer.equilibrium.state == pytest.approx({"S": 1.4, "I": 0})
    assert (answer.r0, answer.drift.rightmost_root.re) == pytest.approx((1.1, 0.2))


def test_r0_with_a_latent_period_of_one_season_is_that_of_the_mean():
    equations = {"S": "0.1*(1 - S) - new", "E": "new - 0.9*new(t - 6) - 0.02*E", "I": "0.9*new(t - 6) - I"}
    flat = seasonal_seir(equations=equations, definitions={"new": "1.02*(1 + 0.8*cos(pi*t/3))*S*I"})
    assert stability(flat).r0 == pytest.approx(0.9 * 1.02, rel=1e-6)


def test_a_conserved_total_is_marginal_until_it_is_reduced():
    model = {
        "equations": {"S": "0.3*R - new", "I": "new - I", "R": "I - 0.3*R"},
        "definitions": {"new": "2*(1 + 0.3*cos(2*pi*t))*S*I"},
        "infected": ["I"],
        "period": 1,
        "initial": {"S": 0.99, "I": 0.01},
    }
    whole, reduced = (
        stability({"model": model, "equilibrium": "endemic", "reduce": r}) for r in (False, True)
    )
    assert (whole.mean_square, reduced.mean_square) == ("marginal", "stable")
    assert reduced.equilibrium.state == pytest.approx(whole.equilibrium.state)
    assert sum(reduced.equilibrium.state.values()) == pytest.approx(1)
    assert reduced.reduction.eliminated == ["R"]


@pytest.mark.parametrize(
    ("request_", "reason"),
    [
        (periodic({"x": "v", "v": "-(1.5 + 0.2*cos(t))*x"}, "2*pi"), "unit circle"),
        (periodic({"x": "(-0.5 + sin(t))*x"}, "2*pi", noise={"sigma": {"x": 1}}), "told from 1"),
        (periodic({"x": "(-1 + sin(t))*x + 0.3*x(t - 5000)"}, "2*pi"), "did not settle"),
    ],
)
def test_what_cannot_be_decided_is_marginal_with_the_reason(request_, reason):
    answer = stability(request_)
    assert answer.mean_square == "marginal"
    assert reason in answer.summary


def test_a_period_on_a_constant_model_changes_nothing():
    equations, fields = (
        {"x": "-(1 + a*cos(t))*x + 0.3*x(t - 1)"},
        {"noise": {"sigma": {"x": 0.4}}, "criteria": None},
    )
    plain = stability(at_origin({"x": "-x + 0.3*x(t - 1)"}, **fields))
    assert stability(periodic({"x": "-x + 0.3*x(t - 1)"}, 2, **fields)) == plain
    unforced = stability(periodic(equations, "2*pi", {"a": 0}, **fields))
    assert unforced.noise_gain == pytest.approx(plain.noise_gain, rel=1e-12)
    assert unforced.criteria.keys() == plain.criteria.keys()


@pytest.mark.parametrize(
    ("request_", "pointer", "words"),
    [
        (at_origin({"x": "-x*(1 + t)"}), "/model", "`period`"),
        (periodic({"x": "-x"}, "p", {"p": -1}), "/model/period", "positive"),
        (periodic(MATHIEU, 6), "/model/period", "at t = "),
        (periodic({"x": "-x*piecewise(1, t < 30, 2)"}, 1), "/model/period", "does not repeat"),
        (periodic({"x": "-x*(2 + sin(t) + 1e-5*t)"}, "2*pi"), "/model/period", "does not repeat"),
        (periodic({"x": "-x*sqrt(sin(t))"}, "2*pi"), "/model/period", "undefined"),
        (periodic({"x": "-x + sin(t)"}, "2*pi", noise=channel(x="x")), "/noise/channels/0", "not 0"),
        (periodic({"x": "-abs(x)*(2 + sin(t))"}, "2*pi"), "/model", "no derivative"),
        (periodic({"x": "-x + sin(t) - 0.001*(x > 0.2)"}, "2*pi"), "/model", "may jump"),
    ],
)
def test_refusals(request_, pointer, words):
    fault = refusal(stability, request_)
    assert fault.pointer == pointer
    assert words in fault.detail


def test_linearization_needs_one_phase():
    assert "at_time" in refusal(linearization, periodic(MATHIEU, "2*pi")).detail
    assert linearization(periodic(MATHIEU, "2*pi", at_time=0)).A == [[0, 1], [-1.4, -0.1]]


@pytest.mark.slow
def test_error_bounds_hold_where_a_delay_meets_jumps():
    equation = "piecewise(a, t - floor(t) < 0.3, -2)*x + b*piecewise(3, t - floor(t) > 0.8, 0)*x(t - 1.37)"
    setup = prepare(Problem.model_validate(periodic({"x": equation}, 1, {"a": 0, "b": 0})), EVERY_CHANGE)
    rows = np.random.default_rng(0).uniform([-4, -8], [6, 5], (200, 2))
    with np.errstate(all="ignore"):
        solutions = Solutions.constant(setup.model, rows, np.zeros((200, 1)), forcing_of(setup.model, rows))
        found = refine(solutions, COARSE, with_rate=False)

    # The window (0.8, 1) reads (0.43, 0.63) of the period before, where x only decays. So the values
    # x(0) and x(0.43) of the last period are the whole state.
    a, b = rows.T
    to_read = np.exp(0.3 * a - 0.26)
    own, delayed = np.exp(0.3 * a - 1.4), 3 * b * 0.2 * np.exp(-0.4) * to_read
    exponents = np.log(abs(own + np.emath.sqrt(own**2 + 4 * delayed)) / 2)
    assert (abs(found.exponent.real - exponents) <= found.errors[:, 0]).all()
    assert (found.drift == -np.sign(exponents)).mean() > 0.97


@pytest.mark.parametrize("share", [0.97, 1.03])
def test_the_gain_where_a_variance_swings_by_many_powers_of_ten(share):
    model = {
        "equations": {"x": "(0.04*sign(sin(2*pi*t/T)) - 0.009)*x"},
        "parameters": {"T": 1},
        "period": "T",
    }
    asked = {
        "model": model,
        "noise": {"sigma": {"x": (0.018 * share) ** 0.5}},
        "equilibrium": {"near": {"x": 0}},
    }
    periods = [100, 400, 600, 800, 1100]
    found = stochstab.run_sweep(asked | {"axes": [{"target": "parameters.T", "values": periods}]})
    alone = [stochstab.assess_stability(asked | {"parameters": {"T": T}}).noise_gain for T in periods]
    assert [*found.noise_gain, *alone] == pytest.approx([share] * 10, rel=2e-4)
