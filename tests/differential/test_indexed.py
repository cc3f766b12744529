"""A seeded share of the trials of indexed models. `make differential ARGS=indexed` runs any others."""

import pytest

from tests.differential import indexed
from tests.differential.trials import run

_KINDS = len(indexed.KINDS)


@pytest.mark.parametrize(
    "number", [k if k < _KINDS else pytest.param(k, marks=pytest.mark.slow) for k in range(4 * _KINDS)]
)
def test_an_indexed_model_has_the_answer_of_its_written_out_form(number):
    trial = run(indexed.KINDS, 0, number)
    assert (trial.error, trial.warnings) == ("", []), (trial.name, trial.request)


def test_the_comparison_sees_an_entry_out_of_place():
    assert not indexed.difference({"S[a]": 1.0, "S[b]": 2.0}, {"S_a": 1.0, "S_b": 2.0})
    assert indexed.difference({"S[a]": 2.0, "S[b]": 1.0}, {"S_a": 1.0, "S_b": 2.0})
    assert indexed.difference({"S[b]": 2.0, "S[a]": 1.0}, {"S_a": 1.0, "S_b": 2.0})
