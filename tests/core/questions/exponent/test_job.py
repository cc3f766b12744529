"""The exponent as a job: what it refuses, and how it is cut up and stopped."""

import json
import tracemalloc
from dataclasses import replace

import pytest
from hypothesis import given, settings

from stochstab.errors import InvalidProblemError
from stochstab.exponents.constant import paths
from stochstab.exponents.varying import paths as varying_paths
from stochstab.questions import turns
from stochstab.questions.chunked import Paused
from stochstab.questions.exponent import EXPONENT
from stochstab.runtime import Limits, Runtime, using
from tests.core.questions.exponent.estimates import NOISY, estimate, plan, regimes, scalar, sir
from tests.core.questions.simulation.extremes import KERNEL, NOISE, SIGNED
from tests.core.questions.simulation.runs import example
from tests.core.support import at_origin, refusal


def test_chunks_and_pauses_change_nothing_but_rounding(monkeypatch):
    request = example("sir-delay-figure-4", "exponent", t_end=20, paths=200)
    whole, first = estimate(request), plan(request)
    assert first.shared == json.loads(json.dumps(first.shared))
    monkeypatch.setattr(paths, "BETWEEN_CHECKPOINTS", 50_000)
    assert estimate(request) == whole
    cut = replace(first, chunks=6, shared=first.shared | {"chunks": [4, 2]})
    result = EXPONENT.merge(cut, (EXPONENT.compute(cut, index) for index in range(6)))
    assert (result.low, result.high) == pytest.approx((whole.low, whole.high), rel=1e-12)


@pytest.mark.parametrize(
    "problem",
    [example("sir-delay-figure-4", "exponent"), sir("b*S(t - 1)", regimes=regimes(1, 1), noise=NOISY)],
    ids=["constant", "varying"],
)
def test_a_chunk_carries_on_from_any_pause(monkeypatch, problem):
    request = problem | {"t_end": 20, "paths": 100}
    whole = estimate(request)
    monkeypatch.setattr(turns, "TURN_SECONDS", 1e-9)
    for module in (paths, varying_paths):
        monkeypatch.setattr(module, "BETWEEN_CHECKPOINTS", 100_000)
    pause = EXPONENT.compute(plan(request), 0)
    assert isinstance(pause, Paused)
    assert 0 < pause.done < 0.25
    assert estimate(request) == whole


@pytest.mark.slow
def test_256_states_with_noise_on_each_fit_in_little_memory():
    """Around the ring the mean decays at the rate 0.5, and typical paths a little faster."""
    ring = at_origin(
        {f"x{i}": f"0.5*x{(i + 1) % 256} - x{i}" for i in range(256)}, noise={"sigma": [0.1] * 256}
    )
    estimate(scalar(-1, 1), t_end=1)
    tracemalloc.start()
    result = estimate(ring, t_end=20, dt=0.1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.low < -0.5 < result.high + 0.01
    assert result.almost_sure == "stable"
    assert peak < 256**3 * 8 / 2


def test_a_very_long_path_can_be_stopped():
    calls = []

    def interrupt():
        calls.append(None)
        if len(calls) == 5:
            raise KeyboardInterrupt

    endless = plan(scalar(-1, 1) | {"t_end": 10**6})
    with using(Runtime(interrupt=interrupt)), pytest.raises(KeyboardInterrupt):
        EXPONENT.compute(endless, 0)


def test_a_chosen_horizon_keeps_within_the_limits():
    with using(Runtime(Limits(max_path_steps=10**6))):
        result = estimate(scalar(-1, 1))
    assert 3 * result.paths * result.t_end / result.dt <= 10**6


@pytest.mark.parametrize(
    ("problem", "pointer", "words"),
    [
        (scalar(-1) | {"t_end": 1e300}, "/t_end", "max_steps"),
        (scalar(-1) | {"paths": 10**400}, "/paths", "max_path_steps"),
        (scalar(-1) | {"dt": 1e-300}, "/dt", "leave it out"),
        (scalar(-1, 1, delay=2) | {"t_end": 1}, "/t_end", "longest mean lag, 2"),
        (scalar(-1, 1e90), "/noise", "other units"),
        (scalar(-1, 1, delay=1e9), "/dt", "max_history_bytes"),
        (scalar(-1, channels=[{"coefficients": {"x": 1}}]), "/noise/channels/0/coefficients/x", "not 0"),
    ],
)
def test_a_bad_request_is_refused_before_any_work(problem, pointer, words):
    fault = refusal(plan, problem)
    assert fault.pointer == pointer
    assert words in fault.detail


@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(SIGNED, SIGNED, KERNEL, NOISE)
@pytest.mark.slow
def test_extreme_numbers_give_an_interval_or_a_refusal(a, b, kernel, noise):
    request = at_origin({"x": "a*x + b*delayed(x, K)"}, {"a": a, "b": b}, {"K": kernel}, noise=noise)
    with using(Runtime(Limits(max_steps=400, max_history_bytes=10**6))):
        try:
            request = plan(request).request.model_dump()
        except InvalidProblemError:
            return
        result = estimate(request)
    ordered = [value for value in (result.low, result.exponent, result.high) if value is not None]
    assert ordered == sorted(ordered)
