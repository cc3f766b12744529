"""Lines through the space of parameters: one target moves, and all else is held."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from stochstab.arrays import Floats
from stochstab.model.setup import Setup
from stochstab.moments.stack import Judgement, anchor_rows, follow_rows, judge_rows

# The branch of equilibria is held at these multiples of the value, so any other is a short step away.
NODES = np.geomspace(1e-6, 1e6, 49)


@dataclass(frozen=True, eq=False)
class Line:
    """The parameter numbered `column` of a problem that has been `classified`."""

    target: str
    setup: Setup
    column: int

    @property
    def value(self) -> float:
        """The target's value in the request."""
        return float(self.setup.parameters[self.column])

    def rows(self, values: Floats) -> Floats:
        """Return a row of parameters for each value of the target."""
        rows = np.tile(self.setup.parameters, (len(values), 1))
        rows[:, self.column] = values
        return rows

    @cached_property
    def anchor(self) -> dict[str, Any]:
        """The branch through the request's own equilibrium."""
        nodes = np.append(self.value * NODES if self.value else NODES, self.value)
        return anchor_rows(self.setup, {self.column: nodes[self.setup.admissible(self.rows(nodes))]})


def judge_lines(asked: Sequence[tuple[Line, Floats]], **options: Any) -> list[Judgement]:
    """Judge each line at its values, with the `options` of `judge_rows`. Out of range, nothing exists.

    The lines of one equation are judged as one stack, since a call costs as much as some tens of rows.
    """
    by_model: dict[int, list[int]] = {}
    for place, (line, _) in enumerate(asked):
        by_model.setdefault(id(line.setup.model), []).append(place)
    found = {}
    for places in by_model.values():
        rows, states = zip(*(_follow(*asked[place]) for place in places), strict=True)
        line = asked[places[0]][0]
        whole = judge_rows(line.setup, line.anchor, np.vstack(rows), states=np.vstack(states), **options)
        ends = np.cumsum([0, *map(len, rows)])
        for place, start, end in zip(places, ends, ends[1:], strict=False):
            found[place] = Judgement(*(getattr(whole, field.name)[start:end] for field in fields(whole)))
    return [found[place] for place in range(len(asked))]


def _follow(line: Line, values: Floats) -> tuple[Floats, Floats]:
    rows = line.rows(values)
    in_range = line.setup.admissible(rows)
    rows[~in_range] = line.setup.parameters
    states = follow_rows(line.setup, line.anchor, rows)
    states[~in_range] = np.nan
    return rows, states
