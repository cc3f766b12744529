"""Ill-conditioned systems with exact answers: no verdict is wrong, and every stated bound holds."""

import re
from dataclasses import replace

import flint
import numpy as np
import pytest

from stochstab.linear.drift import MARGINAL, STABLE, UNSTABLE, judge_drifts
from stochstab.linear.system import LinearChannel, LinearSystem, Term
from stochstab.moments.constant.gain import exact_test
from tests.core.moments.constant.families import FAMILIES, draw
from tests.core.support import at_origin, discrete, linear_request, random_drift, random_kernel, stability

WORDS = {1: "stable", -1: "unstable"}


@pytest.mark.parametrize("n", [2, 3, 4])
@pytest.mark.parametrize("family", FAMILIES)
def test_stacks_are_never_wrong_and_seldom_marginal(family, n):
    sample = draw(family, np.random.default_rng(n), 8 if "delayed" in family else 100, n)
    system = sample.system()
    with np.errstate(all="ignore"):
        test = exact_test(system, judge_drifts(system))
    decided = test.verdict[:, 0] != MARGINAL
    assert (test.verdict[decided, 0] == sample.verdict[decided]).all()
    assert not ((sample.gain < test.low[:, 0]) | (sample.gain > test.high[:, 0])).any()
    assert decided.mean() >= 0.85


@pytest.mark.parametrize("family", FAMILIES)
def test_an_answer_is_right_or_says_how_far_off_it_may_be(family):
    sample = draw(family, np.random.default_rng(1), 4, 3)
    for A, B, C, gain, rate, verdict in zip(*vars(sample).values(), sample.verdict, strict=True):
        answer = stability(
            linear_request(A, [(B, discrete(1))] * int(B.any()), channels=[C], criteria=["lyapunov"])
        )
        assert answer.mean_square in (WORDS[verdict], "marginal")
        assert "cautious" not in (answer.criteria["lyapunov"].reason or "")
        if bounds := re.search(r"between (\S+) and (\S+)\. ", " ".join(answer.warnings)):
            assert float(bounds[1]) <= gain <= float(bounds[2])
        elif answer.drift.stable:
            assert answer.noise_gain == pytest.approx(gain, rel=1e-6)
        if family == "sheared":
            assert answer.second_moment_rate == pytest.approx(rate, rel=1e-5)


@pytest.mark.parametrize(("noise", "gain"), [(1.5, 1.125), (1.25, 0.78125)])
def test_the_sheared_pair_that_an_eigenvalue_gets_wrong(noise, gain):
    channel = {"coefficients": {"x": f"{500 + noise}*(x + y)", "y": "-500*(x + y)"}}
    answer = stability(
        at_origin({"x": "-501*x - 499*y", "y": "500*x + 498*y"}, noise={"channels": [channel]})
    )
    assert answer.mean_square == ("stable" if gain < 1 else "unstable")
    assert answer.noise_gain == pytest.approx(gain, rel=1e-8)
    assert "linear part" in answer.summary


def test_critical_sigma_of_a_sheared_drift_is_within_its_stated_error():
    k = 4096
    answer = stability(at_origin({"x": f"-{k + 2}*x - {k}*y", "y": f"{k + 1}*x + {k - 1}*y"}))
    A = np.array([[-k - 2, -k], [k + 1, k - 1]])
    # For a 2 × 2 drift, ∫ X₁₁² dt = (det A + A₂₂²)/(−2·tr A·det A), and here det A = 2 and tr A = −3.
    expected = ((2 + A[1, 1] ** 2) / 12) ** -0.5
    stated = re.search(r"up to (\S+)\.", " ".join(answer.warnings))
    assert answer.critical_sigma["x"] == pytest.approx(expected, rel=float(stated[1]) if stated else 1e-6)


@pytest.mark.parametrize("gap", [1e-2, 1e-4])
def test_close_lags_in_one_channel(gap):
    channel = {"coefficients": {"x": f"x(t - 1) - x(t - {1 + gap})"}}
    answer = stability(at_origin({"x": "-x"}, noise={"channels": [channel]}))
    assert answer.noise_gain == pytest.approx(-np.expm1(-gap), rel=1e-7)


@pytest.mark.parametrize("seed", [0, 1, pytest.param(2, marks=pytest.mark.slow)])
def test_several_unrelated_lags_get_a_verdict(seed):
    rng = np.random.default_rng(seed)
    A, Bs = random_drift(rng, 2, 3)
    delayed = [(B, discrete(rng.uniform(0.05, 3)) if k else random_kernel(rng)) for k, B in enumerate(Bs)]
    answer = stability(linear_request(A - np.eye(2), delayed, [0.5, 0.5]))
    assert (answer.mean_square, answer.warnings) == ("stable", [])


@pytest.mark.parametrize(
    ("noise", "claimed"),
    [
        ({"jumps": {"x": {"rate": 0.5, "size": -1.5}}}, None),
        ({"jumps": {"x": {"rate": 0.5, "size": -1}}}, True),
        ({"jumps": {"y": {"rate": 0.5, "size": -1.5}}, "sigma": [0.5, 0.5]}, True),
        ({"jumps": {"x": {"rate": 0.5, "size": {"kind": "normal", "mean": 0, "std": 0.01}}}}, None),
        ({"jumps": {"x": {"rate": 0.5, "size": {"kind": "uniform", "low": -0.9, "high": 1}}}}, True),
        ({"jumps": {"x": {"rate": 0.5, "size": -0.1}}, "delay": 1}, None),
        ({"channels": [{"kind": "poisson", "rate": 1, "coefficients": {"x": "-0.1*y"}}]}, None),
        ({"channels": [{"coefficients": {"x": "0.1*y"}}]}, None),
    ],
)
def test_noise_that_leaves_the_domain_voids_stability_in_probability(noise, claimed):
    request = {
        "model": {"equations": {"x": "-x + x^1.5", "y": "-y"}},
        "equilibrium": {"near": {"x": 0, "y": 0}},
    }
    answer = stability(request | {"noise": noise, "criteria": []})
    assert (answer.mean_square, answer.stable_in_probability) == ("stable", claimed)
    assert any("no value" in warning for warning in answer.warnings) == (claimed is None)


def stiff_stack(rng, cells, n, error):
    """Rates spread over eight decades. M + M′ ≺ 0, so the drift is stable whatever the rates."""
    root, skew = rng.normal(size=(2, cells, n, n))
    M = skew - skew.mT - root @ root.mT - 0.1 * np.eye(n)
    A = 10 ** rng.uniform(-4, 4, (cells, n, 1)) * M
    return LinearSystem(A, (), (), error * abs(A))


@pytest.mark.parametrize("error", [1e-8, 1e-5])
def test_a_stiff_drift_is_decided_though_its_fast_rates_are_less_certain_than_its_slow_ones_are_large(error):
    system = stiff_stack(np.random.default_rng(0), 60, 5, error).balanced()[0]
    backwards = replace(system, A=-system.A)
    with np.errstate(all="ignore"):
        assert (judge_drifts(system).verdict == STABLE).all()
        assert (judge_drifts(backwards).verdict == UNSTABLE).all()


def test_the_gain_of_a_stiff_system_is_bracketed_around_that_of_exact_arithmetic():
    system, n = stiff_stack(np.random.default_rng(1), 12, 4, 1e-8), 4
    variances = []
    for A in system.A:
        operator = flint.fmpq_mat(n * n, n * n)
        for i, j, k in np.ndindex(n, n, n):
            operator[i * n + j, k * n + j] -= flint.fmpq(*A[i, k].as_integer_ratio())
            operator[i * n + j, i * n + k] -= flint.fmpq(*A[j, k].as_integer_ratio())
        variances.append(float(operator.inv()[0, 0]))
    sigma = np.sqrt(0.5 / np.array(variances))[:, None, None]
    channel = LinearChannel("wiener", np.ones(12), np.array([0]), (Term(sigma, None),), 0 * sigma)
    system = system.with_channels([channel]).balanced()[0]
    with np.errstate(all="ignore"):
        test = exact_test(system, judge_drifts(system))
    assert (test.verdict == STABLE).all()
    assert ((test.low <= 0.5) & (test.high >= 0.5) & (test.width < 0.05)).all()
