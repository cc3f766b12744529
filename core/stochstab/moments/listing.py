"""The equilibria and forced cycles of a model whose environment changes."""

from dataclasses import dataclass, replace

from stochstab.environments.averaging import Averaging
from stochstab.environments.coefficients import held
from stochstab.environments.kinds import kind_of
from stochstab.environments.periodic.choice import on_cycle, solution_at
from stochstab.environments.resting import RestingPoint, constant_setup, point_of
from stochstab.equilibria import Equilibrium, list_equilibria
from stochstab.equilibria.equilibrium import describe
from stochstab.errors import InvalidProblemError, LimitExceededError
from stochstab.linear.drift import STABLE
from stochstab.model.setup import Setup
from stochstab.moments.periodic import verdict as periodic
from stochstab.moments.regimes.moments import MomentFlow
from stochstab.moments.regimes.system import switched_system


@dataclass(frozen=True)
class Listing:
    """Each solution with whether it is stable without noise, or None where that cannot be said."""

    items: list[tuple[Equilibrium, bool | None]]
    warnings: list[str]


def list_solutions(setup: Setup) -> Listing:
    """Return what becomes of each equilibrium of the averaged model, for a `classified` problem."""
    constant = constant_setup(setup, Averaging.of(setup))
    found = list_equilibria(constant)
    if not all(item.isolated for item in found.items):
        # Averaging may have cancelled a term.
        other = constant_setup(setup, held)
        if all(item.isolated for item in list_equilibria(other).items):
            constant, found = other, list_equilibria(other)
    problem = setup.problem.model_copy(update={"equilibrium": None})
    quiet = replace(setup, problem=problem, model=setup.model.without_noise)
    listing = Listing([], list(found.warnings))
    add = _add_periodic if kind_of(setup.model) == "periodic" else _add_shared
    for item in found.items:
        add(listing, quiet, point_of(quiet, constant, item))
    return listing


def _add_periodic(listing: Listing, setup: Setup, point: RestingPoint) -> None:
    solutions = solution_at(setup, point)
    if solutions is None:
        where = describe(setup.model, point.equilibrium.state)
        listing.warnings.append(f"No cycle was found near {where}, an equilibrium of the averaged model.")
        return
    found, item = periodic.judge(solutions, periodic.FINE, with_rate=False), point.equilibrium
    if found.cycle is not None:
        item = on_cycle(setup, point, found.cycle)
        listing.warnings.append(
            f"{describe(setup.model, item.state)} is the state at t = 0 of a forced cycle."
        )
    is_known = not solutions.faults and bool(found.drift[0] or found.is_on_boundary[0])
    listing.items.append((item, bool(found.drift[0] == STABLE) if is_known else None))


def _add_shared(listing: Listing, setup: Setup, point: RestingPoint) -> None:
    if not point.is_constant:
        listing.warnings.append(
            "Only equilibria that every regime shares are listed. For those of one regime, remove "
            "`regimes` and put its values in `parameters`."
        )
        return
    try:
        stable = bool(MomentFlow(switched_system(setup, point.equilibrium.state)).witness()[0] == STABLE)
    except LimitExceededError:
        raise
    except InvalidProblemError as error:
        listing.items.append((point.equilibrium, None))
        listing.warnings.append(error.faults[0].detail)
    else:
        listing.items.append((point.equilibrium, stable))
