"""The streamed statistics against those of all the paths at once."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from stochstab.questions.simulation import SIMULATION
from stochstab.questions.simulation.report import proportion
from stochstab.questions.simulation.statistics.quantiles import Pool, Sketch, kept_ranks
from stochstab.questions.simulation.statistics.selection import select
from tests.core.questions.simulation.runs import example, own, plan, scalar, simulate, warning

LEVELS = [0, 0.001, 0.05, 0.5, 0.95, 1]
NOISY = {"sigma": [0.8], "jumps": {"x": {"rate": 1, "size": -1.5}}}


def in_chunks(request, chunks, order=sorted):
    cut = replace(plan(request), chunks=chunks)
    parts = {index: SIMULATION.part(cut, index) for index in order(range(chunks))}
    return SIMULATION.merge(cut, (parts[index] for index in range(chunks)))


@pytest.mark.parametrize("paths", [1, 2, 50, 257, 3000])
def test_one_batch_gives_exact_statistics(paths):
    result = simulate(scalar(-1, noise=NOISY, paths=paths, keep_paths=10**9, quantiles=LEVELS, tolerance=1.3))
    x = np.array(result.sample_paths["x"])
    assert x.shape == (paths, 11)
    assert list(result.quantiles) == ["0", "0.001", "0.05", "0.5", "0.95", "1"]
    found = [by_state["x"] for by_state in result.quantiles.values()]
    assert found == pytest.approx(np.quantile(x, LEVELS, axis=0), abs=1e-12)
    assert result.mean["x"] == pytest.approx(x.mean(axis=0))
    assert result.std["x"] == pytest.approx(x.std(axis=0, ddof=paths > 1))
    assert result.mean_square_deviation == pytest.approx((x * x).mean(axis=0))
    error = stats.sem(x * x) if paths > 1 else [None] * 11
    assert result.mean_square_deviation_error == pytest.approx(error)
    assert result.negative_paths == (x < 0).any(axis=1).sum()
    assert result.converged.fraction == (abs(x[:, -1]) <= 1.3).mean()
    assert result.stayed_within.fraction <= (abs(x) <= 1.3).all(axis=1).mean()


def test_counts_watch_every_step_and_not_only_the_output_times():
    request = scalar(-1, noise=NOISY, paths=500, tolerance=1.3, dt=0.01)
    dense, sparse = simulate(request), simulate(request | {"output_points": 2})
    assert 0 < sparse.negative_paths == dense.negative_paths < 500
    assert sparse.stayed_within == dense.stayed_within
    assert sparse.stayed_within.fraction < sparse.converged.fraction


def test_chunks_change_no_path_and_their_order_changes_nothing():
    request = scalar(-1, noise=NOISY, paths=20_001, keep_paths=20_001)
    whole, cut = in_chunks(request, 1), in_chunks(request, 7)
    assert cut == in_chunks(request, 7, reversed)
    assert cut.sample_paths == whole.sample_paths
    assert (cut.negative_paths, cut.converged) == (whole.negative_paths, whole.converged)
    x = np.array(cut.sample_paths["x"])
    assert len(np.unique(x[:, -1])) == 20_001
    assert cut.std["x"] == pytest.approx(x.std(axis=0, ddof=1), rel=1e-12)
    for level, found in cut.quantiles.items():
        q = float(level)
        ranks = (x[:, 1:] <= found["x"][1:]).mean(axis=0)
        assert abs(ranks - q).max() < 0.75 * np.sqrt(q * (1 - q) / 20_001)
    few = simulate(request | {"paths": 3})
    assert few.sample_paths["x"] == whole.sample_paths["x"][:3]


@pytest.mark.parametrize(("batches", "size"), [(3, 8192), (200, 64), (150, 700)])
def test_merged_quantiles_err_by_a_fraction_of_the_sampling_error(batches, size):
    values = np.random.default_rng(1).standard_cauchy((60, batches, size))
    levels, count = np.array(LEVELS, float), np.full(60, float(size))
    pool = Pool(levels)
    for batch in np.sort(values).swapaxes(0, 1):
        kept = np.take_along_axis(batch, kept_ranks(count, levels, size).astype(int), axis=1)
        pool.add(Sketch(kept, count, size))
    found, values = pool.quantiles(), values.reshape(60, -1)
    assert (found[:, 0] == values.min(axis=1)).all()
    assert (found[:, -1] == values.max(axis=1)).all()
    for q, column in zip(levels[1:-1], found.T[1:-1], strict=True):
        misses = ((values <= column[:, None]).mean(axis=1) - q) / np.sqrt(q * (1 - q) / values.shape[1])
        assert np.sqrt(np.mean(misses**2)) < 0.3


def test_selection_copes_with_ties_order_and_gaps():
    random = np.random.default_rng(2)
    rows = [
        np.ones(999),
        np.arange(999.0),
        -np.arange(999.0),
        random.integers(3, size=999),
        random.normal(size=999),
    ]
    rows += [np.where(random.random(999) < share, np.nan, rows[-1]) for share in (0.3, 0.998, 1)]
    series = np.array(rows, float)
    count, expected = (~np.isnan(series)).sum(axis=1, dtype=float), np.sort(series)
    ranks = kept_ranks(count, np.array([0.1, 0.5]), 999).astype(np.intp)
    select(series, count, ranks, np.empty((ranks.shape[1] + 1, 4), np.intp))
    np.testing.assert_array_equal(*(np.take_along_axis(a, ranks, axis=1) for a in (series, expected)))
    np.testing.assert_array_equal(np.sort(series), expected)


def test_a_small_spread_far_from_zero_is_not_lost():
    noise = {"channels": [{"coefficients": {"x": 1e-3}}]}
    result = in_chunks(own({"x": 0}, noise=noise, initial={"x": 1e9 + 0.1}, paths=20_000), 3)
    assert result.std["x"][0] == 0
    assert result.std["x"][-1] == pytest.approx(1e-3, rel=0.02)


@pytest.mark.parametrize(("drift", "chunks"), [("x^3", 1), ("log(1 + x)", 1), ("x^3", 5)])
def test_diverged_paths_are_counted_and_left_out_from_then_on(drift, chunks):
    noise = {"channels": [{"coefficients": {"x": 0.5}}]}
    request = own({"x": drift}, noise=noise, initial={"x": 0.5}, t_end=2, dt=0.02, paths=600, keep_paths=600)
    result = in_chunks(request | {"equilibrium": {"near": {"x": 0}}, "tolerance": 1e300}, chunks)
    x = np.array(result.sample_paths["x"], float)
    assert 0 < result.diverged_paths == np.isnan(x[:, -1]).sum() < 600
    assert (np.diff(np.isnan(x).astype(int)) >= 0).all()
    assert result.mean["x"] == pytest.approx(np.nanmean(x, axis=0))
    assert result.mean_square_deviation == pytest.approx(np.nanmean(x * x, axis=0))
    assert result.quantiles["0.5"]["x"] == pytest.approx(
        np.nanmedian(x, axis=0), abs=1e-12 if chunks == 1 else 0.05
    )
    assert result.converged.fraction == result.stayed_within.fraction == (600 - result.diverged_paths) / 600
    assert warning(result, f"{result.diverged_paths} of 600 paths diverged")


@pytest.mark.parametrize("chunks", [1, 2])
def test_when_every_path_diverges_the_statistics_are_null(chunks):
    result = in_chunks(scalar(1e9, paths=600), chunks)
    assert result.diverged_paths == 600
    series = [result.mean["x"], result.std["x"], result.quantiles["0.5"]["x"], result.mean_square_deviation]
    assert [values[-1] for values in series] == [None] * 4
    assert result.converged.fraction == 0


def test_negative_paths_are_not_clipped_and_warn_only_where_states_are_counts():
    result = simulate(example("sairp-jumps-1"))
    lowest = np.min([*result.sample_paths.values()], axis=(0, 2))
    assert result.negative_paths == (lowest < 0).sum() > 0
    assert warning(result, "below 0")
    assert not warning(simulate(scalar(-1, noise=NOISY, paths=100)), "below 0")


@pytest.mark.parametrize(("sigma", "warned"), [(0, False), (0.3, False), (2, True)])
@pytest.mark.parametrize("paths", [50, 20_000])
def test_a_warning_says_when_a_few_paths_carry_the_second_moment(sigma, warned, paths):
    result = simulate(scalar(-1, noise={"sigma": [sigma]}, paths=paths, t_end=2, dt=0.02))
    assert bool(warning(result, "A few paths carry")) == warned


@pytest.mark.parametrize(("count", "paths"), [(0, 10), (3, 10), (10, 10), (1, 10**6)])
def test_proportions_have_wilsons_interval(count, paths):
    found = proportion(count, paths)
    assert (found.low, found.high) == pytest.approx(
        stats.binomtest(count, paths).proportion_ci(method="wilson")
    )


def test_memory_and_parts_do_not_grow_with_the_paths():
    def measure(paths):
        single = replace(plan(scalar(-1, noise=NOISY, paths=paths)), chunks=1)
        tracemalloc.start()
        part = SIMULATION.part(single, 0)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak, sum(array.nbytes for array in part.values())

    simulate(scalar(-1, paths=1000))
    peak, size = measure(600_000)
    # Now and then the table of all expressions is rebuilt, which adds its size to one run's peak.
    later_peak, later_size = min(measure(1_800_000), measure(1_800_000))
    assert later_peak < 1.1 * peak
    assert later_size < 1.1 * size < 35_000  # A rare path may open one more bin of a histogram.
