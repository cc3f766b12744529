"""The entries of one state in one panel: a curve each if they are few, and else a heat map."""

from collections.abc import Sequence

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from stochstab.arrays import Floats
from stochstab_service.formats import style
from stochstab_service.formats.entries import labels_of
from stochstab_service.formats.lettering import shorten
from stochstab_service.formats.series import band, curve
from stochstab_service.formats.values import Json, drawable

# Orange comes last, since it is the mean's in the other panels.
COLOURS = (
    style.BLUE,
    style.GREEN,
    style.VERMILION,
    style.PURPLE,
    style.SKY,
    style.INK,
    style.GREY,
    style.ORANGE,
)
_MOST_TICKS, _MOST_COLUMNS = 8, 1200


class Palette:
    """Gives a label the same look in every panel."""

    def __init__(self) -> None:
        self._numbers: dict[str, int] = {}

    def look(self, entry: str) -> Json:
        """Return the colour, dashes and name of an entry's curve."""
        label = labels_of(entry)
        turn, number = divmod(self._numbers.setdefault(label, len(self._numbers)), len(COLOURS))
        dashes = ("solid", "dashed", "dotted", "dashdot")[turn % 4]
        return {"color": COLOURS[number], "linestyle": dashes, "label": f"[{shorten(label, 18)}]"}


def draw_entries(
    axes: Axes, result: Json, entries: Sequence[str], times: Floats, palette: Palette
) -> list[Artist]:
    """Draw the means of a simulation's entries. Curves have the outermost quantiles shaded around them."""
    means = drawable([result["mean"][entry] for entry in entries])
    if len(entries) > len(COLOURS):
        _heat_map(axes, means, entries, times)
        return []
    levels, drawn = sorted(result["quantiles"], key=float), []
    for entry, mean in zip(entries, means, strict=True):
        look = palette.look(entry)
        if len(levels) > 1 and result["paths"] > 1:
            low, high = (drawable(result["quantiles"][levels[k]][entry]) for k in (0, -1))
            band(axes, times, low, high, color=look["color"], alpha=0.18)
        drawn.append(curve(axes, times, mean, **look))
    if len(levels) > 1 and result["paths"] > 1:
        name = f"{100 * float(levels[0]):g}–{100 * float(levels[-1]):g}% of paths, about their mean"
        drawn.append(axes.fill_between([], [], color=style.GREY, alpha=0.25, linewidth=0, label=name))
    axes.ticklabel_format(axis="y", scilimits=(-3, 5), useOffset=False)
    return drawn


def _heat_map(axes: Axes, means: Floats, entries: Sequence[str], times: Floats) -> None:
    kept = np.unique(np.linspace(0, len(times) - 1, _MOST_COLUMNS).astype(np.intp))
    shown = np.ma.masked_invalid(means[:, kept])
    mesh = axes.pcolormesh(
        times[kept], np.arange(len(entries)), shown, cmap="cividis", shading="nearest", rasterized=True
    )
    bar = axes.figure.colorbar(mesh, ax=axes, pad=0.02)
    bar.ax.ticklabel_format(axis="y", scilimits=(-3, 5), useOffset=False)
    style.label(bar.ax, y="mean")
    # With several indices, ticks stand where the first one changes.
    labels = [labels_of(entry) for entry in entries]
    firsts = [label.partition(",")[0] for label in labels]
    starts = [k for k, first in enumerate(firsts) if not k or first != firsts[k - 1]]
    ticks = starts[:: -(-len(starts) // _MOST_TICKS)]
    axes.set_yticks(ticks, [shorten(labels[k], 14) for k in ticks])
    axes.set_ylim(len(entries) - 0.5, -0.5)
