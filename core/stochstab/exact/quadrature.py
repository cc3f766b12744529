"""A rule for (1/π) ∫₀^∞ F(ω) dω, where F is quadratic in the frequency response of one stable system.

F decays only like 1/ω², has a sharp peak at each root near the axis, and oscillates for ever with each
discrete lag. The peaks are found by the root count, whose cuts crowd around them. The oscillation is followed
only in the zones where something else changes as fast. Elsewhere F is replaced by its mean over the phase of
the lags, which does not oscillate and can be integrated to infinity. A smooth window w hands over between
the two, so that ∫ (1 − w)·(F − mean) is exponentially small in the window's width. Doubling that width until
the integral settles checks the whole scheme.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial.legendre import leggauss
from scipy.special import erf

from stochstab.arrays import Complexes, Floats, solve_each
from stochstab.linear.system import LinearSystem, Term
from stochstab.linear.winding import step_limit, wind
from stochstab.runtime import checkpoint

_NODES, _WEIGHTS = leggauss(12)
_ENTRIES_AT_ONCE = 200_000
_ENTRIES_IN_ALL = 40_000_000


class _OutOfBudgetError(Exception):
    """The integral needs more evaluations than one request may take."""


@dataclass(frozen=True)
class Samples:
    """Points at which to evaluate F: a frequency, a shift of the lags' phase, and a weight."""

    frequency: Floats
    phase: Floats
    weight: Floats


class Response:
    """G(iω) = Δ(iω)⁻¹ and each channel's Σ Cₗ K̂ₗ(iω)·G(iω), with the lags' phases shifted.

    The lags τ are matched to multiples k of one `unit`, and exp(−iωτ) becomes exp(−iωτ − ik·phase). A mean
    over the phase then removes the products of lags that oscillate fast, and keeps the slow ones as they are.
    """

    def __init__(self, system: LinearSystem) -> None:
        self.system = system
        terms = [*system.delayed, *(term for channel in system.channels for term in channel.terms)]
        lags = np.unique(np.concatenate([[0.0], *(t.kernel.edges[0] for t in terms if t.kernel is not None)]))
        self.longest = float(lags[-1])
        self.multiples = _lattice(lags / self.longest) if self.longest else 0
        self.unit = self.longest / max(self.multiples, 1)
        self.width = system.size**2 * (1 + len(system.channels))
        self.block = max(1, _ENTRIES_AT_ONCE // self.width)
        self._budget = _ENTRIES_IN_ALL // max(self.width, 16)

    def __call__(self, frequency: Floats, phase: Floats) -> Complexes:
        """Return (points, 1 + channels, n, n)."""
        checkpoint()
        s, system = 1j * frequency, self.system
        feedback = sum(self._term(term, s, phase) for term in system.delayed)
        resolvent = solve_each(s[:, None, None] * np.eye(system.size) - system.A - feedback)
        outputs = [sum(self._term(t, s, phase) for t in c.terms) @ resolvent for c in system.channels]
        return np.stack([resolvent, *outputs], axis=1)

    def power(self, frequency: Floats, phases: int) -> Floats:
        """Return the mean of |response|² over so many phases: (points, entries)."""
        self._budget -= len(frequency) * phases
        if self._budget < 0:
            raise _OutOfBudgetError
        total = np.zeros((len(frequency), self.width))
        shifts = _phases(phases)
        group = max(1, self.block // len(frequency))
        for start in range(0, phases, group):
            some = shifts[start : start + group]
            values = self(np.repeat(frequency, len(some)), np.tile(some, len(frequency)))
            total += (values.real**2 + values.imag**2).reshape(len(frequency), len(some), -1).sum(axis=1)
        return total / phases

    def allowance(self, power: Floats) -> Floats:
        """Return the scale that each entry's error is measured on: itself, unless it is next to nothing."""
        matrices = power.reshape(*power.shape[:-1], -1, self.system.size, self.system.size)
        own = np.sqrt(np.einsum("...ii->...i", matrices[..., :1, :, :]))
        floor = 1e-12 * np.maximum(
            own[..., :, None] * own[..., None, :], 1e-12 * matrices.max(axis=(-2, -1), keepdims=True)
        )
        return np.asarray(matrices + floor).reshape(power.shape)

    def _term(self, term: Term, s: Complexes, phase: Floats) -> Complexes:
        if term.kernel is None:
            return term.matrix.astype(np.complex128)
        edges = term.kernel.edges
        shift = phase[:, None] * np.rint(edges / self.unit) if edges.size and self.unit else 0
        factors = np.exp(-s[:, None] * edges - 1j * shift)
        return np.asarray(term.kernel.rephased(s, factors)[:, None, None] * term.matrix, dtype=np.complex128)


def _lattice(lags: Floats) -> int:
    """Return the number of units in the longest lag that fits the others best, keeping them apart."""
    counts = np.arange(1, 41)
    scaled = counts[:, None] * lags
    misfit = abs(scaled - np.rint(scaled)).max(axis=1)
    merged = ((np.diff(np.rint(scaled), axis=1) == 0) * np.diff(scaled, axis=1)).max(axis=1)
    return int(counts[np.argmin((misfit + 10 * merged + 1e-9) * counts**0.5)])


def _phases(count: int) -> Floats:
    return np.linspace(0, 2 * np.pi, count, endpoint=False)


def frequency_rule(response: Response, sensitivity: float) -> tuple[Samples | None, float]:
    """Return the rule and its relative error, or None when not even a first estimate is within the budget."""
    system = response.system
    cuts = wind(system).cuts
    tolerance = max(1e-11, sensitivity)
    best: tuple[Samples | None, float] = (None, np.inf)
    previous = None
    try:
        if not response.longest:
            samples, _, error = _join([_outside(response, cuts, np.empty((0, 2)), 0.0, tolerance, 0.0)])
            return samples, error
        for doubling in range(12):
            samples, value, error = _with_window(response, cuts, 8 * 2**doubling / response.unit, tolerance)
            if previous is not None:
                change = float((abs(value - previous) / response.allowance(value)).max())
                best = samples, error + change
                if change <= 100 * tolerance:
                    break
            previous = value
    except _OutOfBudgetError:
        pass
    return best


_Piece = tuple[Samples, Floats, float]
"""A rule for part of the integral, its value on |response|², and the relative error."""


def _join(pieces: list[_Piece]) -> _Piece:
    columns = zip(*((s.frequency, s.phase, s.weight) for s, _, _ in pieces), strict=True)
    return (
        Samples(*map(np.concatenate, columns)),
        np.sum([p[1] for p in pieces], axis=0),
        sum(p[2] for p in pieces),
    )


def _with_window(response: Response, cuts: Floats, width: float, tolerance: float) -> _Piece:
    rough = np.diff(cuts) * response.unit < 30 * step_limit(response.system.size)
    starts, stops = np.append(0, cuts[:-1][rough]), np.append(0, cuts[1:][rough])
    apart = starts[1:] - stops[:-1] > 20 * width
    zones = np.column_stack([starts[np.append(True, apart)], stops[np.append(apart, True)]])
    zones[0, 0] = -np.inf

    panels = []
    for start, stop in np.maximum(zones + np.array([-10, 10]) * width, 0):
        count = (stop - start) * response.longest / 8
        if count > 1e6:
            raise _OutOfBudgetError
        edges = np.union1d(np.linspace(start, stop, int(count) + 2), cuts[(cuts > start) & (cuts < stop)])
        panels.append(np.column_stack([edges[:-1], edges[1:]]))
    inside = _adapt(
        response, np.concatenate(panels), lambda v: (v, _window(v, zones, width)), 1, tolerance, 0.0
    )
    return _join([inside, _outside(response, cuts, zones, width, tolerance, inside[1])])


def _window(frequency: Floats, zones: Floats, width: float) -> Floats:
    """Return w: 1 on each zone, falling to 10⁻¹² within ten widths of it."""
    weight = np.zeros(len(frequency))
    for start, stop in zones:
        weight += (erf((frequency - start) / width + 5) - erf((frequency - stop) / width - 5)) / 2
    return weight


def _outside(
    response: Response, cuts: Floats, zones: Floats, width: float, tolerance: float, known: Floats | float
) -> _Piece:
    """Integrate (1 − w) times the mean over the phase. Beyond `far`, the variable is 1/ω."""
    ramps = (zones.ravel()[1:, None] + width * np.array([-10, -5, 0, 5, 10])).ravel()
    far = 4 * max(cuts[-1], ramps.max(initial=0))
    octaves = far / 4.0 ** np.arange(int(np.log2(far / cuts[-1]) / 2) + 1)
    edges = np.unique(np.concatenate([cuts, ramps[ramps > 0], octaves, [1.75 * far, 2 * far]]))
    panels = np.column_stack([edges[:-1], edges[1:]])
    for start, stop in zones:
        panels = panels[(panels[:, 0] >= stop) | (panels[:, 1] <= start)]

    def place(v: Floats) -> tuple[Floats, Floats]:
        stretch = far / np.minimum(2 * far - v, far)
        frequency = np.where(v > far, far * stretch, v)
        return frequency, stretch**2 * (1 - _window(frequency, zones, width))

    phases = 1
    if response.multiples:
        frequency, weight = place(panels.mean(axis=1))
        weight *= (panels[:, 1] - panels[:, 0]) / np.pi
        phases = 2 * response.multiples + 1
        coarse = weight[:, None] * response.power(frequency, phases)
        while True:
            fine = weight[:, None] * response.power(frequency, 2 * phases + 1)
            if (
                abs(fine - coarse).sum(axis=0) <= tolerance * response.allowance(known + fine.sum(axis=0))
            ).all():
                break
            phases, coarse = 2 * phases + 1, fine
    return _adapt(response, panels, place, phases, tolerance, known)


def _adapt(
    response: Response,
    panels: Floats,
    place: Callable[[Floats], tuple[Floats, Floats]],
    phases: int,
    tolerance: float,
    known: Floats | float,
) -> _Piece:
    """Halve each panel until its Gauss rule agrees with those of its halves, in every entry."""

    def rule(some: Floats) -> tuple[Floats, Floats]:
        half = (some[:, 1:] - some[:, :1]) / 2
        frequency, density = place((some[:, :1] + half * (1 + _NODES)).ravel())
        return frequency, density * (half * _WEIGHTS).ravel() / np.pi

    def integrate(some: Floats) -> Floats:
        sums = []
        for group in np.array_split(some, 1 + len(some) * len(_NODES) // (response.block + len(_NODES))):
            frequency, weight = rule(group)
            values = weight[:, None] * response.power(frequency, phases)
            sums.append(values.reshape(len(group), len(_NODES), -1).sum(axis=1))
        return np.concatenate(sums)

    total, error, accepted = np.zeros(response.width), np.zeros(response.width), []
    coarse = integrate(panels)
    while len(panels):
        middle = panels.mean(axis=1)
        halves = np.column_stack([panels[:, 0], middle, middle, panels[:, 1]]).reshape(-1, 2)
        fine = integrate(halves)
        refined = fine[::2] + fine[1::2]
        change = abs(refined - coarse)
        good = (change <= tolerance * response.allowance(known + total + refined.sum(axis=0))).all(axis=1)
        total, error = total + refined[good].sum(axis=0), error + change[good].sum(axis=0)
        both = np.repeat(good, 2)
        accepted.append(halves[both])
        panels, coarse = halves[~both], fine[~both]
    frequency, weight = rule(np.concatenate(accepted))
    samples = Samples(
        np.repeat(frequency, phases),
        np.tile(_phases(phases), len(frequency)),
        np.repeat(weight / phases, phases),
    )
    return samples, total, float((error / response.allowance(known + total)).max())
