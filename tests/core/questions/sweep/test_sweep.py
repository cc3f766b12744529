"""Sweeps, against asking for every cell on its own."""

import copy
import itertools
from dataclasses import replace

import numpy as np
import pytest

from stochstab.certificates.criteria import solver
from stochstab.errors import InvalidProblemError
from stochstab.model import catalogue
from stochstab.questions.sweep import SWEEP
from stochstab.questions.sweep.grid import read_grid
from stochstab.questions.sweep.layout import Layout
from stochstab.schema.routes.sweep import SweepRequest, SweepResult
from stochstab.schema.validation import validate
from tests.core.support import at_origin, example, refusal, stability

SAIRP = example("sairp", "White noise, Example 2", noise={"sigma": dict.fromkeys("SAIRP", 0.5)})
JUMPS = SAIRP | {"noise": {"jumps": {"A": {"rate": 1, "size": 0.5}}}}
SIR = example("sir_delay", "Example 1, point A", noise={"half_variance": {"S": 1, "I": 0.4, "R": 0.45}})
SWITCHING = at_origin({"x": "v", "v": "-2*x + 0.1*v + x(t - h)"}, {"h": 1}, noise={"sigma": {"v": 0.2}})


def sweep(request):
    return SWEEP.run(validate(SweepRequest, request))


def axis(target, start, stop, points, **more):
    return {"target": target, "start": start, "stop": stop, "points": points, **more}


def single(request, result, place):
    request = copy.deepcopy({name: value for name, value in request.items() if name != "axes"})
    for swept, i in zip(result.axes, place, strict=True):
        *parents, last = swept.target.split(".")
        field = request
        for name in parents:
            field = field.setdefault(name, {})
        field[last] = swept.values[i]
    try:
        return stability(request | {"criteria": [name for name in result.holds if name != "exact"]})
    except InvalidProblemError:
        return None


SWEEPS = {
    "noise plane": SAIRP | {"axes": [axis("noise.sigma.S", -2, 2, 9), axis("noise.sigma.A", 1, -0.3, 8)]},
    "past the threshold and out of range": SAIRP
    | {"axes": [axis("parameters.beta", -1, 6, 8), axis("parameters.p", 0, 1.2, 7)]},
    "three mixed axes": JUMPS
    | {
        "axes": [
            axis("noise.jumps.A.rate", -1, 3, 5),
            axis("parameters.beta", 1, 30, 4, scale="log"),
            {"target": "noise.jumps.A.size", "values": [0.9, -0.2, 0.5]},
        ]
    },
    "noise delay": SAIRP | {"axes": [axis("noise.delay", -1, 1, 3)]},
    "figure 1": SIR
    | {"axes": [axis("noise.half_variance.S", 0, 2.6, 8), axis("noise.half_variance.I", 0, 1, 7)]},
    "lag from zero": SIR
    | {"axes": [axis("parameters.h", 0, 1.2, 4), axis("noise.half_variance.I", 0, 1, 5)]},
    "lag and contact": SIR
    | {"criteria": [], "axes": [axis("parameters.h", 0, 30, 7), axis("parameters.beta", 0.01, 1, 6)]},
    "gamma kernel": SIR
    | {
        "delays": {"K": {"kind": "gamma", "shape": 2.5, "mean": "h"}},
        "axes": [axis("parameters.h", 0, 2, 4)],
    },
    "switching": SWITCHING | {"axes": [axis("parameters.h", -0.2, 2.2, 13)]},
    "channel": at_origin({"x": "-a*x + y", "y": "-y"}, {"a": 1, "c": 1}, criteria=None)
    | {
        "noise": {"channels": [{"coefficients": {"x": "c*y", "y": "c*x/2"}}]},
        "axes": [axis("parameters.c", 0, 2, 5), axis("parameters.a", -0.5, 2.5, 5)],
    },
}


@pytest.mark.parametrize("name", SWEEPS)
@pytest.mark.slow
def test_every_cell_equals_its_own_request(name):
    result = sweep(SWEEPS[name])
    assert SweepResult.model_validate_json(result.model_dump_json()) == result
    exists, gain = np.array(result.exists), np.array(result.noise_gain, dtype=object)
    holds = {criterion: np.array(grid, dtype=object) for criterion, grid in result.holds.items()}
    for place in itertools.product(*map(range, exists.shape)):
        answer = single(SWEEPS[name], result, place)
        assert exists[place] == (answer is not None)
        expected = dict.fromkeys(holds)
        if answer is not None:
            verdicts = {"certified": True, "not_certified": False, "not_applicable": None}
            expected = {criterion: verdicts[outcome.status] for criterion, outcome in answer.criteria.items()}
            expected["exact"] = answer.mean_square == "stable"
        assert gain[place] == pytest.approx(answer and answer.noise_gain)
        assert {criterion: grid[place] for criterion, grid in holds.items()} == expected
    assert result.counts.holds == {criterion: sum(map(bool, grid.flat)) for criterion, grid in holds.items()}
    assert result.counts.holds["exact"] > 0


@pytest.mark.parametrize("name", ["noise plane", "three mixed axes", "figure 1"])
@pytest.mark.parametrize("layout", [Layout(1, 5), Layout(3, 1000)])
def test_the_cut_into_chunks_changes_nothing(name, layout):
    plan = SWEEP.split(validate(SweepRequest, SWEEPS[name]))
    recut = replace(
        plan, chunks=layout.count(read_grid(plan.request)), shared=plan.shared | {"layout": vars(layout)}
    )
    result = SWEEP.merge(recut, (SWEEP.compute(recut, index) for index in range(recut.chunks)))
    assert result.holds == sweep(SWEEPS[name]).holds


def test_a_region_needs_the_solver_only_along_its_edge(monkeypatch):
    calls, solve = [], solver.maximise_margin
    monkeypatch.setattr(solver, "maximise_margin", lambda slopes: calls.append(1) or solve(slopes))
    axes = [axis("noise.half_variance.S", 0, 2.6, 40), axis("noise.half_variance.I", 0, 1, 40)]
    counts = sweep(SIR | {"axes": axes}).counts
    assert len(calls) < 3 * 3 * 40
    shares = {name: count / counts.holds["exact"] for name, count in counts.holds.items()}
    expected = {
        "exact": 1,
        "closed_form": 0.58,
        "delay_independent": 0.76,
        "neutral": 0.66,
        "augmented": 0.92,
    }
    assert shares == pytest.approx(expected, abs=0.04)


def test_a_model_object_gives_the_catalogue_sweep():
    request = SAIRP | {"axes": [axis("parameters.beta", 0.5, 6, 12), axis("parameters.nu", 0.05, 2, 9)]}
    model = catalogue.find("sairp").spec.model_dump()
    built_in, own = sweep(request), sweep(request | {"model": model})
    assert (own.exists, own.holds) == (built_in.exists, built_in.holds)
    assert np.array(own.noise_gain, dtype=float) == pytest.approx(
        np.array(built_in.noise_gain, dtype=float), nan_ok=True
    )


@pytest.mark.parametrize(
    "rates", [axis("parameters.a", 4, 0.1, 30), axis("parameters.a", 0.1, 4, 60, scale="log")]
)
def test_the_boundary_is_the_curve_where_the_gain_is_one(rates):
    result = sweep(
        at_origin({"x": "-a*x"}, criteria=["lyapunov"]) | {"axes": [rates, axis("noise.sigma.x", 0, 3, 61)]}
    )
    for name, tolerance in (("exact", 0.025), ("lyapunov", 0.15)):
        (line,) = result.boundaries[name]
        a, sigma = np.array(line).T
        assert sigma == pytest.approx(np.sqrt(2 * a), abs=tolerance)
        assert (a.min(), a.max()) == pytest.approx((0.1, 4))


def test_a_marginal_cell_does_not_hold_and_is_reported():
    result = sweep(at_origin({"x": "-x"}) | {"axes": [axis("noise.half_variance.x", 0, 2, 3)]})
    assert (result.holds, result.boundaries) == ({"exact": [True, False, False]}, None)
    assert "marginal" in result.warnings[0]


@pytest.mark.parametrize(
    ("axes", "pointer", "words"),
    [
        ([], "/axes", "at least 1"),
        ([axis("beta", 0, 1, 2)], "/axes/0/target", "parameters.NAME"),
        ([axis("parameters.betta", 0, 1, 2)], "/axes/0/target", "Did you mean 'beta'?"),
        ([axis("noise.sigma.X", 0, 1, 2)], "/axes/0/target", "not a state"),
        (
            [axis("noise.sigma.S", 0, 1, 2), axis("noise.half_variance.S", 0, 1, 2)],
            "/axes/1/target",
            "already",
        ),
        ([axis("noise.jumps.S.rate", 0, 1, 2)], "/noise/jumps/S", "`size`"),
        ([axis("noise.sigma.S", 0, 1, 2, scale="log")], "/axes/0/start", "above 0"),
        ([axis("noise.sigma.S", 0, 1, 1)], "/axes/0/points", "both ends"),
        ([axis("noise.sigma.S", 0, 1, 10**400)], "/axes", "max_cells"),
        ([{"target": "noise.delay", "start": 0, "stop": 1}], "/axes/0/points", "required"),
    ],
)
def test_refusals(axes, pointer, words):
    fault = refusal(sweep, SAIRP | {"axes": axes})
    assert fault.pointer == pointer
    assert words in fault.detail


def test_noise_that_never_vanishes_is_refused_before_any_work():
    request = SAIRP | {
        "noise": {"channels": [{"coefficients": {"S": 1}}]},
        "axes": [axis("parameters.beta", 1, 3, 5)],
    }
    assert refusal(lambda r: SWEEP.split(validate(SweepRequest, r)), request).pointer.startswith(
        "/noise/channels/0"
    )


@pytest.mark.parametrize("lag", [0, 1])
def test_a_conserved_total_is_stable_in_no_cell_whichever_way_its_root_rounds(lag):
    equations = {"S": "w*R - new", "I": "new - g*I", "R": "g*I - w*R"}
    model = {
        "equations": equations,
        "definitions": {"new": "b*S*I(t - h)/(S + I + R)"},
        "parameters": {"b": 0.3, "g": 0.1, "w": 0.01, "h": lag},
        "infected": ["I"],
        "initial": {"S": 999, "I": 1},
    }
    points = 4 if lag else 40
    axes = [axis("parameters.b", 0.2, 3, points), axis("parameters.w", 0.001, 1, points)]
    counts = sweep({"model": model, "equilibrium": "endemic", "criteria": [], "axes": axes}).counts
    assert (counts.exists, counts.holds) == (points**2, {"exact": 0})
