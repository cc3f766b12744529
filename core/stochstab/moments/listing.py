"""The equilibria and forced cycles of a model, each with whether it is stable without noise."""

from dataclasses import dataclass, replace

from stochstab.environments.averaging import stand_ins
from stochstab.environments.following import Located
from stochstab.environments.kinds import kind_of
from stochstab.environments.resting import RestingPoint, constant_setup, point_of
from stochstab.equilibria import Equilibrium, list_equilibria
from stochstab.equilibria.equilibrium import describe
from stochstab.errors import InvalidProblemError, LimitExceededError, Notice
from stochstab.model.setup import Setup
from stochstab.moments.single import assess

_UNSHARED = Notice(
    "unshared_equilibrium",
    "Only equilibria that every regime shares are listed. For those of one regime, remove `regimes` and put "
    "its values in `parameters`.",
)


@dataclass(frozen=True)
class Listing:
    """Each solution with whether it is stable without noise, or None where that cannot be said."""

    items: list[tuple[Equilibrium, bool | None]]
    warnings: list[str]
    complete: bool


def list_solutions(setup: Setup) -> Listing:
    """Return those of a `classified` problem: where it changes, what becomes of the averaged model's."""
    kind, constant = kind_of(setup.model), setup
    if kind != "constant":
        # Averaging may have cancelled a term, and left a continuum.
        candidates = [constant_setup(setup, change) for change in stand_ins(setup)[:2]]
        isolated = (c for c in candidates if all(item.isolated for item in list_equilibria(c).items))
        constant = next(isolated, candidates[0])
    found = list_equilibria(constant)
    problem = setup.problem.model_copy(update={"equilibrium": None})
    quiet = replace(setup, problem=problem, model=setup.model.without_noise)
    listing = Listing([], list(found.warnings), found.complete and kind == "constant")
    for item in found.items:
        _add(listing, quiet, point_of(quiet, constant, item))
    return listing


def _add(listing: Listing, setup: Setup, resting: RestingPoint) -> None:
    is_switched, located, stable = kind_of(setup.model) == "regimes", None, None
    try:
        located = Located.of(setup, resting)
        found = assess(setup, located=located)
        item, stable = found.equilibrium, found.is_drift_stable
    except LimitExceededError:
        raise
    except InvalidProblemError as error:
        if located is None:
            where = describe(setup.model, resting.equilibrium.state)
            text = f"No cycle was found near {where}, an equilibrium of the averaged model."
            listing.warnings.append(_UNSHARED if is_switched else Notice("no_cycle", text))
            return
        item = located.equilibrium(setup)
        listing.warnings.extend([Notice(error.code, error.faults[0].detail)] * is_switched)
    if located.point.cycles:
        text = f"{describe(setup.model, item.state)} is the state at t = 0 of a forced cycle."
        listing.warnings.append(Notice("forced_cycle", text))
    listing.items.append((item, stable))
