"""A sweep's axes, sorted into those that change the linear system and those that only scale its noise.

A cell is a `point` of the parameter axes with a `level` of the noise axes. Equilibrium, roots and energy are
needed once a point, however many levels there are.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from math import prod

import numpy as np

from stochstab.arrays import Floats, Indices, Mask
from stochstab.environments import EVERY_CHANGE, Kind, classified
from stochstab.errors import InvalidProblemError
from stochstab.expressions.graph import indices
from stochstab.expressions.program import Program
from stochstab.model.equation import Channel
from stochstab.model.indices import by_entry, entries_in, expanded
from stochstab.model.setup import Setup
from stochstab.model.targets import Target, prepare_varying
from stochstab.questions.sweep.axes import has_rows, length_of, targets_of, width_of
from stochstab.runtime import enforce
from stochstab.schema.routes.sweep import SampleAxis, SweepRequest, TableAxis


@dataclass(frozen=True, eq=False)
class Axis:
    """Values of the parameters numbered `columns`. The entries of a bare name all take the same values.

    `written` are the targets as the request has them, and `targets` has one for each column.
    """

    columns: list[int]
    targets: list[Target]
    is_table: bool
    written: list[Target]

    def __len__(self) -> int:
        return len(self.targets[0].values)


@dataclass(frozen=True)
class Grid:
    """A checked sweep request. `environment` is None if it is of a kind that has no verdict."""

    setup: Setup
    axes: list[Axis]
    environment: Kind | None
    quantities: dict[str, str]
    """Each with the pointer to where it was asked for."""

    @property
    def has_table(self) -> bool:
        """Whether an axis is a table or a sample."""
        return any(axis.is_table for axis in self.axes)

    @property
    def shape(self) -> tuple[int, ...]:
        """The lengths of the axes."""
        return tuple(map(len, self.axes))

    @cached_property
    def general_channels(self) -> list[Channel]:
        """The channels that are not the papers' noise on one state."""
        model = self.setup.model
        return [channel for channel in model.channels if model.centred_state(channel) is None]

    @cached_property
    def parameter_axes(self) -> list[Axis]:
        """The axes whose product is the points: all but those that only the papers' noise reads."""
        if self.environment != "constant":
            return self.axes
        model = self.setup.model
        general = [*model.drift, *(e for channel in self.general_channels for e in channel.expressions)]
        read = indices(model.with_past(general), "parameter")
        return [
            axis
            for axis in self.axes
            if axis.is_table
            or len(axis.columns) > 1
            or axis.columns[0] in read
            or "." not in model.parameters[axis.columns[0]]
        ]

    @cached_property
    def noise_axes(self) -> list[Axis]:
        """The axes whose product is the levels."""
        return [axis for axis in self.axes if axis not in self.parameter_axes]

    @cached_property
    def _swept(self) -> dict[int, list[Channel]]:
        """By noise axis' parameter, the channels whose intensity it sets. A lag in the noise sets none."""
        channels = self.setup.model.channels
        return {
            column: [c for c in channels if column in indices([c.intensity], "parameter")]
            for axis in self.noise_axes
            for column in axis.columns
        }

    @property
    def line_state(self) -> int:
        """The state whose intensity the last noise axis varies."""
        channels = self._swept[self.noise_axes[-1].columns[0]] if self.noise_axes else []
        return next((state for channel in channels for state in channel.coefficients), 0)

    @property
    def points(self) -> int:
        """The number of combinations of parameter values."""
        return prod(map(len, self.parameter_axes))

    @property
    def levels(self) -> int:
        """The number of combinations of noise values."""
        return prod(map(len, self.noise_axes))

    @property
    def line(self) -> int:
        """The number of consecutive levels that differ in one state's intensity alone."""
        return len(self.noise_axes[-1]) if self.noise_axes else 1

    def parameters(self, points: Indices) -> Floats:
        """Return a row of parameter values for each point, with the noise that the levels supply set to 0."""
        rows = self._rows(self.parameter_axes, points)
        rows[:, list(self._swept)] = 0.0
        return rows

    def cell_parameters(self, points: Indices, levels: Indices) -> Floats:
        """Return a whole row of parameter values for each point with each level, points outermost."""
        rows = np.repeat(self._rows(self.parameter_axes, points), len(levels), axis=0)
        columns = list(self._swept)
        rows[:, columns] = np.tile(self._rows(self.noise_axes, levels)[:, columns], (len(points), 1))
        return rows

    def parameters_at(self, cells: Indices) -> Floats:
        """Return a whole row of parameter values for each place in the flattened result."""
        return self._rows(self.axes, cells)

    def intensities(self, levels: Indices) -> tuple[Floats, Mask]:
        """Return by level and state the intensity of the swept noise, and which levels are in range."""
        model, rows = self.setup.model, self._rows(self.noise_axes, levels)
        channels = list({id(c): c for channels in self._swept.values() for c in channels}.values())
        intensity = np.zeros((len(levels), len(model.states)))
        columns = Program([channel.intensity for channel in channels])(np.empty(0), rows).T
        for channel, column in zip(channels, columns, strict=True):
            intensity[:, model.centred_state(channel)] += column
        return intensity, self.setup.admissible(rows)

    def _rows(self, axes: list[Axis], flat: Indices) -> Floats:
        rows = np.tile(self.setup.parameters, (len(flat), 1))
        places = np.unravel_index(flat, [len(axis) for axis in axes]) if axes else ()
        for axis, place in zip(axes, places, strict=True):
            for column, target in zip(axis.columns, axis.targets, strict=True):
                rows[:, column] = target.values[place]
        return rows

    def arrange(self, table: np.ndarray) -> np.ndarray:
        """Return a (points, levels) table as a grid with the request's axes in order."""
        order = sorted(range(len(self.axes)), key=lambda i: self.axes[i] in self.noise_axes)
        return table.reshape([len(self.axes[i]) for i in order]).transpose(np.argsort(order))


def read_grid(request: SweepRequest) -> Grid:
    """Check a request's axes against its model. Any sample must have its seed."""
    lengths = [length_of(spec) for spec in request.axes]
    enforce("max_cells", prod(lengths), "/axes", "Use fewer points.")
    request = expanded(request)
    asked = enumerate(request.quantities)
    quantities = {
        name: f"/quantities/{k}"
        for k, text in asked
        for name in entries_in(text, f"/quantities/{k}", request)
    }
    grids = 3 + (5 if request.criteria is None else len(set(request.criteria))) + len(quantities)
    listed = sum(length * width_of(spec) for length, spec in zip(lengths, request.axes, strict=True))
    mend = "Use fewer points, or name fewer `criteria` or `quantities`."
    enforce("max_result_values", prod(lengths) * grids + listed * has_rows(request), "/axes", mend)
    written = [targets_of(spec, f"/axes/{i}") for i, spec in enumerate(request.axes)]
    entries = iter(by_entry([(t.text, t.pointer) for targets in written for t in targets], request))
    by_axis = [[replace(t, text=name) for t in targets for name in next(entries)] for targets in written]
    setup, columns = prepare_varying(request, [t for targets in by_axis for t in targets], EVERY_CHANGE)
    kind: Kind | None
    try:
        setup, kind = classified(setup, columns)
    except InvalidProblemError:
        if request.quantities != ["exponent"]:
            raise
        kind = None
    numbers = iter(columns)
    axes = [
        Axis([next(numbers) for _ in targets], targets, isinstance(spec, TableAxis | SampleAxis), own)
        for spec, targets, own in zip(request.axes, by_axis, written, strict=True)
    ]
    return Grid(setup, axes, kind, quantities)
