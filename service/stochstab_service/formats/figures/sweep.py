"""The figure of a sweep: the noise gain along one axis, regions over two, slices of three."""

from dataclasses import replace

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from stochstab.arrays import Floats, Mask
from stochstab_service.formats import style
from stochstab_service.formats.figures.quantities import MOST_SHOWN, draw_curve, heat_maps
from stochstab_service.formats.figures.regions import draw_regions, region_legend
from stochstab_service.formats.figures.rows import draw_rows
from stochstab_service.formats.grid import Grid, SweptAxis
from stochstab_service.formats.shading import backgrounds, colour_of
from stochstab_service.formats.values import Json

_MOST_SLICES = 6
_STRIP_COLUMNS = 2000


def draw_sweep(result: Json) -> Figure:
    """Return the figure of a sweep. An axis of one value is named in the title and not drawn."""
    if any(axis.get("table") for axis in result["axes"]):
        return draw_rows(result)
    grid = Grid.read(result)
    left_out = len(grid.quantities) - MOST_SHOWN
    grid = replace(grid, quantities=dict(list(grid.quantities.items())[:MOST_SHOWN]))
    held: list[str] = []
    for index in reversed(range(len(grid.axes))):
        if len(grid.axes) > 1 and len(grid.axes[index].values) == 1:
            held.insert(0, grid.axes[index].fixed(0))
            grid = grid.section(index, 0)
    draw = (
        heat_maps if grid.quantities and len(grid.axes) > 1 else (_line, _plane, _slices)[len(grid.axes) - 1]
    )
    figure = draw(grid)
    held += [f"{left_out} more of the quantities not drawn"] * (left_out > 0)
    if held:
        figure.suptitle(",  ".join(held), fontsize=style.TEXT_SIZE)
    return figure


def _plane(grid: Grid) -> Figure:
    figure = style.new_figure(5.6, 4.6)
    axes = figure.subplots()
    draw_regions(axes, grid, style.MOST_VERTICES)
    style.label(axes, grid.axes[0].label, grid.axes[1].label)
    style.legend(figure, region_legend(grid))
    return figure


def _slices(grid: Grid) -> Figure:
    depth = grid.axes[2]
    last = len(depth.values) - 1
    even = [count for count in (_MOST_SLICES, 5, 4) if last % (count - 1) == 0]
    shown = np.linspace(0, last, min(last + 1, [*even, _MOST_SLICES][0])).round().astype(int)
    columns = 2 if len(shown) in (2, 4) else 3
    rows = -(-len(shown) // columns)
    figure = style.new_figure(7.2, 0.9 + rows * 6.6 / columns)
    for place, index in enumerate(shown):
        axes = figure.add_subplot(rows, columns, place + 1)
        draw_regions(axes, grid.section(2, index), style.MOST_VERTICES // len(shown))
        axes.set_title(depth.fixed(index), fontsize=style.TEXT_SIZE)
        lowest, first = place + columns >= len(shown), place % columns == 0
        style.label(axes, grid.axes[0].label * lowest, grid.axes[1].label * first)
        axes.tick_params(labelleft=first)
    style.legend(figure, region_legend(grid))
    return figure


def _line(grid: Grid) -> Figure:
    (axis,) = grid.axes
    strip = 0.2 * len(grid.holds) + 0.08
    figure = style.new_figure(5.6, 3.4 + strip + 1.6 * len(grid.quantities))
    heights = [2.5, *[1.5] * len(grid.quantities), strip]
    top, *between, bottom = figure.subplots(len(heights), sharex=True, height_ratios=heights)
    for axes, (name, values) in zip(between, grid.quantities.items(), strict=True):
        draw_curve(axes, axis, name, values)
    axis.span(bottom, "x")
    handles = _gain(top, axis, grid.gain)
    for name, (cells, look) in backgrounds(grid).items():
        if cells.any():
            handles.append(Patch(label=name, **look))
            for axes in (top, bottom):
                spans = _spans(axes, axis, cells)
                axes.broken_barh(spans, (0, 1), transform=axes.get_xaxis_transform(), zorder=0, **look)
    for row, (name, holds) in enumerate(grid.holds.items()):
        spans = _spans(bottom, axis, holds == 1, grid if name == "exact" else None)
        bottom.broken_barh(spans, (row - 0.28, 0.56), color=colour_of(name), linewidth=0.3)
    bottom.set_yticks(range(len(grid.holds)), list(grid.holds))
    bottom.set_ylim(len(grid.holds) - 0.3, -0.7)
    bottom.set_title("Stable by", fontsize=style.SMALL_SIZE, loc="left", pad=3)
    style.label(top, y="noise gain")
    style.label(bottom, x=axis.label)
    style.legend(figure, handles)
    return figure


def _gain(axes: Axes, axis: SweptAxis, gain: Floats) -> list[Artist]:
    known = np.isfinite(gain)
    highest, positive = gain.max(where=known, initial=1), gain[gain > 0]
    if highest > 20 or (axis.log and positive.min(initial=1) < 0.01):
        style.log_scale(axes, "y", max(positive.min(initial=1), 1e-6) / 2, 2 * highest)
    else:
        axes.set_ylim(-0.03 * highest, 1.1 * highest)
    limit = axes.axhline(1, label="stable below 1", **style.REFERENCE)
    if not known.any():
        style.remark(axes, "The noise gain is defined nowhere on this axis")
        return [limit]
    curve = Line2D(axis.values, gain, color=style.VERMILION, linewidth=1.4, label="noise gain")
    # A point with no neighbour is on no segment, and would be lost without a marker.
    alone = known & ~np.r_[False, known[:-1]] & ~np.r_[known[1:], False]
    if len(gain) <= style.MOST_MARKERS or alone.any():
        curve.set(
            marker="o", markersize=3, markevery=None if len(gain) <= style.MOST_MARKERS else list(alone)
        )
    curve.set_rasterized(bool(np.count_nonzero(np.diff(known)) > _STRIP_COLUMNS))
    axes.add_line(curve)
    return [curve, limit]


def _spans(axes: Axes, axis: SweptAxis, cells: Mask, grid: Grid | None = None) -> list[tuple[float, float]]:
    """Return the start and width of each run of cells. A run ends midway, or where `grid` is stable."""
    if len(cells) == 1:
        left, right = axes.get_xlim()
        return [(left + 0.4 * (right - left), 0.2 * (right - left))] if cells[0] else []
    changes = np.flatnonzero(np.diff(cells, prepend=False, append=False))
    ends = changes.astype(np.float64) - 0.5
    if grid is not None:
        outwards = np.resize([-1, 1], len(changes))
        inside = changes - (outwards > 0)
        share = grid.crossing(inside[:, None], np.clip(inside + outwards, 0, len(cells) - 1)[:, None])
        ends += outwards * np.nan_to_num(share - 0.5)
    starts, stops = axis.at(ends[::2]), axis.at(ends[1::2])
    # Runs closer than a pixel are joined, which bounds the size of the file.
    on_page = np.log if axis.log else np.asarray
    apart = on_page(starts[1:]) - on_page(stops[:-1]) > np.ptp(on_page(axis.values)) / _STRIP_COLUMNS
    if len(starts) > _STRIP_COLUMNS:
        starts, stops = starts[np.r_[True, apart]], stops[np.r_[apart, True]]
    return list(zip(starts.tolist(), (stops - starts).tolist(), strict=True))
