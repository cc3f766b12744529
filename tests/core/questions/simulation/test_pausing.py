"""A chunk's pauses: they change no number, and what they store is bounded."""

import io
from dataclasses import replace

import numpy as np
import pytest

from stochstab.questions import turns
from stochstab.questions.chunked import Paused
from stochstab.questions.simulation import SIMULATION, chunk
from stochstab.questions.simulation.statistics import quantiles
from stochstab.stepping import paths
from stochstab.stepping.control import survey
from tests.core.questions.simulation.runs import chosen, own, plain, plan, wiener

EVERYTHING = chosen(
    {"x": "a*x(t - 0.3) + delayed(sin(x), K) + (t > 0.45)"},
    {"x": 1},
    1,
    200,
    model={"parameters": {"a": -2}, "delays": {"K": {"kind": "gamma", "shape": 1.5, "mean": 0.2}}},
    noise={"channels": [{"coefficients": {"x": "0.3*x"}}, plain("2 + x^2", {"x": -0.2})]},
    regimes={"one": {"to": {"two": 3}}, "two": {"parameters": {"a": -1}, "to": {"one": 3}}},
    history={"x": "1 + t"},
    passages={"low": "x < 0.5"},
    output_points=5,
)


EVENTS = {
    "dose": {"every": 0.35, "draws": {"u": {"kind": "exponential", "mean": 0.2}}, "set": {"x": "x + u"}},
    "late": {
        "when": "x < 0.8",
        "once": True,
        "delay": 0.2,
        "at_trigger": {"then": "t"},
        "set": {"x": "x + then"},
    },
    "end": {"when": "x < 0.2", "stop": True},
}


def stored(part):
    file = io.BytesIO()
    np.savez(file, **part)
    file.seek(0)
    return dict(np.load(file, allow_pickle=False))


def with_pauses(cut, index, pauses):
    outcome = SIMULATION.compute(cut, index)
    while isinstance(outcome, Paused):
        pauses.append((outcome.done, sum(array.nbytes for array in outcome.state.values())))
        chunk._known_steps.cache_clear()  # As in another process.
        outcome = SIMULATION.resume(cut, index, stored(outcome.state))
    return stored(outcome)


@pytest.mark.parametrize(
    ("step", "events"),
    [
        ({"dt": 0.05}, {}),
        *(pytest.param(*each, marks=pytest.mark.slow) for each in (({}, {}), ({"dt": 0.05}, EVENTS))),
    ],
)
def test_pausing_anywhere_changes_no_number(monkeypatch, step, events):
    monkeypatch.setattr(chunk, "_BATCH_PATHS", 64)
    cut = replace(plan(EVERYTHING | step | {"model": EVERYTHING["model"] | {"events": events}}), chunks=2)
    whole, pauses = SIMULATION.finish(cut), []
    chunk._known_steps.cache_clear()
    monkeypatch.setattr(turns, "TURN_SECONDS", 1e-9)
    monkeypatch.setattr(paths, "BETWEEN_CHECKPOINTS", 1e5 if step else 5e5)
    monkeypatch.setattr(survey, "BETWEEN_CHECKPOINTS", 1e5)
    assert SIMULATION.merge(cut, (with_pauses(cut, index, pauses) for index in range(2))) == whole
    assert sum(done == 0 for done, _ in pauses) > 2
    assert sum(0 < done < 1 for done, _ in pauses) >= 2


def test_one_long_path_reports_its_progress(monkeypatch):
    monkeypatch.setattr(turns, "TURN_SECONDS", 1e-9)
    pauses = []
    with_pauses(plan(own({"x": "1 - x"}, t_end=5e4, dt=0.01)), 0, pauses)
    shares = [done for done, _ in pauses if done]
    assert len(shares) > 5
    assert shares == sorted(set(shares))
    assert shares[-1] > 0.8


def test_many_batches_are_held_in_bounded_memory_and_keep_their_quantiles(monkeypatch):
    monkeypatch.setattr(chunk, "_BATCH_PATHS", 256)
    monkeypatch.setattr(quantiles, "_MOST_HELD", 4)
    request = own({"x": 0}, noise=wiener({"x": 1}), paths=51_200, keep_paths=51_200, dt=0.05)
    result = SIMULATION.finish(plan(request))
    x = np.array(result.sample_paths["x"])[:, 1:]
    for level, found in result.quantiles.items():
        q = float(level)
        misses = ((x <= found["x"][1:]).mean(axis=0) - q) / np.sqrt(q * (1 - q) / len(x))
        assert np.sqrt(np.mean(misses**2)) < 0.3
    monkeypatch.setattr(turns, "TURN_SECONDS", 1e-9)
    pauses = []
    with_pauses(plan(request | {"keep_paths": 0, "paths": 10_240}), 0, pauses)
    sizes = [size for _, size in pauses]
    assert max(sizes[20:]) < 1.3 * max(sizes[:10])
