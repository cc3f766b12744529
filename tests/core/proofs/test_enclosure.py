from fractions import Fraction

import numpy as np
import pytest

from stochstab.expressions.graph import TIME, walk
from stochstab.expressions.intervals import Enclosure
from stochstab.expressions.operations import ARRAY, OPERATIONS
from stochstab.expressions.program import Program
from stochstab.proofs.enclosure import prove_between
from tests.core.proofs.graphs import X, Y, Z, graph, random_graph

POSITIVE = {X: (0, np.inf), Y: (0, np.inf), Z: (0, np.inf)}


def bounds(text, low, high):
    found = Enclosure([graph(text)], [X])(np.array([[low]], float), np.array([[high]], float))
    return found.low.item(), found.high.item(), found.defined.item()


def test_enclosures_hold_every_computed_value():
    random = np.random.default_rng(0)
    for _ in range(400):
        root = random_graph(random, 3)
        ends = np.sort(random.choice([-7, -2, -1, -0.3, 0, 0.4, 1, 1.001, 3, 50], (2, 20, 2)), axis=0)
        found = Enclosure([root], [X, Y])(*ends)
        program = Program([root, *(n.args[1] for n in walk([root]) if n.op == "div")])
        for share in [0, 1, *random.random((6, 20, 2))]:
            values = program((ends[0] + share * (ends[1] - ends[0])).clip(*ends), np.empty(0))
            values = np.where(values[:, 1:].all(axis=1), values[:, 0], np.nan)[:, None]
            is_outside = ((values < found.low) | (values > found.high)) & np.isfinite(values)
            # A function of a constant is computed by `math` in one and by NumPy in the other.
            assert not (is_outside & ~np.isclose(values, found.low, rtol=1e-15, atol=0)).any(), root


def test_bounds_are_rounded_outwards():
    low, high, _ = bounds("(x*x*x + x)/7", 0.1, 0.1)
    x = Fraction(0.1)
    assert low < (x**3 + x) / 7 < high < low * (1 + 1e-14)
    assert bounds("x*x", 1e-200, 1e-200)[1] > 0 < bounds("exp(-x)", 1e3, 1e3)[1]


@pytest.mark.parametrize(
    ("text", "low", "high", "expected"),
    [
        ("1 - sin(x)^2", -9, 9, (0, 1, True)),
        ("sqrt(x)", -1, 1, (0, 1, False)),
        ("x^1.5", 0, 1, (0, 1, True)),
        ("x^3", -1, 1, (-1, 1, True)),
        ("1/x", 0, 1, (1, np.inf, True)),
        ("x/x", 0, 1, (0, np.inf, False)),
        ("piecewise(sqrt(x), x > 0, 0)", -2, -1, (0, 0, True)),
        ("exp(-x)", 0, np.inf, (0, 1, True)),
    ],
)
def test_exact_bounds_stay_exact(text, low, high, expected):
    assert bounds(text, low, high) == expected


@pytest.mark.parametrize("op", [op for op, o in OPERATIONS.items() if op in ARRAY and "{1}" not in o.source])
@np.errstate(all="ignore")
def test_traits_are_true(op):
    traits, f, u = OPERATIONS[op], ARRAY[op], np.linspace(-3.01, 3.02, 400)
    inside = (u >= traits.domain[0]) & (u <= traits.domain[1])
    assert (np.isnan(f(u)) == ~inside).all()
    u = u[inside]
    assert traits.image[0] <= f(u).min() <= f(u).max() <= traits.image[1]
    assert not traits.parity or np.allclose(f(-u), traits.parity * f(u))
    assert not traits.half_turn or np.allclose(f(u + np.pi), traits.half_turn * f(u))
    assert not traits.rounds or np.allclose(f(u + 1), f(u) + 1)
    assert (traits.increases * np.diff(f(u[u >= 0] if traits.parity == 1 else u)) >= 0).all()


@pytest.mark.parametrize(
    "text", ["max(0, 1 - ((x - 5000)/15)^2)*y*z", "and(x > 3e-9, x < 4e-9)*y", "and(x*y > 70, x*y < 71)"]
)
def test_a_window_is_found(text):
    outcome = prove_between(graph(text), 0, 0, POSITIVE)
    point = np.array([outcome.point.get(v, 0) for v in (X, Y, Z)])
    assert outcome.refuted
    assert Program([graph(text)])(point, np.empty(0))[0] > 0


def test_a_bound_is_proved_or_unknown():
    wave = graph("sin(t) + cos(t)")
    assert prove_between(wave, -1.415, 1.415, {TIME: (0, 7)}).proved
    assert prove_between(wave, -1.414, 1.414, {TIME: (0, 7)}).refuted
    assert prove_between(graph("sin(t)^2 + cos(t)^2"), 0, 1, {TIME: (0, 7)}).status == "unknown"
