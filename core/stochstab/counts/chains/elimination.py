"""Solving with A = diag(rates of leaving) − rates among the live states, keeping the digits of tiny results.

With diagonal pivots, only the pivots of such a matrix come from a subtraction. They lose as many digits as a
path makes jumps before it ends. So where paths linger, the state that they visit most is taken out as a hub:
paths reach a hub soon, and the few hubs are eliminated last, with no subtraction at all.
"""

from contextlib import suppress

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import SuperLU, splu

from stochstab.arrays import Floats, Indices
from stochstab.errors import LimitExceededError
from stochstab.runtime import checkpoint

# Every path ends somewhere. A factorisation is accepted if it gives that chance as 1 within the first number,
# and fewer jumps on the way than the second.
_TOLERANCE, _MOST_JUMPS = 1e-8, 1e10
_MOST_HUBS = 32
# A matrix that rounding has made singular still shows where paths linger, once its diagonal is raised so.
_SHIFT = 1e-13
# SuperLU takes so many columns at a time. Each needs work space for all the states.
_NARROW = 4


class Elimination:
    """A⁻¹, for `rates` between states and the rate at which each `exits`. `hubs` are a first guess."""

    def __init__(self, rates: sparse.csr_array, exits: Floats, hubs: Indices) -> None:
        self.leaving = rates.sum(axis=1) + exits
        classes, labels = connected_components(rates, connection="strong")
        self.has_cycles = classes < len(exits)
        # Without cycles the labels are an order in which the matrix is triangular.
        order = np.arange(len(exits)) if self.has_cycles else np.argsort(labels)
        while True:
            checkpoint()
            self.hubs, self._rest = hubs, order[~np.isin(order, hubs)]
            to_hubs = rates[:, hubs].toarray()[self._rest]
            lingering = self._factorise(rates, exits[self._rest] + to_hubs.sum(axis=1))
            if lingering is None:
                break
            if len(hubs := np.append(hubs, self._rest[lingering])) > _MOST_HUBS:
                raise LimitExceededError(
                    f"Paths linger in over {_MOST_HUBS} places, which is more than can be solved for to six "
                    "digits. /v1/simulations takes it, with `counts`."
                )
        from_hubs = rates[hubs]
        self._out, self._reach = from_hubs[:, self._rest], self._solve(to_hubs)
        between = from_hubs[:, hubs].toarray() + self._out @ self._reach
        self._inverse = _inverse(between, exits[hubs] + self._out @ self._solve(exits[self._rest]))

    def right(self, gains: Floats) -> Floats:
        """Return A⁻¹·gains: from each state, the mean of what a path gains at those rates until it ends."""
        found, before = np.empty(len(gains)), self._solve(gains[self._rest])
        found[self.hubs] = self._inverse @ (gains[self.hubs] + self._out @ before)
        found[self._rest] = before + self._reach @ found[self.hubs]
        return found

    def left(self, start: Floats) -> Floats:
        """Return start·A⁻¹: the mean time spent in each state, from a law of the start."""
        found = np.empty(len(start))
        found[self.hubs] = (start[self.hubs] + start[self._rest] @ self._reach) @ self._inverse
        found[self._rest] = self._solve(start[self._rest] + found[self.hubs] @ self._out, "T")
        return found

    def _solve(self, right: Floats, transposed: str = "N") -> Floats:
        return np.asarray(self._factors.solve(right, transposed)) if right.size and self._factors else right

    def _factorise(self, rates: sparse.csr_array, exits: Floats) -> int | None:
        """Factorise the states that are no hubs. If that loses digits, return one at which paths linger."""
        leaving = self.leaving[self._rest]
        self._factors: SuperLU | None = None
        for shift in (0, _SHIFT) if len(leaving) else ():
            with suppress(RuntimeError):
                self._factors = splu(
                    sparse.csc_array(
                        sparse.diags_array(leaving * (1 + shift)) - rates[self._rest][:, self._rest]
                    ),
                    permc_spec="MMD_AT_PLUS_A" if self.has_cycles else "NATURAL",
                    diag_pivot_thresh=0,
                    relax=_NARROW,
                    panel_size=_NARROW,
                    options={"SymmetricMode": True},
                )
                ending, jumps = self._solve(exits), self._solve(leaving)
                if not shift and (abs(ending - 1) <= _TOLERANCE).all() and (abs(jumps) < _MOST_JUMPS).all():
                    return None
                return int(np.nan_to_num(abs(self._solve(np.ones(len(exits)), "T")) * leaving).argmax())
        return None


def _inverse(rates: Floats, exits: Floats) -> Floats:
    """Return A⁻¹ for a few states. Each pivot is a sum of rates."""
    count = len(exits)
    table = np.column_stack([rates, exits, np.eye(count)])
    for k in range(count):
        table[k, k] = 0.0
        table[k] /= table[k, : count + 1].sum()
        shares, table[:, k] = table[:, k].copy(), 0.0
        table += np.where(shares[:, None] > 0, np.outer(shares, table[k]), 0)
    return table[:, count + 1 :]
