"""The σ on each state at which mean-square stability is lost, with all else held.

In Itô's sense σ² adds a map of rank one to the noise loop, and each kind of linear part solves for it. In
Stratonovich's it also adds σ²/2 to the state's own slope, and is searched for.
"""

from collections.abc import Callable

import numpy as np
from scipy.optimize.elementwise import find_root

from stochstab.arrays import Floats, Indices
from stochstab.budget import in_time, left_out
from stochstab.errors import Notice, listing
from stochstab.linear.drift import STABLE
from stochstab.model.setup import Setup
from stochstab.moments.protocol import LinearPart, Sigma

# The search takes some twenty verdicts a state, which is too slow for more states than this.
LARGEST_SEARCHED = 40
# σ² is doubled until stability is lost, from this share of the fastest rate if it starts at 0.
FIRST_STEP, MOST_DOUBLINGS = 2.0**-8, 60
TOLERANCE = 1e-9


def critical_sigma(setup: Setup, part: LinearPart) -> tuple[Floats, list[Notice]]:
    """Return one cell's critical σ by linear state, or NaN, and warnings on its accuracy."""
    model, noise, names = setup.model, setup.problem.noise, setup.linear_states
    places = {state: place for place, state in enumerate(model.invaders or range(len(names)))}
    centred = (model.centred_state(c) if c.kind == "wiener" else None for c in model.channels)
    moves_drift = noise.calculus == "stratonovich" and not noise.delay
    sigma = Sigma([None if state is None else places.get(state) for state in centred], moves_drift)
    missing = np.full(len(names), np.nan)
    if part.drift[0] != STABLE and not moves_drift:
        return missing, []
    if moves_drift and len(names) > LARGEST_SEARCHED:
        text = f"Under Stratonovich noise `critical_sigma` is given for up to {LARGEST_SEARCHED} states."
        return missing, [Notice("no_critical_sigma", text)]
    if (found := in_time(lambda: part.critical_sigma(sigma))) is None:
        return missing, [left_out("`critical_sigma`")]
    (values, errors), warnings = found, []
    if (worst := errors[np.isfinite(errors)].max(initial=0)) > part.ACCURACY:
        text = (
            f"`critical_sigma` has a relative error of up to {10 ** np.ceil(np.log10(worst)):.0e}: the "
            "system "
            "is ill-conditioned, or its discretisation converged slowly."
        )
        warnings.append(Notice("imprecise_critical_sigma", text))
    if unknown := [name for name, error in zip(names, errors, strict=True) if np.isinf(error)]:
        text = (
            f"`critical_sigma` is null for {listing(unknown)}, where rounding hides how much noise can be "
            "added, or it did not settle within the work allowed."
        )
        warnings.append(Notice("no_critical_sigma", text))
    return values, warnings


def first_loss(growth: Callable[[Floats, Indices], Floats], present: Floats, speed: float) -> Floats:
    """Return by state the first σ² above the `present` one, or else above 0, at which stability is lost.

    `growth(variances, states)` has the sign of the second moment's rate with each σ² on its state. `speed` is
    the size of the drift's rates. The result is 0 if neither start is stable, and NaN if the search fails.
    """
    every, found = np.arange(len(present)), np.zeros(len(present))
    is_stable = growth(present, every) < 0
    low = np.where(is_stable, present, 0.0)
    if len(retried := every[~is_stable & (present > 0)]):
        is_stable[retried] = growth(low[retried], retried) < 0
    states = rising = every[is_stable]
    high = np.maximum(2 * low, FIRST_STEP * (speed or 1.0))
    for _ in range(MOST_DOUBLINGS):
        if len(rising):
            rising = rising[growth(high[rising], rising) < 0]
            low[rising], high[rising] = high[rising], 2 * high[rising]
    if len(states):
        root = find_root(growth, (low[states], high[states]), args=(states,), tolerances={"xrtol": TOLERANCE})
        found[states] = np.where(root.success, root.x, np.nan)
    return found
