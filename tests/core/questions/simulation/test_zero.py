"""States that run out, and terms that have no value there."""

import numpy as np
import pytest
from scipy.optimize import brentq

from tests.core.questions.simulation.runs import chosen, simulate, warning


def positive(equations, initial, t_end, **fields):
    return chosen(equations, initial, t_end, domain="nonnegative", **fields)


@pytest.mark.parametrize("scheme", ["splitting", "implicit_splitting"])
@pytest.mark.parametrize("doses", ["500*(S > 0)", "piecewise(0, S <= 0, 500)"])
def test_a_switched_flow_takes_no_more_than_there_is(scheme, doses):
    """Once the 1,000 are used up, each of the 10 who arrive in a day is dosed at once."""
    request = positive({"S": f"10 - {doses}", "V": doses}, {"S": 1000, "V": 0}, 20, output_points=5)
    result = simulate(request | {"scheme": scheme, "dt": 0.7})
    assert result.mean["V"][1:] == pytest.approx(1000 + 10 * np.array(result.times[1:]), rel=1e-12)


def test_an_epidemic_stays_over():
    equations = {"S": "-1.2*S*I/5e4", "I": "1.2*S*I/5e4 - I/2", "R": "I/2"}
    result = simulate(positive(equations, {"S": 49_999, "I": 1, "R": 0}, 20_000))
    final = brentq(lambda S: np.log(S / 49_999) + 2.4 * (1 - S / 5e4), 1, 2e4)
    assert (result.mean["S"][-1], result.mean["I"][-1]) == (pytest.approx(final, rel=0.01), 0)
    assert result.warnings == []


@pytest.mark.parametrize("ligand", [1e8, 1e14])
def test_a_total_holds_when_binding_is_instant(ligand):
    equations = {"L": "-1e7*L*R", "R": "-1e7*L*R + 0.3*C + X/10", "C": "1e7*L*R - C/2", "X": "C/5 - X/10"}
    request = positive(equations, {"L": ligand, "R": 6000, "C": 0, "X": 0}, 200)
    result, given = simulate(request), simulate(request | {"scheme": "implicit_splitting", "dt": 0.001})
    assert (result.warnings, "lost_to_rounding" in given.warning_codes) == ([], ligand > 1e10)
    assert np.sum([result.mean[x] for x in "RCX"], axis=0) == pytest.approx(6000, rel=1e-8)
    assert result.mean["X"][-1] == pytest.approx(4000, rel=0.01)


@pytest.mark.parametrize("infection", ["3*S*I/(S + I)", "3*S*(I/(S + I))"])
def test_a_population_that_dies_out_has_not_diverged(infection):
    equations = {"S": f"-{infection} - S", "I": f"{infection} - 2*I"}
    result = simulate(positive(equations, {"S": 100, "I": 1}, 2000, dt=0.2, scheme="splitting"))
    assert (result.diverged_paths, result.mean["S"][-1], result.mean["I"][-1]) == (0, 0, 0)


@pytest.mark.parametrize("size", [1, 10])
def test_prey_that_die_out_with_their_predators_do_not_return_when_floats_run_out(size):
    """Near 0 the ratio of the two tends to a constant, at which both fall exponentially."""
    eaten = f"x*y/(x + {size}*y)"
    equations = {"x": f"x*(1 - x) - 2*{size}*{eaten}", "y": f"1.5*{eaten} - y/4"}
    result = simulate(positive(equations, {"x": 0.5, "y": 0.5}, 5000))
    assert max(result.mean["x"][10:]) < 1e-20
    assert (result.mean["x"][-1], result.warnings) == (0, [])


@pytest.mark.parametrize(
    ("term", "start", "limit"),
    [
        ("(v + 55)/(1 - exp(-(v + 55)/10))", -55, 10),
        ("v/(exp(v/25) - 1)", 0, 25),
        ("(1 - cos(v))/v^2", 0, 0.5),
        ("v*log(v)", 0, 0),
    ],
)
def test_a_state_that_is_held_on_a_removable_singularity_gets_the_limit(term, start, limit):
    result = simulate(chosen({"v": "0", "y": term}, {"v": start, "y": 0}, 1, dt=0.5))
    assert (result.mean["y"][-1], result.warnings) == (pytest.approx(limit, rel=1e-3, abs=0), [])


def test_a_singularity_in_time_gets_the_limit():
    assert simulate(chosen({"x": "sin(t)/t"}, {"x": 0}, np.pi)).mean["x"][-1] == pytest.approx(1.851937, 1e-4)


@pytest.mark.parametrize(
    ("equations", "words"),
    [
        (
            {"x": "-(x > 0)", "y": "-(y > 0)", "z": "1 + x/(x + y)"},
            "At t = 2.00003, a path came to a point where `x/(x + y)`",
        ),
        (
            {"x": "-1", "y": "0", "z": "y/2 + log(x + 0.1)"},
            "At t = 2, a path came to a point where `log(x + 0.1)`",
        ),
    ],
)
def test_a_term_without_a_limit_is_named_with_the_time(equations, words):
    result = simulate(positive(equations, {"x": 2, "y": 2, "z": 0}, 3, dt=0.125, scheme="splitting"))
    assert result.diverged_paths == 1
    assert warning(result, words)


def test_counts_stay_whole_when_the_drift_is_written_otherwise():
    flows = {"0.3*S*I/70": {"S": -1, "I": 1}, "I/7": {"I": -1}, "0.013*I": {"I": -1, "S": 1}}
    equations = {"S": "I*(0.013 - 0.3*S/70)", "I": "I*(0.3*S/70 - 0.013) - I/7"}
    channels = [{"kind": "poisson", "rate": rate, "coefficients": change} for rate, change in flows.items()]
    request = positive(equations, {"S": 70, "I": 3}, 400, paths=64, noise={"channels": channels})
    result = simulate(request | {"passages": {"over": "I <= 0"}})
    counts = np.array([*result.sample_paths.values()])
    assert (counts == np.rint(counts)).all()
    assert result.passages["over"].fraction == 1
