"""A sweep's result, arranged for drawing."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from matplotlib.axes import Axes

from stochstab.arrays import Floats, Mask
from stochstab_service.formats.lettering import shorten
from stochstab_service.formats.style import log_scale
from stochstab_service.formats.values import Json, drawable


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
    """The cells of a sweep. In `holds`, 1 is true, 0 false and NaN null."""

    axes: list[SweptAxis]
    exists: Mask
    gain: Floats
    holds: dict[str, Floats]

    @classmethod
    def read(cls, result: Json) -> Self:
        """Return a result with each axis sorted and free of repeats."""
        axes, orders = [], []
        for axis in result["axes"]:
            values, order = np.unique(drawable(axis["values"]), return_index=True)
            axes.append(SweptAxis(_label(axis["target"]), values, axis["scale"] == "log" and values[0] > 0))
            orders.append(order)
        cells = np.ix_(*orders)
        holds = {name: drawable(grid)[cells] for name, grid in result["holds"].items()}
        return cls(axes, np.array(result["exists"])[cells], drawable(result["noise_gain"])[cells], holds)

    def section(self, axis: int, index: int) -> Self:
        """Return the cells at one value of an axis."""
        cut = (slice(None),) * axis + (index,)
        return replace(
            self,
            axes=[*self.axes[:axis], *self.axes[axis + 1 :]],
            exists=self.exists[cut],
            gain=self.gain[cut],
            holds={name: grid[cut] for name, grid in self.holds.items()},
        )

    @property
    def drift_unstable(self) -> Mask:
        """Where the equilibrium is not stable even without noise."""
        return np.asarray(self.exists & np.isnan(self.gain) & (self.holds["exact"] == 0))

    @property
    def undecided(self) -> Mask:
        """Where the equilibrium exists and the exact test gave no answer."""
        return np.asarray(self.exists & np.isnan(self.holds["exact"]))


def _label(target: str) -> str:
    match [shorten(part) for part in target.split(".")]:
        case ["parameters", name]:
            return name
        case ["noise", "sigma", state]:
            return f"σ of {state}"
        case ["noise", "half_variance", state]:
            return f"σ²/2 of {state}"
        case ["noise", "jumps", state, quantity]:
            return f"jump {quantity} of {state}"
        case parts:
            return " ".join(parts)
