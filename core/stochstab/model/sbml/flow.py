"""A rough look at where an imported model goes, to see what turns negative. No answer is computed from it."""

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np

from stochstab.arrays import Floats, Mask
from stochstab.expressions.graph import Expr, leaf, substitute
from stochstab.expressions.program import Program
from stochstab.model.setup import Setup
from stochstab.numerics.ode import steps
from stochstab.runtime import checkpoint

_SAMPLES = 64  # On each face: they find a negative region that fills a tenth of it, 999 times in 1,000.
_TIME_DECADES = (-2, 6)  # The times sampled, since the unit may be a year or a second.
_HORIZON = 1e12  # Past the slowest process in any unit. A path that has settled gets there in a few steps.
_MOST_STEPS = 1_500  # Some ten cycles of an oscillation, and under a second for a small model.
_RELATIVE_ERROR, _ABSOLUTE_ERROR = 1e-6, 1e-9  # Of a step. The second is a share of the state's start.
_DEPTH = 1e-4  # A dip below 0 by less than this share of a value's size may be the integrator's error.


class Flow:
    """A model's drift, with the value of each memory as a further input after the states.

    `sizes` has each state's size at the start, or the least of the others' if it starts at 0.
    """

    def __init__(self, setup: Setup) -> None:
        model, self._parameters = setup.model, setup.parameters
        count = len(model.states)
        start = model.settings_at(setup.parameters) | setup.initial
        self.start = np.array([start[i] for i in range(count)])
        given = abs(self.start[self.start != 0]) if self.start.any() else np.ones(1)
        self.sizes = np.where(self.start != 0, abs(self.start), given.min())
        self._centre = np.where(self.start != 0, self.start, np.median(given))
        self._inputs = {leaf("memory", j): leaf("state", count + j) for j in range(len(model.memories))}
        self._drift = substitute(model.drift, self._inputs)
        self._remembered = Program([memory.expression for memory in model.memories])
        lags = Program([model.kernels[memory.kernel].mean for memory in model.memories])
        self._lags = lags(self.start, self._parameters)

    def at_start(self, expressions: Sequence[Expr]) -> Floats:
        """Return the values of expressions at time 0, after a constant past."""
        inputs = np.append(self.start, self._evaluate(self._remembered, 0.0, self.start))
        return self._evaluate(Program(substitute(expressions, self._inputs)), 0.0, inputs)

    def points_out(self, i: int, decades: float, *, has_past: bool) -> bool:
        """Return whether state i falls at a sampled point where it is 0, within `decades` of the start."""
        checkpoint()
        random = np.random.default_rng(0)
        present, past = self._centre * 10 ** random.uniform(-decades, decades, (2, _SAMPLES, len(self.start)))
        present[:, i] = 0.0
        times = np.column_stack([10 ** random.uniform(*_TIME_DECADES, _SAMPLES), np.zeros(_SAMPLES)])
        memories = self._remembered(past if has_past else present, self._parameters, environment=times)
        rates = Program([self._drift[i]])(np.hstack([present, memories]), self._parameters, environment=times)
        return bool((rates < 0).any())

    def turn_negative(self, expressions: Sequence[Expr], sizes: Floats | None = None) -> Mask:
        """Return which expressions fall below 0 along the path from the start.

        A dip is measured against the largest value so far, and `sizes`. Without them, against the whole path.
        """
        if not expressions:
            return np.zeros(0, dtype=np.bool_)
        program = Program(substitute(expressions, self._inputs))
        values = np.array([self._evaluate(program, time, inputs) for time, inputs in self._path()])
        values[~np.isfinite(values)] = 0.0
        largest = np.maximum.accumulate(abs(values))
        return np.asarray(
            (values < -_DEPTH * (largest[-1] if sizes is None else np.maximum(largest, sizes))).any(axis=0)
        )

    def _path(self) -> Iterator[tuple[float, Floats]]:
        """Yield the time and the inputs at each step. Memories are interpolated between earlier steps."""
        drift = Program(self._drift)
        times, pasts = [0.0], [self._evaluate(self._remembered, 0.0, self.start)]

        def recall(j: int, time: float) -> float:
            k = max(bisect_right(times, time) - 1, 0)
            return float(np.interp(time, times[k : k + 2], [past[j] for past in pasts[k : k + 2]]))

        def inputs(time: float, x: Floats) -> Floats:
            memories = [
                recall(j, time - lag) if lag else self._evaluate(self._remembered, time, x)[j]
                for j, lag in enumerate(self._lags)
            ]
            return np.append(x, memories)

        yield 0.0, inputs(0.0, self.start)
        path = steps(
            lambda time, x: self._evaluate(drift, time, inputs(time, x)),
            self.start,
            0.0,
            _HORIZON,
            rtol=_RELATIVE_ERROR,
            atol=_ABSOLUTE_ERROR * self.sizes,
            max_step=min(self._lags[self._lags > 0], default=np.inf),
        )
        with np.errstate(all="ignore"):
            for time, x in islice(path, _MOST_STEPS):
                times.append(time)
                pasts.append(self._evaluate(self._remembered, time, x))
                yield time, inputs(time, x)

    def _evaluate(self, program: Program, time: float, inputs: Floats) -> Floats:
        return program(inputs, self._parameters, environment=np.array([time, 0.0]))
