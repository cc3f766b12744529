"""A sweep's result, arranged for drawing."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from matplotlib.axes import Axes

from stochstab.arrays import Floats, Indices, Mask
from stochstab_service.formats.lettering import shorten
from stochstab_service.formats.style import log_scale
from stochstab_service.formats.values import Json, drawable

_MOST_CELLS_ACROSS = 400


@dataclass(frozen=True)
class SweptAxis:
    """An axis whose values rise strictly."""

    label: str
    values: Floats
    log: bool

    def at(self, index: Floats) -> Floats:
        """Return the values at fractional indices, evenly spaced as the axis is drawn."""
        steps = np.arange(len(self.values))
        if self.log:
            return np.exp(np.interp(index, steps, np.log(self.values)))
        return np.interp(index, steps, self.values)

    def thinned(self) -> tuple[Indices, Floats]:
        """Return as many cells as a picture can show, evenly picked, and the edges to draw them between."""
        kept = np.arange(0, len(self.values), -(-len(self.values) // _MOST_CELLS_ACROSS))
        return kept, self.at(np.r_[kept, len(self.values)] - 0.5)

    def fixed(self, index: int) -> str:
        """Say that the axis is held at one of its values."""
        return f"{self.label} = {self.values[index]:.6g}"

    def span(self, axes: Axes, which: str) -> None:
        """Make this the "x" or "y" axis of a panel."""
        low, high = self.values[0], self.values[-1]
        if high - low <= 1e-13 * abs(high) + 1e-280:
            room = abs(high) / 10 if abs(high) > 1e-200 else 1
            axes.set(**{f"{which}lim": (low - room, high + room), f"{which}ticks": [low]})
        elif self.log:
            log_scale(axes, which, low, high)
        else:
            axes.set(**{f"{which}lim": (low, high)})


@dataclass(frozen=True)
class Grid:
    """The cells of a sweep. In `holds`, 1 is true, 0 false and NaN null. `roots` is NaN but at a border."""

    axes: list[SweptAxis]
    exists: Mask
    gain: Floats
    holds: dict[str, Floats]
    roots: Floats
    quantities: dict[str, Floats]

    @classmethod
    def read(cls, result: Json) -> Self:
        """Return a result with each axis sorted and free of repeats."""
        axes, orders = [], []
        for axis in result["axes"]:
            values, order = np.unique(drawable(axis["values"]), return_index=True)
            axes.append(
                SweptAxis(target_label(axis["target"]), values, axis["scale"] == "log" and values[0] > 0)
            )
            orders.append(order)
        cells = np.ix_(*orders)
        holds = {name: drawable(grid)[cells] for name, grid in result["holds"].items()}
        quantities = {name: drawable(grid)[cells] for name, grid in result.get("quantities", {}).items()}
        exists, gain = np.array(result["exists"]), drawable(result["noise_gain"])
        roots = np.full(gain.shape, np.nan)
        if border := result.get("border_roots"):
            roots.flat[border["cells"]] = drawable(border["real_parts"])
        return cls(axes, exists[cells], gain[cells], holds, roots[cells], quantities)

    def section(self, axis: int, index: int) -> Self:
        """Return the cells at one value of an axis."""
        cut = (slice(None),) * axis + (index,)
        return replace(
            self,
            axes=[*self.axes[:axis], *self.axes[axis + 1 :]],
            exists=self.exists[cut],
            gain=self.gain[cut],
            holds={name: grid[cut] for name, grid in self.holds.items()},
            roots=self.roots[cut],
            quantities={name: grid[cut] for name, grid in self.quantities.items()},
        )

    def crossing(self, inside: Indices, outside: Indices) -> Floats:
        """Return how far from stable cells towards others stability ends, or NaN. A row gives a cell's place.

        That is where the gain passes 1. Towards a root on the axis, 1/gain falls to 0 about linearly.
        """
        before, after, root, next_root = (
            a[*cells.T] for a in (self.gain, self.roots) for cells in (inside, outside)
        )
        with np.errstate(all="ignore"):
            share = (1 - before) * np.where(np.isnan(after), root / (root - next_root), 1 / (after - before))
        return np.where((share >= -1e-6) & (share <= 1 + 1e-6), share, np.nan)

    @property
    def drift_unstable(self) -> Mask:
        """Where the equilibrium is not stable even without noise."""
        return np.asarray(self.exists & np.isnan(self.gain) & (self.holds["exact"] == 0))

    @property
    def undecided(self) -> Mask:
        """Where the equilibrium exists and the exact test gave no answer."""
        return np.asarray(self.exists & np.isnan(self.holds["exact"]))


def target_label(target: str) -> str:
    """Return a target as an axis shows it."""
    match [shorten(part) for part in target.split(".")]:
        case ["parameters", name]:
            return name
        case ["noise", "sigma", state]:
            return f"σ of {state}"
        case ["noise", "half_variance", state]:
            return f"σ²/2 of {state}"
        case ["noise", "parameters", name, number]:
            return f"{'σ' if number == 'sigma' else number} of {name}"
        case ["noise", "proportional", state]:
            return f"proportional σ of {state}"
        case ["noise", "jumps", state, quantity]:
            return f"jump {quantity} of {state}"
        case parts:
            return " ".join(parts)


def quantity_label(name: str) -> str:
    """Return a quantity as a title shows it."""
    kind, _, state = name.partition(".")
    if state:
        return f"{'equilibrium' if kind == 'state' else 'standard deviation of'} {shorten(state)}"
    return {"r0": "R₀", "exponent": "Lyapunov exponent"}.get(name, name.replace("_", " "))
