"""Parts of a simulation's figure: where the paths end, and when they pass a condition."""

from itertools import cycle

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from stochstab.arrays import Floats
from stochstab_service.formats import style
from stochstab_service.formats.lettering import shorten
from stochstab_service.formats.series import curve
from stochstab_service.formats.values import Json, drawable

# With fewer paths than this, the sample paths show as much as a histogram would.
_LEAST_PATHS = 200
# The histogram's width, and its gap from the panel, as shares of the panel's.
_WIDTH, _GAP = 0.14, 0.015
_COLOURS = (style.VERMILION, style.GREEN, style.PURPLE, style.BLUE, style.INK)
_DASHES = ("solid", "dashed", "dashdot", "dotted")


def final_histogram(axes: Axes, result: Json, state: str) -> list[Artist]:
    """Draw a state's last values beside its panel, on the panel's own axis if that is linear."""
    histogram = (result.get("final") or {}).get("histograms", {}).get(state)
    if not histogram or result["paths"] < _LEAST_PATHS or axes.get_yscale() != "linear":
        return []
    counts, edges = drawable(histogram["counts"]), drawable(histogram["edges"])
    if np.count_nonzero(counts) < 2:
        return []
    side = axes.inset_axes((1 + _GAP, 0, _WIDTH, 1))
    look: Json = {"color": style.tint(style.BLUE, 0.7), "linewidth": 0, "label": "paths at the end"}
    bars = side.stairs(counts, edges, orientation="horizontal", fill=True, **look)
    side.set(xlim=(0, 1.05 * counts.max()), ylim=axes.get_ylim(), xticks=[], yticks=[])
    side.spines[:].set_visible(False)
    return [bars]


def passages(axes: Axes, result: Json, times: Floats) -> list[Artist]:
    """Draw the share of paths past each condition, with the 95 % interval of the last value."""
    drawn, looks = [], zip(cycle(_COLOURS), cycle(_DASHES))
    for (name, passage), (colour, dashes) in zip(result["passages"].items(), looks, strict=False):
        shares, label = drawable(passage["over_time"]), f"passed: {shorten(name, 18)}"
        drawn.append(curve(axes, times, shares, color=colour, linestyle=dashes, label=label))
        axes.plot(
            [times[-1]] * 2, [passage["low"], passage["high"]], color=colour, linewidth=2, clip_on=False
        )
    axes.set_ylim(*style.with_margin(0, max(passage["high"] for passage in result["passages"].values())))
    return drawn
