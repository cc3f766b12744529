"""The chances through a period: the periodic solution of the backward equation, with a map at each event.

A period takes the chances at its end to those at its start. That map is monotone and concave, so repeating it
from 1 leads to its largest fixed point, and so does Newton's method.
"""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from stochstab.arrays import Floats
from stochstab.counts.branching.process import Process, reaching_growth
from stochstab.environments.periodic.cycle import Cycle, survey_meshes
from stochstab.environments.periodic.forcing import forcing_of
from stochstab.environments.periodic.mesh import Mesh
from stochstab.environments.periodic.resets.maps import reset_of
from stochstab.errors import InvalidProblemError, quote
from stochstab.model.equation import Model
from stochstab.model.events.schedule import SLACK
from stochstab.numerics.ode import steps
from stochstab.runtime import checkpoint

# The relative error of a step, and of the fixed point. Chances are followed down to the last number.
_STEP_ERROR, _SETTLED, _FAINTEST = 1e-9, 1e-7, 1e-100
# Slopes only steer Newton's method, so they are followed no further down than this.
_FAINT_SLOPE = 1e-9
# Plain repeats go on while each leaves less than this share of the last change.
_QUICK = 0.2
_MOST_PERIODS = 100
# A multiplier this near 1 is not told from it.
_NEUTRAL = 1e-7


class Seasons:
    """A process along the periodic solution without disease, which is a `cycle` or else a `state`."""

    def __init__(
        self,
        process: Process,
        model: Model,
        parameters: Floats,
        state: Floats,
        cycle: Cycle | None,
        types: tuple[int, ...],
    ) -> None:
        self._process, self._model, self._parameters, self._types = process, model, parameters, list(types)
        self._state, self._cycle, forcing = state, cycle, forcing_of(model, parameters[None])
        self.period = float(forcing.corners[0, -1])
        self._corners = np.unique(forcing.corners[0])
        mesh = cycle.mesh if cycle is not None else next(survey_meshes(forcing))[1]
        self._longest = float(mesh.widths.max())
        self._events = list(self._resets(mesh))

    def chances(self, times: Floats) -> Floats:
        """Return them by time and type. At an event's time they are those of a case that comes after it."""
        count = len(self._types)
        _, mean = self._back(np.zeros(count), with_slopes=True)[-1]
        able = reaching_growth(np.nan_to_num(mean, posinf=1e300), 1 + _NEUTRAL)
        chances, last, is_quick = able.astype(np.float64), np.inf, True
        for _ in range(_MOST_PERIODS):
            new, slopes = self._back(chances, with_slopes=not is_quick)[-1]
            if not is_quick:
                new = chances + np.linalg.solve(
                    np.eye(count) - slopes * np.outer(able, able), able * (new - chances)
                )
            change = float((abs(new - chances) / np.maximum(new, _FAINTEST))[able].max(initial=0))
            chances, last, is_quick = new.clip(0, 1), change, is_quick and change <= _QUICK * last
            if change <= _SETTLED:
                phases = np.where((phases := times % self.period) < SLACK * self.period, self.period, phases)
                stops = np.unique(phases)[::-1]
                found = np.array([own for own, _ in self._back(chances, with_slopes=False, stops=stops)])
                return np.asarray(found[np.searchsorted(-stops, -phases)].clip(0, 1))
        detail = "The chances did not settle, as at the very threshold. Move a parameter away from it."
        raise InvalidProblemError(detail, "/parameters", code="no_exact_test")

    def _back(
        self, chances: Floats, *, with_slopes: bool, stops: Floats | None = None
    ) -> list[tuple[Floats, Floats]]:
        """Return the chances and their slopes at each of `stops`, which fall, and at 0, given the last."""
        count, slack = len(chances), SLACK * self.period
        wanted, events = [] if stops is None else stops.tolist(), list(self._events)
        edges = np.union1d(self._corners, wanted)[::-1]
        slopes, found = np.eye(count)[:, : count * with_slopes], []
        for end, begin in pairwise(edges):
            while wanted and wanted[0] >= end - slack:
                found.append((chances, slopes))
                wanted.pop(0)
            while events and events[-1][0] >= end - slack:
                chances, by_event = _before_event(events.pop()[1], chances)
                slopes = by_event @ slopes
            if end - begin > slack:
                y = self._integrated(np.append(chances, slopes), count, end - slack / 4, begin + slack / 4)
                chances, slopes = y[:count], y[count:].reshape(count, -1)
        return [*found, (chances, slopes)]

    def _integrated(self, y: Floats, count: int, end: float, begin: float) -> Floats:
        def rates_of_change(before: float, y: Floats) -> Floats:
            time = end - before
            state = self._state if self._cycle is None else self._cycle.at(np.array([time]))[0]
            rates, chances = self._process.rates(state, self._parameters, time), y[:count].clip(0, 1)
            gain = self._process.gain(rates, chances)
            if len(y) == count:
                return gain
            return np.append(gain, self._process.slopes(rates, chances) @ y[count:].reshape(count, count))

        floors = np.where(np.arange(len(y)) < count, _FAINTEST, _FAINT_SLOPE)
        length, first = end - begin, _STEP_ERROR * min(end - begin, self._longest)
        path = steps(
            rates_of_change,
            y,
            0.0,
            length,
            rtol=_STEP_ERROR,
            atol=floors,
            max_step=self._longest,
            first_step=first,
        )
        for reached, values in path:
            checkpoint()
            if reached == length:
                return values
        return np.full(len(y), np.inf)

    def _resets(self, mesh: Mesh) -> Iterator[tuple[float, Floats]]:
        """Yield each event's time, and by type the mean number of each type that it makes of one."""
        for panel in np.flatnonzero(mesh.is_reset[0]):
            reset, time = reset_of(self._model, int(mesh.events[0, panel])), mesh.times[0, panel, 0]
            state = self._state if self._cycle is None else self._cycle.path[0, panel, 0]
            rows = reset.at_means(np.append(self._parameters, [time, 0.0])[None])
            means = reset.slopes(state[None], rows)[0][0][np.ix_(self._types, self._types)].T
            if reset.event.draws or not (means >= 0).all():
                raise InvalidProblemError(
                    f"{quote(reset.event.name)} has `draws`, or takes away more of the infected than there "
                    "are. /v1/simulations takes it, with `counts`.",
                    reset.event.pointer,
                    code="unsupported_combination",
                )
            yield float(mesh.edges[0, panel]), means


def _before_event(means: Floats, chances: Floats) -> tuple[Floats, Floats]:
    """Return the chances before an event, and their slopes in those after it.

    An individual that makes at most one on average becomes one of them, or nothing. Any other makes the whole
    part of each mean, and one more with the chance of the rest.
    """
    whole, rest = np.divmod(means, 1)
    chances = chances.clip(0, 1 - 1e-16)
    logs = whole @ np.log1p(-chances) + np.log1p(-rest * chances).sum(axis=1)
    slopes = np.exp(logs)[:, None] * (whole / (1 - chances) + rest / (1 - rest * chances))
    is_single = means.sum(axis=1) <= 1 + 1e-12
    return np.where(is_single, means @ chances, -np.expm1(logs)), np.where(is_single[:, None], means, slopes)
