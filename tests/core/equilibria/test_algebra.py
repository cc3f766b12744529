"""`complete` is a claim of proof, so the exact solver is checked against SymPy and against the search."""

import numpy as np
import pytest
import sympy

from stochstab.equilibria import list_equilibria, listing
from stochstab.equilibria.proof import every_root
from tests.core.equilibria.models import (
    BACKWARD,
    CLOSED_SIR,
    VACCINE,
    assert_same_points,
    example_parameters,
    problem,
    states,
    written_out,
)


def exact(setup):
    return every_root(setup.model, setup.parameters, np.ones(len(setup.model.states), dtype=bool))


def test_univariate_roots_agree_with_sympy():
    random, x = np.random.default_rng(0), sympy.Symbol("x")
    for _ in range(20):
        first, second = (sympy.Poly([1, *random.integers(-6, 7, k).tolist()], x) for k in (4, 1))
        polynomial = first * second**2
        expected = [float(root) for root in set(polynomial.real_roots())]
        assert_same_points(
            exact(problem({"x": str(polynomial.as_expr())}, domain="real")), expected, rtol=1e-15
        )


@pytest.mark.parametrize("domain", ["nonnegative", "real"])
def test_random_quadratic_systems_agree_with_the_search(domain, monkeypatch):
    random = np.random.default_rng(2)

    def term():
        factors = random.choice(list("xyz"), random.integers(3))
        return "*".join([f"({random.choice([-1, 1]) * 10 ** random.uniform(-2, 2):.3g})", *factors])

    monkeypatch.setattr(listing, "every_root", lambda *arguments, **options: None)
    count = 0
    for _ in range(12):
        own = [f"{state}*(1 - {state})" for state in "xyz"]
        setup = problem(
            {s: " + ".join([f, term(), term()]) for s, f in zip("xyz", own, strict=True)}, domain=domain
        )
        if (roots := exact(setup)) is not None:
            assert_same_points(states(setup), roots, rtol=1e-8)
            count += len(roots)
    assert count >= 5


@pytest.mark.parametrize(
    ("equations", "expected"),
    [
        ({"x": "(x^2 - 2)*(x - 1)", "y": "x^2 - 2 - y"}, [[2**0.5, 0]]),
        ({"x": "(x^2 - 1)/(x - 1)"}, []),
        ({"x": "(y - 1)*x + y - 1", "y": "x + y - 3"}, [[2, 1]]),
        ({"x": "(y - 1)*(x - 5)", "y": "x*y - 3"}, [[3, 1], [5, 0.6]]),
        ({"x": "x^-2 - 4"}, [0.5]),
        ({"x": "(x - 1)^2 + 1e-40"}, []),
        ({"x": "piecewise(2, 1 < 2, 1/0) - x"}, [2]),
    ],
)
def test_zeros_poles_and_vanishing_coefficients(equations, expected):
    assert_same_points(exact(problem(equations)), expected, rtol=1e-15)


@pytest.mark.parametrize(
    "setup",
    [
        problem(BACKWARD, VACCINE, infected=["I"]),
        written_out("sairp", example_parameters("sairp", 1)),
        written_out("cryptosporidiosis", example_parameters("cryptosporidiosis", 1)),
        problem({"x": "1 + x^2"}),
    ],
)
def test_small_rational_models_are_proved_complete(setup):
    assert list_equilibria(setup).complete


@pytest.mark.parametrize(
    "equations",
    [
        {"x": "exp(-x) - x"},
        {"x": "x^0.5 - x"},
        {"x": "x*y", "y": "-x*y^2"},
        CLOSED_SIR,
        # Rounding sees a double root where exact arithmetic has two.
        {"x": "x^2 - 2*x + 1 - 1e-30"},
    ],
)
def test_nothing_is_called_complete_without_proof(equations):
    found = list_equilibria(problem(equations))
    assert found.items
    assert not found.complete


def test_the_solver_gives_up_on_a_large_expansion():
    names = [f"x{i}" for i in range(12)]
    assert exact(problem({name: f"(({' + '.join(names)})^12)^12 - {name}" for name in names})) is None
