"""The time scales of a variational equation, from its Jacobian at a sample of the residents' states."""

from dataclasses import dataclass
from math import inf

import numpy as np

from stochstab.arrays import Floats
from stochstab.exponents.jumps import Jumps
from stochstab.exponents.varying import environment
from stochstab.exponents.varying.sample import Sample, most_points, radii
from stochstab.exponents.varying.variational import Variational
from stochstab.expressions.graph import indices
from stochstab.expressions.program import environments_at

# A step resolves all but this share of the sample. The stepper cuts it up where a path decays faster still.
_OUTLIERS = 0.02
# Jumps and switches come at their own times. Past this many a step, they cost more than the steps do.
_JUMPS_A_RESOLVED_TIME = 2
# An eigenvalue below this share of the largest is the 0 of a total or a free state, with no transient.
_CONSERVED = 1e-12
# A horizon of 200 slow times then has 20 jumps of each channel on each path.
_SLOW_TIMES_A_JUMP = 10
_MOVING = frozenset({"state", "memory"})


@dataclass(frozen=True)
class Rates:
    """A step should resolve `fast`, and a path should last many times 1/`slow`.

    `relaxation` is the slowest rate at which the coefficients' process forgets its start. `growth` is the
    size of z's own rates, `noise` the intensity of the noise, and `jumps` are those of z. The residents
    are `neutral` if they have a direction along which nothing pulls them back. `rarest` is the least rate of
    the jumps that strike them whatever their state.
    """

    fast: float
    slow: float
    relaxation: float
    growth: float
    noise: float
    jumps: list[Jumps]
    neutral: bool
    rarest: float

    @classmethod
    def of(cls, equation: Variational, residents: Floats) -> Rates:
        """Return the rates where the residents have these values, a row a point."""
        model, parameters, own = equation.model, equation.parameters, slice(equation.residents, None)
        count = min(environment.SAMPLES, most_points(equation))
        sample = Sample(equation, residents, environment.sampled_environments(model, parameters, count))
        whole, loudness, speeds = sample.linear_parts()
        poisson = [channel for channel in model.channels if channel.kind == "poisson"]
        jump_rates = sample.values([channel.rate for channel in poisson]).mean(axis=0).tolist()
        leaving, mixing = environment.switching_rates(model, parameters)
        period = environment.period_of(model, parameters)
        fast = max(
            float(np.quantile(speeds, 1 - _OUTLIERS, method="higher")),
            (leaving + sum(jump_rates)) / _JUMPS_A_RESOLVED_TIME,
            environment.forcing_rate(model, parameters),
            1 / period if period else 0.0,
            *environment.event_rates(model, parameters),
        )
        # A state in `random_start` has no transient, since it starts from its stationary law.
        mean, started = (
            whole.mean(axis=0),
            [i for i in range(equation.residents) if i not in model.random_start],
        )
        settling = _moduli(mean[np.ix_(started, started)])
        stirring = (loudness**2).mean(axis=0).diagonal()[started].min(initial=inf)
        relaxation = min(
            max(settling[settling > _CONSERVED * fast].min(initial=inf), stirring),
            mixing,
            *(1 / lag for lag in mean_lags(equation) if started),
        )
        # Near a threshold z's top mode is slow without being slow to settle, so the next one counts.
        next_mode = _moduli(mean[own, own])[1:]
        slow = min(
            relaxation,
            next_mode[next_mode > _CONSERVED * fast].min(initial=inf),
            *(abs(mean[i, i]) or inf for i in model.random_start if i < equation.residents),
            *(1 / lag for lag in mean_lags(equation)),
            *(_SLOW_TIMES_A_JUMP * rate for rate in jump_rates if rate > 0),
            1 / period if period else inf,
            *environment.event_rates(model, parameters),
        )
        growth = radii(abs(whole[:, own, own])) + radii(loudness[:, own, own]) ** 2
        jumps = [
            sample.jumps(channel, rate)
            for channel, rate in zip(poisson, jump_rates, strict=True)
            if max(channel.coefficients) >= equation.residents
        ]
        shocks = (
            rate
            for channel, rate in zip(poisson, jump_rates, strict=True)
            if rate > 0
            and min(channel.coefficients) < equation.residents
            and not channel.rate.leaves & _MOVING
        )
        return cls(
            fast or 1.0,
            float(slow),
            float(relaxation),
            float(growth.max()),
            float(radii(loudness).max() ** 2),
            jumps,
            bool((settling <= _CONSERVED * fast).any()),
            min(shocks, default=inf),
        )


def speeds_at(equation: Variational, residents: Floats, times: Floats) -> Floats:
    """Return the fastest rate at each time, in any regime, where the residents have these values."""
    regimes = equation.model.regime_count
    rows = environments_at(times, regimes)
    parts = np.split(rows, range(most_points(equation), len(rows), most_points(equation)))
    speeds = np.concatenate([Sample(equation, residents[None], part).linear_parts()[2] for part in parts])
    return np.asarray(speeds.reshape(-1, regimes).max(axis=1))


def mean_lags(equation: Variational) -> list[float]:
    """Return the mean lag of each memory."""
    kernels = equation.model.kernels_at(equation.parameters[None])
    return [float(kernels[memory.kernel].mean[0]) for memory in equation.model.memories]


def has_delayed_noise(equation: Variational) -> bool:
    """Return whether any of the noise reads the past."""
    return bool(indices((g for c in equation.model.channels for g in c.coefficients.values()), "memory"))


def _moduli(matrix: Floats) -> Floats:
    return np.sort(abs(np.linalg.eigvals(matrix)))
