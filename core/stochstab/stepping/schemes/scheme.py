"""What a scheme is."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass

from stochstab.arrays import Complexes
from stochstab.expressions.graph import ZERO, Expr
from stochstab.stepping.graphs.equation import Equation, Forcing


@dataclass(frozen=True)
class Scheme:
    """A rule for one step, with its orders of convergence.

    `step` returns the new value of each state's row, and of any others that the scheme keeps. `pace` is a
    rate, at a path's present state: a step longer than its inverse is cut up for that path. `halved` numbers
    the forcings whose increment it needs in two halves. A scheme that `differentiates_noise` adds the
    products of Wiener increments. A step h of the drift x′ = λx multiplies x by `amplification`(hλ).
    Unless it `leaps`, every jump is taken one by one.
    """

    title: str
    strong_order: float
    weak_order: float
    step: Callable[[Equation], dict[Expr, Expr]]
    amplification: Callable[[Complexes], Complexes] = lambda z: 1 + z
    pace: Callable[[Equation], Expr] = lambda equation: ZERO
    halved: Callable[[Sequence[Forcing]], Collection[int]] = lambda forcings: ()
    differentiates_noise: bool = False
    leaps: bool = True
