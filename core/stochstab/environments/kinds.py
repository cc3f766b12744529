"""Which way a problem's environment changes, and the ways that have no mean-square verdict."""

from collections.abc import Collection
from dataclasses import replace
from functools import lru_cache
from typing import Literal

import numpy as np

from stochstab.environments.averaging import Holding
from stochstab.environments.coefficients import changing_coefficients
from stochstab.environments.periodic.forcing import forcing_of
from stochstab.environments.periodic.period import require_period
from stochstab.environments.periodic.resets.linear_part import require_resets
from stochstab.environments.resting import RestingPoint, constant_setup
from stochstab.errors import InvalidProblemError, listing
from stochstab.expressions.environment import GENERIC_PHASE, in_each_regime
from stochstab.expressions.graph import REGIME, ZERO, indices
from stochstab.expressions.program import Program
from stochstab.model.equation import Model
from stochstab.model.events.schedule import fit_period
from stochstab.model.setup import Change, Setup, prepare
from stochstab.proofs.zero import are_zero

type Kind = Literal["constant", "periodic", "regimes"]
EVERY_CHANGE: tuple[Change, ...] = ("time", "regimes")
"""What to tell `prepare` that the caller takes, before `classified`."""
OTHER_ROUTES = "/v1/exponents says whether almost every path converges, and /v1/simulations shows the paths."


@np.errstate(all="ignore")
def classified(setup: Setup, varied: Collection[int] = ()) -> tuple[Setup, Kind]:
    """Return the problem and its kind, having checked its period. Refuse one that has no verdict.

    Regimes that are all alike, and forcing of size 0, are taken out unless they read a `varied` parameter.
    """
    model = setup.model
    if model.events:
        require_resets(model)
        _require_common_period(setup)
    if "time" in model.leaves and model.period is None:
        raise InvalidProblemError(
            "The model depends on `t`, so it has no lasting equilibrium. Give its `period` if it repeats, or "
            "`at_time` to ask about one phase. /v1/simulations takes it as it is.",
            "/model",
            code="depends_on_time",
        )
    require_period(model, setup.parameters)
    if "regime" in model.leaves and _is_fixed(model, "regime", varied) and _regimes_are_alike(setup):
        setup = _without_regimes(setup, is_varied=bool(varied))
    model = setup.model
    if "time" in model.leaves and "regime" in model.leaves:
        detail = (
            f"With both a `period` or repeating events, and `regimes`, there is no exact test. {OTHER_ROUTES}"
        )
        raise InvalidProblemError(detail, "/regimes", code="no_exact_test")
    if "time" not in model.leaves:
        return setup, kind_of(model)
    if _is_fixed(model, "time", varied) and forcing_of(model, setup.parameters[None]).steady[0]:
        return constant_setup(setup, Holding(GENERIC_PHASE, 0)), "constant"
    return setup, "periodic"


def _require_common_period(setup: Setup) -> None:
    model = setup.model
    if model.period is None or not fit_period(model, setup.parameters[None])[0]:
        raise InvalidProblemError(
            "No period was found that the events share with each other and with any coefficient in `t`. "
            "Give the model a `period` that each `every` divides, or `at_time` to ask about one phase. "
            f"{OTHER_ROUTES}",
            "/model/period",
            code="not_periodic",
        )


def kind_of(model: Model) -> Kind:
    """Return the kind of a model that has been `classified`."""
    return "periodic" if "time" in model.leaves else "regimes" if "regime" in model.leaves else "constant"


def require_shared(setup: Setup, point: RestingPoint) -> None:
    """Refuse regimes that do not share the equilibrium."""
    if point.is_constant:
        return
    names = listing((name for name, moves in zip(setup.model.states, point.moving, strict=True) if moves), 6)
    outcome = (
        "The invaders then grow at a random rate, and /v1/exponents says whether they die out."
        if setup.model.invaders
        else "/v1/exponents with `invaders` says whether states die out, and /v1/simulations shows paths."
    )
    raise InvalidProblemError(
        f"The regimes do not share this equilibrium: switching moves {names}. {outcome}",
        "/regimes",
        code="moving_equilibrium",
    )


def _is_fixed(model: Model, kind: str, varied: Collection[int]) -> bool:
    coefficients = [e for e in changing_coefficients(model) if kind in e.leaves]
    return indices(coefficients, "parameter").isdisjoint(varied)


def _regimes_are_alike(setup: Setup) -> bool:
    model, coefficients = setup.model, changing_coefficients(setup.model)
    every = in_each_regime(coefficients, model.regime_count)
    changes = [a - b for a, b in zip(every[len(coefficients) :], every, strict=False) if a is not b]
    return all(are_zero(changes, model.domain, setup.parameters))


def _without_regimes(setup: Setup, *, is_varied: bool) -> Setup:
    """Return the problem in its first regime. A catalogue model is prepared anew, to get its closed forms."""
    first, problem = constant_setup(setup, _in_first_regime), setup.problem
    if is_varied or not isinstance(problem.model, str):
        return first
    switched = {
        name: first.model.names.get(name) for regime in problem.regimes.values() for name in regime.parameters
    }
    known = {name: e for name, e in switched.items() if e is not None and e.leaves <= {"parameter"}}
    if len(known) < len(switched):
        return first
    values = Program(list(known.values()))(np.empty(0), setup.parameters).tolist()
    parameters = problem.parameters | dict(zip(known, values, strict=True))
    return prepare(problem.model_copy(update={"parameters": parameters, "regimes": {}}))


@lru_cache(maxsize=32)
def _in_first_regime(model: Model) -> Model:
    return replace(model.substituted({REGIME: ZERO}), regimes=None)
