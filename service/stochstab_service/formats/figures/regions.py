"""The regions of a two-axis sweep, or of one slice of three."""

from typing import Any

import numpy as np
from contourpy import contour_generator
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.patches import Patch, PathPatch
from matplotlib.path import Path
from scipy.ndimage import gaussian_filter

from stochstab.arrays import Floats, Mask
from stochstab_service.formats import style
from stochstab_service.formats.grid import Grid
from stochstab_service.formats.shading import Look, backgrounds, region_look

_BLUR = 1.5
"""In cells: how far along a border its steps are evened out."""


def draw_regions(axes: Axes, grid: Grid, most_vertices: int) -> None:
    """Fill each region, smaller over larger, then outline them all so that overlaps show."""
    grid.axes[0].span(axes, "x")
    grid.axes[1].span(axes, "y")
    if not grid.exists.any():
        style.remark(axes, "The equilibrium exists nowhere here")
    elif not (grid.holds["exact"] == 1).any():
        style.remark(axes, "Stable nowhere here")

    layers = list(backgrounds(grid).values())
    layers += [(grid.holds[name] == 1, region_look(name, _is_exact(grid, name))) for name in _by_size(grid)]
    layers = [(cells, look) for cells, look in layers if cells.any()]
    vertices = 2 * sum(np.count_nonzero(np.diff(cells, axis=axis)) for cells, _ in layers for axis in (0, 1))
    if vertices > 3 * most_vertices:
        _draw_cells(axes, grid, layers)
        return
    for cells, look in layers:
        area, border = _trace(grid, cells)
        common = look | {"rasterized": bool(vertices > most_vertices), "joinstyle": "round"}
        axes.add_artist(PathPatch(area, **common | {"linewidth": 0, "linestyle": "solid"}))
        if look["linewidth"]:
            axes.add_artist(PathPatch(border, fill=False, zorder=2, **common))


def draw_stable_border(axes: Axes, grid: Grid, **look: Any) -> None:
    """Outline the stable region alone."""
    if (stable := grid.holds["exact"] == 1).any():
        border = _trace(grid, stable)[1]
        axes.add_artist(PathPatch(border, fill=False, rasterized=len(border) > style.MOST_VERTICES, **look))


def region_legend(grid: Grid) -> list[Artist]:
    """Return the legend entries of all that `draw_regions` shows, and of the criteria that hold nowhere."""
    handles: list[Artist] = []
    for name in _by_size(grid):
        cells = grid.holds[name] == 1
        text = "stable (exact)" if name == "exact" else name
        if not cells.any():
            text += ": nowhere"
        elif name != "exact" and _is_exact(grid, name):
            text += ": same as exact"
        handles.append(Patch(label=text, **region_look(name, _is_exact(grid, name))))
    if ((grid.holds["exact"] == 0) & ~grid.drift_unstable).any():
        handles.append(Patch(label="not stable", facecolor="white", edgecolor=style.GREY, linewidth=0.5))
    return handles + [
        Patch(label=name, **look) for name, (cells, look) in backgrounds(grid).items() if cells.any()
    ]


def _is_exact(grid: Grid, name: str) -> bool:
    """Return whether a criterion holds somewhere, and in just the cells that are stable."""
    cells = grid.holds[name] == 1
    return bool(cells.any()) and np.array_equal(cells, grid.holds["exact"] == 1)


def _by_size(grid: Grid) -> list[str]:
    return sorted(grid.holds, key=lambda name: (name != "exact", -np.count_nonzero(grid.holds[name] == 1)))


def _trace(grid: Grid, cells: Mask) -> tuple[Path, Path]:
    """Return the area of some cells, and its border but for the sides of the panel.

    The border passes between each of the cells and each neighbour that is not one. The exact boundary does
    so where the noise gain is 1 or a root reaches the axis. Any other keeps inside that, and takes the
    smoothest course between cells.
    """
    field = cells.astype(np.float64)
    blurred = gaussian_filter(field, _BLUR, mode="nearest")
    is_exact = np.array_equal(cells, grid.holds["exact"] == 1)
    is_unstable = np.array_equal(cells, grid.drift_unstable)

    def place(points: Floats | None, codes: Any) -> Path:
        if points is None:
            return Path(np.empty((0, 2)))
        low, high = np.floor(points).astype(int), np.ceil(points).astype(int)
        low_is_in = cells[*low.T][:, None]
        inside, outside = np.where(low_is_in, low, high), np.where(low_is_in, high, low)
        fall = np.maximum(blurred[*inside.T] - blurred[*outside.T], 1e-9)
        share = np.clip((blurred[*inside.T] - 0.5) / fall, 0.1, 0.9)
        limit = grid.crossing(inside, outside)
        share = np.where(np.isnan(limit), share, limit if is_exact else np.minimum(share, limit))
        if is_unstable:
            root, next_root = grid.roots[*inside.T], grid.roots[*outside.T]
            share = np.where(root > next_root, np.clip(root / np.fmax(root - next_root, 1e-300), 0, 1), share)
        indices = inside + (outside - inside) * share[:, None]
        return Path(np.column_stack([grid.axes[k].at(indices[:, k]) for k in (0, 1)]), codes)

    contours: Any = contour_generator(z=field.T, line_type="ChunkCombinedCode", fill_type="ChunkCombinedCode")
    (area,), (area_codes,) = contours.filled(0.5, 2)
    (border,), (border_codes,) = contours.lines(0.5)
    return place(area, area_codes), place(border, border_codes)


def _draw_cells(axes: Axes, grid: Grid, layers: list[tuple[Mask, Look]]) -> None:
    """Colour the cells themselves, for regions too speckled to outline."""
    picture = np.ones((*grid.exists.shape, 3))
    for cells, look in layers:
        picture[cells] = style.tint(look["edgecolor" if "hatch" in look else "facecolor"], 1)
    kept, edges = zip(*(axis.thinned() for axis in grid.axes), strict=True)
    axes.pcolormesh(*edges, picture[np.ix_(*kept)].transpose(1, 0, 2), rasterized=True)
