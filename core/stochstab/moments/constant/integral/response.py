"""The frequency response of one stable system, with the phases of its lags free to be shifted."""

import numpy as np

from stochstab.arrays import Complexes, Floats, solve_each
from stochstab.linear.system import LinearSystem, Term
from stochstab.runtime import checkpoint

# Two lags that share a multiple beat against each other, which costs this much more than a plain misfit.
_MERGE_PENALTY = 10
# Breaks ties between exact fits in favour of the coarsest.
_EXACT_FIT = 1e-9
# Beats between a channel's lags fade only like 1/ω², so an exact fit is worth this many times more units.
_FINER_FOR_CHANNELS = 8


class FrequencyResponse:
    """G(iω) = Δ(iω)⁻¹, and below it the rows Σ Cₗ K̂ₗ(iω)·G(iω) of each channel that mixes lags.

    The lags τ are matched to `multiples` k of one `unit`, and exp(−iωτ) becomes exp(−iωτ − ik·phase). A mean
    over the phase then removes the products of lags that oscillate fast, and keeps the slow ones as they are.
    A channel's lags count from its shortest, since a lag common to all its terms only shifts time.
    """

    def __init__(self, system: LinearSystem, most_multiples: int) -> None:
        self.system = system
        self._channels = [(c, min(map(_shortest_lag, c.terms))) for c in system.channels if not c.is_sharp]
        groups = [(system.delayed, 0.0), *((c.terms, origin) for c, origin in self._channels)]
        edges = (
            t.kernel.edges[0] - origin for terms, origin in groups for t in terms if t.kernel is not None
        )
        lags = np.unique(np.concatenate([[0.0], *edges]))
        self.longest = float(lags[-1])
        most_exact = most_multiples * (_FINER_FOR_CHANNELS if self._channels else 1)
        self.multiples = _lattice(lags / self.longest, most_multiples, most_exact) if self.longest else 0
        self.unit = self.longest / self.multiples if self.longest else np.inf
        self.rows = system.size + sum(len(channel.states) for channel, _ in self._channels)

    def __call__(self, frequency: Floats, phase: Floats) -> Complexes:
        """Return (points, rows, n)."""
        checkpoint()
        s, system = 1j * frequency, self.system
        characteristic: Complexes = np.asarray(s[:, None, None] * np.eye(system.size) - system.A)
        for term in system.delayed:
            characteristic -= self._term(term, s, phase, 0.0)
        resolvent = solve_each(characteristic)
        outputs = [
            sum(self._term(term, s, phase, origin) for term in channel.terms) @ resolvent[:, channel.states]
            for channel, origin in self._channels
        ]
        return np.concatenate([resolvent, *outputs], axis=1) if outputs else resolvent

    def _term(self, term: Term, s: Complexes, phase: Floats, origin: float) -> Complexes:
        if term.kernel is None:
            return term.matrix.astype(np.complex128)
        lags = term.kernel.edges - origin
        factors = np.exp(-s[:, None] * lags - 1j * phase[:, None] * np.rint(lags / self.unit))
        return np.asarray(term.kernel.rephased(s, factors)[:, None, None] * term.matrix, dtype=np.complex128)


def _shortest_lag(term: Term) -> float:
    return 0.0 if term.kernel is None or not term.kernel.edges.size else float(term.kernel.edges.min())


def _lattice(lags: Floats, most: int, most_exact: int) -> int:
    """Return the number of units in the longest lag that fits the others best, keeping them apart."""
    counts = np.arange(1, most_exact + 1)
    scaled = counts[:, None] * lags
    misfit = abs(scaled - np.rint(scaled)).max(axis=1)
    misfit[(counts > most) & (misfit > _EXACT_FIT)] = np.inf
    merged = ((np.diff(np.rint(scaled), axis=1) == 0) * np.diff(scaled, axis=1)).max(axis=1)
    return int(counts[np.argmin((misfit + _MERGE_PENALTY * merged + _EXACT_FIT) * np.sqrt(counts))])
