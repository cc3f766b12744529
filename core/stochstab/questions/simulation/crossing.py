"""States under a root that other noise pushes across 0, as demographic noise does at small counts.

The equation has no value beyond, so each scheme has a rule of its own there. No step is short enough to make
the rules agree, and so the check of the step cannot see it.
"""

import numpy as np

from stochstab.arrays import Floats
from stochstab.errors import listing
from stochstab.expressions.graph import ZERO, constant, leaf, substitute, total
from stochstab.expressions.program import Program
from stochstab.questions.simulation.run import Run
from stochstab.stepping.graphs.roots import Roots

# Paths are taken to come near 0 if it lies within this many standard deviations of their mean.
_NEAR = 3


def crossing_warnings(run: Run, mean: Floats, std: Floats) -> list[str]:
    """Return a warning if that rule may show in the result. `mean` and `std` are by state and time."""
    near = np.flatnonzero((mean < _NEAR * std).any(axis=1)).tolist()
    if not near:
        return []
    roots = Roots.of(run.setup.model, run.setup.parameters, run.initial)
    pushed = [
        run.setup.model.states[i] for i in near if i in roots.states and _is_pushed(run, roots, i, mean)
    ]
    if not pushed:
        return []
    return [
        f"Paths come near 0 in {listing(pushed)}, where noise that does not vanish pushes them against a "
        "root. The equation does not say what happens there, so the figures depend on the scheme's rule, "
        "however short the steps. If these are small counts, replace the noise by a `poisson` channel for "
        "each reaction, which is exact."
    ]


def _is_pushed(run: Run, roots: Roots, i: int, mean: Floats) -> bool:
    """Return whether the noise at 0 can throw state i further than `accuracy` of its mean, at some time.

    That distance is about the noise's variance over the drift that lifts the state: for a count, one.
    """
    model = run.setup.model
    wiener = (c for c in model.channels if c.kind == "wiener" and i in c.coefficients)
    variance = total(c.intensity * c.coefficients[i] * c.coefficients[i] for c in wiener)
    present = {leaf("memory", j): memory.expression for j, memory in enumerate(model.memories)}
    centre = {leaf("equilibrium", k): constant(x) for k, x in enumerate(run.centre.tolist())}
    graphs = roots.cut_off(substitute([variance, model.drift[i]], present))
    at_zero = Program(substitute(graphs, centre | {leaf("state", i): ZERO}))
    regimes = model.regime_count
    environment = np.column_stack([run.times, np.arange(len(run.times)) % regimes])
    added, lift = at_zero(mean.T, run.setup.parameters, environment=environment).T
    return bool((added > run.request.accuracy * np.maximum(lift, 0) * mean[i]).any())
