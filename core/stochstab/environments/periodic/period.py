"""The refusal of a `period` that is not one, or that cannot be computed with."""

import numpy as np

from stochstab.arrays import Floats
from stochstab.environments.periodic.forcing import UNUSABLE, forcing_of
from stochstab.errors import InvalidProblemError
from stochstab.model.equation import Model
from stochstab.model.premises.period import PERIOD_RANGE, is_usable, period_failure, periods_of

_POINTER = "/model/period"


def require_period(model: Model, parameters: Floats) -> None:
    """Refuse a model whose `period` is out of range or is refuted, and say where it fails.

    One that is neither proved nor refuted passes. `unproved_premises` names it.
    """
    if model.period is None:
        return
    periods = periods_of(model, parameters[None])
    if not is_usable(periods)[0]:
        raise InvalidProblemError(
            f"The period must be positive and finite, from {1 / PERIOD_RANGE:g} to {PERIOD_RANGE:g}. It is "
            f"{periods[0]:g}.",
            _POINTER,
        )
    if "time" not in model.leaves:
        return
    if np.isnan(forcing_of(model, parameters[None]).density[0]):
        raise InvalidProblemError(UNUSABLE, _POINTER)
    failure = period_failure(model, parameters.tobytes())
    if failure is not None and failure.code == "not_periodic":
        raise InvalidProblemError(failure, _POINTER, code=failure.code)
