"""A variational equation as a system and a grid for the stepping engine."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from stochstab.arrays import Floats
from stochstab.exponents.schedule import Schedule
from stochstab.exponents.varying.landings import landings_until
from stochstab.exponents.varying.variational import Variational
from stochstab.expressions.graph import ONE, ZERO, Expr, substitute, total
from stochstab.stepping.agenda import Agenda
from stochstab.stepping.graphs.equation import Equation
from stochstab.stepping.grid import Grid
from stochstab.stepping.system import System


@dataclass(frozen=True)
class Martingale:
    """A `stepping.step.Watcher` of Σ ∫ (g/z)·dw, for a block that is the one state z, number `state`.

    By Itô's formula that is all the white noise in ln|z|. It has mean 0, so taking it away leaves the
    exponent as it is, and only the sampling error of the coefficients' process and of the jumps. See
    Khasminskii (2012), Stochastic Stability of Differential Equations, chapter 6.
    """

    state: int
    size: int = 1
    uniform: tuple[int, ...] = ()

    def start(self, equation: Equation, own: Sequence[Expr], states: Sequence[Expr]) -> dict[Expr, Expr]:
        """Return its row at time 0."""
        return {own[0]: ZERO}

    def update(self, equation: Equation, own: Sequence[Expr], states: Sequence[Expr]) -> dict[Expr, Expr]:
        """Return its row after a step. The noise is read before the step, which keeps the mean at 0."""
        return {
            own[0]: own[0]
            + total(substitute([equation.noise[self.state]], {equation.states[self.state]: ONE}))
        }


def system_of(equation: Variational, t_end: float) -> System:
    """Return the equation under the explicit scheme of weak order 2."""
    initial = np.concatenate([equation.start, np.zeros(equation.size)])
    is_scalar = equation.size == 1 and not equation.is_delayed
    watchers = (Martingale(equation.residents),) if is_scalar else ()
    centre = np.zeros(len(initial))
    return System(equation.model, equation.parameters, initial, centre, t_end, "splitting", watchers=watchers)


def grid_of(equation: Variational, schedule: Schedule, residents: Floats) -> Grid:
    """Return the schedule's steps, cut at their `landings` for these values of the residents."""
    t_end = schedule.dt * schedule.steps
    landings = landings_until(equation, tuple(residents), t_end, schedule.dt)
    if equation.model.events:
        landings = np.union1d(landings, Agenda(equation.model, equation.parameters, t_end).landings)
    return Grid.uniform(schedule.dt, t_end, schedule.marks, landings)
