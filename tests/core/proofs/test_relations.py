import numpy as np
import pytest

from stochstab.expressions.graph import constant, leaf, total
from stochstab.proofs.relations import relations
from tests.core.proofs.graphs import graph


@pytest.mark.parametrize(
    ("texts", "expected"),
    [
        (["-2*x*x/(1 + x) + 2*y", "x*x/(x + 1) - y"], [[1, 2]]),
        (["(y - x)/0.37", "(x - y)/1.9"], [[1, 1.9 / 0.37]]),
        (["1e12*(y - x) - 1e-12*x", "1e12*(x - y)"], []),
        (["y - x + exp(-((x - 777)*1e6)^2)", "x - y"], []),
        (["1/(1 + x) - y", "x/(1 + x) + y - 1"], [[1, 1]]),
    ],
)
def test_exactly_the_relations_that_hold_are_found(texts, expected):
    found = relations([[graph(text) for text in texts]], {})
    assert found.weights == pytest.approx(np.reshape(expected, (-1, 2)), rel=1e-15)
    assert found.is_exact


def test_a_generator_conserves_its_total_to_rounding():
    rates = np.random.default_rng(0).random((12, 12))
    rates -= np.diag(rates.sum(axis=0))
    drift = [total(constant(q) * leaf("state", j) for j, q in enumerate(row)) for row in rates]
    found = relations([drift], {})
    assert (found.weights.tolist(), found.is_exact) == ([[1] * 12], False)
