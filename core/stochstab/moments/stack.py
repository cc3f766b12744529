"""The exact verdict for a stack of parameter rows, in any environment."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from stochstab.arrays import Complexes, Floats, Indices, Mask, eigenvalues
from stochstab.environments.averaging import Averaging
from stochstab.environments.coefficients import held
from stochstab.environments.kinds import kind_of, require_shared
from stochstab.environments.periodic.choice import solution_at
from stochstab.environments.periodic.forcing import forcing_of
from stochstab.environments.periodic.solutions import Solutions
from stochstab.environments.resting import constant_setup, moving_states, resting_point, with_near
from stochstab.equilibria import anchor_branch, follow_branch
from stochstab.errors import InvalidProblemError, LimitExceededError, raise_faults
from stochstab.linear.drift import MARGINAL, judge_drifts
from stochstab.linear.leading import leading_roots, rightmost
from stochstab.linear.linearise import linear_systems
from stochstab.model.premises.period import is_usable, periods_of, repeats
from stochstab.model.setup import Setup
from stochstab.moments.constant.gain import exact_test
from stochstab.moments.constant.rate import second_moment_rate
from stochstab.moments.periodic import verdict as periodic
from stochstab.moments.regimes import moments as regimes
from stochstab.moments.regimes.system import switched_system, switched_systems
from stochstab.runtime import checkpoint
from stochstab.schema.problem import Near

# A delay adds roots without end. So many are kept, beyond one for each state.
EXTRA_ROOTS = 8


@dataclass(frozen=True)
class Judgement:
    """By row. `states` is the equilibrium, or the cycle at t = 0, and NaN where there is none.

    A row is `periodic` unless its period fails the check, `linear` if it has a linear part, and `resolved`
    unless its discretisation did not converge. `verdict` and `drift`, which is the verdict without noise, are
    `MARGINAL` in any other row. `gain` is NaN unless the drift is stable, and `rate` unless it was asked for.

    `roots` has no columns unless it was asked for. It holds estimates, as `leading_roots` gives them: with a
    period the Floquet exponent alone, and under regimes half the rates of the moments without noise. `speed`
    bounds the size of any root on the right, in a constant environment.
    """

    states: Floats
    periodic: Mask
    linear: Mask
    resolved: Mask
    verdict: Indices
    drift: Indices
    gain: Floats
    rate: Floats
    roots: Complexes
    speed: Floats


@np.errstate(all="ignore")
def anchor_rows(setup: Setup, varied: dict[int, Floats]) -> dict[str, Any]:
    """Fix the branch that `judge_rows` follows, as JSON. `varied` maps a parameter's number to its values.

    The setup must have been `classified`. What can have no verdict in any row is refused.
    """
    kind = kind_of(setup.model)
    if kind == "constant":
        return anchor_branch(setup, varied)
    anchor: dict[str, Any] = {"is_held": False, "mean": None, "cycle": []}
    try:
        point = resting_point(setup)
    except LimitExceededError:
        raise
    except InvalidProblemError:
        pass  # A labelled branch may exist in other rows. `anchor_branch` refuses whatever else is wrong.
    else:
        anchor["is_held"] = point.constant.model is held(setup.model)
        if setup.problem.equilibrium == "initial" and isinstance(
            mean := point.constant.problem.equilibrium, Near
        ):
            anchor["mean"] = mean.near
        if kind == "regimes":
            require_shared(setup, point)
            switched_system(setup, point.equilibrium.state)
        elif (solutions := solution_at(setup, point)) is not None:
            raise_faults(list(solutions.faults.values()))
            anchor["cycle"] = list(point.near.items()) if solutions.is_from_path else []
    return anchor | {"branch": anchor_branch(_followed(setup, anchor), varied)}


def branch_setup(setup: Setup, anchor: dict[str, Any]) -> Setup:
    """Return the problem whose equilibria the branch is of: with any changing coefficients made constant."""
    if kind_of(setup.model) == "constant":
        return setup
    return constant_setup(setup, held if anchor["is_held"] else Averaging.of(setup))


def _followed(setup: Setup, anchor: dict[str, Any]) -> Setup:
    """Return `branch_setup`, naming the equilibrium by the mean of the forced path if `initial` led to it."""
    constant = branch_setup(setup, anchor)
    return with_near(constant, anchor["mean"]) if anchor.get("mean") else constant


@np.errstate(all="ignore")
def follow_rows(setup: Setup, anchor: dict[str, Any], parameters: Floats) -> Floats:
    """Return the anchored equilibrium of `branch_setup` at each admissible row, or NaN if there is none."""
    branch = anchor if kind_of(setup.model) == "constant" else anchor["branch"]
    return follow_branch(_followed(setup, anchor), branch, parameters)


@np.errstate(all="ignore")
def judge_rows(
    setup: Setup,
    anchor: dict[str, Any],
    parameters: Floats,
    *,
    states: Floats | None = None,
    with_rate: bool = False,
    with_roots: bool = False,
    tolerance: float | None = None,
) -> Judgement:
    """Judge each admissible row of parameters, at `states` or else at those that `follow_rows` gives.

    With a period, `tolerance` is the relative error aimed at in the gain and the rate. The default suits a
    chart. For differences, ask for 1e-6.
    """
    count, kind = len(parameters), kind_of(setup.model)
    states = follow_rows(setup, anchor, parameters) if states is None else states.copy()
    verdict, drift = np.full((2, count), MARGINAL)
    gain, rate, speed = np.full((3, count), np.nan)
    roots = np.full((count, (len(setup.linear_states) + EXTRA_ROOTS) * with_roots), np.nan, np.complex128)
    repeating, linear, resolved = np.full(count, True), np.full(count, False), np.full(count, True)
    found = Judgement(states, repeating, linear, resolved, verdict, drift, gain, rate, roots, speed)
    if kind == "periodic":
        tolerance = tolerance or (periodic.COARSE if setup.model.memories else periodic.MEDIUM)
        _judge_periodic(setup, anchor, parameters, found, tolerance, with_rate=with_rate)
    elif len(rows := np.flatnonzero(np.isfinite(states).all(axis=1))):
        (_judge_regimes if kind == "regimes" else _judge_constant)(
            setup, parameters, rows, found, with_rate=with_rate
        )
    return found


def _judge_constant(
    setup: Setup, parameters: Floats, rows: Indices, found: Judgement, *, with_rate: bool
) -> None:
    for group, system in linear_systems(setup.model, found.states[rows], parameters[rows]):
        checkpoint()
        own, system = rows[group], system.balanced()[0]
        drift = judge_drifts(system)
        test = exact_test(system, drift)
        found.linear[own], found.drift[own], found.speed[own] = True, drift.verdict, system.speed
        found.verdict[own], found.gain[own] = test.verdict[:, 0], test.gain[:, 0]
        if with_rate:
            found.rate[own] = second_moment_rate(system, drift, test.verdict[:, 0])
        if found.roots.size:
            found.roots[own] = leading_roots(system, found.roots.shape[1])


def _judge_regimes(
    setup: Setup, parameters: Floats, rows: Indices, found: Judgement, *, with_rate: bool
) -> None:
    moves = moving_states(setup.model, found.states[rows], parameters[rows]).any(axis=1)
    found.states[rows[moves]], rows = np.nan, rows[~moves]
    for group, system in switched_systems(setup.model, found.states[rows], parameters[rows]):
        own, flow = rows[group], regimes.MomentFlow(system)
        found.linear[own] = True
        found.verdict[own], found.drift[own], found.gain[own] = regimes.judge(flow)
        if with_rate:
            found.rate[own] = flow.rates()
        if found.roots.size:
            found.roots[own] = rightmost(eigenvalues(flow.quiet) / 2, found.roots.shape[1])


def _judge_periodic(
    setup: Setup,
    anchor: dict[str, Any],
    parameters: Floats,
    found: Judgement,
    tolerance: float,
    *,
    with_rate: bool,
) -> None:
    model, periods = setup.model, periods_of(setup.model, parameters)
    found.periodic[:] = is_usable(periods)
    if len(rows := np.flatnonzero(found.periodic)):
        forcing = forcing_of(model, parameters[rows])
        found.periodic[rows] = np.isfinite(forcing.density) & repeats(model, parameters[rows])
    found.states[~found.periodic] = np.nan
    exists = np.asarray(np.isfinite(found.states[rows]).all(axis=1))
    if not exists.any():
        return
    rows, forcing = rows[exists], forcing.take(exists)

    def record(own: Indices, solutions: Solutions) -> None:
        verdicts = periodic.judge(solutions, tolerance, with_rate=with_rate)
        found.linear[own] = ~np.isin(np.arange(len(own)), list(solutions.faults))
        found.resolved[own] = (verdicts.verdict != MARGINAL) | verdicts.is_on_boundary
        found.verdict[own], found.drift[own] = verdicts.verdict, verdicts.drift
        found.gain[own], found.rate[own] = verdicts.gain, verdicts.rate
        found.roots[own, :1] = verdicts.exponent[:, None]
        if verdicts.cycle is not None:
            found.states[own] = verdicts.cycle.start

    moves = np.asarray(moving_states(model, found.states[rows], parameters[rows]).any(axis=1))
    if len(still := rows[~moves]):
        record(still, Solutions.constant(model, parameters[still], found.states[still], forcing.take(~moves)))
    constant, near = (held if anchor["is_held"] else Averaging.of(setup))(model), dict(anchor["cycle"])
    for place in np.flatnonzero(moves):
        row, own = rows[place], np.array([place])
        cycle = Solutions.forced(
            model,
            parameters[row],
            constant,
            found.states[row],
            forcing.take(own),
            near,
            prefers_other=bool(near),
        )
        if cycle is None:
            found.states[row] = np.nan
        else:
            record(rows[own], cycle)
