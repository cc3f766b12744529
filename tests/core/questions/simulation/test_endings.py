"""Passages, and the paths at the end."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from scipy.optimize import brentq

from stochstab.questions.simulation import SIMULATION
from tests.core.questions.simulation.runs import chosen, example, own, plain, plan, simulate, wiener


def reached(t, level=1, drift=0.3):
    ahead, mirrored = stats.norm.cdf((np.array([[1], [-1]]) * drift * t - level) / np.sqrt(t))
    return ahead + np.exp(2 * drift * level) * mirrored


@pytest.mark.parametrize("step", [{}, {"dt": 0.1}])
def test_a_level_is_reached_between_the_steps(step):
    passages = {
        "up": "x >= 1",
        "on": "x == 1",
        "not": "not(x < 1)",
        "late": "and(x > 1, t >= 0)",
        "never": "x > 99",
    }
    request = chosen({"x": 0.3}, {"x": 0}, 2, 40_000, noise=wiener({"x": 1}), passages=passages)
    result = simulate(request | step | {"output_points": 11})
    median = brentq(lambda t: reached(t)[0] - reached(2)[0] / 2, 0.1, 2)
    for name in list(passages)[:-1]:
        passage = result.passages[name]
        assert passage.over_time[1:] == pytest.approx(reached(np.array(result.times[1:])), abs=0.008)
        assert passage.low < passage.fraction == passage.over_time[-1] < passage.high
        assert passage.median_time == pytest.approx(median, abs=0.05)
    assert (result.passages["never"].fraction, result.passages["never"].median_time) == (0, None)


def test_leaving_an_interval_by_either_end():
    passages = {"or": "or(x > 1, x < -1)", "abs": "abs(x) > 1"}
    result = simulate(
        own({"x": 0}, noise=wiener({"x": 1}), initial={"x": 0}, paths=40_000, passages=passages)
    )
    k = 2 * np.arange(9) + 1
    staying = np.sum(4 / np.pi * (-1.0) ** (k // 2) / k * np.exp(-((k * np.pi) ** 2) / 8))
    assert [p.fraction for p in result.passages.values()] == pytest.approx([1 - staying] * 2, abs=0.008)


def test_noise_in_proportion_never_reaches_zero():
    request = chosen({"x": "-x"}, {"x": 1}, 5, 2000, "nonnegative", noise={"proportional": [2]})
    assert simulate(request | {"passages": {"zero": "x <= 0"}}).passages["zero"].fraction == 0


def test_the_time_of_a_passage_by_drift_by_a_jump_and_at_the_start():
    passages = {"drift": "x > 1.234", "jump": "n >= 1", "start": "x < 1.001"}
    request = own({"x": 1, "n": "-50*n"}, noise={"channels": [plain(20, {"n": 1})]}, initial={"x": 1, "n": 0})
    times = [
        p.median_time for p in simulate(request | {"paths": 20_000, "passages": passages}).passages.values()
    ]
    assert times == pytest.approx([0.234, np.log(2) / 20, 0], abs=1.5e-3)


@pytest.mark.parametrize("chunks", [1, 5])
def test_the_covariance_and_histograms_are_those_of_all_the_paths(chunks):
    noise = wiener({"x": "3*x", "y": 1e-6}, {"y": 1e-6})
    noise["channels"].append(plain(3, {"n": 1}))
    request = own(
        {"x": 0, "y": 0, "n": 0, "still": 0}, noise=noise, paths=9000, keep_paths=9000, output_points=2
    )
    result = SIMULATION.finish(replace(plan(request), chunks=chunks))
    ends = np.array([*result.sample_paths.values()])[:, :, -1]
    assert result.final.covariance == pytest.approx(np.cov(ends), rel=1e-7, abs=1e-30)
    for values, histogram in zip(ends, result.final.histograms.values(), strict=True):
        counts = np.bincount(
            np.searchsorted(histogram.edges, values, "right"), minlength=len(histogram.edges) + 1
        )
        assert [histogram.below, *histogram.counts, histogram.above] == counts.tolist()
        assert histogram.below + histogram.above <= 90
    bins = {state: len(histogram.counts) for state, histogram in result.final.histograms.items()}
    assert 40 <= min(bins["x"], bins["y"]) <= max(bins["x"], bins["y"]) <= 82
    assert (set(np.diff(result.final.histograms["n"].edges)), bins["still"]) == ({1}, 1)


def test_the_example_dies_out_early_as_often_as_its_branching_approximation():
    result = simulate(example("outbreak-or-extinction"))
    assert result.passages["extinct"].over_time[25] == pytest.approx((0.25 / 0.5) ** 3, abs=0.02)
    assert result.warnings == []
