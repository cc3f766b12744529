"""Lines through the space of parameters: one target moves, and all else is held."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from stochstab.arrays import Floats
from stochstab.environments.following import Anchor
from stochstab.environments.points import Points
from stochstab.model.setup import Setup
from stochstab.moments.judge import Verdicts, judge
from stochstab.moments.protocol import Aims

# The branch of equilibria is held at these multiples of the line's scale, so any other is a short step away.
NODES = np.geomspace(1e-6, 1e6, 49)
# A search goes down to 1e-12 of the scale, which must still be a normal float.
_LEAST_SCALE = 1e-290


@dataclass(frozen=True, eq=False)
class Line:
    """The parameter numbered `column` of a problem that has been `classified`, and the `ends` asked for."""

    target: str
    setup: Setup
    column: int
    ends: tuple[float, float] | None = None

    @property
    def value(self) -> float:
        """The target's value in the request."""
        return float(self.setup.parameters[self.column])

    @property
    def scale(self) -> float:
        """The size of the values that matter most: the request's own, or else that of its range, or 1."""
        return max(abs(self.value) or max(map(abs, self.ends or ()), default=0) or 1.0, _LEAST_SCALE)

    def rows(self, values: Floats) -> Floats:
        """Return a row of parameters for each value of the target."""
        rows = np.tile(self.setup.parameters, (len(values), 1))
        rows[:, self.column] = values
        return rows

    @cached_property
    def anchor(self) -> Anchor:
        """The branch through the request's own equilibrium."""
        low, high = self.ends or ((-np.inf, 0) if self.value < 0 else (0, np.inf))
        nodes = np.concatenate([self.scale * NODES, -self.scale * NODES, [self.value], self.ends or ()])
        nodes = nodes[(low <= nodes) & (nodes <= high) & self.setup.admissible(self.rows(nodes))]
        return Anchor.of(self.setup, [{self.column: nodes}], "branch")

    def locate(self, values: Floats) -> Points:
        """Return the points of the branch at some values of the target."""
        return self.anchor.locate(self.rows(values))


def judge_lines(
    asked: Sequence[tuple[Line, Floats]], aims: Aims
) -> Iterator[tuple[Verdicts, dict[int, slice]]]:
    """Yield verdicts at each line's values, and by its place in `asked` the rows of them that are a line's.

    The lines of one equation are judged as one stack, since a call costs as much as some tens of rows.
    """
    by_model: dict[int, list[int]] = {}
    for place, (line, _) in enumerate(asked):
        by_model.setdefault(id(line.setup.model), []).append(place)
    for places in by_model.values():
        stacks = [asked[place][0].locate(asked[place][1]) for place in places]
        ends = np.cumsum([0, *map(len, stacks)]).tolist()
        rows = {place: slice(start, end) for place, start, end in zip(places, ends, ends[1:], strict=False)}
        yield judge(asked[places[0]][0].setup, Points.joined(stacks), aims), rows
