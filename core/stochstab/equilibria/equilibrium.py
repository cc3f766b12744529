"""Equilibria as the rest of the pipeline sees them."""

from dataclasses import dataclass

from stochstab.arrays import Floats
from stochstab.model.equation import Model
from stochstab.schema.problem import Label


@dataclass(frozen=True)
class Equilibrium:
    """A root of the drift, polished to rounding. States that are zero are exactly 0.0.

    `label` is None when the model names no infected states. `isolated` is false for a point that stands for
    a whole line or surface of equilibria.
    """

    label: Label | None
    state: Floats
    isolated: bool = True
    warnings: tuple[str, ...] = ()
    at_fixed_totals: Equilibrium | None = None
    """In a model that conserves totals, what the same point is among those with its totals."""
    written: dict[str, float] | None = None
    """After a reduction, the value by name of each state that has one, the removed ones included."""


@dataclass(frozen=True)
class EquilibriumList:
    """Equilibria, disease-free first and then by rising infection. `complete` means proved whole."""

    items: tuple[Equilibrium, ...]
    complete: bool
    warnings: tuple[str, ...] = ()


def label_of(model: Model, state: Floats) -> Label | None:
    """Return the label of an equilibrium."""
    if not model.infected:
        return None
    return "endemic" if any(state[i] != 0 for i in model.infected) else "disease_free"


def describe(model: Model, state: Floats, most: int = 8) -> str:
    """Return a point as text for a message."""
    parts = [f"{name[:60]} = {value:.6g}" for name, value in zip(model.states[:most], state, strict=False)]
    return "(" + ", ".join(parts) + (", …)" if len(state) > most else ")")
