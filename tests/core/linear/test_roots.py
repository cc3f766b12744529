"""Characteristic roots, and the verdict on the drift."""

import numpy as np
import pytest
from scipy.special import lambertw

from stochstab.linear.drift import STABLE, judge_drifts
from stochstab.linear.roots import characteristic_roots
from stochstab.linear.winding import wind
from tests.core.support import (
    at_origin,
    discrete,
    linear_request,
    linearization,
    random_drift,
    random_kernel,
    stability,
    system_of,
    with_chains,
)


def roots_of(request):
    return np.array([complex(root.re, root.im) for root in linearization(request).roots])


@pytest.mark.parametrize(
    ("a", "b", "h"), [(0, -1, 1), (-2, 1, 1), (1, -3, 0.05), (-1, -20, 4), (-30, 10, 10)]
)
def test_scalar_roots_are_the_branches_of_lambert_w(a, b, h):
    expected = np.array([a + lambertw(b * h * np.exp(-a * h), k) / h for k in range(-60, 61)])
    found = roots_of(linear_request([[a]], [([[b]], discrete(h))]))
    assert len(found) >= max(5, (expected.real > 0).sum())
    assert found.real == pytest.approx(np.sort(expected.real)[::-1][: len(found)], rel=1e-9)
    assert abs(found[:, None] - expected).min(axis=1).max() < 1e-9


@pytest.mark.parametrize(
    ("h", "stable"),
    [(0, False), (0.1001, False), (0.1002, True), (1.7178, True), (1.7179, False), (9, False)],
)
def test_a_growing_lag_gives_stability_and_takes_it_away(h, stable):
    answer = stability(at_origin({"x": "v", "v": "-2*x + 0.1*v + x(t - h)"}, {"h": h}))
    assert answer.mean_square == ("stable" if stable else "unstable")
    assert (answer.drift.rightmost_root.re < 0) == stable


def test_stability_switches_many_times():
    """x″ + 0.1x′ + x = −0.2x(t − h): roots cross right at one frequency and back at another."""
    frequencies = np.sqrt(np.sort(np.roots([1, 0.01 - 2, 1 - 0.04])))
    firsts = np.mod(-np.angle((frequencies**2 - 1 - 0.1j * frequencies) / 0.2), 2 * np.pi) / frequencies
    verdicts = []
    for h in np.arange(0.25, 30, 0.5):
        back, out = np.maximum(np.ceil((h - firsts) * frequencies / (2 * np.pi)), 0)
        _, system = system_of(at_origin({"x": "v", "v": "-x - 0.1*v - 0.2*x(t - h)"}, {"h": h}))
        assert wind(system).count[0] == 2 * (out - back)
        verdicts.append(out == back)
    assert np.count_nonzero(np.diff(verdicts)) >= 5


@pytest.mark.parametrize("seed", range(24))
def test_roots_solve_the_equation_and_match_the_count(seed):
    rng = np.random.default_rng(seed)
    A, Bs = random_drift(rng, int(rng.integers(1, 5)), 1 + seed % 2)
    _, system = system_of(linear_request(A, [(3 * B, random_kernel(rng)) for B in Bs]))
    roots = characteristic_roots(system)
    smallest = np.linalg.svd(system.characteristic(roots), compute_uv=False)[:, -1]
    assert (smallest < 1e-7 * (1 + abs(roots))).all()
    assert (np.diff(roots.real) <= 0).all()
    assert wind(system).count[0] == (roots.real > 0).sum()


@pytest.mark.parametrize("seed", range(6))
def test_gamma_roots_are_the_eigenvalues_of_the_chain(seed):
    rng = np.random.default_rng(seed)
    A, (B,) = random_drift(rng, 2)
    delayed = [(B, {"kind": "gamma", "shape": 1 + seed, "mean": 1.5})]
    expected = np.sort(np.linalg.eigvals(with_chains(A, delayed)).real)[::-1]
    found = roots_of(linear_request(A, delayed))
    assert len(found) >= min(len(expected), 8)
    assert found.real == pytest.approx(expected[: len(found)], rel=1e-7)


def test_a_repeated_root_is_listed_as_often_as_it_occurs():
    coupling = np.ones((3, 3)) - np.eye(3)
    found = roots_of(linear_request(-np.eye(3) - coupling, [(-np.eye(3), discrete(1))]))
    assert (abs(found - lambertw(-1)) < 1e-9).sum() == 2


def test_a_fast_oscillator_with_a_long_lag_is_not_taken_for_stable():
    """The loop gain is 1.5 at ω = 1000 alone, far beyond what the discretisation resolves."""
    answer = stability(at_origin({"x": "1000*y", "y": "-1000*x - 20*y + 30*y(t - 1)"}))
    assert answer.mean_square == "unstable"
    assert answer.drift.rightmost_root.re > 0
    assert answer.drift.rightmost_root.im == pytest.approx(1000, abs=10)


def test_a_fast_oscillator_with_a_weak_long_lag_is_stable():
    answer = stability(at_origin({"x": "1e5*y", "y": "-1e5*x - 2*y + y(t - 1)"}))
    assert answer.mean_square == "stable"
    assert answer.critical_sigma["x"] == pytest.approx(answer.critical_sigma["y"], rel=1e-3)


@pytest.mark.parametrize(
    ("equations", "parameters"),
    [
        ({"x": "-x^3"}, {}),
        ({"x": "y", "y": "-x"}, {}),
        ({"x": "(a*b - c)*x - x^2"}, {"a": 0.7, "b": 0.1, "c": 0.07}),
        ({"x": "-x(t - h)"}, {"h": np.pi / 2}),
        ({"x": "-x + x(t - 1) - x^3"}, {}),
        ({"x": "0.3*x - 0.9*y - x^3", "y": "0.1*x - 0.3*y"}, {}),
    ],
)
def test_a_root_on_the_axis_is_marginal_whichever_way_it_rounds(equations, parameters):
    request = at_origin(equations, parameters)
    answer = stability(request)
    assert (answer.mean_square, answer.drift.stable, answer.noise_gain) == ("marginal", False, None)
    with np.errstate(all="ignore"):
        assert judge_drifts(system_of(request)[1]).verdict[0] != STABLE


@pytest.mark.parametrize("start", [0.5, 1.5])
def test_a_double_root_is_marginal_from_either_side(start):
    request = at_origin({"x": "-x*x + 2*a*x - a*a"}, {"a": 1.1}, equilibrium={"near": {"x": start}})
    assert stability(request).mean_square == "marginal"


@pytest.mark.parametrize("lag", ["0", "1"])
def test_a_root_at_zero_does_not_hide_one_on_the_right(lag):
    answer = stability(at_origin({"x": "-x^3 + y", "y": f"0.2*y(t - {lag})"}))
    assert answer.mean_square == "unstable"


@pytest.mark.parametrize(("shape", "warned"), [(0.5, True), (1, False)])
def test_a_kernel_tail_slower_than_every_root_is_reported(shape, warned):
    answer = stability(linear_request([[-3]], [([[-1]], {"kind": "gamma", "shape": shape, "mean": 2})]))
    assert answer.mean_square == "stable"
    assert ["rate 0.25" in warning for warning in answer.warnings] == [True] * warned
