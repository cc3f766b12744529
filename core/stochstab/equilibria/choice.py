"""The equilibrium that a problem names."""

from collections.abc import Sequence

import numpy as np

from stochstab.equilibria import closed_forms
from stochstab.equilibria.equilibrium import Equilibrium, EquilibriumList, describe
from stochstab.equilibria.instance import ModelInstance, constrained, with_warnings
from stochstab.equilibria.listing import inventory, list_equilibria, why_none, with_label
from stochstab.equilibria.nearest import classified, nearest
from stochstab.equilibria.settling import fate_of
from stochstab.errors import InvalidProblemError, Notice
from stochstab.model.equation import Model
from stochstab.model.names import by_state
from stochstab.model.setup import Setup
from stochstab.schema.problem import Label, Near

_BY_NEAR = 'Pick one with {"near": {state: value}}.'
_STILL_MOVING = Notice(
    "unsettled_path",
    "The path from `initial` was still spiralling in towards this equilibrium when the steps allowed for "
    "it ran out.",
)


def choose_equilibrium(setup: Setup, flow: Model) -> Equilibrium:
    """Return the equilibrium that the problem's `equilibrium` field names.

    Paths follow `flow`, which differs from the setup's model where that has totals in place of equations.
    """
    choice = setup.problem.equilibrium
    if isinstance(choice, Near):
        with np.errstate(all="ignore"):
            return nearest(setup, by_state(choice.near, setup.model.states, "equilibrium", "near"))
    if choice == "initial":
        with np.errstate(all="ignore"):
            return _led_to(setup, flow)
    if setup.entry is not None and choice is not None:
        item = closed_forms.labelled(setup, setup.entry, choice)
        if item is not None:
            return item
    items = fitting(setup, choice).items
    if len(items) != 1:
        raise misfit(setup, choice, items)
    return items[0]


def _led_to(setup: Setup, flow: Model) -> Equilibrium:
    if not setup.initial:
        raise InvalidProblemError(
            f'"initial" needs a starting point. Give a model object an `initial`. {inventory(setup)}',
            "/equilibrium",
            code="missing_field",
        )
    instance = ModelInstance.of(setup)
    system = constrained(instance, instance.start())
    fate = fate_of(flow, system, instance.start())
    item = classified(instance, system, fate.state) if fate.kind in ("settles", "approaching") else None
    if item is not None:
        return with_warnings(item, _STILL_MOVING) if fate.kind == "approaching" else item
    where = describe(setup.model, fate.state)
    outcome = {
        "oscillates": "keeps oscillating",
        "grows": f"keeps growing or drifting, and has reached {where}",
        "breaks": f"cannot be followed beyond {where}, where the drift is not finite or too abrupt",
    }.get(fate.kind, f"slows down near {where}, which could not be shown to be an equilibrium")
    raise InvalidProblemError(
        f"The path from `initial` does not settle: it {outcome}. {inventory(setup)} {_BY_NEAR}",
        "/equilibrium",
        code="path_does_not_settle",
    )


def fitting(setup: Setup, label: Label | None) -> EquilibriumList:
    """Return the equilibria with a label, or all for None."""
    if label is None:
        return list_equilibria(setup)
    if not setup.model.infected:
        raise InvalidProblemError(
            f'"{label}" needs the model\'s `infected` states. Add them, or pick an equilibrium with '
            f'{{"near": {{state: value}}}}. {inventory(setup)}',
            "/equilibrium",
            code="missing_field",
        )
    if setup.entry is None:
        return with_label(ModelInstance.of(setup), label)
    item = closed_forms.labelled(setup, setup.entry, label)
    return EquilibriumList(() if item is None else (item,), complete=True)


def misfit(setup: Setup, label: Label | None, items: Sequence[Equilibrium]) -> InvalidProblemError:
    """Return the error for a choice that fits `items`, which are none or several."""
    if label is None and not items:
        detail = why_none(setup)
    elif label is None:
        labels = [item.label for item in items]
        named = [f'"{name}"' for name in ("disease_free", "endemic") if labels.count(name) == 1]
        options = " or ".join([*named, '{"near": {state: value}}'])
        detail = f"There are {len(items)} equilibria, so set `equilibrium` to {options}. {inventory(setup)}"
    elif items:
        detail = f'"{label}" fits {len(items)} equilibria. {_BY_NEAR} {inventory(setup)}'
    elif setup.entry is not None:
        r0 = closed_forms.r0(setup, setup.entry)
        detail = f"There is no {label} equilibrium, because R₀ = {r0:.6g} is not above 1. {inventory(setup)}"
    else:
        detail = f"No {label} equilibrium was found with these parameters. {inventory(setup)}"
    return InvalidProblemError(
        detail, "/equilibrium", code="ambiguous_equilibrium" if items else "no_equilibrium"
    )
