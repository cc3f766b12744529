"""A seeded share of the trials of whole individuals. `make differential` runs any others."""

import pytest

from tests.differential.counts import KINDS
from tests.differential.trials import run


@pytest.mark.parametrize(
    "number",
    [k if k < len(KINDS) - 1 else pytest.param(k, marks=pytest.mark.slow) for k in range(2 * len(KINDS))],
)
def test_two_methods_agree(number):
    trial = run(KINDS, 0, number)
    assert not trial.error, (trial.name, trial.error, trial.request)
