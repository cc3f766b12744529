"""Whether an imported model's states may be negative.

A state can leave x ≥ 0 only if its rate is negative somewhere on the face x = 0. For a plain variable, such
as a voltage, that is reason enough. A species' rule often holds what is left of a total, k·(T − x − y), which
is negative only where the model never goes, so the path from the initial state must be seen to cross.
That path takes no events. So with events the face is reason enough, and so is a new value that may be
negative.
"""

from itertools import compress
from typing import Literal

import numpy as np

from stochstab.errors import Notice, listing
from stochstab.expressions.graph import TIME, indices, leaf
from stochstab.expressions.intervals import Enclosure
from stochstab.model.sbml.document import MOST_NAMED
from stochstab.model.sbml.flow import Flow
from stochstab.model.sbml.translation import Translation
from stochstab.model.setup import Setup

_NEAR, _FAR = 1, 6  # Decades either side of the initial state: where a model lives, and where it may get to.


def domain_of(
    translation: Translation, flow: Flow, setup: Setup
) -> tuple[Literal["nonnegative", "real"], list[str]]:
    """Return the model's `domain`, and warnings."""
    states = translation.states
    kinds = {i: q.kind for i, state in enumerate(states) if (q := translation.quantities[state]).rate}
    near = [i for i in kinds if flow.points_out(i, _NEAR, has_past=False)]
    signed = sorted({*np.flatnonzero(flow.start < 0).tolist(), *(i for i in near if kinds[i] == "parameter")})
    states = [*states, *setup.model.states[len(states) :]]
    if setup.model.events:
        signed = sorted({*signed, *near, *_set_below_zero(setup)})
    if not signed:
        doubtful = [i for i in kinds if i in near or flow.points_out(i, _FAR, has_past=True)]
        crosses = flow.turn_negative([leaf("state", i) for i in doubtful], flow.sizes[doubtful])
        signed = list(compress(doubtful, crosses))
    if signed:
        names = listing((states[i] for i in signed), MOST_NAMED)
        return "real", [Notice("sbml_domain", f'`domain` is "real", because {names} can be negative.')]
    if near:
        return "nonnegative", [
            Notice(
                "sbml_domain",
                f"The rate rules of {listing((states[i] for i in near), MOST_NAMED)} could take them below 0 "
                'from some states, but were not seen to from `initial`. Set `domain` to "real" if they may '
                "be negative.",
            )
        ]
    return "nonnegative", []


def _set_below_zero(setup: Setup) -> list[int]:
    """Return what events may put below 0, from states that are not."""
    model = setup.model
    changes = [change for event in model.events for change in event.inlined_changes.items()]
    bounds = Enclosure(model.at_rest([value for _, value in changes]), [TIME, *model.state_leaves])
    zeros = np.zeros((1, len(model.states) + 1))
    (lowest,) = bounds(zeros, zeros + np.inf, setup.parameters).low
    return sorted(indices(compress((x for x, _ in changes), ~(lowest >= 0)), "state"))
