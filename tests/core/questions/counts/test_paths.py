"""Simulations of whole individuals, against laws that are known."""

from dataclasses import replace
from math import exp, log, sqrt

import numpy as np
import pytest

from stochstab import assess_stability, estimate_fluctuations, run_simulation
from stochstab.questions.simulation import SIMULATION
from stochstab.schema.routes.simulation import SimulationRequest
from tests.core.questions.counts.models import COUNTS, births_and_deaths, network
from tests.core.support import refusal

PATHS = 10_000
each_way = pytest.mark.parametrize("scheme", ["gillespie", None])


def run(model, initial, t_end, scheme="gillespie", **fields):
    fields = {"paths": PATHS, "seed": 1, "noise": COUNTS, "output_points": 11} | fields
    return run_simulation({"model": model, "initial": initial, "t_end": t_end, "scheme": scheme} | fields)


def has_law(found, state, mean, variance):
    error = 4.5 * sqrt(variance / found.paths)
    assert (found.mean[state][-1], found.std[state][-1]) == pytest.approx((mean, sqrt(variance)), abs=error)


def is_whole(found, size=1):
    values = size * np.array([*found.sample_paths.values()])
    return abs(values - np.rint(values)).max() < 1e-9 and not found.negative_paths


@each_way
@pytest.mark.parametrize("size", [1, 1000])
def test_deaths_are_binomial(scheme, size):
    noise = {"demographic": {"kind": "counts", "size": size}}
    found = run(
        network(("X", {"X": -1})), {"X": 7 / size}, 2, scheme, noise=noise, passages={"gone": "X <= 0"}
    )
    has_law(found, "X", 7 * exp(-2) / size, 7 * exp(-2) * (1 - exp(-2)) / size**2)
    assert found.passages["gone"].fraction == pytest.approx((1 - exp(-2)) ** 7, abs=0.02)
    assert is_whole(found, size)


@each_way
def test_many_arrivals_at_a_constant_rate_stay_whole(scheme):
    found = run(network(("3000", {"X": 1}), ("X", {"X": -1})), {"X": 0}, 1, scheme, paths=1000)
    has_law(found, "X", *[3000 * (1 - exp(-1))] * 2)
    assert is_whole(found)


@pytest.mark.slow
def test_leaps_take_a_billion_down_to_none():
    found = run(network(("X", {"X": -1})), {"X": 1e9}, 20, None, paths=2000)
    assert found.mean["X"][-1] == pytest.approx(1e9 * exp(-20), abs=0.15)
    assert is_whole(found)


def test_a_passage_has_the_time_of_its_event():
    found = run(network(("2*X", {"X": -1})), {"X": 1}, 50, passages={"gone": "X <= 0"})
    assert found.passages["gone"].median_time == pytest.approx(log(2) / 2, abs=0.02)
    assert (found.scheme, found.step_error, found.warnings) == ("gillespie", 0, [])


def test_a_reversible_reaction_happens_both_ways():
    model = {"reactions": {"flip": {"rate": "3*A - B", "change": {"A": -1, "B": 1}, "reversible": True}}}
    has_law(run(model, {"A": 20, "B": 0}, 5), "B", 15, 3.75)


@pytest.mark.slow
def test_rates_that_read_the_time_or_the_regime():
    has_law(run(network(("3*t^2", {"X": 1})), {"X": 0}, 2), "X", 8, 8)
    regimes = {"on": {"to": {"off": 1}}, "off": {"parameters": {"a": 0}}}
    has_law(run(network(("a", {"X": 1}), parameters={"a": 2}), {"X": 0}, 30, regimes=regimes), "X", 2, 6)


@each_way
def test_events_keep_counts_whole_and_their_mean(scheme):
    events = {
        "cull": {"at": 1, "set": {"X": "0.35*X"}},
        "full": {"when": "X >= 5", "once": True, "set": {"a": 0}},
    }
    found = run(network(("a", {"X": 1}), parameters={"a": 100}, events=events), {"X": 0}, 2, scheme)
    has_law(found, "X", 1.75, 0.1875)
    assert found.events["full"].median_time == pytest.approx(0.0467, abs=0.002)
    assert is_whole(found)


def test_a_path_depends_on_neither_its_chunk_nor_the_other_paths():
    asked = {
        "model": births_and_deaths(),
        "noise": COUNTS,
        "initial": {"I": 3},
        "t_end": 3,
        "scheme": "gillespie",
    }
    plan = SIMULATION.split(
        SimulationRequest.model_validate(asked | {"paths": 300, "keep_paths": 300, "seed": 1})
    )
    one, three = (SIMULATION.finish(replace(plan, chunks=chunks)).sample_paths["I"] for chunks in (1, 3))
    assert one == three
    assert run_simulation(asked | {"paths": 2, "seed": 1}).sample_paths["I"] == one[:2]


def test_a_verdict_at_zero_points_to_outbreaks():
    fault = refusal(assess_stability, {"model": births_and_deaths(), "noise": COUNTS})
    assert (fault.code, "/v1/outbreaks" in fault.detail) == ("demographic_noise_at_zero", True)


def test_counts_have_the_fluctuations_of_their_reactions():
    found = estimate_fluctuations({"model": network(("50", {"X": 1}), ("X", {"X": -1})), "noise": COUNTS})
    assert found.std["X"] == pytest.approx(sqrt(50))


@pytest.mark.parametrize(
    ("fields", "pointer"),
    [
        ({"initial": {"I": 0.01}}, "/initial/I"),
        ({"noise": {"demographic": {}}}, "/scheme"),
        ({"model": {"equations": {"I": "-I"}}}, "/noise/demographic"),
    ],
)
def test_bad_requests_are_refused_at_their_field(fields, pointer):
    asked = {"model": births_and_deaths(), "noise": COUNTS, "initial": {"I": 3}, "scheme": "gillespie"}
    assert refusal(run_simulation, asked | {"t_end": 1, "paths": 1} | fields).pointer == pointer
