"""The Euler–Maruyama scheme, for any noise and any delay.

References
----------
Kloeden and Platen (1992), Numerical Solution of Stochastic Differential Equations, section 10.2.
Lord, Koekkoek and van Dijk (2010), A comparison of biased simulation schemes for stochastic volatility
models, Quantitative Finance 10, 177.
"""

from stochstab.expressions.graph import Expr
from stochstab.stepping.graphs.equation import DT, Equation
from stochstab.stepping.graphs.routines import positive_part
from stochstab.stepping.schemes.scheme import Scheme


def moved(equation: Equation) -> list[Expr]:
    """Return x + f·Δ + Σⱼ gⱼ·Δξⱼ."""
    terms = zip(equation.states, equation.drift, equation.noise, strict=True)
    return [x + drift * DT + noise for x, drift, noise in terms]


def truncated(equation: Equation, states: list[Expr]) -> dict[Expr, Expr]:
    """Hold each state under a root at 0 until the drift has made up for its overshoot (full truncation)."""
    new = dict(zip(equation.states, states, strict=True))
    for i, debt in equation.debts.items():
        balance = states[i] + debt
        new[equation.states[i]] = positive_part(balance)
        new[debt] = balance - positive_part(balance)
    return new


def step(equation: Equation) -> dict[Expr, Expr]:
    """Return Euler's step."""
    return truncated(equation, moved(equation))


EULER_MARUYAMA = Scheme("Euler–Maruyama", strong_order=0.5, weak_order=1.0, step=step)
