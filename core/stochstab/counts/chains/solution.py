"""A passage's figures, on a space that grows until what it loses no longer counts."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

from stochstab.arrays import Floats, Indices
from stochstab.budget import in_time
from stochstab.counts.chains.elimination import Elimination
from stochstab.counts.chains.space import FAILED, LIVE, MET, OPEN, Chain, Space
from stochstab.counts.chains.transient import ended_by
from stochstab.runtime import checkpoint, current

SETTLED = 1e-7
"""A figure is settled once truncation can have taken no more than this share of it."""

_FIRST_STATES, _GROWTH = 256, 4
# With cycles in three dimensions or more, factors fill in. So the limit on states is divided by these.
_FILL = (1, 1, 1, 12, 50)
# A walk along a line takes a round of the search for every state or two. Past the second number it
# ends once the loss stops falling.
_MOST_ON_A_LINE, _LONG_LINE = 300_000, 10_000
# The space grows from the open states that lose at least this share of what the worst one does.
_NOTABLE = 1e-9
# The quasi-stationary law is iterated until it changes by this much, at most so many times.
_STEADY, _MOST_ITERATIONS = 1e-10, 100
# After so many, Arnoldi's method takes a turn, with so many restarts.
_PLAIN_ITERATIONS, _MOST_RESTARTS = 20, 10
# `by_time` may take so much work, or the second number on a space that will grow anyway.
_MOST_WORK, _EARLY_WORK = 4e10, 3e8
# A space of fewer states grows for the quasi-stationary law alone, unless that loses the second number.
_FOR_THE_LAW, _OF_THE_TRUNCATION = 100_000, 0.1
# A loss has stopped falling if a growth leaves more than this share of it.
_STALLED = 0.9999


@dataclass(frozen=True)
class Solution:
    """A chain whose start is live, and its solver."""

    chain: Chain
    solver: Elimination

    @classmethod
    def of(cls, chain: Chain, hubs: Indices) -> Solution:
        """Factorise a chain. `hubs` are numbers in the space."""
        places = np.flatnonzero(np.isin(chain.live, hubs))
        return cls(chain, Elimination(chain.rates[:, chain.live], chain.into(OPEN, MET, FAILED), places))

    @cached_property
    def visits(self) -> Floats:
        """By live state, the mean time that a path spends there."""
        return self.solver.left(np.eye(1, len(self.chain.live))[0])

    @cached_property
    def arrivals(self) -> Floats:
        """By state of the space that is not live, the chance that a path ends there."""
        return np.asarray(np.where(self.chain.marks == LIVE, 0, self.visits @ self.chain.rates))

    @property
    def is_certain(self) -> bool:
        """Whether a path can end in no other way than by meeting `until`."""
        return not self.chain.into(OPEN, FAILED).any()

    @property
    def probability(self) -> float:
        """That of meeting `until` within the space."""
        return 1.0 if self.is_certain else min(float(self.arrivals[self.chain.marks == MET].sum()), 1.0)

    @property
    def lost(self) -> float:
        """That of leaving the space first."""
        return float(np.fmin(self.arrivals[self.chain.marks == OPEN].sum(), 1))

    @property
    def is_settled(self) -> bool:
        """Whether what is lost is nothing beside the probability."""
        return self.lost <= SETTLED * self.probability

    @cached_property
    def chances(self) -> Floats:
        """By state of the space, that of meeting `until` from there."""
        found: Floats = 1.0 * (self.chain.marks == MET)
        found[self.chain.live] = 1.0 if self.is_certain else self.solver.right(self.chain.into(MET))
        return found

    @cached_property
    def quasi_stationary(self) -> tuple[Floats, float] | None:
        """The law by live state of the paths that go on longest, and the mean time that they have left."""
        law = self.visits / self.visits.sum()
        for count in range(_MOST_ITERATIONS * (self.solver.has_cycles and bool(np.isfinite(law).all()))):
            checkpoint()
            if count == _PLAIN_ITERATIONS and len(law) > 2:
                law = self._by_arnoldi(law)
            visits = self.solver.left(law)
            law, change = visits / visits.sum(), abs(visits / visits.sum() - law).sum()
            if change < _STEADY:
                return law, float(visits.sum())
        return None

    def _by_arnoldi(self, law: Floats) -> Floats:
        """Return a better guess at that law, where slow oscillations hold the plain iteration up."""

        def later(vector: Floats) -> Floats:
            checkpoint()
            return self.solver.left(vector)

        with suppress(ArpackError):
            operator = LinearOperator((len(law),) * 2, later, dtype=np.float64)
            law = abs(eigs(operator, 1, v0=law, tol=_STEADY / 100, maxiter=_MOST_RESTARTS)[1][:, 0])
        return np.asarray(law / law.sum())

    def lasting_loss(self) -> float:
        """Return the chance of leaving the space from the quasi-stationary law, or ∞ if there is none."""
        if self.quasi_stationary is None:
            return np.inf
        law, time = self.quasi_stationary
        return float(time * (law @ self.chain.into(OPEN)))

    def by_time(self, times: Floats, most_work: float) -> Floats:
        """Return by time the chance of having met `until`, and that of having left the space."""
        chain, steady = self.chain, self.quasi_stationary if most_work > _EARLY_WORK else None
        exits = np.column_stack([chain.into(mark) for mark in (MET, OPEN, FAILED)])
        last_rate = np.nan if steady is None else 1 / steady[1]
        return ended_by(chain.rates[:, chain.live], exits, times, last_rate, most_work)[:, :2].clip(0, 1)


def solve(space: Space, times: Floats) -> tuple[Solution, Floats] | None:
    """Return the solution on as large a space as is needed or allowed, or None if the start is not live.

    With it comes `by_time`, each from the first space that settled it, and else NaN.
    """
    allowed, most = current().limits.max_chain_states, _FIRST_STATES
    limit = min(allowed, _MOST_ON_A_LINE) if space.dimension == 1 else allowed
    frontier, hubs, last = np.zeros(1, np.intp), np.empty(0, np.intp), np.inf
    by_time, waiting = np.full((len(times), 2), np.nan), np.arange(len(times))
    while True:
        space.explore(frontier, min(most, limit))
        # If that side has come to an end, the room that is left goes to the others.
        if len(space.marks) < min(most, limit) and (space.marks == OPEN).any():
            space.explore(np.flatnonzero(space.marks == OPEN), min(most, limit))
        if (chain := space.chain()).marks[0] != LIVE:
            return None
        found = Solution.of(chain, hubs)
        if found.solver.has_cycles:
            limit = min(limit, allowed // _FILL[min(space.dimension, len(_FILL) - 1)])
        if len(waiting):
            is_ripe = found.is_settled or len(chain.marks) >= limit or _STALLED * last < found.lost < _STALLED
            new = in_time(partial(found.by_time, times[waiting], _MOST_WORK if is_ripe else _EARLY_WORK))
            met, lost = np.full((2, len(waiting)), np.nan) if new is None else new.T
            is_done = lost <= SETTLED * met
            by_time[waiting[is_done]] = np.column_stack([met, lost])[is_done]
            waiting = waiting[lost > SETTLED * met] if is_ripe else waiting[~is_done]
        # Paths that escape for good are lost from any space.
        is_hopeless = space.dimension == 1 and most > _LONG_LINE and _STALLED * last < found.lost < _STALLED
        is_over = (found.is_settled or is_hopeless) and not len(waiting)
        # The paths that last longest stray furthest, which is worth some more states.
        if is_over and len(chain.marks) < _FOR_THE_LAW and not is_hopeless:
            is_over = not SETTLED < (in_time(found.lasting_loss) or 0) < _OF_THE_TRUNCATION
        if is_over or len(chain.marks) >= limit or not found.lost:
            return found, by_time
        losses = np.nan_to_num(found.arrivals)
        is_open = chain.marks == OPEN
        frontier = np.flatnonzero(is_open & (losses >= _NOTABLE * losses[is_open].max()))
        hubs, last, most = chain.live[found.solver.hubs], found.lost, _GROWTH * len(chain.marks)
        del found, chain  # Two factorisations may not fit in memory.
