"""The figure of a Lyapunov exponent: its running estimate."""

import numpy as np
from matplotlib.figure import Figure

from stochstab_service.formats import style
from stochstab_service.formats.series import band, curve
from stochstab_service.formats.values import Json, drawable

_VERDICTS = {
    "equilibrium": {"stable": "almost surely stable", "unstable": "almost surely unstable"},
    "invaders": {"stable": "the invaders die out", "unstable": "the invaders grow when rare"},
    "attractor": {"stable": "nearby paths draw together", "unstable": "nearby paths draw apart"},
}
# The first estimates are wild, so one part in this many of them may run off the axis.
_WILD = 50
# 0 is shown if it lies within this many of the curves' ranges, or they are flat to this share of their value.
_ZERO_WITHIN, _FLAT = 3, 1e-9


def draw_exponent(result: Json) -> Figure:
    """Return the figure of an exponent."""
    times, running, low, high = (drawable(result["running"][f]) for f in ("times", "exponent", "low", "high"))
    final, bottom, top = drawable([result["exponent"], result["low"], result["high"]])
    figure = style.new_figure(5.6, 3.8)
    axes = figure.subplots()

    settled = slice(len(times) // _WILD, None)
    shown = np.r_[running[settled], low[settled], high[settled], final, bottom, top]
    shown = shown[np.isfinite(shown)]
    zero_is_near = (
        not len(shown)
        or np.abs(shown).min() <= _ZERO_WITHIN * np.ptp(shown)
        or np.ptp(shown) < _FLAT * abs(final)
    )
    shown = np.r_[shown, 0] if zero_is_near else shown
    limits = style.with_margin(float(shown.min()), float(shown.max()), 0.12)
    axes.ticklabel_format(axis="y", useOffset=False)
    axes.set_ylim(*limits)

    handles = []
    if np.isfinite(running).any():
        handles.append(curve(axes, times, running, color=style.BLUE, label="running estimate"))
        colour = style.tint(style.SKY, 0.5)
        handles.append(band(axes, times, low, high, color=colour, label="95% band of sampling error"))
    if np.isfinite(final):
        reach = [[final - np.fmax(bottom, limits[0])], [np.fmin(top, limits[1]) - final]]
        axes.errorbar([result["t_end"]], [final], np.abs(reach), color=style.INK, capsize=3, linewidth=1)
        name = "result and its 95% interval"
        handles += axes.plot([result["t_end"]], [final], "o", color=style.INK, markersize=3.5, label=name)
    else:
        style.remark(axes, "Jumps put every path exactly on the equilibrium")
    if zero_is_near:
        handles.append(axes.axhline(0, label="stable below 0", **style.REFERENCE))

    axes.set_xlim(0, 1.04 * result["t_end"])
    axes.set_title(_title(result), fontsize=style.TEXT_SIZE)
    style.label(axes, "time", "invasion exponent" if _kind(result) == "invaders" else "top Lyapunov exponent")
    style.legend(figure, handles)
    return figure


def _kind(result: Json) -> str:
    """A result stored without `exponent_of` is about an equilibrium."""
    return str(result.get("exponent_of", "equilibrium"))


def _title(result: Json) -> str:
    def show(field: str) -> str:
        return "−∞" if result[field] is None else f"{result[field]:.4g}".replace("-", "−")

    interval = "" if result["exponent"] is None else f" ({show('low')} to {show('high')})"
    return f"{show('exponent')}{interval}: {_VERDICTS[_kind(result)].get(result['almost_sure'], 'undecided')}"
