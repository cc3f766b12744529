"""Curves and bands over time, drawn with no more points than a page can show."""

from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from stochstab.arrays import Floats, Indices

_COLUMNS = 600


def thinned(times: Floats, values: Floats) -> tuple[Floats, Floats]:
    """Return a series with the same look: the least and greatest value of each short stretch of time."""
    kept = _extremes(values)
    return times[kept], values[kept]


def curve(axes: Axes, times: Floats, values: Floats, linewidth: float = 1.1, **look: Any) -> Artist:
    """Draw a series as a line, or as a dot if it has only one value."""
    marker = "o" if np.count_nonzero(np.isfinite(values)) == 1 else None
    (line,) = axes.plot(*thinned(times, values), linewidth=linewidth, marker=marker, markersize=3, **look)
    return line


def band(axes: Axes, times: Floats, low: Floats, high: Floats, **look: Any) -> Artist:
    """Shade between two series."""
    kept = np.union1d(_extremes(low), _extremes(high))
    return axes.fill_between(times[kept], low[kept], high[kept], linewidth=0, **look)


def _extremes(values: Floats) -> Indices:
    count = len(values)
    if count <= 2 * _COLUMNS:
        return np.arange(count)
    stretch = -(-count // _COLUMNS)
    blocks = np.pad(values, (0, -count % stretch), mode="edge").reshape(-1, stretch)
    starts, missing = np.arange(0, count, stretch), np.isnan(blocks)
    least = np.where(missing, np.inf, blocks).argmin(axis=1)
    greatest = np.where(missing, -np.inf, blocks).argmax(axis=1)
    return np.unique(np.r_[0, starts + least, starts + greatest, count - 1])
