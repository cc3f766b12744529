"""The exact test with delays, against methods that share nothing with it."""

import numpy as np
import pytest
from scipy.integrate import quad

from tests.core.support import (
    at_origin,
    diagonal_noise,
    discrete,
    discretised_energy,
    fundamental_matrix,
    kronecker_gain,
    linear_request,
    random_drift,
    scalar_energy,
    stability,
    with_chains,
)


def as_mixture(lag):
    """The same lag in a form that has no closed form, so that quadrature is used."""
    return {"kind": "mixture", "lags": [lag, lag], "weights": [0.5, 0.5]}


@pytest.mark.parametrize("kernel", [discrete, as_mixture])
@pytest.mark.parametrize(
    ("a", "b", "h"),
    [
        (0, -1, 1),
        (-2, 1, 1),
        (-1, -2, 0.5),
        (0.5, -1, 1),
        (0, -1, np.pi / 2 * (1 - 1e-7)),
        (-1, 1 - 1e-7, 3),
        (-1, 0.5, 1e-7),
        (-1, -0.99, 300),
        (-1e6, 5e5, 1),
        (-1e6, -9e5, 1),
        (-1e-6, -1e-5, 1),
        (-1e6, 1, 1),
    ],
)
def test_scalar_closed_form(a, b, h, kernel):
    answer = stability(linear_request([[a]], [([[b]], kernel(h))]))
    assert answer.critical_sigma["x0"] == pytest.approx(scalar_energy(a, b, h) ** -0.5, rel=1e-7)


@pytest.mark.parametrize("seed", range(16))
def test_whole_gamma_shapes_equal_their_chain_of_equations(seed):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(1, 4))
    A, Bs = random_drift(rng, n, 1 + seed % 2)
    delayed = [
        (B, {"kind": "gamma", "shape": int(rng.integers(1, 7)), "mean": rng.uniform(0.1, 4)}) for B in Bs
    ]
    sigma, channels = rng.uniform(0, 1, n), rng.normal(size=(seed % 3, n, n)) * 0.4
    answer = stability(linear_request(A, delayed, sigma, channels))
    whole = with_chains(A, delayed)
    rightmost = np.linalg.eigvals(whole).real.max()
    assert answer.drift.stable == (rightmost < 0)
    if rightmost < 0:
        assert answer.noise_gain == pytest.approx(
            kronecker_gain(whole, [*diagonal_noise(sigma), *channels], n), rel=1e-8
        )


@pytest.mark.parametrize("seed", range(6))
def test_discrete_lags_equal_a_fine_discretisation(seed):
    rng = np.random.default_rng(seed)
    A, Bs = random_drift(rng, 3, 1 + seed % 3)
    A -= (np.linalg.eigvals(A).real.max() + 3) * np.eye(3)
    lagged = [(B, 0.01 * int(rng.integers(5, 120))) for B in Bs]
    sigma = rng.uniform(0.5, 1, 3)
    answer = stability(linear_request(A, [(B, discrete(lag)) for B, lag in lagged], sigma))
    expected = abs(
        np.linalg.eigvals(
            discretised_energy(A, lagged, 0.005, -9 / answer.drift.rightmost_root.re) * sigma**2
        )
    ).max()
    assert answer.noise_gain == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("seed", range(6))
def test_the_exponential_and_the_quadrature_agree_with_channels(seed):
    rng = np.random.default_rng(seed)
    A, (B,) = random_drift(rng, 3)
    A -= (np.linalg.eigvals(A).real.max() + 2.5) * np.eye(3)
    lag, sigma, channels = rng.uniform(0.05, 3), rng.uniform(0, 1, 3), rng.normal(size=(2, 3, 3)) * 0.3
    one, other = (
        stability(linear_request(A, [(B, form(lag))], sigma, channels)) for form in (discrete, as_mixture)
    )
    assert one.noise_gain == pytest.approx(other.noise_gain, rel=1e-8)
    assert one.critical_sigma == pytest.approx(other.critical_sigma, rel=1e-7)


@pytest.mark.parametrize(
    ("kernel", "transform"),
    [
        ({"kind": "gamma", "shape": 0.2, "mean": 1}, lambda s: (1 + 5 * s) ** -0.2),
        ({"kind": "gamma", "shape": 2.5, "mean": 1}, lambda s: (1 + 0.4 * s) ** -2.5),
        ({"kind": "gamma", "shape": 400.5, "mean": 1}, lambda s: np.exp(-400.5 * np.log(1 + s / 400.5))),
        (
            {"kind": "uniform", "low": 0.3, "high": 1.1},
            lambda s: (np.exp(-0.3 * s) - np.exp(-1.1 * s)) / (0.8 * s),
        ),
    ],
)
def test_distributed_kernels_equal_a_plain_integral(kernel, transform):
    def excess(w):
        return abs(1j * w + 0.5 + 1.5 * transform(1j * w)) ** -2 - 1 / (w * w + 1)

    energy = 0.5 + sum(quad(excess, w, w + 10, epsabs=1e-13)[0] for w in range(0, 1500, 10)) / np.pi
    answer = stability(linear_request([[-0.5]], [([[-1.5]], kernel)], [1]))
    assert answer.noise_gain == pytest.approx(energy, rel=1e-7)


def test_a_state_a_million_times_faster_than_the_lag():
    answer = stability(at_origin({"x": "-x - 0.8*y", "y": "1e6*(x(t - 1) - y)"}))
    assert answer.critical_sigma["x"] == pytest.approx(scalar_energy(-1, -0.8, 1 + 1e-6) ** -0.5, rel=1e-8)


def test_rates_a_million_apart_equal_their_chain():
    A, B = np.array([[-1e3, 5e2], [1e-3, -2e-3]]), np.array([[0, -3e2], [5e-4, 0]])
    delayed, sigma = [(B, {"kind": "gamma", "shape": 3, "mean": 50})], np.array([20, 0.04])
    expected = kronecker_gain(with_chains(A, delayed), diagonal_noise(sigma), 2)
    assert stability(linear_request(A, delayed, sigma)).noise_gain == pytest.approx(expected, rel=1e-7)


def test_a_lag_in_the_noise_alone_changes_nothing():
    plain = stability(at_origin({"x": "-2*x + x(t - 1)"}, noise={"sigma": [1.5]}))
    for noise in ({"sigma": [1.5], "delay": 3}, {"channels": [{"coefficients": {"x": "1.5*x(t - 0.7)"}}]}):
        assert stability(at_origin({"x": "-2*x + x(t - 1)"}, noise=noise)).noise_gain == pytest.approx(
            plain.noise_gain
        )


@pytest.mark.parametrize("lag", [0.001, 0.5, 2**0.5, 40])
def test_a_channel_that_mixes_lags_has_cross_terms(lag):
    channel = {"coefficients": {"x": f"x - 0.7*x(t - {lag})"}}
    answer = stability(at_origin({"x": "-2*x"}, noise={"channels": [channel]}, criteria=["lyapunov"]))
    assert answer.noise_gain == pytest.approx((1 + 0.49 - 1.4 * np.exp(-2 * lag)) / 4, rel=1e-8)
    assert answer.criteria["lyapunov"].status == "not_applicable"


def test_cross_terms_with_a_delay_in_the_drift_too():
    def energy(step):
        X = fundamental_matrix(np.array([[-2.0]]), [(np.array([[-1.0]]), 0.5)], step, 20)[:, 0, 0]
        shift = round(0.3 / step)
        return 1.25 * np.trapezoid(X**2, dx=step) + np.trapezoid(X[shift:] * X[:-shift], dx=step)

    channel = {"coefficients": {"x": "x + 0.5*x(t - 0.3)"}}
    answer = stability(at_origin({"x": "-2*x - x(t - 0.5)"}, noise={"channels": [channel]}))
    assert answer.noise_gain == pytest.approx((4 * energy(0.005) - energy(0.01)) / 3, rel=1e-7)
