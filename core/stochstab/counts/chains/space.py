"""Listing the states that a chain can reach."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from stochstab.arrays import Floats, Indices, Mask
from stochstab.counts.network import Network
from stochstab.errors import InvalidProblemError
from stochstab.expressions.graph import Expr, indices
from stochstab.expressions.program import Program
from stochstab.runtime import checkpoint

OPEN, LIVE, MET, FAILED = range(4)
"""What is known of a state: nothing yet; its jumps; that it meets `until`; that it meets `unless`."""

# A rate below this share of the state's largest is what rounding left of 0, as of 1 − x/N at x = N.
_ROUNDING = 1e-13


@dataclass(frozen=True)
class Chain:
    """Jumps at `rates` from the states `live`, which are numbers in a space, to all of its states.

    `marks` is by state of the space. State 0 is the start, and the first live one. A state from which neither
    `until` nor an open state can be reached counts as failed.
    """

    live: Indices
    marks: Indices
    rates: sparse.csr_array

    def into(self, *marks: int) -> Floats:
        """Return by live state the rate of its jumps to states with some marks."""
        return np.asarray(self.rates @ (1.0 * np.isin(self.marks, marks)))


class Space:
    """States by their counts, in the order of their discovery.

    States of the model that nothing reads, and that the others do not fix, are `counters`. They would
    multiply the chain's states, and so are left at their start.
    """

    def __init__(
        self, network: Network, parameters: Floats, units: Floats, start: Floats, until: Expr, unless: Expr
    ) -> None:
        self._network, self._parameters, self.units = network, parameters, units
        self._program = Program([until, unless, *network.rates])
        # A rate is of events in unit time for each individual in a unit.
        self._size = float(network.steps[0] / units[0])
        read = sorted(indices([until, unless, *network.rates], "state"))
        self.dimension = _rank(network.changes[:, read])
        others = (i for i in range(len(start)) if i not in read)
        self.counters = [i for i in others if _rank(network.changes[:, [*read, i]]) > self.dimension]
        self._changes = network.changes * ~np.isin(range(len(start)), self.counters)
        self.counts = np.rint(start / units).astype(np.intp)[None]
        self.marks = np.full(1, OPEN)
        self._jumps: list[tuple[NDArray[Any], ...]] = []

    def explore(self, frontier: Indices, most: int) -> None:
        """Follow jumps from some open states, outwards, until there are about `most` states."""
        counts, marks = [self.counts], list[tuple[Indices, Indices]]()
        points, numbers = self.counts[frontier], {key: k for k, key in enumerate(_keys(self.counts))}
        while len(frontier) and (not marks or len(numbers) < most):
            checkpoint()
            own, rates = self._read(points)
            marks.append((frontier, own))
            sources, reactions = np.nonzero(rates * (own == LIVE)[:, None])
            reached, first = points[sources] + self._changes[reactions], len(numbers)
            targets = np.array([numbers.setdefault(key, len(numbers)) for key in _keys(reached)], np.intp)
            numbered = (each.astype(np.int32) for each in (frontier[sources], targets, reactions))
            self._jumps.append((*numbered, rates[sources, reactions]))
            frontier, points = (
                np.arange(first, len(numbers)),
                np.empty((len(numbers) - first, len(self.units)), np.intp),
            )
            points[targets[targets >= first] - first] = reached[targets >= first]
            counts.append(points)
        if len(frontier):  # An edge that meets a condition loses nothing.
            own = self._read(points)[0]
            marks.append((frontier, np.where(own == LIVE, OPEN, own)))
        self.counts = np.concatenate(counts)
        self.marks = np.append(self.marks, np.full(len(self.counts) - len(self.marks), OPEN))
        for states, own in marks:
            self.marks[states] = own
        sources, targets, reactions, rates = map(np.concatenate, zip(*self._jumps, strict=True))
        self._jumps = [(sources, targets, reactions, rates)]

    def chain(self) -> Chain:
        """Return the chain as far as it is known."""
        (sources, targets, _, rates), size = self._jumps[0], len(self.marks)
        ends = np.flatnonzero(np.isin(self.marks, (OPEN, MET)))
        backwards = (np.append(targets, np.full(len(ends), size)), np.append(sources, ends))
        graph = sparse.csr_array((np.ones(len(backwards[0]), np.bool_), backwards), (size + 1, size + 1))
        marks = np.full(size, FAILED)
        hopeful = breadth_first_order(graph, size, return_predecessors=False)[1:]
        marks[hopeful] = self.marks[hopeful]
        live = np.flatnonzero(marks == LIVE)
        moves = sparse.csr_array((rates * (sources != targets), (sources, targets)), (size, size))[live]
        moves.eliminate_zeros()
        return Chain(live, marks, moves)

    def mean_changes(self, visits: Floats, weights: Floats) -> Floats:
        """Return the mean of each model state's change. Both arguments are by state of the space.

        A jump counts by the time spent where it starts, and by the weight of where it ends.
        """
        sources, targets, reactions, rates = self._jumps[0]
        counts = np.bincount(reactions, visits[sources] * rates * weights[targets], len(self._changes))
        return np.asarray(counts @ self._network.changes * self.units)

    def _read(self, points: Indices) -> tuple[Indices, Floats]:
        values = self._program(points * self.units, self._parameters)
        marks, rates = (
            np.where(values[:, 0] != 0, MET, np.where(values[:, 1] != 0, FAILED, LIVE)),
            values[:, 2:],
        )
        is_undefined: Mask = ~np.isfinite(rates) & (marks == LIVE)[:, None]
        if is_undefined.any():
            state, reaction = np.argwhere(is_undefined)[0]
            raise InvalidProblemError(
                f"This rate has no value at the counts {points[state].tolist()[:12]}. Say with `piecewise` "
                "or `max` what it is there.",
                f"{self._network.pointers[reaction]}/rate",
            )
        floor = _ROUNDING * np.nan_to_num(abs(rates)).max(axis=1, keepdims=True, initial=0)
        return marks, np.where(rates > floor, self._size * rates, 0.0)


def _keys(points: Indices) -> list[bytes]:
    return list(points.view(f"V{points.itemsize * points.shape[1]}").ravel().tolist())


def _rank(matrix: Indices) -> int:
    return int(np.linalg.matrix_rank(matrix)) if matrix.size else 0
