"""Delays in the drift and in the noise."""

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import quad

from stochstab.model.kernels import Gamma, Lags, Uniform
from stochstab.stepping.delays.history import discretise
from tests.core.questions.simulation.runs import own, plan, scalar, simulate, whole_paths
from tests.core.support import discrete, refusal, scalar_energy, stability


def gamma(shape, mean):
    return {"kind": "gamma", "shape": shape, "mean": mean}, stats.gamma(shape, scale=mean / shape)


def uniform(low, high):
    return {"kind": "uniform", "low": low, "high": high}, stats.uniform(low, high - low)


def mixture(lags, weights):
    return {"kind": "mixture", "lags": lags, "weights": weights}, (lags, weights)


KERNELS = [
    *((discrete(lag), ([lag], [1])) for lag in (0, 0.0037, 0.3, 0.4567, 1e9)),
    mixture([0, 0.004, 0.777, 50], [0.1, 0.2, 0.3, 0.4]),
    *(
        uniform(*ends)
        for ends in [(0, 0.5), (0.123, 0.877), (0.002, 0.007), (0.006, 0.013), (0.3, 0.32), (1, 40)]
    ),
    *(
        gamma(*law)
        for law in [(1, 0.5), (3, 0.8), (0.3, 0.4), (2.5, 1), (0.02, 0.1), (900.5, 0.7), (2, 0.004)]
    ),
    gamma(1.5, 300),
]


@pytest.mark.parametrize(("kernel", "law"), KERNELS, ids=[str([*k.values()]) for k, _ in KERNELS])
def test_a_memory_is_the_integral_of_the_past_with_a_constant_history(kernel, law):
    """The state c is the time, so the memory is ∫ cos(3·max(t − s, 0)) dK(s), and it is y's slope."""
    paths = whole_paths(
        own({"c": 1, "y": "delayed(cos(3*c), K)"}, {}, {"K": kernel}, t_end=3, dt=0.01)
        | {"initial": {"c": 0, "y": 0}}
    )
    for step in (0, 20, 77, 150, 299):
        t = step / 100
        if isinstance(law, tuple):
            exact = np.cos(3 * np.maximum(t - np.array(law[0]), 0)) @ law[1]
        else:
            corners = [min(end, t) for end in law.ppf([1e-9, 0.5, 1 - 1e-9])]
            exact = 1 - quad(lambda s, t=t: 3 * np.sin(3 * (t - s)) * law.cdf(s), 0, t, points=corners)[0]
        assert np.diff(paths["y"][0])[step] * 100 == pytest.approx(exact, abs=4e-4)


@pytest.mark.parametrize(
    "kernel",
    [
        Lags(np.array([[0.0004, 0.7777]]), np.array([[0.5, 0.5]])),
        Uniform(np.array([0.1234]), np.array([0.9876])),
        *(Gamma(np.array([shape]), np.array([0.8])) for shape in (0.1, 0.999999, 1, 4.25, 1e4, 1e20)),
    ],
)
def test_a_filter_has_the_kernels_transform_and_exactly_its_mean(kernel):
    step, frequencies = discretise(kernel, 0.001), np.array([0, 0.5, 3, 20])
    assert step.response(frequencies * 0.001) == pytest.approx(kernel.transform(1j * frequencies), abs=1e-4)
    assert -step.response(np.array([1e-9])).imag[0] * 1e6 == pytest.approx(kernel.mean[0], rel=1e-6)


def test_a_running_sum_leaves_no_rounding_behind_a_decaying_path():
    x = simulate(scalar(-3, 1, uniform(0, 0.5)[0], t_end=300, dt=0.01)).mean["x"]
    assert x[-1] < 1e-180
    assert x[-1] / x[-2] == pytest.approx(x[11] / x[10], rel=1e-9)


@pytest.mark.parametrize("delay", [0.03, 0.2, 0.37, 5])
def test_delayed_noise_reads_the_state_that_long_ago(delay):
    noise = {"sigma": [0.7], "jumps": {"x": {"rate": 2, "size": 0.4}}}
    free = whole_paths(scalar(0, noise=noise, paths=3, t_end=2))["x"]
    increments = free[:, 1:] / free[:, :-1] - 1
    found = whole_paths(scalar(-1, noise=noise | {"delay": delay}, paths=3, t_end=2))["x"]
    for path, shocks in zip(found, increments, strict=True):
        x = [1.0]
        for k, shock in enumerate(shocks):
            x.append(0.9 * x[-1] + np.interp(k / 10 - delay, np.arange(k + 1) / 10, x) * shock)
        assert path == pytest.approx(x, abs=1e-12)


def test_a_channel_reads_its_own_delays():
    noise = {"channels": [{"coefficients": {"x": "x(t - 0.25)^2", "w": 1}}]}
    found = whole_paths(own({"x": "-x(t - 0.1)", "w": 0}, noise=noise))
    x, times = found["x"][0], np.arange(11) / 10
    change = -0.1 * np.interp(times - 0.1, times, x)[:-1]
    change += np.interp(times - 0.25, times, x)[:-1] ** 2 * np.diff(found["w"][0])
    assert np.diff(x) == pytest.approx(change, abs=1e-12)


@pytest.mark.parametrize(("share", "verdict"), [(0.9, "stable"), (1.1, "unstable")])
def test_second_moments_decay_inside_the_exact_boundary_and_grow_outside(share, verdict):
    """With a long delay in the noise, the second moment is multiplied by the noise gain once a delay.

    So Monte Carlo can tell within a few generations, before rare paths take over.
    """
    noise = {"sigma": [np.sqrt(share / scalar_energy(-1, -1.5, 0.5))], "delay": 8}
    request = scalar(-1, -1.5, discrete(0.5), noise=noise)
    assert stability({key: request[key] for key in ("model", "equilibrium", "noise")}).mean_square == verdict
    result = simulate(request | {"t_end": 24, "dt": 0.005, "paths": 50_000, "output_points": 4})
    moment, error = (
        np.array(result.mean_square_deviation[1:]),
        np.array(result.mean_square_deviation_error[1:]),
    )
    assert (np.sign(share - 1) * np.diff(moment) > 3 * np.hypot(error[1:], error[:-1])).all()
    assert moment == pytest.approx(share ** np.arange(1, 4), rel=0.06)


@pytest.mark.parametrize(
    "change",
    [
        scalar(-1, 0.5, discrete(1000)),
        scalar(-1, 0.5, uniform(0, 1000)[0]),
        scalar(-1, 0.5, gamma(1e6, 1500)[0]),
        scalar(-1, noise={"sigma": [1], "delay": 1000}),
    ],
)
def test_a_history_too_large_for_memory_is_refused_up_front(change):
    fault = refusal(plan, change | {"t_end": 2000, "dt": 1e-3})
    assert fault.pointer == "/dt"
    assert "max_history_bytes" in fault.detail
