"""Sweeps of periodic models and of regimes."""

from itertools import product

import numpy as np
import pytest

from stochstab import run_sweep
from stochstab.environments import EVERY_CHANGE, classified
from stochstab.environments.following import Anchor
from stochstab.model.setup import prepare
from stochstab.moments.judge import judge
from stochstab.moments.protocol import Aims
from stochstab.schema.problem import Problem
from tests.core.environments.changing import channel, periodic, two_regimes
from tests.core.support import at_origin, refusal, stability


def swept(request, **axes):
    return run_sweep(
        request | {"axes": [{"target": f"parameters.{n}", "values": v} for n, v in axes.items()]}
    )


@pytest.mark.parametrize(
    ("request_", "tolerance"),
    [
        (periodic({"x": "v", "v": "-0.1*v - (a + b*cos(t))*x"}, "2*pi", noise=channel(v="0.3*x")), 1e-5),
        (periodic({"x": "(sin(2*t) - a)*x - 0.3*x(t - b)"}, "pi", noise={"sigma": {"x": 1}}), 1e-3),
        (periodic({"x": "piecewise(-a, t - floor(t) < b, 0.1)*x"}, 1, noise={"sigma": {"x": 0.4}}), 1e-5),
        (periodic({"x": "-a*x - x^3 + b*sin(t)"}, "2*pi", noise={"sigma": {"x": 0.8}}), 1e-5),
        (
            at_origin(
                {"x": "-c*x"}, {"c": 0}, regimes=two_regimes({"c": "a"}, {}, "b"), noise={"sigma": {"x": 0.7}}
            ),
            1e-9,
        ),
    ],
    ids=["tongues", "lag", "switch", "cycle", "regimes"],
)
def test_cells_agree_with_single_requests(request_, tolerance):
    a, b = [0.25, 1.0], [0.0, 0.4]
    result = swept(request_, a=a, b=b)
    for i, j in product(range(2), repeat=2):
        answer = stability(request_ | {"parameters": {"a": a[i], "b": b[j]}})
        assert result.holds["exact"][i][j] == (answer.mean_square == "stable")
        assert result.noise_gain[i][j] == (
            answer.noise_gain and pytest.approx(answer.noise_gain, rel=tolerance)
        )
    assert 0 < result.counts.holds["exact"] < 4


def test_noise_axes_are_swept_and_criteria_do_not_apply():
    request = periodic({"x": "(-0.5 + sin(t))*x"}, "2*pi", criteria=["lyapunov"])
    result = run_sweep(request | {"axes": [{"target": "noise.sigma.x", "values": [0, 0.9, 1.1]}]})
    assert result.noise_gain == pytest.approx(np.square([0, 0.9, 1.1]), rel=1e-5)
    assert result.holds == {"exact": [True, True, False], "lyapunov": [None] * 3}


def test_cells_with_another_period_or_no_convergence_are_reported():
    request = periodic({"x": "(-1 + sin(w*t))*x + 0.1*x(t - lag)"}, "2*pi", {"w": 1, "lag": 1})
    result = swept(request, w=[2, 1.5], lag=[1, 5000])
    assert result.exists == [[True, True], [False, False]]
    assert result.holds["exact"] == [[True, None], [None, None]]
    assert [("`period`" in w, "converge" in w) for w in result.warnings] == [(True, False), (False, True)]


def test_regimes_with_a_delay_are_refused_at_once():
    request = at_origin({"x": "a*x(t - 1)"}, {"a": -1}, regimes=two_regimes({}, {"a": 0.1}))
    assert refusal(lambda r: swept(r, a=[-1, -2]), request).pointer == "/regimes"


@pytest.mark.parametrize(
    "request_",
    [
        at_origin({"x": "a*x"}, {"a": -1}),
        periodic({"x": "(a + sin(t))*x"}, "2*pi", {"a": -1}),
        at_origin({"x": "(a + b)*x"}, {"a": -1, "b": 0}, regimes=two_regimes({}, {"b": "a*1e-9"})),
    ],
    ids=["constant", "periodic", "regimes"],
)
def test_rows_are_judged_alike_in_every_environment(request_):
    problem = Problem.model_validate(request_ | {"noise": {"sigma": {"x": 1}}})
    setup, values = classified(prepare(problem, EVERY_CHANGE), [0])[0], np.array([-1, -0.2, 0.3])
    rows = np.tile(setup.parameters, (3, 1))
    rows[:, 0] = values
    found = judge(setup, Anchor.of(setup, [{0: values}], "grid").locate(rows), Aims(rate=True))
    assert found.rates() == pytest.approx(2 * values + 1, rel=1e-5)
    assert (found.verdict[:, 0].tolist(), found.drift.tolist()) == ([1, -1, -1], [1, 1, -1])
