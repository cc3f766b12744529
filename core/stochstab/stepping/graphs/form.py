"""What a question tells the stepper besides its model."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

from stochstab.expressions.graph import Expr
from stochstab.schema.routes.simulation import SchemeName
from stochstab.stepping.graphs.equation import Equation
from stochstab.stepping.graphs.roots import Roots


class Watcher(Protocol):
    """Keeps `size` rows of its own up to date along each path. It is hashable, and equal to its like.

    Those of its rows that are numbered in `uniform` hold a uniform random number before `start`. Its graphs
    may read `TIME`, `REGIME`, `DT` and the model's parameters.
    """

    @property
    def size(self) -> int: ...
    @property
    def uniform(self) -> tuple[int, ...]: ...

    def start(self, equation: Equation, own: Sequence[Expr], states: Sequence[Expr]) -> dict[Expr, Expr]:
        """Return its rows at time 0."""

    def update(self, equation: Equation, own: Sequence[Expr], states: Sequence[Expr]) -> dict[Expr, Expr]:
        """Return its rows after a step from `equation.states` to `states`. It may set those too."""


@dataclass(frozen=True)
class Form:
    """What the routines take from a problem besides its model.

    The jumps of the channels in `timed` come at their own times. In the noise, the memories in `undelayed`
    read the present. With `probes` there is a routine that measures time scales, for choosing steps. Nothing
    moves the states in `still` between jumps. If there are `units`, a size for each state, then terms that
    have no value take their `limits`. The `lattice` has states whose jumps would leave rounding errors,
    each with the unit that it is a multiple of. With `direct`, nothing but jumps happens.
    """

    scheme: SchemeName
    timed: tuple[int, ...]
    undelayed: frozenset[int]
    roots: Roots
    watchers: tuple[Watcher, ...]
    probes: bool
    still: frozenset[int]
    units: tuple[float, ...]
    lattice: tuple[tuple[int, Expr], ...] = ()
    direct: bool = False
