"""The warning for a step that is itself mean-square unstable."""

import re

import numpy as np
import pytest

from stochstab.linear.linearise import linear_system
from stochstab.model.setup import prepare
from stochstab.questions.simulation.steps.discrete_gain import (
    as_stepped,
    growth,
    is_stable,
    noise_gain,
    undelayed_gain,
)
from stochstab.stepping.linear_part import with_acting_noise
from tests.core.questions.simulation.runs import example, own, plan, scalar, simulate, warning
from tests.core.support import discrete

WORDS = "The equation is mean-square stable, but"


def linear_part(request):
    found = plan(request)
    setup = prepare(found.request)
    return with_acting_noise(linear_system(setup, np.array(found.shared["equilibrium"])))


def named_step(request):
    return float(re.search(r"The step dt = (\S+) is stable", warning(simulate(request), WORDS))[1])


def companion_growth(a, b, lag, sigma, delay, dt):
    """Return the second moment's factor a step for a scalar recursion, its whole history being the state."""
    size = int(max(lag, delay) / dt) + 2

    def reads(ago):
        return np.maximum(1 - abs(np.arange(size) - ago / dt), 0)

    step, noise = np.eye(size, k=-1), np.zeros((size, size))
    step[0], noise[0] = (1 + a * dt) * reads(0) + b * dt * reads(lag), sigma * reads(delay)
    return abs(np.linalg.eigvals(np.kron(step, step) + dt * np.kron(noise, noise))).max()


@pytest.mark.parametrize(("number", "factor"), [(1, 1.0012), (2, 1.0033)])
def test_the_papers_step_is_unstable_for_its_white_noise_examples(number, factor):
    request = example(f"sairp-white-noise-{number}", paths=1, t_end=0.06)
    assert 1 + growth(linear_part(request), 0.06) == pytest.approx(factor, abs=5e-5)
    step = named_step(request)
    assert not warning(simulate(request | {"dt": step}), WORDS)
    # The method for delays, which shares no algebra with the other, agrees on both sides.
    assert noise_gain(linear_part(request), step) < 1 < noise_gain(linear_part(request), 0.06)


def test_no_step_is_blamed_when_the_equation_is_unstable():
    assert not warning(simulate(example("sairp-jumps-1", paths=1)), "mean-square stable")
    assert not warning(simulate(scalar(1)), "mean-square stable")


@pytest.mark.parametrize(
    ("scheme", "sampling", "extra"),
    [
        ("euler_maruyama", "poisson", 0),
        ("milstein", "poisson", 1.2**4 / 2),
        ("euler_maruyama", "bernoulli", -4 * 0.72),
    ],
)
def test_the_scalar_factor_has_its_closed_form(scheme, sampling, extra):
    noise = {"sigma": [1.2]} if scheme == "milstein" else {"jumps": {"x": {"rate": 2, "size": 0.72**0.5}}}
    system = as_stepped(
        linear_part(scalar(-1, noise=noise)), 0.3, scheme == "milstein", sampling == "bernoulli"
    )
    assert 1 + growth(system, 0.3) == pytest.approx(0.7**2 + 1.44 * 0.3 + extra * 0.09)
    assert noise_gain(system, 0.3) == pytest.approx((1.44 * 0.3 + extra * 0.09) / (1 - 0.7**2), rel=1e-6)


def test_with_delays_the_verdict_is_that_of_the_whole_history():
    random, verdicts = np.random.default_rng(3), []
    for _ in range(60):
        a, b, lag, sigma, delay, dt = random.uniform(
            [-6, -3, 0, 0, 0, 0.1], [0, 2, 1, 2.5, 0.8, 0.4]
        ).tolist()
        system = linear_part(scalar(a, b, discrete(lag), noise={"sigma": [sigma], "delay": delay}))
        verdicts.append(is_stable(system, dt))
        assert verdicts[-1] == (companion_growth(a, b, lag, sigma, delay, dt) < 1)
    assert 15 < sum(verdicts) < 45


def test_a_step_that_adds_to_a_lag_is_caught_and_a_stable_one_named():
    request = scalar(0, -1.4, discrete(1), noise={"sigma": [0.25]}, dt=0.25)
    assert (
        companion_growth(0, -1.4, 1, 0.25, 0, 0.25)
        > 1
        > companion_growth(0, -1.4, 1, 0.25, 0, named_step(request))
    )


@pytest.mark.parametrize(
    "kernel", [{"kind": "gamma", "shape": 2.5, "mean": 1}, {"kind": "uniform", "low": 0, "high": 2}]
)
def test_the_named_step_decays_where_the_first_one_grows(kernel):
    request = scalar(-30, 5, kernel, t_end=15)
    assert abs(simulate(request).mean["x"][-1]) > 1e6
    assert abs(simulate(request | {"dt": named_step(request)}).mean["x"][-1]) < 1e-6


def test_channels_that_drive_several_states_agree_between_the_two_methods():
    equations = {"x": "-x + 2*y", "y": "-2*x - y"}
    for size in np.linspace(0.6, 1.6, 11).tolist():
        noise = {"channels": [{"coefficients": {"x": f"{size}*y", "y": f"{size}*(x - 0.5*y)"}}]}
        system = linear_part(own(equations, noise=noise, equilibrium={"near": {"x": 0}}))
        assert (noise_gain(system, 0.1) < 1) == (growth(system, 0.1) < 0)


@pytest.mark.parametrize("n", [12, 19, 30])
def test_many_states_turn_the_determinant_quickly_and_are_still_judged_rightly(n):
    equations = {f"x{i}": f"-x{i} + 0.3*x{(i + 1) % n}" for i in range(n)}
    system = linear_part(
        own(equations, noise={"sigma": [0.1] * n}, equilibrium={"near": dict.fromkeys(equations, 0)})
    )
    # The most negative root is near −1.3, so Euler's scheme is stable up to a step of about 2/1.3.
    assert [is_stable(system, dt) for dt in (0.01, 0.3, 1.4, 1.6)] == [True, True, True, False]
    for dt in (0.01, 1.4, 1.6):
        assert undelayed_gain(system, dt) == pytest.approx(noise_gain(system, dt), rel=1e-4)


def test_a_long_delay_in_the_noise_alone_does_not_change_the_answer():
    assert named_step(scalar(-1, noise={"sigma": [1.4], "delay": 1e4})) == 0.02  # Stable below 2 − 1.4².


def test_a_step_that_hides_an_instability_is_caught():
    """The noise gain is 1.1, and Bernoulli sampling leaves a fifth of it out."""
    noise = {"jumps": {"x": {"rate": 20, "size": 0.11**0.5}}}
    request = scalar(-1, noise=noise, dt=0.01)
    assert warning(simulate(request | {"jump_sampling": "bernoulli"}), "hides that")
    assert not warning(simulate(request), "hides that")


def test_a_check_that_would_cost_too_much_says_that_it_was_skipped():
    assert warning(simulate(scalar(-2, 1, discrete(1e6))), "was not checked")
