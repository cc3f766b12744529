"""Models whose premise fails, or holds, where no sample would look."""

from math import exp

import numpy as np
import pytest
from scipy.special import i0e

from stochstab import InvalidProblemError, assess_stability, find_equilibria
from stochstab.equilibria.classification import _some_of_each_face

PHASE = "(t - floor(t))"


def at_zero(drift, period=1, domain="nonnegative", **fields):
    model = {"equations": {"x": drift}, "period": period, "domain": domain}
    return assess_stability({"model": model, "equilibrium": {"near": {"x": 0}}, "criteria": []} | fields)


@pytest.mark.parametrize(
    "births",
    [
        f"2e6*x*max(0, 1 - x - 1e6*abs({PHASE} - 0.77))",
        f"x*piecewise(1e5, abs({PHASE} - 0.3) + x < 1e-5, 0)",
        "2e5/pi*x/(1 + x + (1e5*sin(pi*(t - 0.3))/pi)^2)",
        f"2e6*x*exp(-1e6*{PHASE})",
        f"1e3*x/cosh(({PHASE} - 0.3)*1e3)^2",
        "4*x*sin(1023*pi*t)^2",
    ],
)
def test_a_pulse_with_an_area_of_2_outweighs_deaths(births):
    answer = at_zero(f"{births} - x")
    assert (answer.mean_square, answer.drift.rightmost_root.re) == ("unstable", pytest.approx(1, abs=1e-4))


def test_a_pulse_too_brief_to_resolve_is_refused():
    with pytest.raises(InvalidProblemError, match="pulse shorter"):
        at_zero(f"x*(2e12*and({PHASE} > 0.3, {PHASE} < 0.3 + 1e-12) - 1)")


@pytest.mark.parametrize("period", [1e-308, 1e9])
def test_so_is_a_period_that_cannot_be_computed_with(period):
    with pytest.raises(InvalidProblemError, match="period"):
        at_zero("x*(sin(2*pi*t) - 1)", period)


def test_a_period_that_ends_is_refused_or_in_doubt():
    with pytest.raises(InvalidProblemError, match="does not repeat"):
        at_zero("x*(sin(2*pi*t) - 1 + 2*(t > 10950))")
    answer = at_zero("x*(sin(2*pi*t) - 1 + 2*(t > 1e30))")
    assert (answer.mean_square, answer.warning_codes) == ("marginal", ["unproved_premise"])


def test_a_square_wave_moves_the_equilibrium():
    """x relaxes towards 2 + 1 for half the period and towards 2 − 1 for the other."""
    start = at_zero("2 + sign(sin(2*pi*t)) - x").equilibrium.state["x"]
    assert start == pytest.approx((1 + 3 * exp(-0.5)) / (1 + exp(-0.5)))


@pytest.mark.parametrize("spike", ["exp(-((x - 0.3)*1e4)^2)", "(abs(x - 0.3) < 1e-4)"])
def test_a_spike_that_a_cycle_crosses_between_nodes_is_not_called_stable(spike):
    """The cycle is sin(2πt), and the spike adds more than 0.9 to its exponent of −0.1."""
    answer = at_zero(f"2*pi*cos(2*pi*t) + (x - sin(2*pi*t))*(3e4*{spike} - 0.1)", domain="real")
    assert answer.mean_square != "stable"


def invaded(source):
    model = {"equations": {"S": "5000 - S + 3*I", "I": f"{source} - I"}}
    return assess_stability({"model": model, "invaders": ["I"], "equilibrium": {"near": {"S": 5000, "I": 0}}})


@pytest.mark.parametrize("source", ["(S - 5000)*max(0, 1 - ((S - 5000)/15)^2)", "S - S(t - 1)"])
def test_invaders_may_not_be_fed_anywhere(source):
    with pytest.raises(InvalidProblemError) as error:
        invaded(source)
    assert error.value.code == "premise_fails"


def test_a_face_that_is_not_proved_gives_no_verdict():
    answer = invaded("sin(2*S) - 2*sin(S)*cos(S)")
    assert (answer.mean_square, "unproved_premise" in answer.warning_codes) == ("marginal", True)


@pytest.mark.parametrize(
    ("jump", "stays"),
    [("-x", True), ("-1.0001*x", None), (f"-piecewise(1.5, abs({PHASE} - 0.2) < 1e-6, 0.1)*x", None)],
)
def test_jumps_must_stay_in_the_domain_at_every_phase(jump, stays):
    noise = {"channels": [{"kind": "poisson", "rate": 0.1, "coefficients": {"x": jump}}]}
    answer = at_zero("-x - x^1.5", noise=noise)
    assert (answer.mean_square, answer.stable_in_probability) == ("stable", stays)


@pytest.mark.parametrize(
    ("births", "mean"),
    [
        (f"0.2/0.07*({PHASE} < 0.07)", (exp(0.186) - 1) / 0.186),
        (f"{0.2 / float(i0e(65))!r}*exp(-130*cos(pi*t)^2)", 1.0015),
    ],
)
def test_births_that_balance_deaths_keep_the_population(births, mean):
    """S starts at 1000, and R₀ is β/(γ + μ) times its mean."""
    equations = {"S": "B*(S + I + R) - 0.013*S*I - 0.2*S", "I": "0.013*S*I - 12.2*I", "R": "12*I - 0.2*R"}
    model = {"equations": equations, "definitions": {"B": births}, "period": 1, "infected": ["I"]}
    answer = assess_stability({"model": model | {"initial": {"S": 999, "I": 1}}, "invaders": "infected"})
    assert (answer.mean_square, answer.r0) == ("unstable", pytest.approx(13 * mean / 12.2, rel=1e-4))


def machines(powers=(0.3, -0.3), **fields):
    equations = {
        "a": "u",
        "b": "v",
        "u": f"{powers[0]} - 0.5*u - sin(a - b)",
        "v": f"{powers[1]} - 0.5*v - sin(b - a)",
    }
    model = {"equations": equations, "domain": "real", "initial": {"a": 0.1}}
    return assess_stability({"model": model, "reduce": True, "equilibrium": "initial"} | fields)


@pytest.mark.parametrize("powers", [(0.3, -0.3), (0.3, -0.1)])
def test_coupled_machines_keep_the_noise_as_written(powers):
    """Each speed is damped at the rate ½, so the gain is σ². With spare power they turn together."""
    answer = machines(powers, noise={"sigma": {"u": 0.4, "v": 0.4}})
    assert (answer.noise_gain, set(answer.noise_terms)) == (pytest.approx(0.16), {"u", "v"})
    assert (answer.states, answer.reduction.references) == (["a", "u", "v"], ["b"])
    assert answer.equilibrium.state["u"] == pytest.approx(sum(powers), abs=1e-15)


def test_near_is_read_in_the_frame_and_a_noisy_angle_is_no_reference():
    answer = machines(equilibrium={"near": {"a": 3.3, "b": 3, "u": 0, "v": 0}}, noise={"sigma": {"b": 0.1}})
    assert (answer.mean_square, answer.reduction.references, list(answer.noise_terms)) == (
        "stable",
        ["a"],
        ["b"],
    )


def test_noise_that_a_removed_state_takes_up_is_shown():
    equations = {"S": "0.1*R - 0.5*S*I", "I": "0.5*S*I - 0.2*I", "R": "0.2*I - 0.1*R"}
    request = {
        "model": {"equations": equations, "infected": ["I"], "initial": {"S": 0.99, "I": 0.01}},
        "reduce": True,
    }
    answer = assess_stability(request | {"equilibrium": "endemic", "noise": {"sigma": {"I": 0.1}}})
    assert answer.noise_terms == {"I": "0.1*(I - 0.2)*dw1", "R": "-0.1*(I - 0.2)*dw1"}
    assert find_equilibria(request).complete
    assert not find_equilibria(request | {"reduce": False}).complete


@pytest.mark.slow
@pytest.mark.parametrize("spare", [0, 3e-16, 1e-14, 1e-12])
def test_speeds_next_to_0_leave_one_simple_equilibrium(spare):
    equations = {"a": "u - v", "u": f"0.1 + 0.2 + {spare} - 0.5*u - sin(a)", "v": "-0.3 - 0.5*v + sin(a)"}
    request = {"model": {"equations": equations, "domain": "real"}, "equilibrium": {"near": {"a": 0.3}}}
    assert assess_stability(request).drift.rightmost_root.re == pytest.approx(-0.25)


def test_a_counter_of_cases_leaves_r0_alone():
    equations = {"S": "-0.45*S*I/1000", "I": "0.45*S*I/1000 - 0.15*I", "R": "0.15*I", "C": "0.45*S*I/1000"}
    model = {"equations": equations, "infected": ["I"], "initial": {"S": 980, "I": 20}}
    assert [find_equilibria({"model": model, "reduce": r}).r0 for r in (True, False)] == pytest.approx([3, 3])


@pytest.mark.parametrize(
    ("susceptible", "returning", "r0"),
    [
        ("0.03", "0.3*I(t - 4)", 0.2 / (0.43 - 0.3)),
        ("0.03 + (1 - 0.5)*b*I(t - 4)", "0.5*b*I(t - 4)", (0.2 + 0.01) / 0.43),
    ],
)
def test_a_delayed_return_is_relapse_and_a_delayed_birth_is_infection(susceptible, returning, r0):
    equations = {"S": f"{susceptible} - 0.2*S*I - 0.03*S", "I": f"0.2*S*I - 0.43*I + {returning}"}
    model = {"equations": equations, "parameters": {"b": 0.02}, "infected": ["I"]}
    assert find_equilibria({"model": model}).r0 == pytest.approx(r0)


@pytest.mark.parametrize(("drift", "codes"), [("x - x^3", ["negative_equilibria_left_out"]), ("x - x^2", [])])
def test_a_complete_list_says_what_the_domain_left_out(drift, codes):
    answer = find_equilibria({"model": {"equations": {"x": drift}}})
    assert (answer.complete, answer.warning_codes) == (True, codes)


def test_a_continuum_does_not_crowd_a_distant_root_out_of_the_list():
    roots = np.array([[x, 0] for x in range(1, 5000)] + [[1e7, 3]], dtype=float)
    assert [1e7, 3] in _some_of_each_face(roots).tolist()


def test_invaders_alone_are_judged_at_0_though_every_point_rests():
    answer = assess_stability(
        {"model": {"equations": {"x": "a*x"}, "parameters": {"a": 0}}, "invaders": ["x"]}
    )
    assert (answer.equilibrium.state, answer.mean_square) == ({"x": 0}, "marginal")
