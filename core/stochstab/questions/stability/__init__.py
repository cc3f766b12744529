"""Is an equilibrium stable in mean square?"""

import numpy as np

from stochstab.environments import EVERY_CHANGE, classified
from stochstab.model.setup import prepare
from stochstab.questions.stability.changing import under_regimes, with_period
from stochstab.questions.stability.constant import in_constant_environment
from stochstab.schema.problem import Problem
from stochstab.schema.routes.answers import Stability

_BY_KIND = {"constant": in_constant_environment, "periodic": with_period, "regimes": under_regimes}


@np.errstate(all="ignore")
def assess_stability(problem: Problem) -> Stability:
    """Decide mean-square stability exactly, and try the sufficient conditions."""
    setup, kind = classified(prepare(problem, EVERY_CHANGE))
    return _BY_KIND[kind](setup)
