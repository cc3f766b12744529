"""The Floquet exponent, noise gain and second-moment rate of one discretisation."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from stochstab.arrays import Complexes, Floats, Indices
from stochstab.environments.periodic.delay_lines import filtered_memories, realisation
from stochstab.environments.periodic.floquet import leading_exponents, propagators, responses_within
from stochstab.environments.periodic.mesh import STAGES
from stochstab.environments.periodic.resolution import Discretisation
from stochstab.environments.periodic.slopes import Noise, Slopes
from stochstab.moments.periodic.loop import loop_gains
from stochstab.moments.periodic.moments import Moments, Responses, moments_of, source_pairs
from stochstab.moments.periodic.period_map import PeriodMap

# Beyond this period times the fastest rate, the noise loop is too far from normal to trust its eigenvalue.
LONGEST_LOOP = 60
# The second moment's arrays have at most so many entries each, which is 80 MB.
MAX_ENTRIES = 10_000_000
# The period map inverts a matrix on the sources of each panel. The sum of their cubes is at most this.
MAX_IMPLICIT_WORK = 1e9


@dataclass(frozen=True)
class Flow:
    """The `slopes` that lie on loops, with the `propagators` of their realisation for the `driven` states."""

    slopes: Slopes
    on: Discretisation
    driven: Indices
    steps: Floats
    from_start: Floats
    to_end: Floats

    @classmethod
    def of(cls, slopes: Slopes, on: Discretisation, driven: Indices, known: Flow | None = None) -> Flow:
        """Return the flow. The propagators of `known` serve if the drift is realised in the same way."""
        loops, sharp = slopes.feedback(), on.lags[0] > 0
        used = filtered_memories(loops, sharp)
        if (
            known is not None
            and np.array_equal(known.slopes.drift, loops.drift)
            and np.array_equal(filtered_memories(known.slopes, sharp), used)
        ):
            return replace(known, slopes=loops)
        system = realisation(loops.size, len(on.cells), loops.kernels, used, on.filters)
        return cls(loops, on, driven, *propagators(loops.drift, system, on.mesh, driven))

    def take(self, cells: Indices) -> Flow:
        """Return some of the cells, given in rising order."""
        if len(cells) == len(self.steps):
            return self
        arrays = (self.steps, self.from_start, self.to_end)
        return Flow(self.slopes.take(cells), self.on.take(cells), self.driven, *(a[cells] for a in arrays))

    def exponents(self) -> Complexes:
        """Return the rightmost Floquet exponents of the drift."""
        return leading_exponents(self.steps, self.on.mesh.periods)

    def gains(self, guesses: Floats, speeds: Floats, tolerance: float) -> Floats:
        """Return the noise gains, well within a relative `tolerance`. Drifts must be stable."""
        if not self.slopes.noise:
            return np.zeros(len(guesses))
        gains = np.full(len(guesses), np.nan)
        short = np.flatnonzero(speeds * self.on.mesh.periods <= LONGEST_LOOP)
        if len(short) and (moments := self.take(short)._moments([self.slopes.noise])):
            gains[short] = loop_gains(moments, tolerance)
        for cell in np.flatnonzero(np.isnan(gains)).tolist():
            if (period_map := self.period_map(cell)) is not None:
                gains[cell] = 1 / period_map.threshold(1 / guesses[cell] if guesses[cell] > 0 else 1.0)
        return gains

    def rates(self, exponents: Floats) -> Floats:
        """Return the growth rates of the second moment, given the real parts of the drift's exponents."""
        if not self.slopes.noise:
            return 2 * exponents
        maps = (self.period_map(cell) for cell in range(len(exponents)))
        return np.array([np.nan if period_map is None else period_map.rate() for period_map in maps])

    def period_map(self, cell: int, *, last_apart: bool = False) -> PeriodMap | None:
        """Return one cell's map, unless it is too large. Its factor is on all channels, or the last."""
        single = self.take(np.array([cell]))
        noise = single.slopes.noise
        if self.steps.shape[1] * (STAGES * len(source_pairs(noise))) ** 3 > MAX_IMPLICIT_WORK:
            return None
        moments = single._moments([noise[:-1], noise[-1:]] if last_apart else [noise])
        return None if moments is None else PeriodMap(moments, self.on.periods_reached)

    def _moments(self, groups: Sequence[Sequence[Noise]]) -> Moments | None:
        slopes, on, size = self.slopes, self.on, self.from_start.shape[-1]
        sources = len(source_pairs(slopes.noise))
        if on.mesh.times.size * sources * max(size**2, STAGES * len(self.driven) ** 2) > MAX_ENTRIES:
            return None
        used = filtered_memories(slopes, on.lags[0] > 0) & on.instant[slopes.kernels]
        local = realisation(slopes.size, len(on.cells), slopes.kernels, used, on.filters)
        within = responses_within(slopes.drift, local, on.mesh, self.driven)
        responses = Responses(self.driven, self.steps, self.to_end, self.from_start, within)
        return moments_of(slopes, groups, responses, on.mesh, on.lags)
