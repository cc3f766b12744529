"""A seeded share of the trials of verdicts. `python -m tests.differential verdicts` runs any others."""

import pytest

from stochstab import assess_stability
from tests.differential import verdicts
from tests.differential.trials import run
from tests.differential.verdicts import KINDS

SEED = 0


@pytest.mark.parametrize(
    "number",
    [
        *range(len(KINDS)),
        *(pytest.param(k, marks=pytest.mark.slow) for k in range(len(KINDS), 6 * len(KINDS))),
    ],
)
def test_a_verdict_is_right_or_says_that_it_may_not_be(number):
    trial = run(KINDS, SEED, number)
    assert not trial.is_silently_wrong, (trial.name, trial.error, trial.request)


@pytest.mark.parametrize("kind", [KINDS[0], KINDS[3], verdicts.against_collocation, verdicts.against_floquet])
def test_the_independent_methods_see_an_error_of_one_percent(kind, monkeypatch):
    def spoilt(request):
        answer = assess_stability(request)
        answer.second_moment_rate *= 1.01
        answer.drift.rightmost_root.re *= 1.01
        return answer

    monkeypatch.setattr(verdicts, "assess_stability", spoilt)
    assert any(run([kind], SEED, number).is_silently_wrong for number in range(3))
