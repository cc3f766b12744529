"""Where a diffusion stands in badly for a few individuals. No step is short enough to mend either fault.

Demographic noise gives a handful of cases the wrong chance of dying out. And where other noise pushes a state
under a root across 0, the equation has no value, so that each scheme has a rule of its own.
"""

import numpy as np

from stochstab.arrays import Floats
from stochstab.errors import Notice, listing
from stochstab.expressions.graph import ZERO, constant, leaf, substitute, total
from stochstab.expressions.program import Program
from stochstab.model.noise.counts import is_counted
from stochstab.questions.simulation.run import Run
from stochstab.stepping.graphs.roots import Roots

# Paths are taken to come near 0 if it lies within this many standard deviations of their mean.
_NEAR = 3
# From n cases, the diffusion dies out with the chance exp(−2n·(R₀ − 1)/(R₀ + 1)), and the individuals with
# R₀⁻ⁿ. From this many, the two differ by under 0.002 for every R₀.
_HANDFUL = 10
_MEND = '"demographic": {"kind": "counts"}, which keeps individuals whole'


def small_count_warnings(run: Run, mean: Floats, std: Floats) -> list[Notice]:
    """Return a warning of each fault that may show in the result. `mean` and `std` are by state and time."""
    return [*_handful_warnings(run, mean), *_crossing_warnings(run, mean, std)]


def _handful_warnings(run: Run, mean: Floats) -> list[Notice]:
    """Look for states that would stay at 0 together, and hold a handful at the start or in a trough."""
    model, parameters = run.setup.model, run.setup.parameters
    if (size := model.parameter("noise.demographic.size")) is None or any(map(is_counted, model.channels)):
        return []
    counts = mean.T * parameters[size.index]
    environment = np.column_stack([run.times, np.arange(len(counts)) % model.regime_count])
    is_few = (counts < _HANDFUL) & np.isin(range(len(mean)), list(model.added_states), invert=True)
    while (
        is_fed := is_few & (model.residual(mean.T * ~is_few, parameters, environment=environment) != 0)
    ).any():
        is_few &= ~is_fed
    matters = np.maximum.accumulate(counts[::-1])[::-1] >= _HANDFUL
    matters[0] = True
    for k in np.flatnonzero((is_few & matters & (counts > 0)).any(axis=1))[:1]:
        names = listing([model.states[i] for i in np.flatnonzero(is_few[k] & (counts[k] > 0))])
        text = (
            f"At t = {run.clock[k]:g} there are fewer than {_HANDFUL} individuals in {names}. Demographic "
            f"noise is a diffusion, and gives so few the wrong chance of dying out. Replace it by {_MEND}."
        )
        return [Notice("few_individuals", text)]
    return []


def _crossing_warnings(run: Run, mean: Floats, std: Floats) -> list[Notice]:
    near = np.flatnonzero((mean < _NEAR * std).any(axis=1)).tolist()
    if not near:
        return []
    roots = Roots.of(run.setup.model, run.setup.parameters, run.initial)
    pushed = [
        run.setup.model.states[i] for i in near if i in roots.states and _is_pushed(run, roots, i, mean)
    ]
    if not pushed:
        return []
    text = (
        f"Paths come near 0 in {listing(pushed)}, where noise that does not vanish pushes them against a "
        "root. The equation does not say what happens there, so the figures depend on the scheme's rule, "
        f"however short the steps. If these are small counts, replace the noise by {_MEND}."
    )
    return [Notice("noise_crosses_root", text)]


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
