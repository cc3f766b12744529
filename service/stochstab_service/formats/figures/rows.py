"""The figure of a sweep with a table or a sample: which rows are stable, and which targets matter."""

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import TwoSlopeNorm
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from stochstab.arrays import Floats, Mask
from stochstab_service.formats import style
from stochstab_service.formats.bars import grouped_bars
from stochstab_service.formats.figures.quantities import MOST_SHOWN, draw_curve, heat_map
from stochstab_service.formats.grid import Grid, quantity_label, target_label
from stochstab_service.formats.values import Json, drawable

_MOST_TARGETS, _MOST_DOTS, _MOST_BINS = 12, 5000, 40
# Positive values that span this factor get a logarithmic axis.
_LOG_SPAN = 100


def draw_rows(result: Json) -> Figure:
    """Return the rows by their verdict, or the stable share along any other axes, beside the correlations."""
    grid = Grid.read(result)
    shown = list(result["prcc"].items())[: MOST_SHOWN + 1]
    prcc = {quantity_label(name): drawable(list(by_target.values())) for name, by_target in shown}
    targets = list(shown[0][1])
    prcc = {name: values for name, values in prcc.items() if np.isfinite(values).any()}
    strength = np.max([np.zeros(len(targets)), *(np.nan_to_num(abs(v)) for v in prcc.values())], axis=0)
    order = np.argsort(-strength, kind="stable")[:_MOST_TARGETS]

    figure = style.new_figure(8 if prcc else 5.6, 4.2)
    left, *right = figure.subplots(1, 1 + bool(prcc), squeeze=False, width_ratios=[3, 2][: 1 + bool(prcc)])[0]
    tables = [k for k, axis in enumerate(result["axes"]) if axis.get("table")]
    others = [axis for k, axis in enumerate(grid.axes) if k not in tables and len(axis.values) > 1]
    handles: list[Artist] = []
    if others:
        share = np.squeeze((grid.holds["exact"] == 1).mean(axis=tuple(tables)))
        if len(others) == 1:
            others[0].span(left, "x")
            draw_curve(left, others[0], "share of the rows that are stable", share)
            left.set_ylim(-0.03, 1.03)
            left.set_xlabel(others[0].label, fontsize=style.TEXT_SIZE)
        else:
            heat_map(left, others, 1 - share, TwoSlopeNorm(0.5, 0, 1))
            left.set_title("share of the rows that are not stable", fontsize=style.TEXT_SIZE)
            style.label(left, others[0].label, others[1].label)
    else:
        places = np.indices(grid.exists.shape)
        columns = {
            t: drawable(v)[places[k]].ravel() for k in tables for t, v in result["axes"][k]["table"].items()
        }
        ranked = [targets[k] for k in order if targets[k] in columns] or list(columns)
        handles += _rows(left, {target: columns[target] for target in ranked[:2]}, grid)
        share = result["share"]["exact"]
        title = f"{share['fraction']:.1%} stable (95% interval {share['low']:.1%} to {share['high']:.1%})"
        left.set_title(title, fontsize=style.TEXT_SIZE)
    for axes in right:
        handles += grouped_bars(axes, {name: values[order] for name, values in prcc.items()})
        axes.set_yticks(range(len(order)), [target_label(targets[k]) for k in order])
        axes.set(xlim=(-1.05, 1.05), ylim=(len(order) - 0.4, -0.6))
        style.label(axes, x="partial rank correlation")
    style.legend(figure, handles)
    return figure


def _rows(axes: Axes, columns: dict[str, Floats], grid: Grid) -> list[Artist]:
    """Draw the rows over two targets as dots, or over one as a histogram."""
    exact = grid.holds["exact"].ravel()
    every: dict[str, tuple[Mask, str]] = {
        "stable": (exact == 1, style.BLUE),
        "not stable": (exact == 0, style.VERMILION),
        "no such equilibrium": (~grid.exists.ravel(), "#BBBBBB"),
        "no answer": (grid.undecided.ravel(), style.GREY),
    }
    sorts = {name: sort for name, sort in every.items() if sort[0].any()}
    is_log = [values.min() > 0 and values.max() > _LOG_SPAN * values.min() for values in columns.values()]
    if len(columns) == 1:
        (values,) = columns.values()
        bins = int(np.clip(len(values) ** 0.5, 5, _MOST_BINS))
        low, high = (
            (values.min(), values.max()) if is_log[0] else style.with_margin(values.min(), values.max(), 1e-3)
        )
        edges = (np.geomspace if is_log[0] else np.linspace)(low, high, bins + 1)
        parts, colours = zip(*((values[rows], colour) for rows, colour in sorts.values()), strict=True)
        axes.hist(parts, edges.tolist(), stacked=True, color=colours)
    else:
        x, y = columns.values()
        is_drawn = np.random.default_rng(0).permutation(len(x)) < _MOST_DOTS
        size = float(np.clip(6000 / is_drawn.sum(), 3, 25))
        for rows, colour in sorts.values():
            axes.scatter(x[rows & is_drawn], y[rows & is_drawn], size, colour, linewidths=0)
    for which, values, wide in zip("xy", columns.values(), is_log, strict=False):
        if wide:
            style.log_scale(axes, which, values.min() / 1.2, values.max() * 1.2)
    style.label(axes, *[*map(target_label, columns), "rows"][:2])
    return [Patch(color=colour, label=name) for name, (_, colour) in sorts.items()]
