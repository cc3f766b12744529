"""A sweep's `quantities`: curves along one axis, and heat maps beside the regions over more."""

from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import Normalize, TwoSlopeNorm
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from stochstab.arrays import Floats
from stochstab_service.formats import style
from stochstab_service.formats.figures.regions import draw_regions, draw_stable_border, region_legend
from stochstab_service.formats.grid import Grid, SweptAxis, quantity_label

MOST_SHOWN = 5
THRESHOLDS = {"r0": 1.0, "second_moment_rate": 0.0, "exponent": 0.0}
_MOST_SLICES = 3
_CONTOUR: dict[str, Any] = {"color": style.INK, "linewidth": 1.4}
_BORDER: dict[str, Any] = {"color": style.GREEN, "linewidth": 1.3, "linestyle": (0, (3, 2))}


def draw_curve(axes: Axes, axis: SweptAxis, name: str, values: Floats) -> None:
    """Draw a quantity along one axis, with its threshold."""
    marker = "o" if np.isfinite(values).sum() <= style.MOST_MARKERS else ""
    is_dense = len(values) > style.MOST_VERTICES
    axes.plot(
        axis.values, values, color=style.BLUE, linewidth=1.4, marker=marker, markersize=3, rasterized=is_dense
    )
    if name in THRESHOLDS:
        axes.axhline(THRESHOLDS[name], **style.REFERENCE)
    if np.isnan(values).all():
        style.remark(axes, "No value on this axis")
    style.label(axes, y=quantity_label(name))


def heat_maps(grid: Grid) -> Figure:
    """Return the regions and a heat map of each quantity. A third axis gives a row for a few slices."""
    slices, count = {"": grid}, 1 + len(grid.quantities)
    if len(grid.axes) == 3:
        shown = np.unique(np.linspace(0, len(grid.axes[2].values) - 1, _MOST_SLICES).round().astype(int))
        slices = {f"\n{grid.axes[2].fixed(index)}": grid.section(2, index) for index in shown}
    columns = count if len(slices) > 1 or count < 4 else (count + 1) // 2
    rows = -(-count * len(slices) // columns)
    figure = style.new_figure(3.7 * columns, 0.6 + 3.1 * rows)
    panels = (figure.add_subplot(rows, columns, place + 1) for place in range(count * len(slices)))
    for where, plane in slices.items():
        for name in (None, *plane.quantities):
            axes = next(panels)
            if name is None:
                draw_regions(axes, plane, style.MOST_VERTICES // len(slices))
            else:
                heat_map(axes, plane.axes, plane.quantities[name], _scale(name, grid.quantities[name]))
                draw_stable_border(axes, plane, zorder=3, **_BORDER)
            axes.set_title(
                (quantity_label(name) if name else "mean square") + where, fontsize=style.TEXT_SIZE
            )
            style.label(axes, plane.axes[0].label, plane.axes[1].label)
    handles: list[Artist] = region_legend(grid)
    if levels := [f"{quantity_label(q)} = {THRESHOLDS[q]:g}" for q in grid.quantities if q in THRESHOLDS]:
        handles.append(Line2D([], [], label=levels[0] if len(levels) == 1 else "threshold", **_CONTOUR))
    if (grid.holds["exact"] == 1).any():
        handles.append(Line2D([], [], label="mean-square border", **_BORDER))
    style.legend(figure, handles)
    return figure


def heat_map(axes: Axes, plane: list[SweptAxis], values: Floats, scale: Normalize) -> None:
    """Colour the cells, and draw the contour at the centre of a scale that has one."""
    plane[0].span(axes, "x")
    plane[1].span(axes, "y")
    if np.isnan(values).all():
        style.remark(axes, "No value here")
        return
    kept, edges = zip(*(axis.thinned() for axis in plane), strict=True)
    shown = np.ma.masked_invalid(values[np.ix_(*kept)].T)
    colours = "RdBu_r" if isinstance(scale, TwoSlopeNorm) else "cividis"
    mesh = axes.pcolormesh(*edges, shown, cmap=colours, norm=scale, rasterized=True)
    axes.set_facecolor(style.PALE)
    bar = axes.figure.colorbar(mesh, ax=axes)
    bar.ax.set_yscale("linear")
    style.label(bar.ax)
    if isinstance(scale, TwoSlopeNorm) and shown.min() < scale.vcenter < shown.max() and min(shown.shape) > 1:
        centres = (axis.values[k] for axis, k in zip(plane, kept, strict=True))
        axes.contour(
            *centres, shown, [scale.vcenter], colors=_CONTOUR["color"], linewidths=_CONTOUR["linewidth"]
        )
        bar.ax.axhline(scale.vcenter, **_CONTOUR)


def _scale(name: str, values: Floats) -> Normalize:
    """Return one scale for all of a quantity's values, centred on its threshold if it has one."""
    known = values[np.isfinite(values)]
    if name not in THRESHOLDS or not len(known):
        return Normalize(*style.with_margin(known.min(), known.max(), 1e-3)) if len(known) else Normalize()
    centre = THRESHOLDS[name]
    low, high = style.with_margin(min(known.min(), centre), max(known.max(), centre), 0.02)
    return TwoSlopeNorm(
        centre, min(low, centre - 1e-9 * (high - low)), max(high, centre + 1e-9 * (high - low))
    )
