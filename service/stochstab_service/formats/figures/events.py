"""Marks at the times of the first path's events."""

from itertools import cycle

from matplotlib.artist import Artist
from matplotlib.axes import Axes

from stochstab_service.formats import style
from stochstab_service.formats.lettering import shorten
from stochstab_service.formats.values import Json

_LOOKS = (
    *((style.VERMILION, "v"), (style.GREEN, "^"), (style.PURPLE, "D")),
    *((style.BLUE, "s"), (style.INK, "o")),
)
# With more times than this, lines would shade a panel, and marks would weigh down an SVG.
_MOST_LINES, _MOST_MARKS = 40, 200


def mark_events(axes: Axes, result: Json) -> list[Artist]:
    """Mark each event along the top of a panel, and with a faint line if there are few."""
    times = {name: e["sample_times"] for name, e in result.get("events", {}).items() if e["sample_times"]}
    if len(times) > len(_LOOKS):
        times = {"events": sorted({time for own in times.values() for time in own})}
    whose = " (first path)" * (result["paths"] > 1)
    place, drawn = axes.get_xaxis_transform(), list[Artist]()
    for (name, own), (colour, marker) in zip(times.items(), cycle(_LOOKS)):
        if sum(map(len, times.values())) <= _MOST_LINES:
            axes.vlines(own, 0, 1, transform=place, color=colour, linewidth=0.5, alpha=0.35, zorder=1.4)
        shown = own[:: -(-len(own) // _MOST_MARKS)]
        look: Json = {"color": colour, "marker": marker, "markersize": 3, "linestyle": "", "clip_on": False}
        label = f"event: {shorten(name, 18)}{whose}"
        drawn += axes.plot(shown, [1] * len(shown), transform=place, label=label, scaley=False, **look)
    return drawn
