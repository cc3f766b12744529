"""The pieces of time on which expressions are smooth, and on which they can hide no pulse.

A switch, such as `t > 10` or `max(0, sin(t))`, is found from the crossings of its gap. Inner switches come
first, and are held at their values on each piece, so that the gap is smooth there.

A smooth pulse, such as exp(−((t − a)/w)²), is a sharp function of a plainer argument. It is monotone between
the zeros and the turns of that argument, so those centres are the only places where it can peak.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from stochstab.arrays import Floats, Indices, Mask, batches
from stochstab.errors import LimitExceededError
from stochstab.expressions.calculus import jacobian
from stochstab.expressions.environment import GENERIC_PHASE
from stochstab.expressions.graph import ONE, TIME, Expr, apply, constant, leaf, rebuild, substitute, walk
from stochstab.expressions.operations import gap, switches, traits
from stochstab.expressions.program import Program, values_at
from stochstab.expressions.terms import is_square
from stochstab.proofs.crossings import Crossings, Spans
from stochstab.proofs.enclosure import variables_of
from stochstab.runtime import checkpoint

RESOLUTION = 1e-13
"""Times closer than this share of the horizon are the same time."""

# Each switch costs a segment of a simulation's grid, which is kept in memory.
_MOST_SWITCHES = 200_000
# A pulse is graded within this share of the way to the next centre, which takes about so many values.
_REACH, _VALUES_A_CENTRE = 0.25, 64
# Distances from a centre, as shares of the reach. A pulse within the last is taken for a point.
_SHARES = 0.5 ** np.arange(27)
# A pulse is brief if it has made half its change by this one of them, where a root has made a third.
_BRIEF = 3
# A change below this share of a value is rounding. So is one below the second share of a pulse's height.
_ROUNDING, _FLAT = 1e-9, 1e-13
# The piece at the centre may hold this share of the height.
_CENTRAL = 1 / 8


@dataclass(frozen=True)
class Times:
    """Times with the cell of each, in no order. A cell `is_complete` if it surely has no others."""

    cells: Indices
    times: Floats
    is_complete: Mask

    @classmethod
    def joined(cls, parts: Sequence[Times], count: int) -> Times:
        """Return the times of several parts, in so many cells."""
        return cls(
            np.concatenate([np.empty(0, dtype=np.intp), *(part.cells for part in parts)]),
            np.concatenate([np.empty(0), *(part.times for part in parts)]),
            np.all([np.ones(count, dtype=np.bool_), *(part.is_complete for part in parts)], axis=0),
        )

    def by_cell(self) -> Floats:
        """Return a row of rising times for each cell, which zeros pad at its start."""
        counts = np.bincount(self.cells, minlength=len(self.is_complete))
        table = np.zeros((len(counts), counts.max()))
        table[np.arange(table.shape[1]) < counts[:, None]] = self.times[np.argsort(self.cells, kind="stable")]
        return np.sort(table, axis=1)


def sharp_part(node: Expr) -> tuple[Expr, Sequence[Expr]] | None:
    """Return the function by which a node may make a pulse, and its arguments. Of a/u that is 1/u."""
    if node.op == "div":
        return ONE / node.args[1], node.args[1:]
    is_fourth_power = is_square(node) and is_square(node.args[0])
    return (node, node.args) if traits(node).sharp or is_fourth_power else None


class Timeline:
    """The switches and pulses of the parts of some expressions that read the time and parameters alone.

    Methods take a row of `parameters` and a horizon for each cell, and look in (0, horizon].
    """

    def __init__(self, expressions: Sequence[Expr]) -> None:
        nodes = [node for node in walk(e for e in expressions if "time" in e.leaves) if "time" in node.leaves]
        self.switching = [node for node in nodes if switches(node) and _reads_time_alone(node)]
        parts = [part for part in map(sharp_part, nodes) if part and _reads_time_alone(part[0])]
        self.sharp = list(dict.fromkeys(function for function, _ in parts))
        self._arguments = list(dict.fromkeys(u for _, args in parts for u in args if "time" in u.leaves))
        read = [v for v in variables_of([*self.switching, *self.sharp]) if v is not TIME]
        self._columns = [v.index for v in read]
        # The middle of a piece is one more parameter, after those that are read.
        self._renumbered = {v: leaf("parameter", k) for k, v in enumerate(read)}
        self._middle = leaf("parameter", len(read))
        self._searches: dict[tuple[Expr, str], tuple[list[Expr], Crossings]] = {}

    def switches(self, parameters: Floats, horizons: Floats, most: int) -> dict[Expr, Times]:
        """Return the times of each node's steps or corners. It may have `most` in a cell."""
        found: dict[Expr, Times] = {}
        for node in walk(self.switching):
            if parts := [self._crossings(*each, found, parameters, horizons, most) for each in _edges(node)]:
                found[node] = Times.joined(parts, len(horizons))
        return found

    def centres(self, switched: dict[Expr, Times], parameters: Floats, horizons: Floats, most: int) -> Times:
        """Return the zeros, turns and switches of the sharp functions' arguments."""
        found = [switched[node] for node in walk(self._arguments) if node in switched]
        for argument in self._arguments:
            found += [
                self._crossings(argument, kind, switched, parameters, horizons, most) for kind in _CENTRES
            ]
        return Times.joined(found, len(horizons))

    def around(self, parameters: Floats, centres: Floats, reach: Floats) -> Floats:
        """Return times within `reach` of each centre that cut a brief pulse there into gentle pieces.

        They close in on the centre by halves, and are NaN where no pulse needs them. There is a row for each
        centre, and `parameters` has one for each or for all.
        """
        return _graded(lambda times: values_at(self._sharp_values, parameters, times), centres, reach)

    @cached_property
    def _sharp_values(self) -> Program:
        return Program(self.sharp)

    def _crossings(
        self,
        function: Expr,
        kind: str,
        known: dict[Expr, Times],
        parameters: Floats,
        horizons: Floats,
        most: int,
    ) -> Times:
        if (function, kind) not in self._searches:
            smooth = self._on_a_piece(function)
            search = (
                Crossings(jacobian([smooth], [TIME])[0][0]) if kind == "turn" else Crossings(smooth, kind)
            )
            self._searches[function, kind] = [node for node in walk([function]) if node in known], search
        inner, search = self._searches[function, kind]
        cuts = Times.joined([known[node] for node in inner], len(horizons))
        edges = np.column_stack([np.zeros(len(horizons)), cuts.by_cell(), horizons])
        cells, places = np.nonzero(np.diff(edges) > 0)
        starts, ends = edges[cells, places], edges[cells, places + 1]
        values = np.column_stack([parameters[:, self._columns][cells], (starts + ends) / 2])
        cells, times, is_complete = search(
            Spans(cells, starts, ends, np.arange(len(cells))), values, horizons, most
        )
        return Times(cells, times, is_complete & cuts.is_complete)

    def _on_a_piece(self, function: Expr) -> Expr:
        """Return the smooth function that agrees with one on a piece between its switches."""
        (function,) = substitute([function], self._renumbered)
        new: dict[Expr, Expr] = {}
        for node in walk([function]):
            new[node] = rebuild(node.op, [new[arg] for arg in node.args]) if node.args else node
            if switches(node) and "time" in node.leaves:
                held, lead = substitute([node, gap(node)], {TIME: self._middle})
                if traits(node).kinks:
                    first, last = (new[arg] for arg in (node.args[0], node.args[-1]))
                    sides = (
                        (first, -first)
                        if node.op == "abs"
                        else (first, last)[:: -1 if node.op == "min" else 1]
                    )
                    held = apply("select", apply("lt", -lead, lead), *sides)
                new[node] = held
        return new[function]


_CENTRES = ("sign", "turn")


def _edges(node: Expr) -> list[tuple[Expr, str]]:
    """Return each function and kind of step at whose crossings a node switches, or loses its value."""
    if not node.args or "time" not in node.leaves:
        return []
    operation, u = traits(node), node.args[0]
    if switches(node):
        return [(u, node.op) if operation.rounds else (gap(node), "sign")]
    is_whole_power = node.op == "pow" and node.args[1].op == "constant" and node.args[1].value.is_integer()
    ends = [] if is_whole_power or "time" not in u.leaves else filter(np.isfinite, operation.domain)
    return [(u - constant(end), "sign") for end in ends]


def _reads_time_alone(node: Expr) -> bool:
    return "time" in node.leaves and node.leaves <= {"time", "parameter"}


@np.errstate(all="ignore")
def _graded(sharp_at: Callable[[Floats], Floats], centres: Floats, reach: Floats) -> Floats:
    sides, innermost, sizes = [], [], []
    for sign in (-1, 1):
        times = centres[:, None] + sign * reach[:, None] * _SHARES
        values = sharp_at(times)
        change = abs(values - values[:, -1:])
        height = change.max(axis=1, keepdims=True)
        is_brief = (change[:, _BRIEF, None] > height / 2) & (height > _ROUNDING * abs(values[:, -1:]))
        moves = abs(np.diff(values, axis=1, append=values[:, -1:])) > _FLAT * height
        sides.append(np.where((is_brief & moves & (change > _CENTRAL * height)).any(axis=2), times, np.nan))
        innermost.append(values[:, -1])
        sizes.append(height[:, 0] + _ROUNDING * abs(values[:, -1]))
    around = np.hstack(sides)
    is_step = (abs(innermost[0] - innermost[1]) > sizes[0] + sizes[1]).any(axis=1)
    return np.column_stack([around, np.where(np.isnan(around).all(axis=1) & ~is_step, np.nan, centres)])


@lru_cache(maxsize=32)
def _timeline(expressions: tuple[Expr, ...]) -> Timeline:
    return Timeline(expressions)


@lru_cache(maxsize=4)
def _switched(timeline: Timeline, values: bytes, t_end: float) -> dict[Expr, Times]:
    found = timeline.switches(np.frombuffer(values)[None], np.array([t_end]), _MOST_SWITCHES)
    every = Times.joined(list(found.values()), 1)
    _require_few(len(distinct_times(every.times, t_end)) if every.is_complete[0] else np.inf)
    return found


def switching_times(expressions: Sequence[Expr], parameters: Floats, t_end: float) -> Floats:
    """Return the times in (0, t_end), in order, at which some expression has a jump or a corner."""
    found = _switched(_timeline(tuple(expressions)), parameters.tobytes(), t_end)
    return distinct_times(Times.joined(list(found.values()), 1).times, t_end)


def pulse_centres(expressions: Sequence[Expr], parameters: Floats, t_end: float) -> Floats:
    """Return the times in (0, t_end), in order, at which a smooth pulse may have its peak or an edge."""
    timeline = _timeline(tuple(expressions))
    if not timeline.sharp:
        return np.empty(0)
    switched = _switched(timeline, parameters.tobytes(), t_end)
    found = timeline.centres(switched, parameters[None], np.array([t_end]), _MOST_SWITCHES)
    _require_few(len(found.times) / len(_CENTRES) if found.is_complete[0] else np.inf)
    return distinct_times(found.times, t_end)


def pulse_times(expressions: Sequence[Expr], parameters: Floats, t_end: float) -> Floats:
    """Return times in (0, t_end), in order, that cut each brief and smooth pulse into gentle pieces."""
    timeline, centres = _timeline(tuple(expressions)), pulse_centres(expressions, parameters, t_end)
    gaps = np.diff(centres, prepend=0, append=t_end)
    reach, found = _REACH * np.maximum(gaps[:-1], gaps[1:]), [np.empty(0)]
    for at in batches(len(centres), _VALUES_A_CENTRE * len(timeline.sharp)):
        checkpoint()
        around = timeline.around(parameters[None], centres[at], reach[at])
        found.append(around[~np.isnan(around)])
        _require_few(sum(map(len, found)))
    return distinct_times(np.concatenate(found), t_end)


def times_in_pieces(expressions: Sequence[Expr], parameters: Floats, t_end: float) -> Floats:
    """Return each centre of a pulse, and a time inside each piece, if there are any and not too many."""
    try:
        centres = pulse_centres(expressions, parameters, t_end)
        found = np.union1d(switching_times(expressions, parameters, t_end), centres)
    except LimitExceededError:
        checkpoint()
        return np.empty(0)
    edges = np.concatenate([[0], found, [t_end]])
    return np.union1d(centres, edges[:-1] + GENERIC_PHASE * np.diff(edges)) if len(found) else found


def finer_than(pulses: Floats, dt: float) -> Floats:
    """Return those of `pulse_times` that steps of `dt` do not resolve anyway."""
    is_close = np.diff(pulses, prepend=-np.inf, append=np.inf) < dt
    return np.asarray(pulses[is_close[:-1] | is_close[1:]])


def _require_few(count: float) -> None:
    if count > _MOST_SWITCHES:
        detail = (
            f"The model switches or turns over {_MOST_SWITCHES:,} times before `t_end`. Use a smaller one."
        )
        raise LimitExceededError(detail, "/t_end")


def distinct_times(times: Floats, t_end: float) -> Floats:
    """Return those of some times that lie within (0, t_end), in order, less any that all but repeat one."""
    least = RESOLUTION * t_end
    times = np.unique(times[(times > least) & (times < t_end - least)])
    return times[np.diff(times, prepend=0.0) > least]
