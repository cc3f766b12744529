"""The regions of a two-axis sweep, or of one slice of three."""

from typing import Any

import numpy as np
from contourpy import contour_generator
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.patches import Patch, PathPatch
from matplotlib.path import Path

from stochstab.arrays import Floats, Mask
from stochstab_service.formats import style
from stochstab_service.formats.grid import Grid
from stochstab_service.formats.shading import Look, backgrounds, region_look

_MOST_CELLS_ACROSS = 400


def crossing(before: Floats, after: Floats) -> Floats:
    """Return how far between two cells the noise gain passes 1; halfway, where it does not."""
    with np.errstate(all="ignore"):
        share = (1 - before) / (after - before)
    return np.where((share >= -1e-6) & (share <= 1 + 1e-6), share, 0.5)


def draw_regions(axes: Axes, grid: Grid, most_vertices: int) -> None:
    """Fill each region, smaller over larger, then outline them all so that overlaps show."""
    grid.axes[0].span(axes, "x")
    grid.axes[1].span(axes, "y")
    fills: list[tuple[Mask, Floats | None, Look]]
    fills = [(cells, None, look) for cells, look in backgrounds(grid).values()]
    edges = []
    for name in _by_size(grid):
        cells, look = grid.holds[name] == 1, region_look(name)
        gain = grid.gain if np.array_equal(cells, grid.holds["exact"] == 1) else None
        fills.append((cells, gain, {"facecolor": look["facecolor"], "linewidth": 0}))
        edges.append((cells, gain, look | {"fill": False}))

    filled = [(_outline(grid, cells, gain, closed=True), look) for cells, gain, look in fills if cells.any()]
    lined = [(_outline(grid, cells, gain, closed=False), look) for cells, gain, look in edges if cells.any()]
    vertices = sum(len(path) for path, _ in filled + lined)
    if vertices > 10 * most_vertices:
        _draw_cells(axes, grid, [(cells, look) for cells, _, look in fills])
        return
    for path, look in filled + lined:
        axes.add_artist(PathPatch(path, rasterized=vertices > most_vertices, joinstyle="round", **look))
    if not grid.exists.any():
        style.remark(axes, "The equilibrium exists nowhere here")
    elif not (grid.holds["exact"] == 1).any():
        style.remark(axes, "Stable nowhere here")


def region_legend(grid: Grid) -> list[Artist]:
    """Return the legend entries of all that `draw_regions` shows, and of the criteria that hold nowhere."""
    exact = grid.holds["exact"] == 1
    handles: list[Artist] = []
    for name in _by_size(grid):
        cells = grid.holds[name] == 1
        text = "stable (exact)" if name == "exact" else name
        if not cells.any():
            text += ": nowhere"
        elif name != "exact" and np.array_equal(cells, exact):
            text += ": same as exact"
        handles.append(Patch(label=text, **region_look(name)))
    if ((grid.holds["exact"] == 0) & ~grid.drift_unstable).any():
        handles.append(Patch(label="unstable", facecolor="white", edgecolor=style.GREY, linewidth=0.5))
    return handles + [
        Patch(label=name, **look) for name, (cells, look) in backgrounds(grid).items() if cells.any()
    ]


def _by_size(grid: Grid) -> list[str]:
    return sorted(grid.holds, key=lambda name: (name != "exact", -np.count_nonzero(grid.holds[name] == 1)))


def _outline(grid: Grid, cells: Mask, gain: Floats | None, closed: bool) -> Path:
    """Return the border of some cells: `closed` along the sides of the panel, or else open there."""
    contours: Any = contour_generator(
        z=cells.T.astype(np.float64), line_type="ChunkCombinedCode", fill_type="ChunkCombinedCode"
    )
    (points,), (codes,) = contours.filled(0.5, 2) if closed else contours.lines(0.5)
    if points is None:
        return Path(np.empty((0, 2)))
    if gain is not None:
        before, after = np.floor(points).astype(int), np.ceil(points).astype(int)
        points = before + (after - before) * crossing(gain[*before.T], gain[*after.T])[:, None]
    return Path(
        np.column_stack([axis.at(index) for axis, index in zip(grid.axes, points.T, strict=True)]), codes
    )


def _draw_cells(axes: Axes, grid: Grid, layers: list[tuple[Mask, Look]]) -> None:
    """Colour the cells themselves, for regions too speckled to outline."""
    picture = np.ones((*grid.exists.shape, 3))
    for cells, look in layers:
        picture[cells] = style.tint(look["edgecolor" if "hatch" in look else "facecolor"], 1)
    kept = [np.arange(0, size, -(-size // _MOST_CELLS_ACROSS)) for size in grid.exists.shape]
    x, y = (
        axis.at(np.r_[index, len(axis.values)] - 0.5) for axis, index in zip(grid.axes, kept, strict=True)
    )
    axes.pcolormesh(x, y, picture[np.ix_(*kept)].transpose(1, 0, 2), rasterized=True)
