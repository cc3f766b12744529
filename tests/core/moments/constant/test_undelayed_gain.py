"""The noise gain and critical σ without delay, against closed forms and the second-moment equation."""

import numpy as np
import pytest

from stochstab.arrays import spectral_radius
from tests.core.support import at_origin, diagonal_noise, kronecker_gain, linear_request, stability


@pytest.mark.parametrize("seed", range(20))
def test_verdict_is_the_sign_of_the_second_moment_operator(seed):
    rng = np.random.default_rng(seed)
    n = rng.integers(1, 5)
    A = rng.normal(size=(n, n)) - 2 * np.eye(n)
    sigma = rng.uniform(0, 1.3, n)
    channels = rng.normal(size=(seed % 3, n, n)) * 0.6 * (rng.random((seed % 3, n, 1)) < 0.7)
    answer = stability(linear_request(A, sigma=sigma, channels=channels, criteria=None))
    Cs = [*diagonal_noise(sigma), *channels]
    operator = np.kron(A, np.eye(n)) + np.kron(np.eye(n), A) + sum(np.kron(C, C) for C in Cs)
    stable = np.linalg.eigvals(operator).real.max() < 0
    assert answer.mean_square == ("stable" if stable else "unstable")
    assert answer.criteria["lyapunov"].status == ("certified" if stable else "not_certified")
    if answer.drift.stable:
        assert answer.noise_gain == pytest.approx(kronecker_gain(A, Cs), rel=1e-9)
        for i, critical in enumerate(answer.critical_sigma.values()):
            gain = kronecker_gain(
                A, [*diagonal_noise(np.where(np.arange(n) == i, critical or 0, sigma)), *channels]
            )
            assert gain > 1 if critical is None else gain == pytest.approx(1, rel=1e-9)


@pytest.mark.parametrize(
    ("factor", "verdict"), [(1 - 1e-9, "stable"), (1, "marginal"), (1 + 1e-9, "unstable")]
)
def test_jumps_add_their_variance_and_the_boundary_is_sharp(factor, verdict):
    noise = {"sigma": {"x": (0.6 * factor - 0.32) ** 0.5}, "jumps": {"x": {"rate": 2, "size": -0.4}}}
    answer = stability(at_origin({"x": "-0.3*x"}, noise=noise))
    assert answer.mean_square == verdict
    assert (answer.noise_gain < 1) == (verdict == "stable")
    assert answer.critical_sigma["x"] == pytest.approx(0.28**0.5)


def test_a_poisson_channel_counts_as_white_noise_of_its_variance():
    channel = {"kind": "poisson", "rate": "2*r", "coefficients": {"x": "0.5*sin(x)"}}
    answer = stability(at_origin({"x": "-r*x"}, {"r": 3}, noise={"channels": [channel]}))
    assert answer.noise_gain == pytest.approx(6 * 0.25 / 6)


@pytest.mark.parametrize("seed", range(8))
def test_units_of_states_and_of_time_change_nothing(seed):
    rng = np.random.default_rng(seed)
    A, sigma = rng.normal(size=(4, 4)) * (rng.random((4, 4)) < 0.6) - 3 * np.eye(4), rng.uniform(0.3, 1, 4)
    units, pace = 10 ** rng.uniform(-6, 10, 4), 10 ** rng.uniform(-8, 8)
    answer = stability(
        linear_request(pace * A * units / units[:, None], sigma=sigma * pace**0.5, criteria=None)
    )
    assert answer.noise_gain == pytest.approx(kronecker_gain(A, diagonal_noise(sigma)), rel=1e-9)
    assert answer.criteria["lyapunov"].status == "certified"


def test_a_chain_of_equal_patches_has_the_gain_of_one_patch():
    patch = np.array([[-1.0, 2.0], [-1.5, -0.7]])
    A = np.kron(np.eye(10), patch) + np.kron(np.eye(10, k=-1), [[0.5, 0], [0.2, 0.4]])
    order = np.random.default_rng(0).permutation(20)
    answer = stability(linear_request(A[order][:, order], sigma=[0.9] * 20))
    assert answer.noise_gain == pytest.approx(kronecker_gain(patch, diagonal_noise([0.9, 0.9])), rel=1e-10)
    assert answer.drift.rightmost_root.re == pytest.approx(-0.85, rel=1e-12)


@pytest.mark.parametrize("n", [1, 2, 5, 8])
def test_the_radius_by_squaring_is_that_of_the_eigenvalues(n):
    rng = np.random.default_rng(n)
    matrices = 10 ** rng.uniform(-6, 6, (6, 100, n, n))
    matrices[1] *= rng.random((100, n, n)) < 0.4
    matrices[2] *= rng.random((100, n, 1)) < 0.5
    matrices[3] *= np.roll(np.eye(n), 1, axis=0)
    matrices[4] *= rng.choice([-1, 1], (100, n, n))
    matrices[5] *= np.eye(n) * 1e-200
    expected = abs(np.linalg.eigvals(matrices)).max(axis=-1)
    assert spectral_radius(matrices) == pytest.approx(expected, rel=1e-9, abs=0)
