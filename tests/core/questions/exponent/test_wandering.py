"""Invaders beside states that have no long run, or have not reached it."""

import pytest

from tests.core.questions.exponent.estimates import covers, estimate

pytestmark = pytest.mark.slow

TWO_CLASSES = {"S": "births - 0.1*S + 0.2*V", "V": "0.1*S - 0.2*V"}


def invasion(residents, force, noise=None, **parameters):
    """Return the estimate for invaders that grow at `force` less 1, among residents that start at 1."""
    model = {"equations": residents | {"I": f"({force} - 1)*I"}, "parameters": parameters, "domain": "real"}
    channels = [{"kind": "wiener", "coefficients": noise}] if noise else []
    return estimate(
        {"model": model, "invaders": ["I"], "noise": {"channels": channels}},
        initial=dict.fromkeys(residents, 1),
    )


@pytest.mark.parametrize(
    ("residents", "force", "noise"),
    [
        ({"S": "1e-6"}, "0.5*S", None),
        ({"S": "1e-6"}, "0.5*S(t - 1)", None),
        ({"S": "1"}, "2*S/(1e5 + S)", None),
        ({"S": "1"}, "2*(S > 1e5)", None),
        (TWO_CLASSES, "0.4*S", None),
        ({"phase": "1e-5"}, "1.1 - sin(phase)", None),
        ({"b": "0"}, "0.2*exp(b)", {"b": "0.001"}),
        ({"b": "0"}, "0.5*b", {"b": "0.001"}),
        ({"b": "1e-3*(u - 1)", "u": "1 - u"}, "0.5*b", {"u": "1"}),
    ],
)
def test_invaders_that_grow_long_after_the_horizon_are_not_called_stable(residents, force, noise):
    result = invasion(residents, force, noise, births=1e-5)
    assert result.exponent < -0.2
    assert result.almost_sure == "undecided"
    assert any("no long run" in warning for warning in result.warnings)


@pytest.mark.parametrize(
    ("residents", "force", "noise", "births", "mean"),
    [
        (TWO_CLASSES, "0.5*S/(S + V + I)", None, 1, 1 / 3),
        (TWO_CLASSES, "0.5*S", {"S": "0.1", "V": "-0.1"}, 0, 2 / 3),
        ({"S": "0.2*V", "V": "-0.2*V"}, "0.25*S + V", None, 0, 0.5),
        ({"S": "1"}, "0.5*S/(1 + S)", None, 0, 0.5),
        ({"S": "0.3*cos(t)"}, "0.5*S", None, 0, 0.5),
        ({"S": "0.5*exp(-t)"}, "0.5*S", None, 0, 0.75),
        ({"phase": "2*pi"}, "0.5 + cos(phase)", None, 0, 0.5),
        ({"phase": "2"}, "0.5 + cos(phase)", {"phase": "0.5"}, 0, 0.5),
    ],
)
def test_a_ratio_an_angle_or_a_conserved_total_keeps_its_verdict(residents, force, noise, births, mean):
    result = invasion(residents, force, noise, births=births)
    assert result.almost_sure == "stable"
    assert covers(result, mean - 1, within=0.01)


def test_a_run_that_reads_only_the_starting_history_has_no_verdict():
    model = {"equations": {"S": "5 - S", "I": "0.4*S(t - 100)*I - I"}}
    request = {"model": model, "invaders": ["I"], "initial": {"S": 1}}
    assert estimate(request, t_end=100).almost_sure == "undecided"
    assert covers(estimate(request), 1, within=0.01)


@pytest.mark.parametrize(("rate", "verdict"), [(1e-8, "undecided"), (1e-2, "unstable")])
def test_nor_has_one_that_never_meets_a_shock(rate, verdict):
    """Sooner or later a catastrophe takes the residents below their threshold, and the invaders are free."""
    model = {"equations": {"S": "S*(S - 0.2)*(1 - S)", "I": "(0.5 - S)*I"}}
    shock = {"kind": "poisson", "rate": rate, "coefficients": {"S": "-0.9*S"}, "compensated": False}
    result = estimate(
        {"model": model, "invaders": ["I"], "initial": {"S": 1}, "noise": {"channels": [shock]}}
    )
    assert result.almost_sure == verdict
