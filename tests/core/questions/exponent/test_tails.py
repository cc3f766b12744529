"""Invaders whose rate owes much to values of the other states that a run seldom shows."""

from math import exp

import numpy as np
import pytest
from scipy import stats

from tests.core.questions.exponent.estimates import covers, estimate

pytestmark = pytest.mark.slow

VACCINATED = {"S": "0.002 - 0.003*S + 0.001*V", "V": "0.002*S - 0.002*V"}
# The first regime holds for 0.9 of the time.
MOSTLY_FIRST = {
    "first": {"parameters": {"r": 1}, "to": {"second": 1}},
    "second": {"parameters": {"r": -3}, "to": {"first": 9}},
}


def invasion(residents, rate, noise, start=1, period=None, **fields):
    """Return the estimate for invaders that grow at `rate`."""
    model = {"equations": residents | {"I": f"({rate})*I"}, "parameters": {"r": 1}, "period": period}
    request = {"model": model | {"domain": "real"}, "invaders": ["I"], "noise": noise}
    return estimate(request, initial=dict.fromkeys(residents, start), **fields)


def proportional(**levels):
    return {"proportional": levels}


def channel(**coefficients):
    return {"channels": [{"kind": "wiener", "coefficients": coefficients}]}


def is_widened(result):
    return any("far tail" in warning for warning in result.warnings)


@pytest.mark.parametrize(
    ("residents", "noise", "fields"),
    [
        ({"S": "0.02*(1 - S)"}, proportional(S=0.4), {}),
        ({"S": "0.02*(1 - S)"}, proportional(S=0.6), {}),
        ({"S": "0.001*(1 - S)"}, proportional(S=0.3), {}),
        ({"S": "0.001*(1 - S)"}, channel(S="0.3*sqrt(S^2 + 1e-6)"), {}),
        ({"S": "0.001*(1 - S)"}, proportional(S=0.3) | {"jumps": {"S": {"rate": 0.1, "size": -0.2}}}, {}),
        ({"S": "0.001*(1 + sin(2*pi*t/10) - S)"}, proportional(S=0.3), {"period": 10}),
        ({"S": "0.001*((r + 3)/3.6 - S)"}, proportional(S=0.3), {"regimes": MOSTLY_FIRST}),
        ({"S": "0.001*(1 - S(t - 1))"}, proportional(S=0.3), {}),
        (VACCINATED, proportional(S=0.3, V=0.3), {}),
    ],
)
def test_the_interval_holds_a_mean_that_comes_from_peaks_which_no_path_reaches(residents, noise, fields):
    # The drift is linear and the noise has mean 0, so the mean of S is 1.
    result = invasion(residents, "0.55*S - 0.5", noise, **fields)
    assert result.exponent < 0
    assert result.low < 0.05 < result.high
    assert result.almost_sure == "undecided"
    assert is_widened(result)


def test_a_heavy_tail_of_losses_does_not_leave_invaders_called_unstable():
    result = invasion({"S": "0.001*(1 - S)"}, "0.5 - 0.55*S", proportional(S=0.3))
    assert result.exponent > 0
    assert result.low < -0.05
    assert result.almost_sure == "undecided"


def test_a_verdict_that_the_tail_cannot_overturn_is_kept():
    result = invasion({"S": "0.02*(1 - S)"}, "0.2*S - 0.5", proportional(S=0.4))
    assert result.low < -0.3 < result.high
    assert result.almost_sure == "stable"


def test_the_interval_holds_the_mean_of_a_widely_spread_parameter():
    model = {"equations": {"I": "(b - 1)*I"}, "parameters": {"b": 1e-5}}
    noise = {"parameters": {"b": {"kind": "log_ou", "sigma": 5, "reversion": 0.5}}}
    result = estimate({"model": model, "invaders": ["I"], "noise": noise}, initial={})
    assert result.exponent < 0
    assert result.high > 1e-5 * exp(25 / 2) - 1


def test_a_rate_with_an_infinite_mean_gets_no_verdict():
    # S has the tail index 1.25, so S^1.3 has no mean.
    result = invasion({"S": "0.02*(1 - S)"}, "1e-9*S^1.3 - 0.5", proportional(S=0.4))
    assert result.high < 0
    assert result.almost_sure == "undecided"
    assert any("no run bounds" in warning for warning in result.warnings)


@pytest.mark.parametrize("sigma", [0.2, 0.25])
def test_the_interval_holds_the_long_run_of_a_slow_escape_to_a_deeper_well(sigma):
    u = np.linspace(-3, 3, 6001)
    density = np.exp(2 * (u**2 / 2 - u**4 / 4 - 0.05 * u) / sigma**2)
    result = invasion({"u": "u - u^3 - 0.05"}, "-u", channel(u=sigma))
    assert result.exponent < 0
    assert result.high > -np.average(u, weights=density) > 0
    assert result.almost_sure == "undecided"
    assert is_widened(result)


def test_a_competitor_that_noise_pushes_below_its_threshold_does_not_keep_invaders_out():
    result = invasion({"S": "S*(S - 0.2)*(1 - S)"}, "0.5 - S", proportional(S=0.2))
    assert result.exponent < 0
    assert result.almost_sure == "undecided"
    assert is_widened(result)


SATURATED = stats.invgamma(1.25, scale=0.25).expect(lambda s: s / (1 + s))
PULSED = "S*(200*(t - floor(t) < 0.01) - 1 - S)"


@pytest.mark.parametrize(
    ("residents", "rate", "noise", "fields", "exponent"),
    [
        ({"S": "0.02*(1 - S)"}, "S/(1 + S) - 1", proportional(S=0.4), {}, SATURATED - 1),
        ({"S": "0.001*(1 - S)"}, "0.45*S/(S + I) - 0.5", proportional(S=0.3), {}, -0.05),
        ({"S": "S*(1 - S)"}, "0.5 - S", proportional(S=0.5), {}, 0.5 - (1 - 0.5**2 / 2)),
        ({"S": "S*(1 + S)"}, "0.5 + S", proportional(S=0.5), {"start": -1}, 0.5 - (1 - 0.5**2 / 2)),
        ({"S": "S*(r - S)"}, "0.3 - S", proportional(S=0.2), {"regimes": MOSTLY_FIRST}, 0.3 - 0.58),
        ({"S": PULSED}, "0.5 - S", proportional(S=0.2), {"period": 1}, 0.5 - 0.98),
        ({"S": "S*(0.1 - S)"}, "S - 0.5", proportional(S=0.8), {}, -0.5),
        ({"S": "-0.5*S"}, "S^3 - 0.5", proportional(S=0.9), {"start": 0.01}, -0.5),
        ({"S": "1 - S"}, "0.5*S^4 - 1", channel(S="1.2*(S - 1)"), {"start": 1.001}, -0.5),
        ({"p": "1 - 2*p"}, "p - 1", channel(p="0.5*sqrt(max(p*(1 - p), 0))"), {"start": 0.5}, -0.5),
        ({"a": "-sin(a)"}, "sin(a) - 0.5", channel(a=1), {}, -0.5),
        ({"N": "N*(1 - N/2 - P)", "P": "P*(N - 1)"}, "N - 1.5", proportional(N=0.2, P=0.2), {}, -0.48),
        # These barriers hold for far longer than anyone would ask about.
        ({"S": "S*(1 - S/500)"}, "0.5 - S/500", channel(S="sqrt(2*abs(S))"), {"start": 500}, -0.498),
        ({"S": "S*(S - 0.2)*(1 - S)"}, "0.5 - S", proportional(S=0.002), {}, -0.5),
    ],
)
def test_a_tail_that_carries_no_weight_leaves_the_interval_narrow(residents, rate, noise, fields, exponent):
    result = invasion(residents, rate, noise, **fields)
    assert covers(result, exponent, within=0.03)
    assert result.almost_sure == "stable"
    assert not is_widened(result)
