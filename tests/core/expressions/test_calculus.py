"""Derivatives and error bounds, against SymPy and high-precision arithmetic."""

import numpy as np
import pytest
import sympy

from stochstab.expressions.operations import SMOOTH_FUNCTIONS
from stochstab.model.setup import prepare
from stochstab.schema.problem import Problem
from stochstab.schema.validation import validate

X, Y = sympy.symbols("x y", real=True)
NAMES = {"x": X, "y": Y, "expm1": lambda u: sympy.exp(u) - 1, "log1p": lambda u: sympy.log(1 + u)}


def model_of(text):
    return prepare(validate(Problem, {"model": {"equations": {"x": text, "y": "0"}}})).model


@pytest.mark.parametrize(
    "text",
    [
        *(f"{name}(x*y + {1.2 if name == 'acosh' else 0.1})" for name in SMOOTH_FUNCTIONS),
        "x**y + 2**x + y**3 + (x - 1)**2",
        "x/(y + x/(1 - y)) - -x*y",
        "abs(x - y)*min(x, y**2) + max(x*y, 0.1)",
    ],
)
def test_derivatives_match_sympy(text):
    point, expression = {X: 0.3, Y: 0.7}, sympy.sympify(text, NAMES)
    expected = [float(expression.diff(variable).subs(point)) for variable in point]
    assert model_of(text).residual_jacobian(np.array([0.3, 0.7]), np.empty(0))[:2] == pytest.approx(
        expected, rel=1e-13
    )


@pytest.mark.parametrize(
    "text", ["(x + 1e8) - 1e8 - y", "exp(40*x)/(y - 0.7001)", "x*x - 2*x*y + y*y", "x**30.1*sin(1e6*y)"]
)
def test_the_error_bound_covers_the_error_and_is_not_idle(text):
    model, expression = model_of(text), sympy.sympify(text, NAMES, rational=True)
    ratios = []
    for x, y in np.random.default_rng(0).uniform(0.69, 0.71, (30, 2)):
        computed, _, bound, _ = model.residual_and_error(np.array([x, y]), np.empty(0), np.zeros(2))
        exact = expression.evalf(40, subs={X: sympy.Rational(x), Y: sympy.Rational(y)})
        ratios.append(float(abs(exact - sympy.Rational(computed))) / bound)
    assert 0.01 < max(ratios) <= 1
