"""Each scheme against exact solutions."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

from stochstab.expressions.operations import OPERATIONS
from stochstab.expressions.program import Program
from stochstab.model.setup import prepare
from stochstab.stepping.compiled.codegen import INSTRUCTIONS
from stochstab.stepping.schemes import SCHEMES
from tests.core.questions.simulation.runs import example, own, plan, scalar, simulate, whole_paths
from tests.core.support import refusal

FIRST_ORDER = ("euler_maruyama", "milstein")
STEPS = 2.0 ** -np.arange(4, 9)


def errors(scheme, dt):
    """Return x minus the exact solution at t = 1, for two commuting channels whose paths u and v record."""
    channels = [{"coefficients": {"x": "0.6*x", "u": 1}}, {"coefficients": {"x": "0.5*x", "v": 1}}]
    request = own({"x": "1.5*x", "u": 0, "v": 0}, noise={"channels": channels}, scheme=scheme, dt=dt)
    result = simulate(request | {"paths": 20_000, "keep_paths": 20_000, "output_points": 2})
    x, u, v = (np.array(paths)[:, -1] for paths in result.sample_paths.values())
    return x - np.exp(1.5 - (0.36 + 0.25) / 2 + 0.6 * (u - 1) + 0.5 * (v - 1))


@pytest.mark.parametrize("name", FIRST_ORDER)
def test_a_scheme_has_the_orders_that_it_declares(name):
    found = np.array([errors(name, dt) for dt in STEPS])
    strong = np.polyfit(np.log(STEPS[2:]), np.log(abs(found[2:]).mean(axis=1)), 1)[0]
    weak = np.polyfit(np.log(STEPS), np.log(abs(found.mean(axis=1))), 1)[0]
    assert strong == pytest.approx(SCHEMES[name].strong_order, abs=0.06)
    assert weak == pytest.approx(SCHEMES[name].weak_order, abs=0.1)


def test_milstein_adds_its_term_to_the_papers_noise():
    request = scalar(0, noise={"sigma": [0.8]}, paths=10, t_end=0.1)
    euler, milstein = (whole_paths(request | {"scheme": name})["x"][:, 1] for name in FIRST_ORDER)
    assert milstein == pytest.approx(euler + ((euler - 1) ** 2 - 0.64 * 0.1) / 2)


def test_milstein_steps_a_square_root_at_zero_and_a_lag_of_zero():
    noise = {"channels": [{"coefficients": {"x": "sqrt(x(t - h))"}}]}
    request = own({"x": 1}, {"h": 0}, noise=noise, initial={"x": 0}, t_end=0.2, paths=5)
    euler, milstein = (whole_paths(request | {"scheme": name})["x"] for name in FIRST_ORDER)
    shock = (euler[:, 2] - 0.2) / np.sqrt(0.1)
    above = euler[:, 2] > 0  # The others were held at 0, which hides their shock.
    assert above.sum() == 4
    assert milstein[above, 2] == pytest.approx((euler[:, 2] + (shock**2 - 0.1) / 4)[above])


@pytest.mark.parametrize(
    ("noise", "words"),
    [
        ({"jumps": {"x": {"rate": 1, "size": 1}}}, "for jumps"),
        ({"channels": [{"kind": "poisson", "rate": 1, "coefficients": {"x": 1}}]}, "for jumps"),
        ({"sigma": {"x": 1}, "delay": 0.1}, "delayed noise"),
        ({"channels": [{"coefficients": {"x": "x(t - 1)"}}]}, "delayed noise (channel 0)"),
        (
            {"channels": [{"coefficients": {"x": "y"}}, {"coefficients": {"y": "x"}}]},
            "channel 0 and channel 1",
        ),
        ({"sigma": {"x": 1}, "channels": [{"coefficients": {"x": 1e-9}}]}, "`sigma` of 'x' and channel 0"),
    ],
)
def test_milstein_is_refused_where_it_would_lose_its_order(noise, words):
    request = own({"x": "-x", "y": "-y"}, noise=noise, scheme="milstein", equilibrium={"near": {"x": 0}})
    fault = refusal(plan, request)
    assert fault.pointer == "/scheme"
    assert words in fault.detail
    assert plan(request | {"scheme": "euler_maruyama"}).chunks == 1


@pytest.mark.parametrize(("other", "codes"), [("3*sin(2*x)", []), ("sin(x)*cos(x)", ["unproved_premise"])])
def test_milstein_says_if_it_is_not_proved_that_the_noise_commutes(other, codes):
    noise = {"channels": [{"coefficients": {"x": g}} for g in ("sin(2*x)", other)]}
    request = own({"x": "-x"}, noise=noise, scheme="milstein", dt=0.001, accuracy=0.1)
    assert simulate(request).warning_codes == codes


@pytest.mark.parametrize("sampling", ["poisson", "bernoulli"])
def test_second_moments_of_a_linear_system_with_jumps(sampling):
    A, D = np.array([[-1, 0.8], [-0.5, -0.6]]), np.array([[0, 0.3], [-0.2, 0]])
    noise = {
        "sigma": [0.4, 0.2],
        "jumps": {"x": {"rate": 2, "size": 0.3}, "y": {"rate": 1, "size": -0.5}},
        "channels": [{"kind": "poisson", "rate": 3, "coefficients": {"x": "0.3*y", "y": "-0.2*x"}}],
    }
    request = own({"x": "-x + 0.8*y", "y": "-0.5*x - 0.6*y"}, noise=noise, equilibrium={"near": {"x": 0}})
    result = simulate(request | {"dt": 0.002, "paths": 60_000, "output_points": 6, "jump_sampling": sampling})
    intensities = np.diag([0.16 + 2 * 0.09, 0, 0, 0.04 + 0.25])
    generator = np.kron(A, np.eye(2)) + np.kron(np.eye(2), A) + 3 * np.kron(D, D) + intensities
    for k, t in enumerate(result.times[1:], 1):
        exact = expm(t * generator) @ np.ones(4)
        error = result.mean_square_deviation_error[k]
        assert error < 0.01 * exact[[0, 3]].sum()
        assert result.mean_square_deviation[k] == pytest.approx(exact[[0, 3]].sum(), abs=4 * error)
        assert result.std["y"][k] ** 2 + result.mean["y"][k] ** 2 == pytest.approx(exact[3], rel=0.03)
        assert result.mean["x"][k] == pytest.approx((expm(t * A) @ np.ones(2))[0], abs=0.015)


def test_additive_noise_needs_no_equilibrium():
    request = own({"x": "-2*x"}, noise={"channels": [{"coefficients": {"x": 0.6}}]}, t_end=5, dt=0.002)
    result = simulate(request | {"paths": 20_000})
    assert result.std["x"][-1] == pytest.approx(0.3, rel=0.02)
    assert result.quantiles["0.95"]["x"][-1] == pytest.approx(0.3 * 1.645, rel=0.03)
    about_equilibrium = ("equilibrium", "mean_square_deviation", "tolerance", "converged", "stayed_within")
    assert [getattr(result, name) for name in about_equilibrium] == [None] * 5


def test_without_noise_a_catalogue_model_follows_its_ode():
    request = example("cryptosporidiosis-5-2", noise={}, t_end=1, dt=1e-5, paths=1, output_points=2)
    setup = prepare(plan(request).request)
    start = list(request["initial"].values())
    exact = solve_ivp(lambda _, x: setup.model.residual(x, setup.parameters), (0, 1), start, rtol=1e-9).y[
        :, -1
    ]
    assert [series[-1] for series in simulate(request).mean.values()] == pytest.approx(exact, rel=1e-4)


def test_every_operation_means_in_the_kernel_what_it_means_elsewhere():
    smooth = [
        "exp",
        "expm1",
        "log",
        "log1p",
        "sqrt",
        "sin",
        "cos",
        "tan",
        "asin",
        "acos",
        "atan",
        "sinh",
        "cosh",
        "tanh",
        "asinh",
        "atanh",
    ]
    terms = [f"{name}(x)" for name in (*smooth, "abs", "sign", "floor", "ceil")]
    terms += [
        "acosh(1 + x)",
        "x^2.5",
        "x^7",
        "(-x)^-3",
        "2^x",
        "min(x, 0.1)",
        "max(x, 0.1)",
        "floor(1e30*x)/1e30",
    ]
    terms += ["x < 1", "x <= 0", "x == x", "x != 1", "piecewise(log(-x), x < 0, 2)"]
    drift = " + ".join(f"{k + 1}*({term})" for k, term in enumerate(terms))
    request = own({"x": 0, "y": drift}, initial={"x": 0.3, "y": 0})
    setup = prepare(plan(request).request)
    expected = Program(setup.model.drift)(np.array([0.3, 0]), setup.parameters)[1]
    assert simulate(request | {"dt": 1}).mean["y"][-1] == pytest.approx(expected, rel=1e-13)

    assert OPERATIONS.keys() - INSTRUCTIONS.keys() == {"select", "lt", "le", "eq", "ne"}


@pytest.mark.parametrize(
    ("t_end", "dt", "times"),
    [
        (1, 0.3, [0, 0.3, 0.6, 0.9, 1]),
        (0.3, 0.1, [0, 0.1, 0.2, 0.3]),
        (0.5, 7, [0, 0.5]),
        (2.1, 0.7, [0, 0.7, 1.4, 2.1]),
    ],
)
def test_the_last_step_ends_at_t_end(t_end, dt, times):
    channels = [{"coefficients": {"x": 1}}, {"kind": "poisson", "rate": 4, "coefficients": {"x": 0.5}}]
    result = simulate(own({"x": 0, "y": 1}, noise={"channels": channels}, t_end=t_end, dt=dt, paths=40_000))
    assert result.times == times
    assert result.mean["y"] == pytest.approx(1 + np.array(times))
    assert np.square(result.std["x"]) == pytest.approx(2 * np.array(times), rel=0.03)
