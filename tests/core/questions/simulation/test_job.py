"""The simulation as a job: what it refuses, what it compiles, and how it stops."""

import json
import subprocess
import sys
from dataclasses import replace
from unittest.mock import patch

import numba
import numpy as np
import pytest
from hypothesis import given, settings

from stochstab.errors import InvalidProblemError
from stochstab.questions.simulation import SIMULATION, warm_up
from stochstab.questions.simulation.job import _run
from stochstab.questions.simulation.steps import accuracy_check
from stochstab.runtime import Runtime, using
from stochstab.stepping import paths
from stochstab.stepping.compiled import primitives
from stochstab.stepping.compiled.codegen import compile_routines
from tests.core.questions.simulation.extremes import EXTREME, KERNEL, NOISE, SIGNED
from tests.core.questions.simulation.runs import EXAMPLES, example, own, plan, scalar, simulate
from tests.core.support import refusal

SIR = example("sir-delay-figure-2", t_end=1, dt=0.01)
PICTURED = [file for file in sorted((EXAMPLES / "simulation").glob("*.json")) if "dt" in example(file.stem)]
MANY_MARKED = {"kind": "poisson", "rate": 1e9, "coefficients": {"S": "1e-9*S"}, "compensated": False}
JUMPS = {"jumps": {"S": {"rate": 200, "size": 0.01}}}


@pytest.mark.parametrize("file", PICTURED, ids=lambda file: file.stem)
def test_the_papers_pictured_paths_approach_their_equilibria(file):
    result = simulate(example(file.stem))
    start = np.array([series[0] for series in result.mean.values()])
    median = np.array([series[-1] for series in result.quantiles["0.5"].values()])
    centre = np.array(list(result.equilibrium.state.values()))
    assert np.linalg.norm(median - centre) < 0.01 * np.linalg.norm(start - centre)
    assert result.converged.fraction > 0.8


@pytest.mark.parametrize(
    ("change", "pointer", "words"),
    [
        ({"initial": {"S": 1}}, "/initial", "Missing: I, R"),
        ({"initial": {"S": 1, "I": 1, "r": 1}}, "/initial/r", "Did you mean 'R'"),
        ({"initial": {"S": 1, "I": -1, "R": 1}}, "/initial/I", "below 0"),
        ({"initial": {"S": 1e300, "I": 1, "R": 1}}, "/initial/S", "other units"),
        ({"equilibrium": None}, "/equilibrium", "endemic"),
        ({"dt": 1e-320}, "/dt", "max_steps"),
        ({"paths": 10**400}, "/paths", "max_path_steps"),
        ({"paths": 10**6, "keep_paths": 10**6}, "/output_points", "max_result_values"),
        ({"dt": 1e-8, "output_points": 10**30}, "/output_points", "max_result_values"),
        ({"noise": JUMPS, "jump_sampling": "bernoulli"}, "/jump_sampling", "1/200"),
        ({"noise": {"jumps": {"S": {"rate": 1e50, "size": 1}}}}, "/noise/jumps/S", "white noise"),
        ({"regimes": {"a": {"to": {"b": 1e9}}, "b": {"to": {"a": 1e9}}}}, "/regimes", "max_steps"),
        ({"noise": {"channels": [MANY_MARKED]}}, "/noise/channels/0", "max_steps"),
        ({"quantiles": [95]}, "/quantiles/0", "1"),
    ],
)
def test_a_bad_request_is_refused_before_any_work(change, pointer, words):
    fault = refusal(plan, SIR | change)
    assert fault.pointer == pointer
    assert words in fault.detail


@patch.object(accuracy_check, "_ANYWAY", 1e6)  # Most of these steps are absurd, and advice on them is slow.
@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(SIGNED, SIGNED, KERNEL, NOISE, EXTREME, SIGNED)
@pytest.mark.slow
def test_extreme_numbers_give_a_result_or_a_refusal(a, b, kernel, noise, dt, start):
    request = scalar(
        a, b, kernel, noise=noise, dt=dt, t_end=min(3 * dt, 1e308), initial={"x": start}, paths=12
    )
    try:
        result = simulate(request)
    except InvalidProblemError as error:
        outcome = error.faults[0].pointer
    else:
        outcome = result.times[-1] == request["t_end"]
    assert outcome


def test_a_drawn_seed_fits_a_double_and_repeats_the_run():
    first, second = (simulate(SIR | {"seed": None}) for _ in range(2))
    assert first.seed < 2**53
    assert first.mean != second.mean
    assert simulate(SIR | {"seed": first.seed}) == first


def test_a_plan_survives_json():
    first = plan(SIR | {"seed": None})
    request = SIMULATION.request.model_validate_json(first.request.model_dump_json())
    assert replace(first, request=request, shared=json.loads(json.dumps(first.shared))) == first
    assert SIMULATION.split(request) == first


def test_the_models_own_initial_fills_in():
    request = own({"x": 0, "y": 0}, initial={"y": 5})
    request["model"]["initial"] = {"x": 2, "y": 3}
    assert _run(plan(request)).initial.tolist() == [2, 5]


def test_after_warm_up_new_numbers_compile_nothing():
    warm_up()
    compiled = compile_routines.cache_info().misses
    changes = [
        {"parameters": SIR["parameters"] | {"beta": 0.21, "h": 0}},
        {"noise": {"half_variance": [0, 0, 0]}, "equilibrium": None},
        {"noise": {"half_variance": [0.1, 0.3, 0]}},
        {"delays": {"K": {"kind": "gamma", "shape": 2.5, "mean": 1}}},
        {"dt": 0.003, "seed": 7, "paths": 3},
    ]
    assert len({simulate(SIR | change).mean["I"][-1] for change in changes}) == len(changes)
    assert compile_routines.cache_info().misses == compiled


def test_what_is_compiled_holds_no_text_or_number_of_the_users():
    def routines(request):
        return _run(plan(request)).system("euler_maruyama").step.routines.bodies

    sources = {
        routines(own({state: f"-{name}*{state} + {number}"}, {name: 1}))
        for state, name, number in [("x", "a", 2), ("__import__", "exec", 0.123)]
    }
    assert len(sources) == 1


def test_importing_and_splitting_load_no_compiler():
    script = (
        "import json, sys; from stochstab.questions.simulation import SIMULATION as s; "
        "from stochstab.questions.exponent import EXPONENT as e; "
        "[k.split(k.request(**json.loads(body))) for k, body in zip((s, e), sys.argv[1:])]; "
        "print('numba' in sys.modules, 'llvmlite' in sys.modules)"
    )
    bodies = map(json.dumps, (SIR, example("sairp-jumps-1", "exponent")))
    assert subprocess.check_output([sys.executable, "-c", script, *bodies], text=True) == "False False\n"


def test_a_kernel_compiles_where_no_cache_can_be_written(monkeypatch):
    monkeypatch.setattr(numba.core.caching.CacheImpl, "_locator_classes", [])

    def double(x):
        return 2 * x

    with pytest.raises(RuntimeError):
        numba.njit(cache=True)(double)
    assert primitives.kernel(double)(4) == 8


def test_a_very_long_path_can_be_stopped():
    calls = []

    def interrupt():
        calls.append(None)
        if len(calls) == 5:
            raise KeyboardInterrupt

    endless = plan(SIR | {"t_end": 10**6, "paths": 1})
    with using(Runtime(interrupt=interrupt)), pytest.raises(KeyboardInterrupt):
        SIMULATION.run(endless.request)


def test_pausing_for_checkpoints_changes_no_number(monkeypatch):
    request = SIR | {"noise": JUMPS | {"sigma": {"I": 1}, "delay": 0.025}, "paths": 130, "t_end": 1.005}
    whole = simulate(request)
    monkeypatch.setattr(paths, "BETWEEN_CHECKPOINTS", 3000)
    assert simulate(request) == whole
