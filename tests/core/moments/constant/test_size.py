"""Large systems, against the closed forms of a ring's Fourier modes."""

from time import monotonic

import numpy as np
import pytest

from stochstab import budget
from stochstab.runtime import Runtime, using
from tests.core.support import (
    diagonal_noise,
    discrete,
    kronecker_gain,
    linear_request,
    second_moment_operator,
    stability,
)


def ring(n):
    return np.roll(np.eye(n), 1, axis=1)


def test_a_ring_with_noise_on_every_state():
    """The loop is circulant, so its gain is the mean over the modes of σ²/(2·|Re λ|)."""
    n = 70
    answer = stability(linear_request(ring(n) - 2 * np.eye(n), sigma=[1] * n, criteria=["lyapunov"]))
    decay = 2 * (2 - np.cos(2 * np.pi * np.arange(n) / n))
    assert answer.noise_gain == pytest.approx(np.mean(1 / decay), rel=1e-9)
    assert np.mean(1 / (decay + answer.second_moment_rate)) == pytest.approx(1, rel=1e-6)
    assert (answer.criteria["lyapunov"].status, answer.warnings) == ("certified", [])


def test_a_dense_channel_is_applied_without_being_tabulated():
    rng, n = np.random.default_rng(0), 21
    A, C = rng.normal(size=(2, n, n)) / n**0.5
    A, sigma = A - 2 * np.eye(n), rng.uniform(0, 1, n)
    answer = stability(linear_request(A, sigma=sigma, channels=[C], criteria=["lyapunov"]))
    assert answer.noise_gain == pytest.approx(kronecker_gain(A, [*diagonal_noise(sigma), C]), rel=1e-7)
    assert answer.criteria["lyapunov"].status == "certified"
    sigma[3] = answer.critical_sigma["x3"]
    rate = np.linalg.eigvals(second_moment_operator(A, [*diagonal_noise(sigma), C])).real.max()
    assert rate == pytest.approx(0, abs=1e-6)


@pytest.mark.slow
def test_a_delayed_ring_with_one_channel_on_all_its_states():
    """With C = I the modes do not mix, and the uniform one, x′ = −2x + 0.5x(t − 1), has the most gain."""
    n = 40
    answer = stability(linear_request(-2 * np.eye(n), [(ring(n) / 2, discrete(1))], channels=[np.eye(n)]))
    scalar = stability(linear_request([[-2]], [([[0.5]], discrete(1))], [1]))
    assert answer.noise_gain == pytest.approx(scalar.noise_gain, rel=1e-6)
    assert answer.drift.rightmost_root.re == pytest.approx(scalar.drift.rightmost_root.re, rel=1e-9)
    assert answer.second_moment_rate == pytest.approx(scalar.second_moment_rate, rel=1e-5)


@pytest.mark.parametrize(("gain", "verdict"), [(1.99, "stable"), (2.01, "unstable")])
def test_roots_are_counted_in_a_large_ring(gain, verdict):
    request = linear_request(-2 * np.eye(24), [(gain * ring(24), discrete(0.3))])
    answer = stability(request)
    assert answer.mean_square == verdict
    root = answer.drift.rightmost_root.re
    assert root + 2 == pytest.approx(gain * np.exp(-0.3 * root))


def test_extras_that_run_out_of_time_do_not_cost_the_verdict(monkeypatch):
    monkeypatch.setattr(budget, "_TIME_SHARE", 0)
    request = linear_request(ring(24) - 2 * np.eye(24), sigma=[1] * 24, criteria=["lyapunov"])
    with using(Runtime(deadline=monotonic() + 600)):
        answer = stability(request)
    assert (answer.mean_square, answer.criteria["lyapunov"].status) == ("stable", "undecided")
    assert {answer.second_moment_rate, *answer.critical_sigma.values()} == {None}
    assert sum("time budget" in warning for warning in answer.warnings) == 2
