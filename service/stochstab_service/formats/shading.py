"""How each sort of cell in a sweep looks, in every figure that shows it."""

from typing import Any

from matplotlib.colors import to_rgb
from matplotlib.typing import ColorType

from stochstab.arrays import Mask
from stochstab_service.formats.grid import Grid
from stochstab_service.formats.style import BLUE, GREEN, GREY, INK, ORANGE, PALE, PURPLE, SKY, VERMILION, tint

type Look = dict[str, Any]

# A line colour, a fill and dashes. The fills differ in lightness as well as hue; dashes serve in grey.
_CRITERIA: dict[str, tuple[str, ColorType, Any]] = {
    "exact": (INK, "#FDF9E3", "solid"),
    "lyapunov": (SKY, tint(SKY, 0.35), (0, (3, 3))),
    "augmented": (ORANGE, tint(ORANGE, 0.45), (0, (6, 1.5))),
    "delay_independent": (GREEN, tint(GREEN, 0.62), (0, (5, 1.5, 1, 1.5))),
    "neutral": (PURPLE, tint(PURPLE, 0.33), (0, (2.5, 1.5))),
    "closed_form": (BLUE, tint(BLUE, 0.48), (0, (1, 1.2))),
}
_OTHER = (VERMILION, tint(VERMILION, 0.6), (0, (4, 1, 1, 1, 1, 1)))


def colour_of(criterion: str) -> str:
    """Return a criterion's colour."""
    return _CRITERIA.get(criterion, _OTHER)[0]


def region_look(criterion: str, is_exact: bool) -> Look:
    """Return the patch properties of a criterion's region, which may be the whole stable region."""
    colour, fill, dashes = _CRITERIA.get(criterion, _OTHER)
    fill = _CRITERIA["exact"][1] if is_exact else fill
    edge = colour if is_exact else tuple(0.75 * channel for channel in to_rgb(colour))
    return {"facecolor": fill, "edgecolor": edge, "linestyle": dashes, "linewidth": 1.3}


def backgrounds(grid: Grid) -> dict[str, tuple[Mask, Look]]:
    """Return, by legend entry, the cells that lie outside every region for some reason other than noise."""
    hatched = {"facecolor": "white", "edgecolor": tint(GREY, 0.7), "linewidth": 0}
    return {
        "not stable without noise": (grid.drift_unstable, {"facecolor": PALE, "linewidth": 0}),
        "no such equilibrium": (~grid.exists, hatched | {"hatch": "////"}),
        "no answer": (grid.undecided, hatched | {"hatch": "xxx", "edgecolor": GREY}),
    }
