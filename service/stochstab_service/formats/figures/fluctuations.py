"""The figure of the fluctuations: each state's power spectrum."""

from math import pi, sqrt

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from stochstab.arrays import Floats
from stochstab_service.formats import style
from stochstab_service.formats.entries import families
from stochstab_service.formats.figures.families import COLOURS, Palette
from stochstab_service.formats.lettering import shorten
from stochstab_service.formats.values import Json, drawable

_MOST_PANELS, _COLUMNS = 12, 3
# The power axis shows so many powers of ten below the peak. Frequencies beyond that are cut off.
_DECADES = 5
_MOST_MARKED = 20


def draw_fluctuations(result: Json) -> Figure:
    """Return the spectra, a panel a state."""
    spectrum = result["spectrum"]
    states = [] if spectrum is None else [name for name, std in result["std"].items() if std > 0]
    groups, palette = families(states), Palette()
    shown = list(groups)[:_MOST_PANELS]
    if not shown:
        figure = style.new_figure(5.6, 2.4)
        axes = figure.subplots()
        axes.set_axis_off()
        style.remark(
            axes,
            "No noise acts at this equilibrium" if result["bounded"] else "There is no stationary spectrum",
        )
        return figure

    columns = min(len(shown), _COLUMNS)
    rows = -(-len(shown) // columns)
    figure = style.new_figure(max(4.6, 3.1 * columns), 2.6 * rows + 0.6)
    order = np.argsort(spectrum["frequencies"])
    frequencies = drawable(spectrum["frequencies"])[order]
    handles: dict[object, Artist] = {}
    for place, name in enumerate(shown, 1):
        axes = figure.add_subplot(rows, columns, place)
        entries = groups[name]
        period = result["peak_period"][name] if len(entries) == 1 else None
        looks = [
            palette.look(e) if 1 < len(entries) <= len(COLOURS) else _plain(len(entries)) for e in entries
        ]
        powers = drawable([spectrum["power"][entry] for entry in entries])[:, order]
        handles |= {line.get_label(): line for line in _draw_power(axes, frequencies, powers, period, looks)}
        spreads = sorted(result["std"][entry] for entry in entries)
        spread = " to ".join(dict.fromkeys(f"{spreads[k]:.3g}" for k in (0, -1)))
        rhythm = "" if period is None else f", period {period:.3g}"
        axes.set_title(f"{shorten(name, 30)}: std {spread}{rhythm}", fontsize=style.TEXT_SIZE)
        style.label(
            axes,
            "angular frequency" * (place > len(shown) - columns),
            "power" * (place % columns == 1 % columns),
        )
    style.legend(figure, [line for label, line in handles.items() if str(label).startswith("[")])
    if len(groups) > len(shown):
        figure.suptitle(f"The first {len(shown)} of {len(groups)} states", fontsize=style.TEXT_SIZE)
    return figure


def _plain(curves: int) -> Json:
    return {"color": style.BLUE} | (
        {"alpha": max(0.15, 2 / sqrt(curves)), "rasterized": True} if curves > 1 else {}
    )


def _draw_power(
    axes: Axes, frequencies: Floats, power: Floats, period: float | None, looks: list[Json]
) -> list[Artist]:
    top = np.nanmax(power, initial=0)
    visible = frequencies[(power >= top / 10**_DECADES).any(axis=0) & (frequencies > 0)]
    if top > 0 and len(visible) > 1 and visible[-1] > 10 * visible[0]:
        style.log_scale(axes, "x", visible[0], visible[-1])
        style.log_scale(axes, "y", top / 10**_DECADES, 3 * top)
        frequencies, power = frequencies[frequencies > 0], power[:, frequencies > 0]
    marks: Json = {
        "marker": "o" if len(frequencies) <= _MOST_MARKED else "",
        "markersize": 3,
        "linewidth": 1.2,
    }
    lines: list[Artist] = [
        axes.plot(frequencies, own, **marks, **look)[0] for own, look in zip(power, looks, strict=True)
    ]
    if period is not None and frequencies[0] <= 2 * pi / period <= frequencies[-1]:
        axes.axvline(2 * pi / period, **style.REFERENCE)
    return lines
