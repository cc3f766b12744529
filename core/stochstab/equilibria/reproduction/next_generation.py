"""R₀ by the next-generation matrix.

At a disease-free equilibrium the infected states obey z′ = (F − V) z, where F holds the new infections and V
all other movement. R₀ is the spectral radius of F V⁻¹. A kernel has total weight 1, so a delay changes when
offspring appear and not how many: F and V are those of a constant history.

References
----------
Diekmann, Heesterbeek and Metz, J. Math. Biol. 28 (1990) 365–382.
van den Driessche and Watmough, Math. Biosci. 180 (2002) 29–48.
"""

from contextlib import suppress
from functools import lru_cache

import numpy as np

from stochstab.arrays import Floats
from stochstab.equilibria import closed_forms
from stochstab.equilibria.equilibrium import Equilibrium, describe
from stochstab.equilibria.instance import ModelInstance
from stochstab.equilibria.listing import with_label
from stochstab.equilibria.reproduction import new_infections
from stochstab.equilibria.reproduction.infected_block import InfectedBlock, infected_block
from stochstab.errors import Notice, listing
from stochstab.expressions.calculus import jacobian
from stochstab.expressions.graph import leaf
from stochstab.expressions.program import Program
from stochstab.expressions.terms import TooManyTermsError
from stochstab.model.equation import Model
from stochstab.model.setup import Setup

# A difference within this share of its operands is rounding.
ROUNDING = 1e-14
# Values of R₀ within this share of one another, or of 1, are equal.
SAME_VALUE = 1e-9
# A real part below this share of the largest root is the 0 that a conserved total gives.
ZERO_ROOT = 1e-12
# Beyond this the eigenvalue routine may overflow.
LARGEST_ENTRY = 1e150
# R₀ is compared at so many disease-free equilibria.
MAX_COMPARED = 32


class UndefinedError(Exception):
    """R₀ has no value. The message is the reason."""


def reproduction_number(setup: Setup) -> tuple[float | None, list[str]]:
    """Return R₀, and warnings that say what was assumed or why it is undefined."""
    if setup.entry is not None:
        return closed_forms.r0(setup, setup.entry), []
    if not setup.model.infected:
        return None, []
    try:
        with np.errstate(all="ignore"):
            return _from_equations(setup)
    except UndefinedError as reason:
        return None, [Notice("r0_undefined", f"R₀ is undefined: {reason}")]


def _from_equations(setup: Setup) -> tuple[float, list[str]]:
    model, instance = setup.model, ModelInstance.of(setup)
    items = with_label(instance, "disease_free").items
    if not items:
        raise UndefinedError("no disease-free equilibrium was found.")
    stable = [item for item in items if _attracts_without_disease(instance, item)]
    if len(items) > 1 and not stable:
        raise UndefinedError("none of the disease-free equilibria is stable in the absence of disease.")
    if not instance.initial and not all(item.isolated for item in stable or items):
        raise UndefinedError(
            "the disease-free equilibria fill a line or surface. Give `initial` to pick one."
        )
    results = [
        next_generation(model, item.state, setup.parameters) for item in (stable or items)[:MAX_COMPARED]
    ]
    values = [value for value, _ in results]
    if max(values) - min(values) > SAME_VALUE * max(values):
        each = "; ".join(
            f"{v:.6g} at {describe(model, i.state)}" for v, i in zip(values[:6], stable, strict=False)
        )
        raise UndefinedError(f"it differs between the stable disease-free equilibria, being {each}.")
    value, warnings = results[0]
    if len(items) > 1:
        warnings.append(
            Notice(
                "r0_equilibrium_chosen",
                f"R₀ is taken at {describe(model, stable[0].state)}, a disease-free equilibrium that is "
                "stable in the absence of disease.",
            )
        )
    elif not stable:
        warnings.append(
            Notice(
                "disease_free_unstable",
                "The disease-free equilibrium is unstable even without disease, whatever R₀ is.",
            )
        )
    return value, warnings


def next_generation(model: Model, state: Floats, parameters: Floats) -> tuple[float, list[str]]:
    """Return the spectral radius of F V⁻¹ at a disease-free state, and what was assumed for F.

    The value is checked against the characteristic roots of the infected states, delays included.
    """
    block = infected_block(model, state, parameters)
    if not (abs(block.system.magnitude) < LARGEST_ENTRY).all():
        raise UndefinedError("the infected equations have no derivative at the disease-free equilibrium.")
    carriers = list(block.states[len(model.infected) :])
    names = listing((model.states[i] for i in carriers), 6)
    if state[carriers].any():
        raise UndefinedError(
            f"infection feeds back through states that are not 0 without disease, among {names}. Write the "
            "infected equations in terms of the infected states."
        )
    read = _with_inferred if model.new_infections is None else _with_given
    value, warnings = read(model, block, state, parameters)
    if carriers:
        warnings.append(
            Notice(
                "r0_counts_carriers",
                f"R₀ counts {names} as infected too, because infection returns from there.",
            )
        )
    dies_out = block.dies_out()
    if dies_out is not None and dies_out != (value < 1) and abs(value - 1) > SAME_VALUE:
        raise UndefinedError(
            f"the next-generation matrix gives {value:.6g}, but with their delays the infected states "
            f"{'die out' if dies_out else 'grow'}, so 1 is not the threshold."
        )
    return value, warnings


def _with_inferred(
    model: Model, block: InfectedBlock, state: Floats, parameters: Floats
) -> tuple[float, list[str]]:
    reasons = []
    with suppress(TooManyTermsError):
        for splitting in new_infections.inferred(model, block.states, state, parameters):
            try:
                value = _radius(splitting.matrix, block.growth)
            except UndefinedError as reason:
                reasons.append(f"with the new infections taken to be {splitting.wording}, {reason}")
            else:
                assumed = f"R₀ takes the new infections to be {splitting.wording}."
                return value, [
                    Notice("r0_new_infections_inferred", f"{assumed} Give `new_infections` to change that.")
                ]
    reasons.append("the equations do not show which terms are new infections.")
    raise UndefinedError(f"{reasons[0]} Give `new_infections` if you know them.")


def _with_given(
    model: Model, block: InfectedBlock, state: Floats, parameters: Floats
) -> tuple[float, list[str]]:
    births, warnings = np.zeros_like(block.growth), list[str]()
    births[: len(model.infected)] = _given(model, block.states)(state, parameters).reshape(-1, len(births))
    if any((term.matrix < 0).any() for term in block.system.delayed):
        try:
            departures = new_infections.departures(model, block.states, state, parameters)
        except TooManyTermsError:
            raise UndefinedError(
                "the equations are too long to show what their delayed losses are."
            ) from None
        if departures is not None:
            births += departures.matrix
            warnings.append(
                Notice(
                    "r0_adds_departures",
                    f"R₀ adds to `new_infections` what ends a stage of fixed length: {departures.wording}.",
                )
            )
    return _radius(births, block.growth), warnings


@lru_cache(maxsize=32)
def _given(model: Model, states: tuple[int, ...]) -> Program:
    rows = jacobian(model.at_rest(model.new_infections or ()), [leaf("state", i) for i in states])
    return Program([entry for row in rows for entry in row])


def _radius(births: Floats, growth: Floats) -> float:
    """Return ρ(F V⁻¹) for V = F − growth, if F ≥ 0 and V is a regular M-matrix, as makes 1 its threshold."""
    rounding = ROUNDING * (abs(births) + abs(growth))
    if not np.isfinite(births).all() or (births < -rounding).any():
        raise UndefinedError("`new_infections` must have a derivative, and not fall as infection rises.")
    moves = np.where(abs(births - growth) <= rounding, 0.0, births - growth)
    if (moves - np.diag(np.diag(moves)) > 0).any():
        raise UndefinedError(
            "apart from `new_infections`, one infected state reduces another. Check that each of those terms "
            "is in its equation as written."
        )
    # Elimination without pivoting keeps every sign, and its pivots are positive just for an M-matrix.
    m = len(moves)
    table = np.hstack([moves, births])
    for k in range(m):
        if not table[k, k] > ROUNDING * abs(moves[k, k]):
            raise UndefinedError("even without new infections, the infected states would not die out.")
        table[k] /= table[k, k]
        table -= np.outer(np.where(np.arange(m) == k, 0.0, table[:, k]), table[k])
    if not (abs(table) < LARGEST_ENTRY).all():
        raise UndefinedError("it is beyond floating-point range.")
    return float(abs(np.linalg.eigvals(table[:, m:])).max())


def _attracts_without_disease(instance: ModelInstance, item: Equilibrium) -> bool:
    n = len(item.state)
    healthy = [i for i in range(n) if i not in instance.model.infected]
    slopes = instance.model.residual_jacobian(item.state, instance.parameters).reshape(n, n)[
        np.ix_(healthy, healthy)
    ]
    if not healthy or not np.isfinite(slopes).all():
        return not healthy
    roots = np.linalg.eigvals(slopes)
    return bool(roots.real.max() <= ZERO_ROOT * abs(roots).max())
