"""Bounds on the noise gain of one loop, from witnesses on each side of its estimate."""

from dataclasses import dataclass

import numpy as np

from stochstab.arrays import Floats, Mask
from stochstab.budget import in_time
from stochstab.moments.constant.loop import Loop
from stochstab.moments.constant.tabulated import TabulatedLoop
from stochstab.moments.constant.witness import ABOVE, BELOW, compare

ACCURACY = 1e-6
"""The relative width of a bracket that is close enough to go without saying."""
NEGLIGIBLE = 1e-30
"""A gain below this is 0 for every purpose, and needs no bound from below."""

# Witnesses are sought at the estimate times and over 1 + a margin. A tabulated loop tries the narrowest
# first. For the others a narrow margin takes many iterations, so they secure a rough bracket first.
_NARROWEST = 0.4 * ACCURACY
_WIDER = (_NARROWEST, 1e-5, 1e-4, 1e-3, 1e-2, 0.1, 1, 100)
_ROUGH, _FALLBACK = 1e-2, 1e-4
_ATTEMPTS = 3


@dataclass
class Bracket:
    """By cell and noise level: an estimate of the gain, and the bounds that witnesses have shown."""

    gain: Floats
    low: Floats
    high: Floats

    @classmethod
    def unknown(cls, shape: tuple[int, ...]) -> Bracket:
        """Return brackets that say nothing."""
        return cls(np.full(shape, np.nan), np.zeros(shape), np.full(shape, np.inf))

    @property
    def width(self) -> Floats:
        """The relative width of each bracket: 1 where an end is missing."""
        return np.where(self.high <= NEGLIGIBLE, 0, 1 - self.low / self.high)

    @property
    def undecided(self) -> Mask:
        """Where the gain may lie on either side of 1."""
        return np.asarray((self.low < 1) & (self.high > 1))


def bracket_gain(loop: Loop, intensity: Floats) -> Bracket:
    """Return the brackets for diagonal intensities (cells, levels, n)."""
    if not isinstance(loop, TabulatedLoop):
        return _verdict_first(loop, intensity)
    gain = loop.radius(intensity)
    found = Bracket(gain, *_bounds(loop, intensity, _around(gain, _NARROWEST), attempts=1))
    for margin in _WIDER:
        searching = ((found.low == 0) | (found.high == np.inf)) & (found.high > NEGLIGIBLE) & (gain < np.inf)
        if not searching.any():
            break
        _narrow(found, loop, intensity, _around(gain, margin), searching, _ATTEMPTS)
    _narrow(found, loop, intensity, [np.ones(gain.shape)], found.undecided, _ATTEMPTS)
    return found


def _verdict_first(loop: Loop, intensity: Floats) -> Bracket:
    """Compare with 1, and then narrow the brackets for as long as there is time."""
    found = Bracket.unknown(intensity.shape[:2])
    _narrow(found, loop, intensity, [np.ones(found.gain.shape)], found.undecided, _ATTEMPTS)

    def narrow() -> None:
        found.gain = loop.radius(intensity, rough=True)
        _narrow(found, loop, intensity, _around(found.gain, _ROUGH), np.isfinite(found.gain), _ATTEMPTS)
        closer = loop.radius(intensity)
        found.gain = np.where(np.isfinite(closer), closer, found.gain)
        for margin in (_NARROWEST, _FALLBACK):
            wanted = np.isfinite(closer) & (found.width > 2 * margin)
            _narrow(found, loop, intensity, _around(closer, margin), wanted, attempts=1)

    in_time(narrow)
    return found


def _around(gain: Floats, margin: float) -> list[Floats]:
    return [np.maximum(gain * (1 + margin), NEGLIGIBLE), np.maximum(gain / (1 + margin), NEGLIGIBLE)]


def _bounds(loop: Loop, intensity: Floats, trials: list[Floats], attempts: int) -> tuple[Floats, Floats]:
    """Seek a witness at each trial level, and return the best lower and upper bounds among them."""
    levels, shape = np.concatenate(trials, axis=1), (len(intensity), len(trials), -1)
    side = compare(loop, np.concatenate([intensity] * len(trials), axis=1), levels, attempts)
    low, high = np.where(side == ABOVE, levels, 0), np.where(side == BELOW, levels, np.inf)
    return low.reshape(shape).max(axis=1), high.reshape(shape).min(axis=1)


def _narrow(
    found: Bracket, loop: Loop, intensity: Floats, trials: list[Floats], wanted: Mask, attempts: int
) -> None:
    """Apply `_bounds` to the cells and levels that want it."""
    if wanted.any():
        cells = np.asarray(wanted.any(axis=1))
        block = np.ix_(cells, wanted.any(axis=0))
        low, high = _bounds(loop.take(cells), intensity[block], [trial[block] for trial in trials], attempts)
        found.low[block], found.high[block] = (
            np.maximum(found.low[block], low),
            np.minimum(found.high[block], high),
        )
