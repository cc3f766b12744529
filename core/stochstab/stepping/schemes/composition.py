"""Strang's splitting: half a step of the drift, a step of the noise, and half a step of the drift.

Each part has weak order 2, and so has the whole, whether or not the channels commute.

References
----------
Strang (1968), On the construction and comparison of difference schemes, SIAM J. Numer. Anal. 5, 506.
Alfonsi (2010), High order discretization schemes for the CIR process, Math. Comp. 79, 209, for the
composition of weak schemes.
"""

from collections.abc import Callable, Sequence
from functools import reduce

from stochstab.expressions.graph import ONE, TIME, TWO, ZERO, Expr, apply, constant, total
from stochstab.stepping.graphs.equation import DT, SMALLEST_POPULATION, Equation
from stochstab.stepping.graphs.routines import greater, less, lesser, seldom, where
from stochstab.stepping.graphs.switches import Switching
from stochstab.stepping.layout import SMALLEST
from stochstab.stepping.schemes.diffusion import diffused
from stochstab.stepping.schemes.large import LONGEST_UNDOING, Overdrafts

type Flow = Callable[[Equation, Sequence[Expr], Expr, Expr], list[Expr]]
"""A method for x′ = drift: from the equation, the states, the time and the step, to the new states."""

_SMALLEST, _SMALLEST_POPULATION = constant(SMALLEST), constant(SMALLEST_POPULATION)
_LONGEST_UNDOING = constant(LONGEST_UNDOING)
# Undoing is written out for each state, with a copy of every node that reads it. Past so many states or
# copies, which take seconds to compile, NumPy does it.
_MOST_WRITTEN, _MOST_COPIES = 64, 10_000


def composed(equation: Equation, flow: Flow) -> dict[Expr, Expr]:
    """Return the step that has `flow` for its drift."""
    switching = Switching(equation)
    is_large = len(equation.nonnegative) > _MOST_WRITTEN or equation.readings > _MOST_COPIES
    overdrafts = Overdrafts(equation) if is_large and equation.nonnegative else None

    def drifted(states: Sequence[Expr], time: Expr, length: Expr) -> list[Expr]:
        moved = switching.read(flow(switching.equation, states, time, length), states, time)
        if overdrafts is None:
            return _without_remnants(equation, _within_orthant(equation, states, moved, time, length))
        has_passed = less(reduce(lesser, (moved[i] for i in sorted(equation.nonnegative))), ZERO)
        pairs = zip(overdrafts.undone(states, moved, time, length), moved, strict=True)
        new = [seldom(has_passed, undone, x) for undone, x in pairs]
        return _without_remnants(
            equation, [_flushed(x) if i in equation.nonnegative else x for i, x in enumerate(new)]
        )

    if equation.forcings:
        half, middle = DT / TWO, TIME + DT / TWO
        new = drifted(diffused(equation, drifted(equation.states, TIME, half), middle), middle, half)
    else:
        new = drifted(equation.states, TIME, DT)
    return dict(zip(equation.states, new, strict=True))


def _within_orthant(
    equation: Equation, old: Sequence[Expr], moved: list[Expr], time: Expr, length: Expr
) -> list[Expr]:
    """Bring back to 0 each state that has passed it, unless the drift at 0 points that way.

    The way back is along f(x) − f(x with that state at 0): the flows that stop when it runs out, whether they
    fade or are switched off. That undoes what they overdrew, and keeps every total that the drift conserves.
    """
    x, new = equation.states, list(moved)
    kept = [i for i in sorted(equation.nonnegative) if moved[i] is not old[i]]
    may_pass = {}
    for i in kept:
        emptied = [ZERO if k == i else value for k, value in enumerate(old)]
        inflow = ZERO if i in equation.debts else equation.at([equation.drift[i]], emptied, time)[0]
        may_pass[i] = where(less(old[i], ZERO), ONE, ZERO if inflow is ZERO else less(inflow, ZERO))
        flows, has_passed = equation.flows_of(x[i]), less(new[i], ZERO)
        if i in flows and len(flows) > 1:
            overdrawn = where(may_pass[i], ZERO, -new[i])
            # A state that was empty already shows its flows at the size of the overdraft.
            filled = [greater(overdrawn, value) if k == i else value for k, value in enumerate(old)]
            rates = dict(zip(flows, equation.at(list(flows.values()), filled, time), strict=True))
            duration = overdrawn / -rates[i]
            is_undone = less(ZERO, duration) * less(duration, _LONGEST_UNDOING * length)
            for k, rate in rates.items():
                undone = where(is_undone, ZERO if k == i else new[k] - duration * rate, new[k])
                new[k] = seldom(has_passed, undone, new[k])
    for i in kept:
        flushed = _flushed(new[i])
        new[i] = seldom(less(flushed, ZERO), where(may_pass[i], flushed, ZERO), flushed)
    return new


def _flushed(x: Expr) -> Expr:
    return where(less(apply("abs", x), _SMALLEST), ZERO, x)


def _without_remnants(equation: Equation, new: list[Expr]) -> list[Expr]:
    for population in equation.populations:
        is_gone = less(total(apply("abs", new[i]) for i in population), _SMALLEST_POPULATION)
        for i in population:
            new[i] = where(is_gone, ZERO, new[i])
    return new
