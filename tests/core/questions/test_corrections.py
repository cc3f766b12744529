"""The first correction to a covariance, the warning that it gives, and states of very different sizes."""

import numpy as np
import pytest
from scipy.integrate import quad

from stochstab import estimate_fluctuations
from stochstab.fluctuations.correction import covariance_correction
from stochstab.model.setup import prepare
from stochstab.schema.problem import Problem


def correction(equations, forcing):
    setup = prepare(Problem.model_validate({"model": {"equations": equations, "domain": "real"}}))
    return covariance_correction(setup.model, np.zeros(len(equations)), setup.parameters, np.diag(forcing))


@pytest.mark.parametrize(("a", "b"), [(0.02, 0), (0, -0.001), (0.02, -0.001)])
def test_it_is_that_of_the_exact_density_of_one_state(a, b):
    """Under noise of variance 2 in unit time the density is exp ∫ f, and the linear part's variance is 1."""
    mass, mean, square = (
        quad(lambda x, k=k: x**k * np.exp(-(x**2) / 2 + a * x**3 / 3 + b * x**4 / 4), -12, 12)[0]
        for k in range(3)
    )
    expected = square / mass - (mean / mass) ** 2 - 1
    assert correction({"x": f"-x + {a}*x^2 + {b}*x^3"}, [2.0])[0, 0] == pytest.approx(expected, rel=0.04)


def test_a_fluctuating_stiffness_pumps_energy_by_its_spectrum_at_twice_the_frequency():
    damping, variance, reversion = 0.004, 1e-3, 2.0
    found = correction(
        {"x": "v", "v": f"-(1 + k)*x - {damping}*v", "k": f"-{reversion}*k"}, [0, 2 * damping, variance]
    )
    assert found[1, 1] == pytest.approx(variance / (reversion**2 + 4) / (2 * damping), rel=0.01)


def test_a_lag_that_changes_nothing_leaves_it_as_it_is():
    plain = correction({"x": "-x + 0.1*x^2"}, [2.0])
    assert correction({"x": "-x + 0.1*x^2", "y": "x(t - 1) - y"}, [2.0, 0])[0, 0] == pytest.approx(
        plain[0, 0]
    )


@pytest.mark.parametrize(
    ("force", "noise", "warns"),
    [
        ("-k*x - 0.004*v", {"k": {"kind": "ou", "sigma": 0.3, "reversion": 2}}, True),
        ("-k*x - 0.004*v", {"k": {"kind": "ou", "sigma": 0.03, "reversion": 2}}, False),
        ("-k*x - 0.01*v - 0.3*v*abs(v)", {}, True),
        ("-k*x - 0.01*v - 0.3*v^3", {}, True),
        ("-k*x - 0.5*v - 0.3*v*abs(v)", {}, False),
    ],
)
def test_it_warns_where_a_small_term_outweighs_a_light_damping(force, noise, warns):
    model = {"equations": {"x": "v", "v": force}, "parameters": {"k": 1}, "domain": "real"}
    answer = estimate_fluctuations(
        {"model": model, "noise": {"channels": [{"coefficients": {"v": 0.02}}], "parameters": noise}}
    )
    assert answer.warning_codes == ["large_fluctuations"] * warns


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_a_correlation_does_not_depend_on_the_units_of_a_state(unit):
    def correlation(unit):
        model = {
            "equations": {"p": "v*K^2/(K^2 + delayed(p, D)^2) - p"},
            "parameters": {"v": 2 * unit, "K": unit},
            "delays": {"D": {"kind": "gamma", "shape": 2, "mean": 1}},
        }
        noise = {"parameters": {"v": {"kind": "log_ou", "sigma": 0.02, "reversion": 0.5}}}
        return estimate_fluctuations({"model": model, "noise": noise}).correlation[0][1]

    assert correlation(unit) == pytest.approx(correlation(1), rel=1e-8)
