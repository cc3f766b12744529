"""The figure of margins: a tornado of the ranges that keep the verdict, beside the elasticities."""

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import FuncFormatter

from stochstab.arrays import Floats
from stochstab_service.formats import style
from stochstab_service.formats.bars import grouped_bars
from stochstab_service.formats.grid import quantity_label, target_label
from stochstab_service.formats.values import Json, drawable

_MOST_TARGETS = 30
# The axis covers at least and at most these factors each way, and leaves this share of itself for labels.
_NARROWEST, _WIDEST, _LABEL_ROOM = 2, 1000, 0.45
_CAUSES = {
    "noise": (style.VERMILION, "o"),
    "oscillation": (style.PURPLE, "s"),
    "exchange": (style.BLUE, "D"),
    "fold": (style.GREEN, "^"),
}


def draw_margins(result: Json) -> Figure:
    """Return the figure of margins, with the tightest on top."""
    margins = sorted(result["margins"], key=lambda margin: min(map(abs, _changes(margin)), default=np.inf))
    left_out, margins = len(margins) - _MOST_TARGETS, margins[:_MOST_TARGETS]
    slopes = {name: drawable([m["elasticity"][name] for m in margins]) for name in margins[0]["elasticity"]}
    slopes = {quantity_label(name): values for name, values in slopes.items() if np.isfinite(values).any()}
    figure = style.new_figure(7.6 if slopes else 5.6, 1.9 + 0.32 * len(margins))
    panels = figure.subplots(
        1, 1 + bool(slopes), sharey=True, squeeze=False, width_ratios=[2, 1][: 1 + bool(slopes)]
    )[0]
    handles = _tornado(panels[0], margins, result["mean_square"])
    if slopes:
        handles += grouped_bars(panels[1], slopes)
        style.label(panels[1], x="elasticity")
    names = [f"{target_label(margin['target'])} = {margin['value']:.4g}" for margin in margins]
    panels[0].set_yticks(range(len(margins)), names)
    panels[0].set_ylim(len(margins) - 0.4, -0.6)
    if left_out > 0:
        figure.suptitle(
            f"The {_MOST_TARGETS} tightest of {len(result['margins'])} margins", fontsize=style.TEXT_SIZE
        )
    style.legend(figure, handles)
    return figure


def _searched(margin: Json) -> tuple[float, float]:
    """Return the ends of the range. One past the largest number is null in the JSON."""
    low, high = margin["searched"]
    return -np.inf if low is None else low, np.inf if high is None else high


def _decades(margin: Json) -> Floats:
    """Return log₁₀ of the ends of the range over the value. From 0, any other value is infinitely far."""
    ends = np.array(_searched(margin))
    with np.errstate(all="ignore"):
        return np.where(ends == margin["value"], 0.0, np.log10(abs(ends)) - np.log10(abs(margin["value"])))


def _changes(margin: Json) -> list[float]:
    return [end for end, side in zip(_decades(margin), ("lower", "upper"), strict=True) if margin[side]]


def _tornado(axes: Axes, margins: list[Json], verdict: str) -> list[Artist]:
    furthest = max(
        (abs(end) for margin in margins for end in _changes(margin) if np.isfinite(end)), default=0
    )
    reach = float(np.clip(1.05 * furthest, np.log10(_NARROWEST), np.log10(_WIDEST)))
    colour = style.tint(style.SKY if verdict == "stable" else style.ORANGE, 0.45)
    marks: dict[str, Line2D] = {}
    for row, margin in enumerate(margins):
        ends = _decades(margin)
        places = np.clip(ends, -reach, reach)
        axes.barh(row, np.ptp(places), 0.56, places.min(), color=colour)
        for side, end, place, value in zip(("lower", "upper"), ends, places, _searched(margin), strict=True):
            if found := margin[side]:
                name, (ink, marker) = found["cause"], _CAUSES[found["cause"]]
            elif end != place:
                name, ink, marker = "no change as far as the value shown", style.GREY, "<" if end < 0 else ">"
            elif end:
                name, ink, marker = "end of the search", style.GREY, "|"
            else:
                continue
            (marks[name],) = axes.plot(place, row, marker, color=ink, markersize=4.5, label=name)
            outwards, alignment = (-6, "right") if place < 0 else (6, "left")
            text: Json = {"ha": alignment, "va": "center", "size": style.SMALL_SIZE - 1, "color": ink}
            axes.annotate(f"{value:.4g}", (place, row), (outwards, 0), textcoords="offset points", **text)
    axes.axvline(0, **style.REFERENCE)
    axes.set_xlim(-reach * (1 + _LABEL_ROOM), reach * (1 + _LABEL_ROOM))
    factors = (
        [1.4, 2] if reach < 0.48 else [3, 10] if reach < 1.2 else [10, 100] if reach < 2.2 else [30, 1000]
    )
    ticks = np.log10([factor for factor in factors if np.log10(factor) <= reach * 1.001])
    axes.set_xticks([*-ticks[::-1], 0, *ticks])
    axes.xaxis.set_major_formatter(FuncFormatter(lambda x, _: f"{'÷' if x < 0 else '×'}{10 ** abs(x):.4g}"))
    style.label(axes, x="change from the given value")
    if verdict == "marginal":
        style.remark(axes, "The verdict is marginal, and has no margins")
        return []
    return [Patch(color=colour, label=f"stays {verdict}"), *marks.values()]
