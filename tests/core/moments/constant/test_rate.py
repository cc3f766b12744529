"""The rate of the second moment, the stationary covariance, and critical σ under Stratonovich noise."""

import numpy as np
import pytest
from scipy.linalg import solve_continuous_lyapunov
from scipy.optimize import brentq
from scipy.special import lambertw

from stochstab.linear.drift import judge_drifts
from stochstab.moments.constant.gain import exact_test
from stochstab.moments.constant.rate import second_moment_rate
from stochstab.moments.constant.stationary import stationary_covariance
from tests.core.moments.constant.families import draw
from tests.core.support import (
    at_origin,
    diagonal_noise,
    discrete,
    linear_request,
    random_drift,
    scalar_energy,
    second_moment_operator,
    stability,
    system_of,
    with_chains,
)


@pytest.mark.parametrize("seed", range(8))
def test_the_rate_is_the_abscissa_of_the_second_moment_equation(seed):
    """Half have a gamma kernel, which is a chain of equations, and half an unstable drift."""
    rng = np.random.default_rng(seed)
    A, (B,) = random_drift(rng, 2)
    A += 2 * np.eye(2) * (seed % 4 > 1)
    delayed = [(B, {"kind": "gamma", "shape": 2, "mean": 1.5})] * (seed % 2)
    sigma, channels = rng.uniform(0, 1, 2), rng.normal(size=(seed // 4, 2, 2)) / 2
    operator = second_moment_operator(with_chains(A, delayed), [*diagonal_noise(sigma), *channels])
    answer = stability(linear_request(A, delayed, sigma, channels))
    assert answer.second_moment_rate == pytest.approx(np.linalg.eigvals(operator).real.max(), rel=1e-6)


def test_a_root_left_of_a_whole_gamma_kernels_pole_sets_the_rate():
    A, delayed = np.array([[-3.0]]), [(np.array([[-1.0]]), {"kind": "gamma", "shape": 1, "mean": 2})]
    expected = np.linalg.eigvals(second_moment_operator(with_chains(A, delayed), [[[0.5]]])).real.max()
    assert expected < -1
    assert stability(linear_request(A, delayed, [0.5])).second_moment_rate == pytest.approx(
        expected, rel=1e-6
    )


@pytest.mark.parametrize(("a", "c", "h"), [(-6, 2, 1), (-1, 3, 0.5), (0.5, 1, 2), (-50, 1, 10)])
def test_delayed_noise_has_lamberts_rate(a, c, h):
    answer = stability(at_origin({"x": f"{a}*x"}, noise={"sigma": [c], "delay": h}))
    expected = brentq(lambda r: np.log(r - 2 * a) + r * h - 2 * np.log(c), 2 * a + 1e-9, 10, xtol=1e-13)
    assert answer.second_moment_rate == pytest.approx(expected, rel=1e-6)


def test_a_slow_rate_beside_a_fast_one_keeps_its_digits():
    """y is slaved to x, which adds 10⁻¹¹ to the decay of x."""
    answer = stability(at_origin({"x": "-1e-8*x + y", "y": "-1e8*y - 1e-3*x"}, noise={"sigma": {"x": 1e-5}}))
    assert answer.second_moment_rate == pytest.approx(-2 * (1e-8 + 1e-11) + 1e-10, rel=1e-6, abs=0)


def test_a_lag_in_the_drift_against_the_closed_form():
    rate = stability(linear_request([[-2]], [([[-1]], discrete(0.7))], [1.2])).second_moment_rate
    assert 1.2**2 * scalar_energy(-2 - rate / 2, -np.exp(-0.7 * rate / 2), 0.7) == pytest.approx(1, rel=1e-6)


def test_a_uniform_kernel_is_the_limit_of_many_lags():
    nodes, weights = np.polynomial.legendre.leggauss(3)
    mixture = {"kind": "mixture", "lags": (0.5 + nodes / 10).tolist(), "weights": (weights / 2).tolist()}
    one, other = (
        stability(linear_request([[-2]], [([[0.5]], kernel)], [1])).second_moment_rate
        for kernel in ({"kind": "uniform", "low": 0.4, "high": 0.6}, mixture)
    )
    assert one == pytest.approx(other, rel=1e-4)


def test_noise_that_misses_the_slowest_mode_leaves_its_rate():
    answer = stability(at_origin({"x": "-x(t - 0.2) + y", "y": "-5*y"}, noise={"sigma": {"y": 1}}))
    assert answer.second_moment_rate == pytest.approx(2 * lambertw(-0.2).real / 0.2, rel=1e-6)


@np.errstate(all="ignore")
def test_a_stack_of_sheared_systems_has_its_exact_rates():
    sample = draw("sheared", np.random.default_rng(0), 40, 3)
    drift = judge_drifts(system := sample.system())
    rate = second_moment_rate(system, drift, exact_test(system, drift).verdict[:, 0])
    assert rate == pytest.approx(sample.rate, rel=1e-4, abs=1e-6)


@pytest.mark.parametrize(("n", "shape"), [(3, 0), (3, 2), (22, 0)])
@np.errstate(all="ignore")
def test_the_stationary_covariance_solves_the_moment_equation(n, shape):
    rng = np.random.default_rng(n)
    A, B, C, g = rng.normal(size=(4, n, n)) / n
    A, sigma = A - 2 * np.eye(n), rng.uniform(0, 1, n)
    delayed = [(B, {"kind": "gamma", "shape": shape, "mean": 1})] * bool(shape)
    _, system = system_of(linear_request(A, delayed, sigma, [C]))
    (covariance,), (total,) = stationary_covariance(system, judge_drifts(system), (g @ g.T)[None])
    assert total == pytest.approx(g @ g.T + C @ covariance @ C.T + np.diag(sigma**2 * covariance.diagonal()))
    whole = with_chains(A, delayed)
    assert covariance == pytest.approx(
        solve_continuous_lyapunov(whole, -np.pad(total, (0, len(whole) - n)))[:n, :n]
    )


@pytest.mark.parametrize("sigma", [[0.3, 0.4], [2, 0.4]])
def test_critical_sigma_under_stratonovich_noise_puts_the_rate_at_zero(sigma):
    A = np.array([[-1, 2], [-0.5, -0.7]])
    request = linear_request(A, sigma=sigma)
    request["noise"]["calculus"] = "stratonovich"
    for i, critical in enumerate(stability(request).critical_sigma.values()):
        levels = np.where(np.arange(2) == i, critical or 0, sigma)
        rate = np.linalg.eigvals(
            second_moment_operator(A + np.diag(levels**2) / 2, diagonal_noise(levels))
        ).real.max()
        assert rate > 0 if critical is None else rate == pytest.approx(0, abs=1e-7)
