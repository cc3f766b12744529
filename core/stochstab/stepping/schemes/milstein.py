"""Milstein's scheme, for commuting Wiener noise that reads only the present. The drift may have delays.

References
----------
Kloeden and Platen (1992), Numerical Solution of Stochastic Differential Equations, section 10.3.
"""

from collections.abc import Sequence
from typing import NoReturn

import numpy as np

from stochstab.arrays import Floats
from stochstab.errors import InvalidProblemError, quote
from stochstab.expressions.calculus import jacobian
from stochstab.expressions.graph import ZERO, Expr, apply, constant, leaf, substitute, total
from stochstab.expressions.program import Program
from stochstab.model.equation import Model
from stochstab.runtime import checkpoint
from stochstab.stepping.graphs.equation import DT, Equation, acting_channels, undelayed_memories
from stochstab.stepping.schemes.euler_maruyama import moved, truncated
from stochstab.stepping.schemes.scheme import Scheme

_HALF = constant(0.5)
_TRIALS = 32
# The trial points lie from this few to this many decades off the size of the states.
_DECADES = (0.01, 3)
# Two products count as equal within this share of their terms, which is far above rounding.
_AGREEMENT = 1e-9


def step(equation: Equation) -> dict[Expr, Expr]:
    """Return Euler's step plus ½ Σⱼₖ gₖ′gⱼ·(ΔwⱼΔwₖ − δⱼₖΔ), which is ½ (G′G − Δ·Σⱼ gⱼ′gⱼ) for G = Σ gⱼΔwⱼ."""
    states = equation.states
    squares = _along_itself(equation.noise, states)
    own = [
        (f.variance, _along_itself([f.coefficients.get(i, ZERO) for i in range(len(states))], states))
        for f in equation.forcings
    ]
    new = [
        x + _HALF * (squares[i] - DT * total(variance * terms[i] for variance, terms in own))
        for i, x in enumerate(moved(equation))
    ]
    return truncated(equation, new)


def _along_itself(field: Sequence[Expr], states: Sequence[Expr]) -> list[Expr]:
    """Return g′g. A term is 0 where g is, even if g′ is infinite there, as for √x at 0."""
    return [
        total(apply("scale", g, slope) for g, slope in zip(field, row, strict=True) if ZERO not in (g, slope))
        for row in jacobian(field, states)
    ]


def check(model: Model, parameters: Floats, centre: Floats, initial: Floats, t_end: float) -> None:
    """Refuse jumps, delayed noise and noise that does not commute: each needs further iterated integrals."""
    n = len(model.states)
    known = {leaf("memory", j): model.memories[j].expression for j in undelayed_memories(model, parameters)}
    known |= {leaf("equilibrium", i): constant(x) for i, x in enumerate(centre.tolist())}
    fields = {}
    for j, _, _ in acting_channels(model, parameters):
        channel = model.channels[j]
        coefficients = substitute([channel.coefficients.get(i, ZERO) for i in range(n)], known)
        state = model.centred_state(channel)
        name = channel.pointer.replace("/noise/channels/", "channel ")
        if channel.kind == "poisson":
            _refuse("for jumps")
        if any("memory" in g.leaves for g in coefficients):
            _refuse(f"for delayed noise ({name if state is None else '`noise.delay`'})")
        fields[name if state is None else f"the `sigma` of {quote(model.states[state])}"] = coefficients
    if len(fields) > 1:
        points = _trial_points(np.maximum(abs(centre), abs(initial)), model.nonnegative)
        regimes = model.regime_count
        environments = np.column_stack([np.linspace(0, t_end, _TRIALS), np.arange(_TRIALS) % regimes])
        _check_commutation(fields, model.state_leaves, points, parameters, environments)


def _trial_points(size: Floats, nonnegative: bool) -> Floats:
    """Return fixed points of no special structure, from close to `size` to far off it."""
    random = np.random.default_rng(0)
    spread = np.geomspace(*_DECADES, _TRIALS)[:, None] * random.uniform(-1, 1, (_TRIALS, len(size)))
    signs = 1 if nonnegative else random.choice([-1, 1], spread.shape)
    return np.asarray(signs * np.where(size > 0, size, 1) * 10**spread)


def _check_commutation(
    fields: dict[str, list[Expr]], states: list[Expr], points: Floats, values: Floats, environments: Floats
) -> None:
    """Compare gₖ′gⱼ with gⱼ′gₖ. A smooth function that is 0 at arbitrary points is 0 everywhere."""
    names, n = list(fields), len(states)
    flat = [g for field in fields.values() for g in field]
    program = Program([*flat, *(slope for row in jacobian(flat, states) for slope in row)])
    compared = np.zeros((len(names), len(names)), np.bool_)
    for point, environment in zip(points, environments, strict=True):
        checkpoint()
        numbers = program(point, values, environment=environment)
        g, slopes = numbers[: len(flat)].reshape(-1, n), numbers[len(flat) :].reshape(-1, n, n)
        with np.errstate(all="ignore"):
            product, size = slopes @ g.T, abs(slopes) @ abs(g.T)
            excess = (abs(product - product.T) - _AGREEMENT * (size + size.T)).max(axis=1)
        compared |= np.isfinite(excess)
        for j, k in np.argwhere(excess > 0):
            _refuse(f"for noise that does not commute, as {names[j]} and {names[k]} do not")
    for j, k in np.argwhere(~compared):
        _refuse(f"where it cannot tell that the noise commutes, as for {names[j]} and {names[k]}")


def _refuse(case: str) -> NoReturn:
    raise InvalidProblemError(
        f'Milstein\'s scheme is not implemented {case}. Use "euler_maruyama" or "splitting".', "/scheme"
    )


MILSTEIN = Scheme("Milstein", strong_order=1.0, weak_order=1.0, step=step, differentiates_noise=True)
