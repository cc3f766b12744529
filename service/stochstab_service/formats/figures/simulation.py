"""The figure of a simulation: a panel for each state, then for the passages and the mean-square deviation."""

from math import ceil, sqrt

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from stochstab.arrays import Floats
from stochstab_service.formats import style
from stochstab_service.formats.entries import families
from stochstab_service.formats.figures import endings
from stochstab_service.formats.figures.events import mark_events
from stochstab_service.formats.figures.families import COLOURS, Palette, draw_entries
from stochstab_service.formats.lettering import shorten
from stochstab_service.formats.series import band, curve, thinned
from stochstab_service.formats.values import LARGEST, Json, drawable

_MOST_PATHS = 100
_MOST_BANDS = 3
_PATH_COLOUR = "#3F6F93"
_QUANTILE_COLOUR = "#003A5C"
_EXPLOSION = 1e4
"""A state gets a log axis if it grows this many times larger than the start and the equilibrium."""
_EXTINCTION, _MOST_DECADES = 1e-3, 12
"""So does one whose paths end below this share of their peak. The axis spans at most this many decades."""
_MOST_WITH_HISTOGRAMS = 16
"""With more states than this, the panels are too small to give up room."""


def draw_simulation(result: Json) -> Figure:
    """Return the figure of a simulation."""
    groups, times, palette = families(result["mean"]), drawable(result["times"]), Palette()
    states = list(groups)
    has_passages = bool(result.get("passages"))
    panels = len(states) + has_passages + (result["mean_square_deviation"] is not None)
    columns = panels if panels <= 3 else min(ceil(sqrt(panels)), 8)
    rows = ceil(panels / columns)
    has_heat_maps = any(len(entries) > len(COLOURS) for entries in groups.values())
    width = 5.6 if panels == 1 else max(7.2, (3.3 if has_heat_maps else 1.8) * columns)
    figure = style.new_figure(width, 0.9 + rows * min(2.8 if rows == 1 else 2.1, 0.78 * width / columns))
    rest = result["equilibrium"]["state"] if result["equilibrium"] else {}
    starts = drawable([result["mean"][state][0] for state in result["mean"]] + list(rest.values()))
    size = float(np.abs(starts).max(where=np.isfinite(starts), initial=0)) or 1.0

    handles: dict[object, Artist] = {}
    for place in range(panels):
        is_state = place < len(states)
        # The last panel takes all that is left of its row, unless it is a state's.
        is_wide = place == panels - 1 and not is_state
        axes = figure.add_subplot(rows, columns, (place + 1, rows * columns if is_wide else place + 1))
        if is_state and len(entries := groups[states[place]]) > 1:
            drawn, name = draw_entries(axes, result, entries, times, palette), shorten(states[place], 18)
        elif is_state:
            drawn = _state(axes, result, states[place], times, size)
            name = shorten(states[place], 18)
            if len(states) <= _MOST_WITH_HISTOGRAMS:
                drawn += endings.final_histogram(axes, result, states[place])
        elif has_passages and place == len(states):
            drawn, name = endings.passages(axes, result, times), "share of paths"
        else:
            drawn, name = _deviation(axes, result, times), "mean-square deviation"
        drawn += mark_events(axes, result) if is_state else []
        handles |= {artist.get_label(): artist for artist in drawn}
        lowest = place + columns >= (rows * columns if panels > len(states) else panels)
        over_wide_panel = rows * columns > panels and place + columns >= panels - (panels > len(states))
        axes.set_xlim(times[0], times[-1])
        axes.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
        style.label(axes, "time" * lowest, name)
        axes.tick_params(labelbottom=lowest or over_wide_panel)

    _rasterize_if_heavy(figure)
    figure.suptitle(_title(result), fontsize=style.TEXT_SIZE)
    style.legend(figure, list(handles.values()))
    return figure


def _title(result: Json) -> str:
    title = f"{result['paths']:,} {'path' if result['paths'] == 1 else 'paths'}"
    if result["diverged_paths"]:
        title += f", of which {result['diverged_paths']:,} diverged and left the statistics"
    return title


def _state(axes: Axes, result: Json, state: str, times: Floats, size: float) -> list[Artist]:
    mean = drawable(result["mean"][state])
    paths = drawable(result["sample_paths"].get(state, [])[:_MOST_PATHS]).reshape(-1, len(times))
    quantiles = {float(level): drawable(by_state[state]) for level, by_state in result["quantiles"].items()}
    bands, levels = _bands(quantiles)
    if not bands and result["paths"] > 1:
        spread = drawable(result["std"][state])
        bands = {"mean ± standard deviation": (mean - spread, mean + spread)}
    settled = result["equilibrium"]["state"] if result["equilibrium"] else {}
    rest = drawable([settled[state]] if state in settled else [])
    bulk = [edge for edges in bands.values() for edge in edges] or [mean]
    if not rest.any() and _dies_out(mean, bulk):
        _log_scale(axes, np.concatenate([mean, *bulk]))
        rest = rest[:0]
    else:
        central = np.concatenate([*bulk, *(quantiles[q] for q in levels), rest])
        _scale(axes, central, np.r_[paths.ravel(), mean], size)

    drawn: list[Artist] = []
    if len(paths):
        opacity = min(0.9, 3 / sqrt(len(paths)))
        lines = [np.column_stack(thinned(times, path)) for path in paths]
        axes.add_collection(
            LineCollection(lines, color=_PATH_COLOUR, alpha=opacity, linewidth=0.4, zorder=1.5)
        )
        name = "sample path" if len(paths) == 1 else f"{len(paths)} sample paths"
        drawn.append(Line2D([], [], color=_PATH_COLOUR, linewidth=0.6, label=name))
    for depth, (name, (low, high)) in enumerate(bands.items()):
        drawn.append(
            band(axes, times, low, high, color=style.tint(style.SKY, 0.42 + 0.25 * depth), label=name)
        )
    for level in levels:
        name = "median" if level == 0.5 else f"{100 * level:g}% quantile"
        dashes = "solid" if len(levels) == 1 or level == 0.5 else "dotted"
        drawn.append(
            curve(axes, times, quantiles[level], color=_QUANTILE_COLOUR, linestyle=dashes, label=name)
        )
    # One stray path can throw the mean off the panel, and lines to there would stripe it.
    bottom, top = axes.get_ylim()
    mean[(mean < bottom) | (mean > top)] = np.nan
    drawn.append(curve(axes, times, mean, color=style.ORANGE, linewidth=0.9, label="mean"))
    for value in rest:
        drawn.append(axes.axhline(value, label="equilibrium", **style.REFERENCE))
    return drawn


def _bands(quantiles: dict[float, Floats]) -> tuple[dict[str, tuple[Floats, Floats]], list[float]]:
    """Pair the levels from the outside in. Return a few such bands, and the levels to draw as lines."""
    levels = sorted(quantiles)
    sides = [level for level in levels if level != 0.5] if len(levels) > 2 else levels
    pairs = list(zip(sides[: len(sides) // 2], reversed(sides), strict=False))
    single = [level for level in levels if not any(level in pair for pair in pairs)]
    bands = {
        f"{100 * low:g}–{100 * high:g}% of paths": (quantiles[low], quantiles[high])
        for low, high in pairs[:: max(1, ceil(len(pairs) / _MOST_BANDS))]
    }
    return bands, single


def _dies_out(mean: Floats, bulk: list[Floats]) -> bool:
    """Return whether the bulk of the paths is never negative, and ends far below its peak."""
    values = np.array([mean, *bulk])
    is_positive = np.isfinite(values).all() and values.min() >= 0 and (mean > 0).sum() > 2
    return bool(is_positive and values[:, -1].max() < _EXTINCTION * values.max() > 1 / LARGEST)


def _log_scale(axes: Axes, values: Floats) -> None:
    peak = float(values.max())
    style.log_scale(axes, "y", max(float(values[values > 0].min()) / 3, peak / 10**_MOST_DECADES), 3 * peak)


def _scale(axes: Axes, bulk: Floats, strays: Floats, size: float) -> None:
    """Fit the vertical axis to the bulk of the paths, and to strays as far as leaves the bulk readable."""
    bulk, strays = bulk[np.isfinite(bulk)], strays[np.isfinite(strays)]
    if not len(bulk):
        bulk = strays if len(strays) else np.zeros(1)
    low, high = float(bulk.min()), float(bulk.max())
    if max(-low, high) > _EXPLOSION * size:
        style.signed_log_scale(axes, low, high, size)
        return
    reach = 0.6 * (high - low) or np.inf
    low = max(strays.min(initial=low), low - reach)
    high = min(strays.max(initial=high), high + reach)
    axes.set_ylim(*style.with_margin(low, high))
    axes.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 2.5, 5, 10]))
    axes.ticklabel_format(axis="y", scilimits=(-3, 5), useOffset=bool(high - low < 1e-4 * abs(high)))


def _deviation(axes: Axes, result: Json, times: Floats) -> list[Artist]:
    deviation = drawable(result["mean_square_deviation"])
    error = drawable(result["mean_square_deviation_error"])
    positive = deviation[deviation > 0]
    if not len(positive):
        style.remark(axes, "0 throughout" if (deviation == 0).any() else "not finite")
        axes.set_yticks([])
        return []
    # A path adds a spike of any height just before it diverges.
    peak = (
        min(positive.max(), 1e3 * np.quantile(positive, 0.9)) if result["diverged_paths"] else positive.max()
    )
    floor = max(positive.min() / 3, 1 / LARGEST)
    style.log_scale(axes, "y", floor, max(5 * peak, 15 * floor))
    deviation = np.maximum(deviation, floor / 10)
    curve(axes, times, deviation, color=style.INK)
    if not (error > 0).any():
        return []
    # error / deviation is the standard error of the logarithm. It is at most 1, but for rounding.
    factor = np.exp(2 * np.minimum(error / deviation, 1))
    look = {"color": style.tint(style.GREY, 0.4), "label": "± 2 standard errors"}
    return [band(axes, times, deviation / factor, deviation * factor, **look)]


def _rasterize_if_heavy(figure: Figure) -> None:
    """Keep an SVG small: its sample paths become an image first, and then all its data."""
    bundles = [c for axes in figure.axes for c in axes.collections if isinstance(c, LineCollection)]
    if sum(len(path) for bundle in bundles for path in bundle.get_paths()) > style.MOST_VERTICES:
        for bundle in bundles:
            bundle.set_rasterized(True)
    if sum(len(line.get_path()) for axes in figure.axes for line in axes.lines) > style.MOST_VERTICES / 2:
        for axes in figure.axes:
            axes.set_rasterization_zorder(2.2)
