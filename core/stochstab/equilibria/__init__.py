"""Equilibria: finding them, choosing one, following it across parameters, and R₀."""

from typing import Any

import numpy as np

from stochstab.arrays import Floats
from stochstab.equilibria import closed_forms
from stochstab.equilibria.points import Equilibrium, EquilibriumList, describe, label_of
from stochstab.errors import InvalidProblemError
from stochstab.model.setup import Setup, by_state
from stochstab.schema.problem import Near

__all__ = [
    "Equilibrium",
    "EquilibriumList",
    "anchor_branch",
    "choose_equilibrium",
    "follow_branch",
    "list_equilibria",
    "reproduction_number",
]


def _newton(setup: Setup, x: Floats, parameters: Floats) -> Floats:
    n = len(x)
    with np.errstate(all="ignore"):
        for _ in range(60):
            f = setup.model.residual(x, parameters)
            slope = setup.model.residual_jacobian(x, parameters).reshape(n, n)
            if not f.any() or not np.isfinite(slope).all() or not np.isfinite(f).all():
                break
            step = np.linalg.lstsq(slope, f)[0]
            x = x - step
            if abs(step).max() <= 1e-15 * abs(x).max():
                break
        x = np.where(abs(x) < 1e-14 * max(1, abs(x).max()), 0.0, x)
        good = abs(setup.model.residual(x, parameters)).max() < 1e-8
    return x if good and not (setup.model.nonnegative and (x < 0).any()) else x * np.nan


def list_equilibria(setup: Setup) -> EquilibriumList:
    """Return the equilibria."""
    if setup.entry is not None:
        return closed_forms.every(setup, setup.entry)
    start = np.array([setup.initial.get(i, 1.0) for i in range(len(setup.model.states))])
    x = _newton(setup, start, setup.parameters)
    return EquilibriumList((Equilibrium(label_of(setup.model, x), x),) if np.isfinite(x).all() else (), False)


def choose_equilibrium(setup: Setup) -> Equilibrium:
    """Return the equilibrium that the problem names."""
    choice = setup.problem.equilibrium
    if isinstance(choice, Near):
        near = by_state(choice.near, setup.model.states, "equilibrium", "near")
        x = _newton(
            setup, np.array([near.get(i, 1.0) for i in range(len(setup.model.states))]), setup.parameters
        )
        if np.isfinite(x).all():
            return Equilibrium(label_of(setup.model, x), x)
    items = list_equilibria(setup).items
    fitting = [item for item in items if choice is None or item.label == choice]
    if len(fitting) != 1:
        there = "; ".join(f"{item.label} {describe(setup.model, item.state)}" for item in items)
        raise InvalidProblemError(f"Choose one of: {there}.", "/equilibrium")
    return fitting[0]


def reproduction_number(setup: Setup) -> tuple[float | None, list[str]]:
    """Return R₀ and warnings."""
    return (None if setup.entry is None else closed_forms.r0(setup, setup.entry)), []


def anchor_branch(setup: Setup, varied: dict[int, Floats]) -> dict[str, Any]:
    """Return what `follow_branch` needs, as JSON."""
    if setup.entry is not None and isinstance(setup.problem.equilibrium, str):
        return {"label": setup.problem.equilibrium}
    chosen = choose_equilibrium(setup)
    return {"label": chosen.label, "state": chosen.state.tolist()}


def follow_branch(setup: Setup, anchor: dict[str, Any], parameters: Floats) -> Floats:
    """Return the chosen equilibrium for each row of parameters, and NaN where it does not exist."""
    if setup.entry is not None:
        return closed_forms.along(setup, setup.entry, anchor["label"], parameters)
    states = [_newton(setup, np.array(anchor["state"]), row) for row in parameters]
    return np.array(states).reshape(len(parameters), len(setup.model.states))
