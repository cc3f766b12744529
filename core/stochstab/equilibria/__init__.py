"""Equilibria: finding them, choosing one, following it across parameters, and R₀."""

from stochstab.equilibria.equilibrium import Equilibrium, EquilibriumList
from stochstab.equilibria.reduced import (
    as_written,
    choose_equilibrium,
    counter_advice,
    left_out_by_domain,
    list_equilibria,
    reproduction_number,
)

__all__ = [
    "Equilibrium",
    "EquilibriumList",
    "as_written",
    "choose_equilibrium",
    "counter_advice",
    "left_out_by_domain",
    "list_equilibria",
    "reproduction_number",
]
