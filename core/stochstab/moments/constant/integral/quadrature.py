"""∫₀^∞ X Q X′ dt = (1/π) Re ∫₀^∞ G(iω) Q G(iω)* dω as a short sum Σ Fⱼ Q Fⱼ′, for every Q at once.

The integrand decays only like 1/ω², has a sharp peak at each root near the axis, and oscillates for ever with
each discrete lag. The peaks are found by the root count, whose cuts crowd around them. The oscillation is
followed only in the zones where something else changes as fast. Elsewhere the integrand is replaced by its
mean over the phase of the lags, which can be integrated to infinity. A smooth window hands over between the
two, with an error that is exponentially small in its width, and a narrower window measures that error.

The weighted samples of G are the Fⱼ. They are nearly dependent, and are compressed as they come.

References
----------
Berntsen and Espelid (1991), Error estimation in automatic quadrature routines, ACM Transactions on
Mathematical Software 17.
"""

from collections import deque
from collections.abc import Iterator

import numpy as np
from numpy.polynomial.legendre import leggauss, legvander
from scipy.special import erf

from stochstab.arrays import ENTRIES_AT_ONCE, EPSILON, Complexes, Floats, batches
from stochstab.linear.system import LinearSystem
from stochstab.linear.winding import step_limit, wind
from stochstab.moments.constant.integral.response import FrequencyResponse

_NODES, _WEIGHTS = leggauss(24)
# The rule, and two null rules: the highest Legendre coefficients of the interpolant, as its error.
_RULES = _WEIGHTS * legvander(_NODES, len(_NODES) - 1).T[[0, -2, -1]]
_CUTS_A_PANEL = 3
_RADIANS_A_PANEL = 12  # Of the longest lag's oscillation.
# The oscillation is followed where the roots' cuts are closer than this many radians of the unit lag.
_ROUGH = 30
# The window falls from 1 to 10⁻¹² within this many widths either side of its middle.
_RAMP = 5
_NARROWER = 0.8
_MOST_WIDENINGS = 8
_MOST_PANELS = 200_000
# Products of two entries are watched through so many random combinations of them all.
_PROBES = 3
# By whether the system is large: the tolerance of a panel, the window's first width in radians of the unit
# lag, and the most units in the longest lag. A large system's samples are dear, so it gets fewer digits.
_LARGEST_SMALL = 16
_SETTINGS = {False: (1e-11, 14, 40), True: (1e-9, 9, 6)}
# Lags that fit no lattice beat for ever, and no panel count resolves that. Once refining has taken this many
# entries (or samples, if that is more) the tolerance is relaxed as the cube of the work, so that it ends.
_ENTRIES_TO_REFINE, _SAMPLES_TO_REFINE, _MOST_SAMPLES_TO_REFINE = 1_000_000, 1_000, 40_000
# Compressing takes time in proportion to the square of the rows, so they are taken this many at a time. Rows
# with fewer entries than that are compressed exactly, by a QR factorisation.
_ROWS_AT_ONCE = 64


def error_scale(power: Floats) -> Floats:
    """Return what the error of each ∫ Xᵢⱼ² dt is relative to: itself, plus √(∫ Xᵢᵢ² ∫ Xⱼⱼ²) over n."""
    own = np.sqrt(abs(power.diagonal(axis1=-2, axis2=-1)))
    return np.asarray(abs(power) + own[..., :, None] * own[..., None, :] / power.shape[-1])


def integral_factors(system: LinearSystem) -> tuple[Floats, float]:
    """Return one cell's Fⱼ as (rows, j, n), and their relative error, which is infinite on failure.

    The rows are those of `FrequencyResponse`. The error includes that from the uncertainty of the drift.
    """
    tolerance, radians, multiples = _SETTINGS[system.size > _LARGEST_SMALL]
    response, winding = FrequencyResponse(system, multiples), wind(system)
    sensitivity = float(winding.sensitivity[0])
    best = np.full((response.rows, 1, system.size), np.nan), np.inf
    for widening in range(_MOST_WIDENINGS if sensitivity < 1 else 0):
        integral = _Integral(response, winding.cuts, radians * 2**widening / response.unit)
        error, window_error = integral.run(max(tolerance, sensitivity))
        if error + window_error + 2 * sensitivity < best[1]:
            best = integral.factors(), error + window_error + 2 * sensitivity
        if not window_error > max(error, 10 * tolerance, sensitivity):
            break
    return best


class _Integral:
    """The integral for one width of the window. A panel has one phase if it follows the oscillation."""

    def __init__(self, response: FrequencyResponse, cuts: Floats, width: float) -> None:
        self._response, self._width, n = response, width, response.system.size
        self._entries = response.rows * n
        self._zones = self._rough_zones(cuts) if response.longest else np.empty((0, 2))
        self._cuts = np.append(cuts[:-1:_CUTS_A_PANEL], cuts[-1])
        self._far = max(
            2 * cuts[-1], self._zones.max(initial=0) + 2 * _RAMP * width if response.longest else 0
        )
        rng = np.random.default_rng(0)
        self._probes = rng.normal(size=(_PROBES, response.rows)), rng.normal(size=(n, _PROBES))
        self._total = np.zeros(self._entries + _PROBES)
        self._rows: list[np.ndarray] = [np.empty((0, self._entries))]

    def run(self, tolerance: float) -> tuple[float, float]:
        """Integrate, and return the relative error of the panels and that of the window."""
        queue = deque(self._first_panels())
        if not queue:
            return np.inf, np.inf
        error, window_error, refined = np.zeros_like(self._total), np.zeros_like(self._total), 0
        allowed = np.clip(_ENTRIES_TO_REFINE / self._entries, _SAMPLES_TO_REFINE, _MOST_SAMPLES_TO_REFINE)
        while queue:
            panels, phases = queue.popleft()
            batch = max(1, ENTRIES_AT_ONCE // (len(_NODES) * phases * self._entries))
            if len(panels) > batch:
                queue.appendleft((panels[batch:], phases))
                panels = panels[:batch]
            frequency, weights = self._rules(panels, phases)
            fits = frequency.size * phases * self._entries <= 8 * ENTRIES_AT_ONCE
            kept = list(self._samples(frequency, phases)) if fits else []
            sums = sum(
                weights[..., at] @ self._power(G) for at, G in kept or self._samples(frequency, phases)
            )
            value, even, odd, by_phase, by_window = np.moveaxis(np.asarray(sums), 1, 0)
            if not np.isfinite(sums).all():
                return np.inf, np.inf
            limit = tolerance * max(1, refined / allowed) ** 3 * self._scale(self._total + value.sum(axis=0))
            aliased = (abs(by_phase) > limit).any(axis=1)
            unresolved = (abs(even) + abs(odd) > limit).any(axis=1) & ~aliased
            good = ~unresolved & ~aliased
            self._total += value[good].sum(axis=0)
            error += (abs(even) + abs(odd) + abs(by_phase))[good].sum(axis=0)
            window_error += by_window[good].sum(axis=0)
            for at, G in (kept or self._samples(frequency, phases)) if good.any() else ():
                self._add((G[good] * np.sqrt(weights[good, 0, at, None, None])).reshape(-1, self._entries))
            low, high = panels[unresolved].T
            halves = np.column_stack([low, (low + high) / 2, (low + high) / 2, high]).reshape(-1, 2)
            queue.extend(item for item in ((halves, phases), (panels[aliased], 2 * phases)) if len(item[0]))
            refined += 2 * len(_NODES) * phases * int((~good).sum())
        scale = self._scale(self._total)
        self._compress()
        dropped = abs(self._total[: self._entries] - (self._rows[0] ** 2).sum(axis=0))
        error[: self._entries] += dropped
        return float((error / scale).max()), float((abs(window_error) / scale).max())

    def factors(self) -> Floats:
        """Return the Fⱼ, after `run`."""
        return np.ascontiguousarray(
            self._rows[0].reshape(-1, self._response.rows, self._response.system.size).swapaxes(0, 1)
        )

    def _rough_zones(self, cuts: Floats) -> Floats:
        rough = np.diff(cuts) * self._response.unit < _ROUGH * step_limit(self._response.system.size)
        starts, stops = np.append(0, cuts[:-1][rough]), np.append(0, cuts[1:][rough])
        apart = starts[1:] - stops[:-1] > 4 * _RAMP * self._width
        zones = np.column_stack([starts[np.append(True, apart)], stops[np.append(apart, True)]])
        zones[0, 0] = -np.inf
        return zones

    def _first_panels(self) -> list[tuple[Floats, int]]:
        """Return the panels that follow the oscillation, then those for its mean; none if too many."""
        response, cuts, far, ramp = self._response, self._cuts, self._far, _RAMP * self._width
        found = []
        for start, stop in np.maximum(self._zones + np.array([-2, 2]) * ramp, 0):
            count = (stop - start) * response.longest / _RADIANS_A_PANEL
            if count > _MOST_PANELS:
                return []
            edges = np.union1d(np.linspace(start, stop, int(count) + 2), cuts[(cuts > start) & (cuts < stop)])
            found.append((np.column_stack([edges[:-1], edges[1:]]), 1))
        ramps = (self._zones.ravel()[1:, None] + ramp * np.arange(-2, 3)).ravel()
        edges = np.unique(
            np.concatenate([cuts, ramps[(ramps > 0) & (ramps < far - ramp / 2)], [far, 2 * far]])
        )
        panels = np.column_stack([edges[:-1], edges[1:]])
        for start, stop in self._zones:
            panels = panels[(panels[:, 0] >= stop) | (panels[:, 1] <= start)]
        # Every other phase must suffice for the products of three lags.
        return [*found, (panels, 6 * response.multiples + 2 if response.multiples else 1)]

    def _rules(self, panels: Floats, phases: int) -> tuple[Floats, Floats]:
        """Return the frequencies, and by panel and sample the weights of the value and of four errors.

        Between `far` and twice that, the panels' variable stands for the frequencies up to infinity.
        """
        half = (panels[:, 1:] - panels[:, :1]) / 2
        variable = panels[:, :1] + half * (1 + _NODES)
        stretch = self._far / np.minimum(2 * self._far - variable, self._far)
        frequency = np.where(variable > self._far, self._far * stretch, variable)
        share, narrower = self._window(frequency, 1), self._window(frequency, _NARROWER)
        if phases > 1 or not self._response.multiples:
            share, narrower = 1 - share, 1 - narrower
        rules = np.stack(
            [*(rule * share for rule in _RULES), _WEIGHTS * share, _WEIGHTS * (share - narrower)], 1
        )
        by_phase = np.full((len(rules[0]), 1, phases), 1 / phases)
        by_phase[3] *= (-1) ** np.arange(phases) * (phases > 1)
        weights = (rules * (half * stretch**2 / np.pi)[:, None])[..., None] * by_phase
        return frequency, weights.reshape(len(panels), len(by_phase), -1)

    def _window(self, frequency: Floats, narrowing: float) -> Floats:
        weight = np.zeros(frequency.shape)
        for start, stop in self._zones:
            rise, fall = (frequency - start) / self._width + _RAMP, (frequency - stop) / self._width - _RAMP
            weight += (erf(rise / narrowing) - erf(fall / narrowing)) / 2
        return np.clip(weight, 0, 1)

    def _samples(self, frequency: Floats, phases: int) -> Iterator[tuple[slice, Complexes]]:
        """Yield some of each panel's samples at a time, with the response there."""
        every = np.repeat(frequency, phases, axis=1)
        phase = np.broadcast_to(2 * np.pi / phases * (np.arange(every.shape[1]) % phases), every.shape)
        for at in batches(every.shape[1], len(every) * self._entries):
            G = self._response(every[:, at].ravel(), phase[:, at].ravel())
            yield at, G.reshape(len(every), -1, *G.shape[1:])

    def _power(self, G: Complexes) -> Floats:
        left, right = self._probes
        probed = ((G.reshape(-1, G.shape[-1]) @ right).reshape(*G.shape[:-1], -1) * left.T).sum(axis=-2)
        values = np.concatenate([G.reshape(*G.shape[:2], -1), probed], axis=-1)
        return np.asarray(values.real**2 + values.imag**2)

    def _scale(self, total: Floats) -> Floats:
        """Return the scale of each entry's error. A channel's is what it would be with no cancellation."""
        system, (left, right) = self._response.system, self._probes
        states = error_scale(total[: system.size**2].reshape(system.size, -1))
        mixing = (c for c in system.channels if not c.is_sharp)
        scale = np.vstack([states, *((c.magnitude[0] @ np.sqrt(states[c.states])) ** 2 for c in mixing)])
        probed = total[self._entries :] + ((left**2 @ scale) * right.T**2).sum(axis=1)
        return np.asarray(np.concatenate([scale.ravel(), probed]) + np.finfo(np.float64).tiny)

    def _add(self, samples: Complexes) -> None:
        self._rows += [samples.real, samples.imag]
        if sum(map(len, self._rows[1:])) > _ROWS_AT_ONCE:
            self._compress()

    def _compress(self) -> None:
        """Mix the rows orthogonally, which keeps Σ Fⱼ Q Fⱼ′, and drop those that are then only rounding."""
        rows = np.vstack(self._rows)
        if len(rows) > self._entries and self._entries <= _ROWS_AT_ONCE:
            self._rows = [np.asarray(np.linalg.qr(rows, mode="r"))]
            return
        scale, kept = np.sqrt(self._scale(self._total)[: self._entries]), rows[:0]
        for part in np.array_split(rows, max(1, len(rows) // _ROWS_AT_ONCE)):
            kept = np.vstack([kept, part])
            scaled = kept / scale
            values, vectors = np.linalg.eigh(scaled @ scaled.T)
            kept = vectors[:, values > 4 * EPSILON * values.max(initial=0)].T @ kept
        self._rows = [kept]
