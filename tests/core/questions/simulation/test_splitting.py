"""The schemes of weak order 2: their order, and what they keep."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

from stochstab.expressions.graph import leaf, substitute
from stochstab.expressions.program import Program
from stochstab.questions.simulation.job import _run
from stochstab.stepping.graphs.equation import DT
from stochstab.stepping.schemes import SCHEMES
from tests.core.questions.simulation.runs import chosen, final_values, own, plan, simulate, warning, wiener

SECOND_ORDER = ("splitting", "implicit_splitting")
SIR = {
    "infection": {"rate": "0.4*S*I/200", "change": {"S": -1, "I": 1}},
    "recovery": {"rate": "0.2*I", "change": {"I": -1, "R": 1}},
    "waning": {"rate": "0.05*R", "change": {"R": -1, "S": 1}},
}


def order(steps, errors):
    return np.polyfit(np.log(steps), np.log(np.abs(errors)), 1)[0]


@pytest.mark.parametrize("name", SECOND_ORDER)
def test_the_weak_order_with_channels_that_do_not_commute(name):
    """One step multiplies the second moment by a matrix, which Gauss–Hermite quadrature gives."""
    A, B, C = np.array([[[-1, 2], [-0.5, 0.3]], [[0.5, 0.7], [0, 0]], [[0, 0], [0.6, -0.4]]])
    noise = wiener({"x": "0.5*x + 0.7*y"}, {"y": "0.6*x - 0.4*y"})
    system = _run(plan(own({"x": "-x + 2*y", "y": "-0.5*x + 0.3*y"}, noise=noise))).system(name)
    equation, step = system.step.equation, leaf("state", system.step.rows)
    program = Program(substitute(list(SCHEMES[name].step(equation).values()), {DT: step}))
    increments = [row.index for forcing in equation.forcings for row in forcing.increments]
    nodes, weights = np.polynomial.hermite_e.hermegauss(5)
    picks = np.indices([5] * len(increments)).reshape(len(increments), -1).T

    def second_moment(dt):
        rows = np.zeros((2, len(picks), step.index + 1))
        rows[:, :, :2], rows[:, :, increments], rows[:, :, -1] = (
            np.eye(2)[:, None],
            nodes[picks] * np.sqrt(dt / 2),
            dt,
        )
        maps = np.array([program(start, np.array([0, 0, 1.0])) for start in rows])
        mean = np.einsum("p,api,bpj->ijab", (weights / weights.sum())[picks].prod(axis=1), maps, maps)
        return np.linalg.matrix_power(mean.reshape(4, 4), round(1 / dt))

    exact = expm(np.kron(A, np.eye(2)) + np.kron(np.eye(2), A) + np.kron(B, B) + np.kron(C, C))
    steps = 2.0 ** -np.arange(6, 10)
    errors = [np.linalg.norm(second_moment(dt) - exact) for dt in steps]
    assert order(steps, errors) == pytest.approx(SCHEMES[name].weak_order, abs=0.1)


def test_the_weak_order_of_sampled_paths():
    steps, request = [1.6, 0.8, 0.4], own({"x": "-x"}, noise=wiener({"x": 1}), scheme="splitting", t_end=8)
    errors = [
        np.mean(np.square(simulate(request | {"dt": dt, "paths": 200_000, "quantiles": []}).std["x"][-3:]))
        - 0.5
        for dt in steps
    ]
    assert order(steps, errors) == pytest.approx(2, abs=0.25)


@pytest.mark.slow
def test_the_weak_order_of_sampled_paths_with_nonlinear_noise():
    """x = sinh(1 + t + w), and u records w, so the exact path is known and the bias has little variance."""
    request = own({"x": "x/2 + sqrt(1 + x^2)", "u": 0}, noise=wiener({"x": "sqrt(1 + x^2)", "u": 1}))
    request |= {"initial": {"x": np.sinh(1), "u": 0}, "scheme": "implicit_splitting", "paths": 10**5}
    steps = [1 / 32, 1 / 64, 1 / 128]
    ends = [final_values(request | {"dt": dt}) for dt in steps]
    assert order(steps, [np.mean(end["x"] - np.sinh(2 + end["u"])) for end in ends]) == pytest.approx(
        2, abs=0.25
    )


@pytest.mark.parametrize(("name", "expected"), [("splitting", 3), ("implicit_splitting", 2)])
def test_the_order_without_noise_under_forcing(name, expected):
    exact = solve_ivp(lambda t, x: np.cos(3 * t) - x**2, (0, 1), [1], rtol=1e-12, atol=1e-12).y[0, -1]
    steps = [0.02, 0.01, 0.005]
    errors = [
        simulate(own({"x": "cos(3*t) - x^2"}, scheme=name, dt=dt)).mean["x"][-1] - exact for dt in steps
    ]
    assert order(steps, errors) == pytest.approx(expected, abs=0.15)


@pytest.mark.parametrize(
    "kernel",
    [
        {"kind": "discrete", "lag": 0},
        {"kind": "discrete", "lag": 0.4},
        {"kind": "uniform", "low": 0, "high": 0.8},
        {"kind": "gamma", "shape": 2.5, "mean": 0.5},
    ],
)
def test_the_order_with_delays_and_a_history(kernel):
    """x = exp(t) solves x′ = a·x + 2·∫ x(t − s) dK(s) for a = 1 − 2·K̂(1)."""
    transform = {
        "discrete": np.exp(-kernel.get("lag", 0)),
        "uniform": -np.expm1(-0.8) / 0.8,
        "gamma": 1.2**-2.5,
    }
    request = own({"x": "a*x + 2*delayed(x, K)"}, {"a": 1 - 2 * transform[kernel["kind"]]}, {"K": kernel})
    request |= {"history": {"x": "exp(t)"}, "scheme": "splitting", "t_end": 2}
    steps = [0.04, 0.02, 0.01]
    errors = [simulate(request | {"dt": dt}).mean["x"][-1] - np.exp(2) for dt in steps]
    assert order(steps, errors) > 1.85
    assert abs(errors[-1]) < 1e-3


def test_demographic_noise_keeps_the_total_and_the_orthant():
    request = chosen({}, {"S": 197, "I": 3, "R": 0}, 60, 256, "nonnegative", model={"reactions": SIR})
    result = simulate(request | {"noise": {"demographic": {}}, "keep_paths": 256})
    paths = np.array([*result.sample_paths.values()])
    assert (result.negative_paths, result.diverged_paths) == (0, 0)
    assert paths.sum(axis=0) == pytest.approx(200, rel=1e-12)
    is_extinct = paths[1] == 0
    assert 0.1 < is_extinct[:, -1].mean() < 0.5
    assert (np.diff(is_extinct.astype(int)) >= 0).all()


@pytest.mark.parametrize("scheme", SECOND_ORDER)
def test_a_state_that_runs_out_stops_at_zero_and_the_total_stays(scheme):
    equations = {"a": "-sqrt(a)", "b": "sqrt(a) - 50*b/(0.1 + b)", "c": "50*b/(0.1 + b)"}
    result = simulate(chosen(equations, {"a": 1, "b": 3, "c": 0}, 3, domain="nonnegative", scheme=scheme))
    assert result.negative_paths == 0
    assert np.sum([*result.mean.values()], axis=0) == pytest.approx(4, rel=1e-6)
    assert result.mean["a"] == pytest.approx(np.maximum(1 - np.array(result.times) / 2, 0) ** 2, abs=1e-3)


def test_a_drift_that_does_leave_the_orthant_is_followed_there():
    result = simulate(chosen({"x": "-1"}, {"x": 1}, 2, domain="nonnegative"))
    assert result.mean["x"][-1] == pytest.approx(-1)
    assert warning(result, "below 0")


@pytest.mark.parametrize("step", [{}, {"dt": 0.002}, {"dt": 0.002, "scheme": "milstein"}])
@pytest.mark.parametrize("root", ["sqrt(2*x)", "(2*x)^0.5", "sqrt(2*max(x, 0))"])
def test_a_branching_process_dies_out_as_fellers_formula_says(step, root):
    request = chosen({"x": "-0.5*x"}, {"x": 1}, 2, 8000, "nonnegative", noise=wiener({"x": root}))
    result = simulate(request | step | {"passages": {"extinct": "x <= 0"}, "output_points": 5})
    times = np.array(result.times[1:])
    assert result.passages["extinct"].over_time[1:] == pytest.approx(
        np.exp(-0.5 / np.expm1(times / 2)), abs=0.02
    )
    assert result.mean["x"][-1] == pytest.approx(np.exp(-1), abs=0.04)
    assert (result.negative_paths, result.diverged_paths) == (0, 0)


def test_an_allele_is_fixed_or_lost_with_the_chance_of_its_frequency():
    x = final_values(chosen({"x": 0}, {"x": 0.3}, 12, 4000, noise=wiener({"x": "sqrt(x*(1 - x))"})))["x"]
    assert (np.minimum(abs(x), abs(1 - x)) < 1e-9).mean() > 0.999
    assert x.mean() == pytest.approx(0.3, abs=0.025)


def test_a_root_that_a_condition_guards_does_not_hold_its_state_at_zero():
    result = simulate(own({"x": "piecewise(sqrt(x), x > 0, 0) - 3"}, t_end=2))
    assert result.mean["x"][-1] < -4


def test_a_path_far_out_cuts_its_own_steps_and_does_not_diverge():
    request = own({"x": "-x^3"}, noise=wiener({"x": 3}), dt=0.2, t_end=10, paths=2000)
    assert simulate(request).diverged_paths > 100
    assert simulate(request | {"scheme": "splitting"}).diverged_paths == 0
