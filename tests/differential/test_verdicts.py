"""A seeded share of the trials of verdicts. `python -m tests.differential verdicts` runs any others."""

import pytest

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
