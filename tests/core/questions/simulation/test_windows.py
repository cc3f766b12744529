"""What happens between two steps: passages however they are written, and windows that a step may cross."""

import numpy as np
import pytest
from scipy.special import ndtr

from tests.core.questions.simulation.runs import chosen, simulate, warning, wiener


def test_a_passage_depends_on_its_event_and_not_on_its_spelling():
    """ln N is a Brownian motion with the drift −0.01, which falls by ln 10 with a chance known in closed
    form."""
    spellings = (
        *("N < 10", "N/(N + 90) < 0.1", "log(N) < log(10)", "1/N > 0.1", "N^3 < 1000", "not(N >= 10)"),
        *(
            "and(N > 9.99, N < 10)",
            "abs(N - 9.99) < 0.01",
            "or(N < 10, N < 9.99)",
            "and(or(N < 10, t < 0), N > 0)",
        ),
    )
    request = chosen(
        {"N": "0.035*N"}, {"N": 100}, 50, 4000, "nonnegative", noise={"proportional": {"N": 0.3}}
    )
    result = simulate(request | {"dt": 0.5, "scheme": "splitting", "passages": {s: s for s in spellings}})
    depth, spread = np.log(10), 0.3 * np.sqrt(50)
    exact = ndtr((0.5 - depth) / spread) + np.exp(0.02 * depth / 0.09) * ndtr((-0.5 - depth) / spread)
    found = {name: passage.fraction for name, passage in result.passages.items()}
    assert found == pytest.approx(dict.fromkeys(spellings, exact), abs=0.025)
    assert np.ptp([*found.values()]) < 0.015


def test_a_path_without_noise_meets_a_window_that_it_steps_over():
    windows = ("and(x > 5.3, x < 5.301)", "abs(x - 5.3) < 1e-4", "x == 5.3", "and(x > 5.3, x < 5.301, t < 5)")
    result = simulate(chosen({"x": "1"}, {"x": 0}, 10, dt=1, passages={w: w for w in windows}))
    assert [p.fraction for p in result.passages.values()] == [1, 1, 1, 0]
    assert [p.median_time for p in result.passages.values()][:3] == pytest.approx([5.3] * 3, abs=1e-3)
    assert result.warnings == []


def test_staying_within_counts_the_time_between_steps():
    """Brownian motion in the plane stays in the unit disc with the chance Σ 2·exp(−j²t/2)/(j·J₁(j))."""
    request = chosen({"x": "-1e-6*x", "y": "-1e-6*y"}, {"x": 0, "y": 0}, 0.5, 20_000, tolerance=1)
    request |= {"noise": wiener({"x": 1}, {"y": 1}), "equilibrium": {"near": {"x": 0, "y": 0}}}
    roots, slopes = np.array([2.404826, 5.520078]), np.array([0.519147, -0.340265])
    exact = (2 * np.exp(-(roots**2) / 4) / (roots * slopes)).sum()
    assert simulate(request).stayed_within.fraction == pytest.approx(exact, abs=0.012)


@pytest.mark.parametrize(
    "window",
    [
        "1000*(x > 5.234)*(x < 5.235)",
        "1000*(abs(x - 5.2345) < 0.0005)",
        "564*exp(-((x - 5.2345)/0.001)^2)",
        "1000*max(0, 1 - abs(x - 5.2345)/0.001)",
    ],
)
@pytest.mark.parametrize("steps", [{}, {"dt": 0.1}])
def test_a_narrow_window_in_the_drift_is_not_missed_in_silence(window, steps):
    result = simulate(chosen({"x": "1", "y": window}, {"x": 0, "y": 0}, 10, **steps))
    assert result.mean["y"][-1] == pytest.approx(1, rel=0.01) or warning(result, "Near t = 5.23")


def test_a_window_that_the_steps_resolve_gets_no_warning():
    result = simulate(chosen({"x": "1", "y": "(x > 5.23)*(x < 6.23)"}, {"x": 0, "y": 0}, 10))
    assert (result.mean["y"][-1], result.warnings) == (pytest.approx(1, rel=0.01), [])


def test_a_bell_in_a_passage_is_not_missed_in_silence():
    request = chosen({"x": "1"}, {"x": 0}, 10, passages={"near": "exp(-((x - 5.2345)/0.0001)^2) > 0.5"})
    assert simulate(request).warning_codes == ["narrow_window"]


@pytest.mark.parametrize(("test", "codes"), [("t == 5", ["instant_condition"]), ("floor(t) == 5", [])])
def test_a_condition_that_holds_for_no_time_is_warned_of(test, codes):
    assert simulate(chosen({"x": f"100*({test}) - x/10"}, {"x": 1}, 10)).warning_codes == codes
