"""Whether steps follow the modes that grow along a path, from the roots of the drift's Jacobian.

Steps of h and h/2 agree when both damp a growing mode, or both lose a tiny state in which it lives. So this
reads neither their difference nor the size of the mode. A scheme multiplies the mode of a root λ by R(hλ) in
a step, which must be close to exp(hλ) wherever Re λ > 0.

References
----------
Hairer and Wanner (1996), Solving Ordinary Differential Equations II, second edition, section IV.2.
Pérez-Arriaga, Verghese and Schweppe (1982), Selective modal analysis with applications to electric power
systems, IEEE Trans. Power Appar. Syst. 101, 3117, for participation factors.
"""

from dataclasses import dataclass
from functools import lru_cache
from math import inf

import numpy as np

from stochstab.arrays import EPSILON, Complexes, Floats, Mask
from stochstab.expressions.calculus import gradients
from stochstab.expressions.program import Program
from stochstab.model.equation import Model
from stochstab.runtime import checkpoint
from stochstab.stepping.control.trace import Trace
from stochstab.stepping.graphs.equation import SMALLEST_POPULATION
from stochstab.stepping.schemes import SCHEMES
from stochstab.stepping.system import System

# A mode that grows from rounding to full size gains a factor of e³⁶. With its rate off by this share, it is
# off by less than a factor e, and halving the steps shows the rest.
CLOSE = 1 / 40
# A rate that changes a mode by less than this over the whole horizon, in its logarithm, counts as 0.
_HARMLESS = 0.25
# A step may turn a growing mode by this many radians too many or too few.
_TURN = 0.5
# The roots are good to about this share of the largest.
_ROOT_ERROR = 1e-13
# A state takes part in a mode if its participation factor is above this. The factors add up to 1.
_PART = 1e-6
# From where it was taken as 0, a state must gain a factor of e to this power at least before it shows.
_RETURN = 200
# The roots are found at this many times at most, and at fewer if n³ times that would pass the second number.
_MOST_TIMES, _MOST_WORK, _LEAST_TIMES = 192, 2e7, 6
_MOST_HALVINGS = 200


@dataclass(frozen=True)
class Demands:
    """What steps must do to follow growth.

    Before each of the times `until`, the last of which is infinite, they are at most `longest`. A state that
    `regrows` from a trough is held to a relative error however small it gets.
    """

    until: Floats
    longest: Floats
    regrows: Mask

    @classmethod
    def none(cls, states: int) -> Demands:
        """Return the demands of a system in which nothing grows."""
        return cls(np.array([inf]), np.array([inf]), np.zeros(states, np.bool_))

    @property
    def too_long_from(self) -> float:
        """The first time at which steps have a cap."""
        return float(np.append(0, self.until[:-1])[self.longest < inf].min(initial=inf))

    def __or__(self, other: Demands) -> Demands:
        until = np.union1d(self.until, other.until)
        ours, theirs = (each.longest[np.searchsorted(each.until, until)] for each in (self, other))
        return Demands(until, np.minimum(ours, theirs), self.regrows | other.regrows)


class Modes:
    """The Jacobian along a trace, and its roots. A delay counts as none."""

    @np.errstate(all="ignore")
    def __init__(self, system: System, trace: Trace) -> None:
        n = len(system.initial)
        most = int(np.clip(_MOST_WORK / n**3 / trace.paths, _LEAST_TIMES, _MOST_TIMES))
        self._system, self._trace = system, trace.thinned(most)
        states = self._trace.states
        rows, columns, slopes = _jacobian(system.model)
        self._is_lost = np.maximum.accumulate(states > 0, axis=1) & (states == 0) & ~system.reaches_zero
        values = slopes(
            _restored(states, self._is_lost).reshape(-1, n),
            system.parameters,
            environment=self._trace.environments,
        )
        self._matrices = np.zeros((*states.shape, n))
        self._matrices[..., rows, columns] = np.where(abs(values) < inf, values, 0).reshape(
            *states.shape[:2], -1
        )
        # No mode lives in a state that is 0 all along and that nothing feeds, or that has run out.
        is_live, reads = (trace.states != 0).any(axis=1), (self._matrices != 0).any(axis=1)
        while (is_fed := (reads & is_live[:, None, :]).any(axis=2) & ~is_live).any():
            is_live |= is_fed
        is_idle = ~is_live[:, None, :] | ((states == 0) & system.reaches_zero)
        self._matrices *= ~is_idle[..., None] & ~is_idle[..., None, :]
        checkpoint()
        self._roots = np.linalg.eigvals(self._matrices).astype(np.complex128)
        self._noise = _ROOT_ERROR * abs(self._roots).max(axis=2, keepdims=True)
        self._grows = self._roots.real > _HARMLESS / system.t_end + self._noise

    def demands(self, share: float = CLOSE) -> Demands:
        """Return what the trace's steps fail to do. The rate of a growing mode may be off by `share` of it.

        A stretch gets a cap only if the steps fail at both its ends.
        """
        trace, longest = self._trace, self._longest_steps(share)
        caps = np.maximum(longest[:, :-1], longest[:, 1:]).min(axis=0)
        return Demands(np.append(trace.times[1:], inf), np.append(caps, inf), self._regrows())

    def lost_below_floats(self) -> tuple[int, float] | None:
        """Return a state that underflowed to 0 and would have come back, and when, if there is one."""
        trace = self._trace
        for matrices, lost, grows in zip(self._matrices, self._is_lost, self._grows, strict=True):
            gone = np.flatnonzero(lost[-1])
            if len(gone) and grows[lost[:, gone].any(axis=1)].any():
                at = np.flatnonzero(lost[:, gone].any(axis=1))
                roots, vectors = np.linalg.eig(matrices[np.ix_(at, gone, gone)])
                rates = roots.real.max(axis=1)
                gained = np.cumsum(np.diff(trace.times[at]) * (rates[:-1] + rates[1:]) / 2)
                for k in np.flatnonzero(gained > _RETURN)[:1]:
                    mode = vectors[k + 1, :, roots[k + 1].real.argmax()]
                    return int(gone[abs(mode).argmax()]), float(trace.times[at[k]])
        return None

    @np.errstate(all="ignore")
    def lost_to_rounding(self, share: float) -> tuple[int, float] | None:
        """Return a state whose step may lose this share of its peak to rounding, and when, if there is one.

        A stiff step h finds the change in x as a difference of terms of the size h·f/(1 + h·|∂f/∂x|).
        """
        system, trace, steps = self._system, self._trace, self._trace.steps[:, None]
        rows = trace.states.reshape(-1, len(system.initial))
        drift = system.model.residual(rows, system.parameters, environment=trace.environments)
        terms = (
            steps
            * abs(drift.reshape(trace.states.shape))
            / (1 + steps * abs(np.einsum("...ii->...i", self._matrices)))
        )
        peaks = np.fmax.reduce(abs(trace.states), axis=1, keepdims=True)
        for time, state in np.argwhere(
            ((EPSILON * terms > share * peaks) & ~system.reaches_zero).any(axis=0)
        )[:1]:
            return int(state), float(trace.times[time])
        return None

    @np.errstate(all="ignore")
    def _longest_steps(self, share: float) -> Floats:
        """Return, by path and time, a step that follows every growing mode. It is ∞ if the trace's does."""
        scheme, parts = SCHEMES[self._system.scheme], 2 if self._system.step.equation.forcings else 1
        roots = self._roots[self._grows]
        given = np.broadcast_to(self._trace.steps[:, None], self._roots.shape)[self._grows]
        allowed = share * roots.real + _HARMLESS / self._system.t_end
        steps = given.copy()
        for _ in range(_MOST_HALVINGS):
            z = steps * roots / parts
            off: Complexes = np.log(scheme.amplification(z)) - z
            fails = ~((abs(off.real) <= allowed * steps / parts + _ROOT_ERROR) & (abs(off.imag) <= _TURN))
            if not fails.any():
                break
            steps[fails] = np.minimum(steps / 2, 4 / abs(roots))[fails]
        longest = np.full(self._roots.shape, inf)
        longest[self._grows] = np.where(steps < given, steps, inf)
        return np.asarray(longest.min(axis=2))

    def _regrows(self) -> Mask:
        """Return the states that take part in a growing mode after they have been negligible."""
        system, states = self._system, self._trace.states
        sizes = abs(states)
        is_low = sizes < system.negligible * np.maximum.accumulate(sizes, axis=1)
        # A path that slides chatters about 0 by a step's length, and no step gives that a relative error.
        chatters = system.may_slide & (states < 0).any(axis=(0, 1))
        was_low = np.maximum.accumulate(is_low, axis=1) & ~system.reaches_zero & ~chatters
        asked = was_low.any(axis=2) & self._grows.any(axis=2)
        if not asked.any():
            return np.zeros(len(system.initial), np.bool_)
        roots, right = np.linalg.eig(self._matrices[asked])
        grows = roots.real > _HARMLESS / system.t_end + self._noise[asked]
        factors = abs(right * np.linalg.pinv(right, rcond=0).swapaxes(1, 2))
        takes_part = (~(factors <= _PART) & grows[:, None, :]).any(axis=2)
        return np.asarray((takes_part & was_low[asked]).any(axis=0))


def _restored(states: Floats, is_lost: Mask) -> Floats:
    """Return the states with those that underflowed made tiny again, in the ratios that they last had."""
    times = np.arange(states.shape[1])[:, None]
    last = np.take_along_axis(states, np.maximum.accumulate(np.where(states > 0, times, 0), axis=1), axis=1)
    largest = np.where(is_lost, last, 0).max(axis=2, keepdims=True)
    return np.where(is_lost, last / largest * SMALLEST_POPULATION, states)


@lru_cache(maxsize=32)
def _jacobian(model: Model) -> tuple[list[int], list[int], Program]:
    """Return the rows and the columns of the Jacobian's entries, and their program."""
    slopes = gradients(model.at_rest(model.drift), model.state_leaves)
    places = [(i, j) for i, row in enumerate(slopes) for j in row]
    return [i for i, _ in places], [j for _, j in places], Program([slopes[i][j] for i, j in places])
