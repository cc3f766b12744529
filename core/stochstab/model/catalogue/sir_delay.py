"""The SIR model with a delay in transmission."""

import numpy as np

from stochstab.arrays import Floats
from stochstab.model.catalogue.entry import Entry, Parameter, Values
from stochstab.schema.model import DiscreteKernel, ModelSpec
from stochstab.schema.problem import Label


def _r0(v: Values) -> Floats:
    """The ratio of the two sides of (5)."""
    return v["b"] * v["beta"] / (v["mu1"] * (v["mu2"] + v["lambda"]))


def _disease_free(v: Values) -> list[Floats]:
    susceptible = v["b"] / v["mu1"]
    return [susceptible, 0 * susceptible, 0 * susceptible]


def _endemic(v: Values) -> list[Floats]:
    """Equation (4)."""
    infected = v["mu1"] * (_r0(v) - 1) / v["beta"]
    return [(v["mu2"] + v["lambda"]) / v["beta"], infected, v["lambda"] * infected / v["mu3"]]


def _margin(smaller: Floats, larger: Floats) -> Floats:
    """Return the relative margin in smaller < larger, both sides being sums of positive terms."""
    return (larger - smaller) / (larger + smaller)


def _lemmas(v: Values, label: Label, half_variance: Floats) -> Floats:
    """Lemma 1, conditions (8), and Lemma 2, conditions (9) and (10)."""
    d1, d2, d3 = half_variance.T
    mu1, exit_rate, r0 = v["mu1"], v["mu2"] + v["lambda"], _r0(v)
    if label == "disease_free":
        margins = [_margin(d1, mu1), _margin(d2 + r0 * exit_rate, exit_rate)]
    else:
        susceptible, infected, _ = _endemic(v)
        force, turnover = v["beta"] * infected, v["b"] / susceptible
        root = np.sqrt(4 * infected / susceptible + 1)
        ceiling = exit_rate * force / (turnover + exit_rate)
        excess = exit_rate * np.maximum(d1 - mu1, 0) / (turnover - d1) ** 2
        margins = [
            _margin(d1, mu1 + force * (root - 1) / (root + 1)),
            _margin(d2 + ceiling * excess, ceiling),
        ]
    return np.asarray(np.minimum.reduce([*margins, _margin(d3, v["mu3"])]))


_COMMON = {"beta": 0.2, "lambda": 1, "mu1": 0.4, "mu2": 0.5, "mu3": 0.5, "h": 0.1}
_FIRST = {"parameters": {"b": 20} | _COMMON, "equilibrium": "endemic"}
_SECOND = {"parameters": {"b": 2} | _COMMON, "equilibrium": "disease_free"}

ENTRY = Entry(
    name="sir_delay",
    title="Susceptible, infected and removed, with delayed transmission",
    source=(
        "L. Shaikhet (2020), Improving Stability Conditions for Equilibria of SIR Epidemic Model with Delay "
        "under Stochastic Perturbations, Mathematics 8(8), 1302"
    ),
    spec=ModelSpec(
        equations={
            "S": "b - infection - mu1*S",
            "I": "infection - (mu2 + lambda)*I",
            "R": "lambda*I - mu3*R",
        },
        definitions={"infection": "beta*S*delayed(I, K)"},
        delays={"K": DiscreteKernel(kind="discrete", lag="h")},
        infected=["I"],
        new_infections={"I": "infection"},
    ),
    parameters={
        "b": Parameter("recruitment rate", may_be_zero=False),
        "beta": Parameter("transmission rate"),
        "lambda": Parameter("recovery rate"),
        "mu1": Parameter("death rate of the susceptible", may_be_zero=False),
        "mu2": Parameter("death rate of the infected", may_be_zero=False),
        "mu3": Parameter("death rate of the removed", may_be_zero=False),
        "h": Parameter("lag of the default kernel K"),
    },
    r0=_r0,
    disease_free=_disease_free,
    endemic=_endemic,
    closed_form=_lemmas,
    examples={
        "Example 1, point A": _FIRST | {"noise": {"half_variance": [1, 0.16, 0.45]}},
        "Example 1, point Q": _FIRST | {"noise": {"half_variance": [1.69, 0.49, 0.45]}},
        "Example 1, point V": _FIRST | {"noise": {"half_variance": [2, 0.8, 0.7]}},
        "Example 2": _SECOND | {"noise": {"half_variance": [0.39, 0.49, 0.49]}},
    },
)
