"""The linear part in each regime, at an equilibrium that they share."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from stochstab.arrays import Floats, Indices, Mask, feedback_part
from stochstab.environments.coefficients import parametrised, switch_rates
from stochstab.environments.kinds import OTHER_ROUTES
from stochstab.errors import InvalidProblemError, LimitExceededError
from stochstab.linear.linearise import linear_system, linear_systems
from stochstab.linear.system import LinearSystem
from stochstab.model.equation import Model
from stochstab.model.setup import Setup

# The eigenvalues of L cost the cube of its size, which here is a few seconds.
MAX_MOMENTS = 1500
_ENTRIES_AT_ONCE = 2_000_000


@dataclass(frozen=True)
class Switched:
    """By cell and regime: the drift A, each channel's √intensity·C by its number, and their rounding errors.

    `rates` (cells, from, to) are those of the switches, with 0 on the diagonal.
    """

    drift: Floats
    drift_error: Floats
    noise: dict[int, tuple[Floats, Floats]]
    rates: Floats

    def with_noise(self, numbers: list[int]) -> Switched:
        """Return the system with only some of its channels."""
        return replace(self, noise={number: self.noise[number] for number in numbers})


def require_switched_system(setup: Setup, state: Floats) -> None:
    """Say why there is no linear part at an equilibrium that the regimes share, if there is none."""
    model = setup.model
    assert model.regimes is not None
    for regime in range(len(model.regimes.names)):
        linear_system(
            replace(setup, model=parametrised(model), parameters=np.append(setup.parameters, [0, regime])),
            state,
        )
    next(switched_systems(model, state[None], setup.parameters[None]))


def switched_systems(model: Model, states: Floats, parameters: Floats) -> Iterator[tuple[Indices, Switched]]:
    """Yield the rows that have a linear part in every regime, with their systems.

    Regimes that cannot be reached from the first are left out.
    """
    assert model.regimes is not None
    count, n = len(model.regimes.names), len(model.invaders or model.states)
    moments = count * n * (n + 1) // 2
    if moments > MAX_MOMENTS:
        raise LimitExceededError(
            f"{count} regimes of {n} states have {moments:,} second moments, and the exact test takes "
            f"{MAX_MOMENTS:,}. Use `invaders` or `reduce`. {OTHER_ROUTES}",
            "/regimes",
        )
    most = max(1, _ENTRIES_AT_ONCE // moments**2)
    for first in range(0, len(states), most):
        block = slice(first, first + most)
        whole, found = _in_every_regime(model, states[block], parameters[block], count, n)
        reached = np.arange(count) == np.zeros((len(found), 1))
        for _ in range(count):
            reached = reached | (reached[:, :, None] & (whole.rates > 0)).any(axis=1)
        for kept in np.unique(reached[found], axis=0):
            cells = np.flatnonzero(found & (reached == kept).all(axis=1))
            yield first + cells, _balanced(whole, cells, np.flatnonzero(kept))


def _in_every_regime(
    model: Model, states: Floats, parameters: Floats, count: int, n: int
) -> tuple[Switched, Mask]:
    """Return the systems, and which cells have one."""
    assert model.regimes is not None
    cells = len(states)
    environment = np.tile(np.column_stack([np.zeros(count), np.arange(count)]), (cells, 1))
    rows = np.hstack([np.repeat(parameters, count, axis=0), environment])
    drift, found = np.zeros((2, cells * count, n, n)), np.zeros(cells * count, dtype=np.bool_)
    noise: dict[int, Floats] = {}
    for group, system in linear_systems(parametrised(model), np.repeat(states, count, axis=0), rows):
        if system.delayed or any(term.kernel for channel in system.channels for term in channel.terms):
            detail = f"With both `regimes` and a delay there is no exact mean-square test. {OTHER_ROUTES}"
            raise InvalidProblemError(detail, "/regimes", code="no_exact_test")
        drift[:, group], found[group] = (system.A, system.uncertainty), True
        for channel in system.widened().channels:
            root = np.sqrt(channel.intensity)[:, None, None]
            matrices = noise.setdefault(channel.number, np.zeros_like(drift))
            matrices[:, group] = root * channel.terms[0].matrix, root * channel.uncertainty
    rates = switch_rates(model, parameters)
    shape = (2, cells, count, n, n)
    channels = {number: (m.reshape(shape)[0], m.reshape(shape)[1]) for number, m in noise.items()}
    matrix, error = drift.reshape(shape)
    return Switched(matrix, error, channels, rates), np.asarray(found.reshape(cells, count).all(axis=1))


def _balanced(system: Switched, cells: Indices, regimes: Indices) -> Switched:
    """Return the entries on loops for some cells and regimes, in units that even them out."""
    place = np.ix_(cells, regimes)
    magnitude = sum((abs(m[place]) for m, _ in system.noise.values()), abs(system.drift[place])).sum(axis=1)
    loops = feedback_part(magnitude + system.drift_error[place].sum(axis=1))
    scale = LinearSystem(loops, (), (), loops).balanced()[1]
    factors = ((loops > 0) * scale[:, None, :] / scale[:, :, None])[:, None]
    noise = {
        number: (m[place] * factors, error[place] * factors) for number, (m, error) in system.noise.items()
    }
    rates = system.rates[np.ix_(cells, regimes, regimes)]
    return Switched(system.drift[place] * factors, system.drift_error[place] * factors, noise, rates)
