"""What z's growth owes to values of the residents that a run is too short to show.

Under dS = μ(1 − S)·dt + σS·dw with σ² well above 2μ, most of the mean of S comes from peaks that no path will
reach. Noise can also take a resident over to another attractor, slowly. On a line both have closed forms: the
stationary density is e^φ/g² with φ = ∫ 2f/g², and the mean time to reach a place is ∫ 2e^(−φ)·(the mass
behind).

References
----------
Karlin and Taylor (1981), A Second Course in Stochastic Processes, chapter 15.
"""

from dataclasses import dataclass

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.special import exprel

from stochstab.arrays import Floats, Mask
from stochstab.equilibria.search.lattice import is_periodic
from stochstab.exponents.schedule import Schedule
from stochstab.exponents.varying import environment
from stochstab.exponents.varying.long_run.lines import Line, Lines
from stochstab.exponents.varying.variational import Variational
from stochstab.runtime import checkpoint

# Each side of a line has so many places, ever farther apart, out to e^_DEPTH times the start.
_PLACES, _DEPTH = 500, 100
# A side ends where the log of the density has fallen or risen by this much.
_FALL, _RISE = 200, 1e8
# The share that a run misses is itself random, and a line is only a likeness of the residents.
_MARGIN = 2


@dataclass(frozen=True)
class FarEffects:
    """What the unseen values may add to the exponent and take from it. They may add more if not `bounded`."""

    gain: float = 0.0
    loss: float = 0.0
    bounded: bool = True


@dataclass(frozen=True)
class _Side:
    """Places going out from a line's start, at `depths` that grow as the log of their distance.

    `density` and `resistance` are the logs of e^φ/g² and of e^(−φ), for a unit of depth.
    """

    places: Floats
    depths: Floats
    density: Floats
    resistance: Floats

    def first(self, count: int) -> _Side:
        """Return it cut short."""
        return _Side(self.places[:count], self.depths[:count], self.density[:count], self.resistance[:count])

    def integrals(self, logs: Floats) -> Floats:
        """Return the log of ∫ exp(logs) between each place and the next."""
        shares = exprel(-abs(np.diff(logs))) * np.diff(self.depths)
        return np.asarray(np.maximum(logs[1:], logs[:-1]) + np.log(shares))

    @property
    def masses(self) -> Floats:
        """The log of the mass between each place and the next."""
        return self.integrals(self.density)

    @property
    def near_mass(self) -> float:
        """The log of its mass up to the first valley of the density."""
        is_rising = np.diff(self.density) > 0
        valleys = is_rising & ~np.logical_and.accumulate(is_rising)
        return float(np.logaddexp.reduce(self.masses[: _until(valleys)]))

    @property
    def attracts(self) -> bool:
        """Whether the paths gather at its end."""
        return bool(self.density[-1] > self.density[-2])

    def arrivals(self, behind: float) -> Floats:
        """Return the log of the mean time to each place after the start, given that of the mass behind it."""
        passed = np.logaddexp.accumulate(np.append(behind, self.masses))
        return np.asarray(np.log(2) + np.logaddexp.accumulate(self.integrals(self.resistance + passed)))


def far_effects(equation: Variational, visited: Floats, schedule: Schedule, paths: int) -> FarEffects:
    """Return the allowance for so many paths, of residents that a pilot run found at `visited`."""
    # The places far out are too sparse for an angle, which has no tail anyway.
    if not equation.residents or is_periodic(equation.model):
        return FarEffects()
    lines, shifts, bounded = Lines(equation, visited, schedule), [], True
    with np.errstate(all="ignore"):
        for line in lines:
            checkpoint()
            shift, has_converged = _shift(lines, line, schedule, paths)
            shifts.append(shift)
            bounded &= has_converged
    gain, loss = (_MARGIN * sum(max(sign * shift, 0.0) for shift in shifts) for sign in (1, -1))
    # The rate of several states is only a bound, whose change may have the wrong sign.
    return (
        FarEffects(gain, loss, bounded)
        if equation.size == 1
        else FarEffects(gain + loss, gain + loss, bounded)
    )


def _shift(lines: Lines, line: Line, schedule: Schedule, paths: int) -> tuple[float, bool]:
    """Return the mean rate in the long run less that in the run, and whether its sum converged."""
    sides = _reachable(_sides(lines, line, schedule.dt), schedule.t_end)
    if len(sides) < 2 or min(len(side.places) for side in sides) < 2:
        return 0.0, True
    whole = np.logaddexp.reduce(np.concatenate([side.masses for side in sides]))
    shift, has_converged = 0.0, True
    for side, other in zip(sides, sides[::-1], strict=True):
        if other.attracts and not side.attracts:
            continue
        shares, arrivals = side.masses - whole, side.arrivals(other.near_mass)
        rates = lines.growth(line, side.places)
        # As in a chain of two states, the share beyond a place fills in that share of the time to reach it.
        filling = np.maximum.accumulate(arrivals + np.logaddexp.accumulate(shares[::-1])[::-1])
        unfilled = 0.0 if line.begins_settled else schedule.weight_of_start(np.exp(-filling))
        # The scheme understates growth that is faster than its step.
        is_missed = (arrivals > np.log(paths * schedule.window)) | (rates[1:] * schedule.dt > 1)
        changes = np.where(is_missed, 1, unfilled) * np.diff(rates)
        terms = np.exp(shares) * (np.cumsum(changes) - changes / 2)
        shift += float(terms.sum())
        if len(side.places) == _PLACES and not side.attracts:
            rest = abs(terms[-1]) * _DEPTH / np.diff(side.depths)[-1]
            has_converged &= bool(rest <= abs(terms).sum() / 2)
    return shift, has_converged


def _sides(lines: Lines, line: Line, dt: float) -> list[_Side]:
    """Return both sides of a line. They end where its noise vanishes, which paths cannot cross at will."""
    at_start, at_zero = lines.motion(line, np.array([line.start, 0.0]))[1]
    if not at_start:
        return []
    sides, step = [], np.sqrt(at_start * dt)
    for sign in (1, -1):
        if at_zero:
            depths = np.linspace(0, _DEPTH / 2, _PLACES)
            places, stretch = line.start + sign * step * np.sinh(depths), sign * step * np.cosh(depths)
        else:
            least = min(step / abs(line.start), 1)
            depths = least * np.sinh(np.linspace(0, np.arcsinh(_DEPTH / least), _PLACES))
            places = line.start * np.exp(sign * depths)
            stretch = sign * places
        drift, variance, noise = lines.motion(line, places)
        potential = cumulative_trapezoid(2 * drift * stretch / variance, depths, initial=0)
        density = potential + np.log(abs(stretch) / variance)
        ends = ~(density > np.maximum.accumulate(density) - _FALL) | (density > _RISE) | ~np.isfinite(density)
        ends[1:] |= (noise[1:] * noise[:-1]).sum(axis=1) < 0
        side = _Side(places, depths, density, np.log(abs(stretch)) - potential)
        sides.append(side.first(_until(ends)))
    return sides


def _reachable(sides: list[_Side], horizon: float) -> list[_Side]:
    """Return the sides up to any barrier that holds for as long as the coefficients are looked ahead.

    Any finite population dies out in the end, and the question is about the time before that.
    """
    longest, cut = np.log(environment.reach(horizon) * horizon), []
    for side, other in zip(sides, sides[::-1], strict=True):
        is_barrier = (side.arrivals(other.near_mass) > longest) & (np.diff(side.density) > 0)
        cut.append(side.first(1 + _until(is_barrier)))
    return cut


def _until(is_met: Mask) -> int:
    """Return how many entries come before the first that is true."""
    return int(np.append(is_met, True).argmax())
