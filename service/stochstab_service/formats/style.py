"""What the figures share: sizes, colours, axes and the legend."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.ticker import FixedLocator, FuncFormatter, LogLocator, MaxNLocator, NullFormatter, NullLocator
from matplotlib.typing import ColorType

from stochstab_service.formats.values import LARGEST

# Okabe and Ito's palette, which stays distinct under every common colour blindness.
BLUE, ORANGE, GREEN, VERMILION, PURPLE, SKY = "#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9"
INK, GREY, PALE = "#1A1A1A", "#777777", "#E4E4E4"
REFERENCE: dict[str, Any] = {"color": INK, "linestyle": (0, (4, 3)), "linewidth": 0.8}
"""The look of the line that a figure's curves are measured against."""

TEXT_SIZE = 9
SMALL_SIZE = 8
MOST_VERTICES = 30_000
"""Past this many in a figure, an SVG holds its data as an image. Axes and text stay vectors."""
MOST_MARKERS = 40
"""A sweep's curve with no more points than this shows each of them."""

_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def tint(colour: ColorType, strength: float) -> tuple[float, float, float]:
    """Return an opaque mix of a colour with white."""
    red, green, blue = (1 - strength * (1 - channel) for channel in to_rgb(colour))
    return red, green, blue


def new_figure(width: float, height: float) -> Figure:
    """Return a figure of that many inches, which lays itself out so that nothing overlaps."""
    return Figure(figsize=(width, height), layout="constrained", facecolor="white")


def label(axes: Axes, x: str = "", y: str = "") -> None:
    """Name a panel's axes and size its lettering."""
    axes.set_xlabel(x, fontsize=TEXT_SIZE)
    axes.set_ylabel(y, fontsize=TEXT_SIZE)
    axes.tick_params(labelsize=SMALL_SIZE, length=3, width=0.6)
    axes.tick_params(which="minor", length=1.5, width=0.4)
    for axis in (axes.xaxis, axes.yaxis):
        axis.get_offset_text().set_fontsize(SMALL_SIZE)
    for spine in axes.spines.values():
        spine.set_linewidth(0.6)


def remark(axes: Axes, text: str) -> None:
    """Say in the middle of a panel why it is empty."""
    box = {"facecolor": "white", "edgecolor": "none", "alpha": 0.85}
    axes.text(0.5, 0.5, text, transform=axes.transAxes, ha="center", va="center", size=SMALL_SIZE, bbox=box)


def legend(figure: Figure, handles: Sequence[Artist]) -> None:
    """Put the legend under the panels, where it can hide nothing."""
    if not handles:
        return
    widest = max(len(str(handle.get_label())) for handle in handles)
    fitting = max(1, int(figure.get_figwidth() / (0.6 + 0.06 * widest)))
    rows = -(-len(handles) // fitting)
    figure.legend(
        handles=handles,
        loc="outside lower center",
        ncols=-(-len(handles) // rows),
        fontsize=SMALL_SIZE,
        frameon=False,
        handlelength=2.4,
        columnspacing=1.4,
    )


def log_scale(axes: Axes, which: str, low: float, high: float) -> None:
    """Make the "x" or "y" axis logarithmic between two limits, with ticks in plain text."""
    axes.set(**{f"{which}lim": (low, high)})
    axes.set(**{f"{which}scale": "log"})
    axis: Axis = getattr(axes, f"{which}axis")
    decades = np.log10(high) - np.log10(low)
    if decades < 1:
        axis.set_major_locator(MaxNLocator(5))
    else:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5) if decades < 2.1 else (1,), numticks=8))
    axis.set_major_formatter(FuncFormatter(_decimal if decades < 2.1 else _power))
    axis.set_minor_formatter(NullFormatter())


def signed_log_scale(axes: Axes, low: float, high: float, linear_within: float) -> None:
    """Make the vertical axis logarithmic on both sides of a linear stretch around 0."""
    first = int(np.ceil(np.log10(max(linear_within, 1 / LARGEST))))
    decades = [max(0, int(np.log10(max(reach, 10.0**first))) - first) for reach in (-low, high)]
    step = max(1, -(-sum(decades) // 5))
    below, above = (10.0 ** np.arange(first, first + count + 1, step) for count in decades)
    axes.set_ylim(min(3 * low, -(10.0**first) / 10), max(3 * high, 10.0**first / 10))
    axes.set_yscale("symlog", linthresh=10.0**first, linscale=step)
    axes.yaxis.set_major_locator(FixedLocator([*-below[::-1], 0, *above]))
    axes.yaxis.set_major_formatter(FuncFormatter(_power))
    axes.yaxis.set_minor_locator(NullLocator())


def with_margin(low: float, high: float, share: float = 0.05) -> tuple[float, float]:
    """Return axis limits a little outside two values, and apart even if the values are not."""
    size = max(abs(low), abs(high))
    if size < 1 / LARGEST:
        return -1, 1
    room = share * (high - low if high - low > 1e-12 * size else size)
    return low - room, high + room


def _decimal(value: float, _: object) -> str:
    return f"{value:.10g}"


def _power(value: float, _: object) -> str:
    if not 0 < abs(value) < np.inf:
        return "0"
    exponent = round(np.log10(abs(value)))
    return "−" * bool(value < 0) + {0: "1", 1: "10"}.get(exponent, "10" + str(exponent).translate(_RAISED))
