"""A seeded share of the trials of verdicts. `python -m tests.differential verdicts` runs any others."""

import pytest

from stochstab import assess_stability
from tests.differential import verdicts
from tests.differential.trials import run
from tests.differential.verdicts import KINDS

SEED = 0
SLOW = pytest.mark.slow
# One trial of each kind is quick, but for a year of an epidemic by SciPy's integrator.
QUICK = [k for k, kind in enumerate(KINDS) if kind is not verdicts.against_floquet]


@pytest.mark.parametrize(
    "number", [k if k in QUICK else pytest.param(k, marks=SLOW) for k in range(4 * len(KINDS))]
)
def test_a_verdict_is_right_or_says_that_it_may_not_be(number):
    trial = run(KINDS, SEED, number)
    assert not trial.is_silently_wrong, (trial.name, trial.error, trial.request)


@pytest.mark.parametrize(
    "kind",
    [KINDS[0], KINDS[3], verdicts.against_collocation, pytest.param(verdicts.against_floquet, marks=SLOW)],
)
def test_the_independent_methods_see_an_error_of_one_percent(kind, monkeypatch):
    def spoilt(request):
        answer = assess_stability(request)
        answer.second_moment_rate *= 1.01
        answer.drift.rightmost_root.re *= 1.01
        return answer

    monkeypatch.setattr(verdicts, "assess_stability", spoilt)
    assert any(run([kind], SEED, number).is_silently_wrong for number in range(3))
