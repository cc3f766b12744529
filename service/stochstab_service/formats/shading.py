"""How each sort of cell in a sweep looks, in every figure that shows it."""

from typing import Any, TypeAlias

from stochstab.arrays import Mask
from stochstab_service.formats.grid import Grid
from stochstab_service.formats.style import BLUE, GREEN, GREY, INK, ORANGE, PALE, PURPLE, VERMILION, tint

Look: TypeAlias = dict[str, Any]

# Each criterion has its own dashes too, so that the regions can be told apart in grey print.
_CRITERIA: dict[str, tuple[str, Any]] = {
    "exact": (INK, "solid"),
    "lyapunov": (BLUE, (0, (5, 2))),
    "augmented": (ORANGE, (0, (6, 1.5))),
    "delay_independent": (GREEN, (0, (5, 1.5, 1, 1.5))),
    "neutral": (PURPLE, (0, (2.5, 1.5))),
    "closed_form": (BLUE, (0, (1, 1.2))),
}
_OTHER = (VERMILION, (0, (4, 1, 1, 1, 1, 1)))


def colour_of(criterion: str) -> str:
    """Return a criterion's colour."""
    return _CRITERIA.get(criterion, _OTHER)[0]


def region_look(criterion: str) -> Look:
    """Return the patch properties of the region in which a criterion holds."""
    colour, dashes = _CRITERIA.get(criterion, _OTHER)
    fill = "#FBF6D9" if criterion == "exact" else tint(colour, 0.36)
    return {"facecolor": fill, "edgecolor": colour, "linestyle": dashes, "linewidth": 1.4}


def backgrounds(grid: Grid) -> dict[str, tuple[Mask, Look]]:
    """Return, by legend entry, the cells that lie outside every region for some reason other than noise."""
    hatched = {"facecolor": "white", "edgecolor": tint(GREY, 0.7), "linewidth": 0}
    return {
        "unstable without noise": (grid.drift_unstable, {"facecolor": PALE, "linewidth": 0}),
        "no such equilibrium": (~grid.exists, hatched | {"hatch": "////"}),
        "marginal or no answer": (grid.undecided, hatched | {"hatch": "....", "edgecolor": GREY}),
    }
