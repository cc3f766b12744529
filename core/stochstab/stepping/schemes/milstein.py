"""Milstein's scheme, for commuting Wiener noise that reads only the present. The drift may have delays.

References
----------
Kloeden and Platen (1992), Numerical Solution of Stochastic Differential Equations, section 10.3.
"""

from collections.abc import Sequence
from itertools import combinations
from typing import NoReturn

from stochstab.arrays import Floats
from stochstab.errors import InvalidProblemError, Notice, quote
from stochstab.expressions.calculus import gradients, jacobian
from stochstab.expressions.graph import REGIME, TIME, ZERO, Expr, apply, constant, leaf, substitute, total
from stochstab.model.equation import Model
from stochstab.proofs.outcome import all_of
from stochstab.proofs.zero import prove_zero
from stochstab.runtime import checkpoint
from stochstab.stepping.graphs.equation import DT, Equation, acting_channels, undelayed_memories
from stochstab.stepping.schemes.euler_maruyama import moved, truncated
from stochstab.stepping.schemes.scheme import Scheme

_HALF = constant(0.5)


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


def check(model: Model, parameters: Floats, centre: Floats, t_end: float) -> list[Notice]:
    """Refuse jumps, delayed noise and noise that does not commute: each needs further iterated integrals.

    Two channels commute if gₖ′gⱼ − gⱼ′gₖ is 0. Return a warning if that is neither proved nor refuted.
    """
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
    box = model.domain | {TIME: (0.0, t_end), REGIME: (0.0, model.regime_count - 1.0)}
    slopes = {name: gradients(field, model.state_leaves) for name, field in fields.items()}

    def along(one: str, other: str) -> list[Expr]:
        return [total(slope * fields[other][j] for j, slope in row.items()) for row in slopes[one]]

    warnings = []
    for one, other in combinations(fields, 2):
        checkpoint()
        bracket = [a - b for a, b in zip(along(one, other), along(other, one), strict=True) if a is not b]
        outcome = all_of(prove_zero(bracket, box, parameters))
        if outcome.refuted:
            _refuse(f"for noise that does not commute, as {one} and {other} do not")
        if not outcome.proved:
            text = (
                f"It is not proved that {one} and {other} commute. If they do not, Milstein's scheme has the "
                "strong order ½, as Euler's has. The statistics and `step_error` hold either way."
            )
            warnings.append(Notice("unproved_premise", text))
    return warnings[:1]


def _refuse(case: str) -> NoReturn:
    raise InvalidProblemError(
        f'Milstein\'s scheme is not implemented {case}. Use "euler_maruyama" or "splitting".', "/scheme"
    )


MILSTEIN = Scheme("Milstein", strong_order=1.0, weak_order=1.0, step=step, differentiates_noise=True)
