"""Seeded shares of the ordinary simulations. `make differential` runs any other."""

import pytest

from tests.differential import paths, trials
from tests.differential.__main__ import MOST_WARNED


def judged(seed, count):
    found = {number: trials.run(paths.KINDS, seed, number) for number in range(count)}
    assert {k: (t.name, t.error) for k, t in found.items() if t.is_silently_wrong} == {}
    return {k: (t.name, t.warnings) for k, t in found.items() if t.is_warned}


def test_one_of_each_kind():
    assert judged(1, len(paths.KINDS)) == {}


@pytest.mark.slow
@pytest.mark.timeout(600)
def test_many_of_each_kind():
    count = 4 * len(paths.KINDS)
    warned = judged(2, count)
    assert len(warned) <= 1 + MOST_WARNED * count, warned
