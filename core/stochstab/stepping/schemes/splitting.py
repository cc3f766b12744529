"""The explicit scheme of weak order 2: a splitting whose drift is stepped by a Runge–Kutta method of order 3.

The method is a mean of Euler steps, so it keeps a state positive whenever such a step does. Unlike methods
of order 2, it does not feed an undamped oscillation.

References
----------
Shu and Osher (1988), Efficient implementation of essentially non-oscillatory shock-capturing schemes,
J. Comput. Phys. 77, 439.
Fang and Giles (2020), Adaptive Euler–Maruyama method for SDEs with nonglobally Lipschitz drift, Ann. Appl.
Probab. 30, 526, for steps that shorten with a path's state.
"""

from collections.abc import Sequence

from stochstab.expressions.graph import ONE, TIME, TWO, ZERO, Expr, apply, constant
from stochstab.stepping.graphs.equation import Equation
from stochstab.stepping.graphs.routines import LENGTH, greater, less, where
from stochstab.stepping.schemes.composition import composed
from stochstab.stepping.schemes.diffusion import noise_pace, not_commuting
from stochstab.stepping.schemes.scheme import Scheme

_FOUR, _SIX = constant(4), constant(6)
# How many standard deviations of a step's noise the pace looks ahead.
_REACH = constant(3)


def _runge_kutta(equation: Equation, states: Sequence[Expr], time: Expr, length: Expr) -> list[Expr]:
    def slopes(step: Expr, direction: Sequence[Expr], when: Expr) -> list[Expr]:
        return equation.at(
            equation.drift, [x + step * d for x, d in zip(states, direction, strict=True)], when
        )

    first = equation.at(equation.drift, states, time)
    both = [a + b for a, b in zip(first, slopes(length, first, time + length), strict=True)]
    middle = slopes(length / _FOUR, both, time + length / TWO)
    return [x + length / _SIX * (b + _FOUR * m) for x, b, m in zip(states, both, middle, strict=True)]


def _pace(equation: Equation) -> Expr:
    """A state that decays at the rate k stays positive under an Euler step of up to 1/k.

    The drift's second half starts where the noise has thrown the path, so k is taken further out as well.
    """
    reaches = (_REACH * apply("sqrt", v * LENGTH) if v is not ZERO else ZERO for v in equation.variances)
    far = [x + where(less(x, ZERO), -reach, reach) for x, reach in zip(equation.states, reaches, strict=True)]
    share = ONE / TWO if equation.forcings else ONE
    pace = noise_pace(equation)
    for decay in dict.fromkeys([*equation.decays, *equation.at(equation.decays, far, TIME)]):
        pace = greater(decay * share, pace)
    return pace


SPLITTING = Scheme(
    "splitting",
    strong_order=0.5,
    weak_order=2.0,
    step=lambda equation: composed(equation, _runge_kutta),
    amplification=lambda z: 1 + z * (1 + z * (1 / 2 + z / 6)),
    pace=_pace,
    halved=not_commuting,
)
