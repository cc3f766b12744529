"""The constant model with each changing coefficient replaced by a mean. Its equilibria seed all others."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from stochstab.arrays import Floats, Mask
from stochstab.environments.coefficients import (
    changing_coefficients,
    generic_phases,
    made_constant,
    switch_rates,
    timed_coefficients,
)
from stochstab.environments.periodic.forcing import forcing_of
from stochstab.environments.periodic.mesh import meshes, panel_counts
from stochstab.expressions.graph import (
    REGIME,
    TIME,
    ZERO,
    Expr,
    constant,
    indices,
    leaf,
    substitute,
    total,
)
from stochstab.expressions.program import Program, values_at
from stochstab.model.equation import Model
from stochstab.model.events.views import with_events_spread
from stochstab.model.reduction.laws import conservation_laws
from stochstab.model.setup import Setup
from stochstab.proofs.relations import combination
from stochstab.proofs.zero import are_zero, by_time

# A mean over so many even phases is exact for harmonics below that number.
PHASES = 24
# It is corrected if it is off by the first share of the mean size, and replaced beyond the second, as when it
# misses a brief pulse. A total that is conserved over a period shows only in an exact mean.
EXACT, ROUGH = 1e-14, 0.2
# The true mean is by Gauss's rule on panels that end at the forcing's corners, at least so many in a period.
# They are halved until it settles, or has so many nodes.
PANELS, MOST_NODES = 4, 4096
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)
# A periodic model is held at so many phases.
HELD_PHASES = 4
# So many squarings take a chain through 2⁶⁴ of its quickest switches.
SQUARINGS = 64
_SHARES = generic_phases(np.ones(1), PHASES)


@dataclass(frozen=True)
class Averaging:
    """A way to average models. With `times` and `weights`, it is fitted to the pulses of some `parameters`.

    The parameters that shape the pulses are then held, so that the mean stays right where a sweep moves them.
    Each regime counts by its entry in `shares`.
    """

    times: tuple[float, ...] = ()
    weights: tuple[float, ...] = ()
    parameters: tuple[float, ...] = ()
    shares: tuple[float, ...] = ()

    @classmethod
    def of(cls, setup: Setup) -> Averaging:
        """Return the way that suits a problem."""
        is_periodic = setup.model.period is not None and "time" in setup.model.leaves
        in_time = _fitted(setup.model, setup.parameters.tobytes()) if is_periodic else cls()
        return replace(in_time, shares=tuple(_shares_of_time(setup.model, setup.parameters).tolist()))

    def __call__(self, model: Model) -> Model:
        """Return the averaged model."""
        return _averaged(model, self)


@dataclass(frozen=True)
class Holding:
    """A way to make models constant: in one regime, at one share of the period or else at time 0."""

    phase: float
    regime: int

    def __call__(self, model: Model) -> Model:
        """Return the model so held."""
        return _held(model, self)


def stand_ins(setup: Setup) -> list[Callable[[Model], Model]]:
    """Return the ways to make a problem constant, in the order to try them: averaged, and then held.

    Averaging can cancel a term, as in x·sin(t), and leave a continuum that the model does not have. It can
    also lose an equilibrium, as when the seasons of hosts and vectors coincide and the infection lasts only
    for that reason.
    """
    model = setup.model
    count = HELD_PHASES if model.period is not None and "time" in model.leaves else 1
    phases = generic_phases(np.ones(1), count).tolist()
    regimes = range(model.regime_count if "regime" in model.leaves else 1)
    return [Averaging.of(setup), *(Holding(phase, regime) for phase in phases for regime in regimes)]


@lru_cache(maxsize=64)
def _held(model: Model, how: Holding) -> Model:
    return made_constant(
        model, {TIME: constant(how.phase) * (model.period or ZERO), REGIME: constant(how.regime)}
    )


def _shares_of_time(model: Model, parameters: Floats) -> Floats:
    """Return the share of the long run that the chain spends in each regime, from its start in the first."""
    rates = switch_rates(model, parameters[None])[0]
    leaving = rates.sum(axis=1)
    # A lazy chain with the same long run, squared until it has reached it.
    steps = np.eye(len(rates)) + (rates - np.diag(leaving)) / (2 * leaving.max() or 1.0)
    for _ in range(SQUARINGS if len(rates) > 1 else 0):
        steps = steps @ steps
        steps /= steps.sum(axis=1, keepdims=True)
    return np.asarray(steps[0])


@lru_cache(maxsize=32)
def _fitted(model: Model, values: bytes) -> Averaging:
    rows = np.frombuffer(values)[None]
    forcing = forcing_of(model, rows)
    corners = forcing.corners
    period, program = corners[0, -1], Program(timed_coefficients(model))
    means = [values_at(program, rows, period * _SHARES[None])[0].mean(axis=0)]
    counts = panel_counts(corners, np.fmax(forcing.density, PANELS / period))
    while True:
        ((_, mesh),) = meshes(corners, counts)
        times = (mesh.edges[0, :-1, None] + mesh.widths[0, :, None] * (_NODES + 1) / 2).ravel()
        weights = np.outer(mesh.widths, _WEIGHTS / 2).ravel() / period
        values = values_at(program, rows, times[None])[0]
        means.append(weights @ values)
        is_settled = not (abs(means[-1] - means[-2]) > EXACT * (weights @ abs(values))).any()
        if is_settled or len(times) > MOST_NODES:
            break
        counts = 2 * counts
    if is_settled and len(means) == 2:
        return Averaging()
    # Parameters that shape nothing are left out, so that other values of them meet the same averaged model.
    shapes = [shape for terms in by_time(timed_coefficients(model)) for _, shape in terms]
    kept = np.isin(np.arange(rows.shape[1]), list(indices([*shapes, model.period or ZERO], "parameter")))
    return Averaging(*(tuple(each.tolist()) for each in (times, weights, rows[0] * kept)))


@lru_cache(maxsize=32)
def _averaged(model: Model, how: Averaging) -> Model:
    coefficients = changing_coefficients(model)
    means = list(coefficients)
    if model.regimes is not None:
        means = _mean(means, REGIME, [constant(k) for k in range(len(how.shares))], list(how.shares))
    if model.period is None:
        means = substitute(means, {TIME: ZERO})
    else:
        even = _mean(means, TIME, [constant(s) * model.period for s in _SHARES], [1.0] * PHASES)
        means = _corrected(means, even, model.period, how) if how.times else even
    averaged = dict(zip(coefficients, means, strict=True)) | {TIME: ZERO, REGIME: ZERO}
    return made_constant(with_events_spread(model), averaged)


def _mean(expressions: list[Expr], variable: Expr, values: list[Expr], weights: list[float]) -> list[Expr]:
    samples = zip(*(substitute(expressions, {variable: value}) for value in values), strict=True)
    return [
        total(constant(w) * e for w, e in zip(weights, sample, strict=True)) / constant(sum(weights))
        if variable.op in expression.leaves
        else expression
        for expression, sample in zip(expressions, samples, strict=True)
    ]


def _corrected(expressions: list[Expr], even: list[Expr], period: Expr, how: Averaging) -> list[Expr]:
    """Return means that are exact at the fitted parameters. Each expression is Σ aₖ·φₖ(t).

    The error of the even mean of φₖ is added as a number, so the mean still follows the parameters. Where
    that error is large, the mean of φₖ is a number itself, and the parameters that shape it are held.
    """
    rows, weights, means = np.array([how.parameters]), np.array(how.weights), []
    phases = Program([period])(np.empty(0), rows) * _SHARES
    for terms, rough in zip(by_time(expressions), even, strict=True):
        factors, shapes = [factor for factor, _ in terms], [shape for _, shape in terms]
        fine, coarse = (
            np.nan_to_num(values_at(Program(shapes), rows, at)[0]) for at in (np.array([how.times]), phases)
        )
        errors, sizes = weights @ fine - coarse.mean(axis=0), weights @ abs(fine)
        if (abs(errors) > ROUGH * sizes).any():
            held = {leaf("parameter", k): constant(rows[0, k]) for k in indices(shapes, "parameter")}
            means += substitute([combination(weights @ fine, factors)], held)
        else:
            means.append(rough + combination(errors * (abs(errors) > EXACT * sizes), factors))
    return means


def balanced_totals(model: Model, parameters: Floats, absent: Mask) -> Floats:
    """Return the weights w of the totals that swing, and are proved to come back after each period.

    That is so where births balance deaths: w·f = a(t)·(w·x) while the `absent` states are 0, and a has mean
    0.
    """
    n = len(absent)
    if model.memories or model.events:
        return np.empty((0, n))
    face = {leaf("state", i): ZERO for i in np.flatnonzero(absent).tolist()}
    averaged = replace(_fitted(model, parameters.tobytes()), shares=(1.0,))(model)
    drift, mean = (substitute(m.at_rest(m.drift), face) for m in (model, averaged))
    found = []
    for law in conservation_laws(averaged, mean, parameters).weights * ~absent:
        if law.any():
            change, held = combination(law, drift), combination(law, model.state_leaves)
            unit = np.eye(n)[abs(law).argmax()] / law[abs(law).argmax()]
            (rate,) = model.at_state([change], unit)
            is_constant, is_proportional = are_zero([change, change - rate * held], model.domain, parameters)
            found += [law] * (is_proportional and not is_constant)
    return np.reshape(found, (-1, n))
