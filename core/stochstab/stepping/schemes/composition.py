"""Strang's splitting: half a step of the drift, a step of the noise, and half a step of the drift.

Each part has weak order 2, and so has the whole, whether or not the channels commute.

References
----------
Strang (1968), On the construction and comparison of difference schemes, SIAM J. Numer. Anal. 5, 506.
Alfonsi (2010), High order discretization schemes for the CIR process, Math. Comp. 79, 209, for the
composition of weak schemes.
"""

from collections.abc import Callable, Sequence
from typing import TypeAlias

from stochstab.expressions.graph import ONE, TIME, TWO, ZERO, Expr, substitute
from stochstab.stepping.graphs.equation import DT, Equation
from stochstab.stepping.graphs.routines import less, positive_part, where
from stochstab.stepping.schemes.diffusion import diffused

Flow: TypeAlias = Callable[[Equation, Sequence[Expr], Expr, Expr], list[Expr]]
"""A method for x′ = drift: from the equation, the states, the time and the step, to the new states."""


def composed(equation: Equation, flow: Flow) -> dict[Expr, Expr]:
    """Return the step that has `flow` for its drift."""

    def drifted(states: Sequence[Expr], time: Expr, length: Expr) -> list[Expr]:
        return _within_orthant(equation, states, flow(equation, states, time, length), time)

    if equation.forcings:
        half, middle = DT / TWO, TIME + DT / TWO
        new = drifted(diffused(equation, drifted(equation.states, TIME, half), middle), middle, half)
    else:
        new = drifted(equation.states, TIME, DT)
    return dict(zip(equation.states, new, strict=True))


def _within_orthant(equation: Equation, old: Sequence[Expr], moved: list[Expr], time: Expr) -> list[Expr]:
    """Bring back to 0 each state that has passed it, unless the drift at 0 points that way.

    The way back is along the state's column of the Jacobian. That undoes the flows which overdrew it, and it
    keeps every total that the drift conserves.
    """
    x, new = equation.states, list(moved)
    kept = [i for i in sorted(equation.nonnegative) if moved[i] is not old[i]]
    at_zero = [
        ZERO if i in equation.debts else substitute([equation.drift[i]], {x[i]: ZERO})[0] for i in kept
    ]
    places = [(k, i) for k, row in enumerate(equation.jacobian) for i in row if i in equation.nonnegative]
    values = equation.at([*at_zero, *(equation.jacobian[k][i] for k, i in places)], old, time)
    columns: dict[int, dict[int, Expr]] = {i: {} for i in equation.nonnegative}
    for (k, i), slope in zip(places, values[len(kept) :], strict=True):
        columns[i][k] = slope

    may_pass = {}
    for i, inflow in zip(kept, values, strict=False):
        may_pass[i] = where(less(old[i], ZERO), ONE, ZERO if inflow is ZERO else less(inflow, ZERO))
        own = columns[i].get(i, ZERO)
        if own is not ZERO and len(columns[i]) > 1:
            overdrawn = where(may_pass[i], ZERO, positive_part(-new[i]))
            extent = overdrawn * where(less(own, ZERO), ONE / own, ZERO)
            for k, slope in columns[i].items():
                new[k] = (
                    where(may_pass[i], new[k], positive_part(new[k])) if k == i else new[k] + extent * slope
                )
    for i in kept:
        new[i] = where(may_pass[i], new[i], positive_part(new[i]))
    return new
