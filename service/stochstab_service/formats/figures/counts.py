"""The figures of an outbreak's chances, and of a passage's laws."""

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from stochstab_service.formats import style
from stochstab_service.formats.figures.families import COLOURS
from stochstab_service.formats.lettering import shorten
from stochstab_service.formats.values import Json, drawable

_MOST_BARS, _MOST_STATES, _COLUMNS = 40, 8, 3
_LAWS: dict[str, Json] = {
    "quasi_stationary": {"label": "quasi-stationary", "color": style.tint(style.SKY, 0.8), "fill": True},
    "at_passage": {"label": "at the passage", "color": style.VERMILION, "linewidth": 1.2},
}
# A law is shown over the values that hold all but this much of it.
_TAIL = 1e-4
_CHANCE = "chance of a major outbreak"


def draw_outbreak(result: Json) -> Figure:
    """Return the chances through the period, or without one a bar for each type of first case."""
    chances, by_time = result["probability"], result["by_time"]
    names = list(chances)[:_MOST_BARS] if by_time is None else list(chances)
    figure = style.new_figure(5.6, 3.2 if by_time else 1.3 + 0.2 * len(names))
    axes = figure.subplots()
    if by_time is None:
        axes.barh(range(len(names)), [chances[name] for name in names], color=style.BLUE, height=0.6)
        axes.set_yticks(range(len(names)), [shorten(name, 24) for name in names], parse_math=False)
        axes.set(xlim=(0, 1), ylim=(len(names) - 0.4, -0.6))
        style.label(axes, _CHANCE, "first case in")
        if len(names) < len(chances):
            figure.suptitle(f"The first {len(names)} of {len(chances)} states", fontsize=style.TEXT_SIZE)
        return figure
    lines, is_few = list[Artist](), len(names) <= len(COLOURS)
    for k, name in enumerate(names):
        look: Json = {"color": COLOURS[k]} if is_few else {"color": style.BLUE, "alpha": 0.3}
        label = f"first case in {shorten(name, 18)}"
        lines += axes.plot(by_time["times"], by_time["probability"][name], linewidth=1.2, label=label, **look)
    axes.set(xlim=(0, by_time["times"][-1]), ylim=style.with_margin(0, 1))
    style.label(axes, "time of arrival", _CHANCE)
    style.legend(figure, lines if is_few else [])
    return figure


def draw_passage(result: Json) -> Figure:
    """Return the probability over time, and a panel for the laws of each state."""
    laws = {field: result[field]["histograms"] for field in _LAWS if result[field]}
    spread = [
        x for x in result["states"] if any(len(own.get(x, {}).get("values", ())) > 1 for own in laws.values())
    ]
    has_times = any(value is not None for value in result["by_time"])
    panels = has_times + len(spread[:_MOST_STATES])
    columns, rows = max(min(panels, _COLUMNS), 1), max(-(-panels // _COLUMNS), 1)
    figure = style.new_figure(max(5.6, 2.9 * columns), 2.4 * rows + 0.8)
    figure.suptitle(shorten(result["summary"], 90), fontsize=style.TEXT_SIZE)
    if has_times:
        axes, order = figure.add_subplot(rows, columns, 1), np.argsort(result["times"])
        times, chances = (drawable(result[field])[order] for field in ("times", "by_time"))
        axes.plot(
            times, chances, color=style.BLUE, marker="o" * (len(times) <= style.MOST_MARKERS), markersize=3
        )
        if 0 < 1000 * times[0] < times[-1]:
            style.log_scale(axes, "x", times[0] / 2, 2 * times[-1])
        style.label(axes, "time", "probability by then")
    handles: dict[object, Artist] = {}
    for place, state in enumerate(spread[:_MOST_STATES], 1 + has_times):
        axes = figure.add_subplot(rows, columns, place)
        drawn = _draw_laws(axes, {field: own[state] for field, own in laws.items() if state in own})
        handles |= {artist.get_label(): artist for artist in drawn}
        style.label(axes, shorten(state, 18), "probability")
    style.legend(figure, list(handles.values()))
    return figure


def _draw_laws(axes: Axes, laws: dict[str, Json]) -> list[Artist]:
    """Draw those that have more than one value, each as the chance of a value in the narrowest bins."""
    drawn, ends = list[Artist](), list[float]()
    widths = {field: law["values"][1] - law["values"][0] for field, law in laws.items() if law["values"][1:]}
    for field, width in widths.items():
        values, chances = drawable(laws[field]["values"]), drawable(laws[field]["probabilities"])
        edges, look = np.append(values, values[-1] + width) - min(widths.values()) / 2, _LAWS[field]
        drawn.append(axes.stairs(chances * min(widths.values()) / width, edges, **look))
        first, last = np.searchsorted(np.cumsum(chances), [_TAIL, 1 - _TAIL])
        ends += [edges[first], edges[min(last + 1, len(chances))]]
    axes.set_xlim(*style.with_margin(min(ends), max(ends)))
    return drawn
