import numpy as np
import pytest

from stochstab.expressions.graph import ZERO, substitute
from stochstab.expressions.program import Program
from stochstab.proofs.zero import Identity, are_zero, prove_zero
from tests.core.proofs.graphs import X, Y, Z, graph, random_graph

POSITIVE = {X: (0, np.inf), Y: (0, np.inf), Z: (0, np.inf)}


@pytest.mark.parametrize(
    "text",
    [
        "a*(x + y) - a*x - y*a",
        "x/(a + x) + a/(x + a) - 1",
        "1/(1 + (a/x)^2) - x^2/(a^2 + x^2)",
        "sin(x - y) + sin(y - x) + cos(x - y) - cos(y - x)",
        "sin(x + t)^2 + cos(t + x)^2 - 1",
        "min(x, y) + max(y, x) - x - y",
        "max(x - a, 0) - max(a - x, 0) - x + a",
        "piecewise(x, x > y, y) + piecewise(y, y < x, x) - x - y",
        "(x <= y) + (x > y) - 1",
        "1/(1 + exp(-x)) + 1/(1 + exp(x)) - 1",
        "sqrt(x*y)*sqrt(y*x) - x*y",
        "0.1*x + 0.2*x - 0.3*x",
        "0.3333333333333333*x + 0.6666666666666666*x - x",
        "(x + y)^40*z - z*(x + y)^40",
        "(x + y)^2.5 - (y + x)^2.5",
        "min(x, 0) + abs(y) - y",
    ],
)
def test_identities_are_proved(text):
    assert are_zero([graph(text)], POSITIVE) == [True]


@pytest.mark.parametrize(
    "text",
    [
        "(1 + 1e-17)*x - x",
        "1e30*(x - y) + 1e-30*x + 1e30*(y - x)",
        "(x - 5000)*max(0, 1 - ((x - 5000)/1500)^2)",
        "y*exp(-((x - 777)/0.01)^2)",
        "x*and(t > 10950, t < 10951)",
        "sqrt(z^2) + z",
    ],
)
def test_near_identities_are_refuted(text):
    assert prove_zero([graph(text)], POSITIVE)[0].refuted


def test_an_identity_beyond_the_rules_is_unknown():
    assert prove_zero([graph("sin(2*x) - 2*sin(x)*cos(x)")])[0].status == "unknown"


@pytest.mark.parametrize(
    "text", ["y*x^a", "y/(1 + (b/x)^a)", "y/(1 + y/x)", "x*y/(x + y)", "min(x, y)", "x > 0"]
)
def test_terms_vanish_on_a_face(text):
    assert are_zero(substitute([graph(text)], {X: ZERO}), POSITIVE, np.array([2.5, 1, 1])) == [True]


def test_an_identity_is_decided_for_each_row():
    claim = Identity([graph("(x - 5)*max(0, 1 - (a - 30)^2) + (b + c - 1)*y")], POSITIVE)
    rows = np.array([[10, 0.3, 0.7], [30, 0.3, 0.7], [31, 1 / 3, 2 / 3], [10, 0.3, 0.71]])
    assert claim.holds(rows).tolist() == [True, False, True, False]
    assert claim.outcome(rows[1]).refuted


def test_what_is_proved_zero_is_zero():
    random, proved = np.random.default_rng(1), 0
    points = random.normal(size=(30, 2)) * 2
    graphs = [random_graph(random, 2 + k % 2) for k in range(1500)]
    for first, second in zip(graphs[::2], graphs[1::2], strict=True):
        roots = [first, first - second, first * second - second * first + first]
        for root, is_zero in zip(roots, are_zero(roots), strict=True):
            proved += is_zero
            if is_zero:
                values = Program([root, first, second])(points, np.empty(0))
                assert not (abs(values[np.isfinite(values).all(axis=1), 0]) > 1e-9).any()
    assert proved > 30
