"""The point at which a problem is judged, at its own parameters or at many rows of them, in any environment.

Where coefficients change, the equilibria of a constant model that stands in for them are found first. Those
that the environment moves lead to forced cycles, or under regimes to no point at all.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from stochstab.arrays import Floats, Indices, Mask
from stochstab.environments.averaging import stand_ins
from stochstab.environments.cycles.branch import CycleBranch
from stochstab.environments.cycles.choice import cycle_beside, cycle_from, on_cycle, require_cycle
from stochstab.environments.kinds import kind_of, require_shared
from stochstab.environments.periodic.cycle import Cycle
from stochstab.environments.periodic.forcing import Forcing, forcing_of
from stochstab.environments.points import Points, Stage, mark
from stochstab.environments.resting import (
    RestingPoint,
    constant_setup,
    moving_states,
    resting_point,
    with_near,
)
from stochstab.equilibria import Equilibrium
from stochstab.equilibria.branches import Atlas, Axis, Mode, chart, choose_rows
from stochstab.errors import InvalidProblemError, LimitExceededError, Notice, code_of
from stochstab.model.events.schedule import fit_period
from stochstab.model.premises.period import is_usable, periods_of
from stochstab.model.setup import Setup
from stochstab.model.targets import unproved_premises
from stochstab.runtime import checkpoint
from stochstab.schema.problem import Near


@dataclass(frozen=True)
class Located:
    """One problem's point. If the environment moves its `resting` point, `point` has the cycle."""

    resting: RestingPoint
    point: Points
    is_from_path: bool = False
    """Whether the cycle is not the one that the resting point becomes as the forcing is turned up."""

    @classmethod
    def of(cls, setup: Setup, resting: RestingPoint | None = None) -> Located:
        """Return the point that a `classified` problem names, or that of `resting`. Refuse if none."""
        resting, kind = resting or resting_point(setup), kind_of(setup.model)
        point = Points.at(setup.parameters[None], resting.equilibrium.state[None].copy())
        point.isolated[0] = resting.equilibrium.isolated
        if kind == "regimes":
            require_shared(setup, resting)
        if not resting.is_constant:
            cycle, is_from_path = require_cycle(setup, resting)
        elif (beside := cycle_beside(setup, resting)) is None:
            return cls(resting, point)
        else:
            cycle, is_from_path = beside, True
        point.cycles[0], point.states[0] = cycle, cycle.start
        return cls(resting, point, is_from_path)

    def equilibrium(self, setup: Setup, start: Floats | None = None) -> Equilibrium:
        """Return the equilibrium, or the cycle's state at t = 0, for which `start` is a better value."""
        if not self.point.cycles:
            return self.resting.equilibrium
        return on_cycle(setup, self.resting, self.point.cycles[0], start)


@dataclass(frozen=True)
class Anchor:
    """What fixes the point of every row of a `classified` problem.

    `atlas` has the equilibria of the constant model numbered `stand_in`, among which a periodic path from
    `initial` is named by its `mean`. `near` is the state at t = 0 of the request's own cycle, if that is not
    the one that the forcing is turned up to. `is_constant` says that its own point is no cycle. Along one
    parameter, `cycles` has the continuation of that point, which is `own` if the coefficients change.
    """

    setup: Setup
    mode: Mode
    atlas: Atlas
    stand_in: int = 0
    mean: dict[str, float] | None = None
    near: Sequence[tuple[int, float]] = ()
    is_constant: bool = True
    cycles: CycleBranch | None = None
    own: Points | None = None

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, setup: Setup, axes: Sequence[Axis], mode: Mode) -> Anchor:
        """Survey the rows that some axes span. A `branch` has one axis, of one parameter."""
        if kind_of(setup.model) == "constant":
            return cls(setup, mode, chart(setup, axes, mode))
        try:
            resting = resting_point(setup)
        except LimitExceededError:
            raise
        except InvalidProblemError:
            # The choice may fit in other rows. `chart` refuses it if it does not.
            return cls(setup, mode, chart(_constant(setup, 0, None), axes, mode), is_constant=False)
        named = resting.constant.problem.equilibrium
        mean = named.near if isinstance(named, Near) and named != setup.problem.equilibrium else None
        atlas = chart(_constant(setup, resting.stand_in, mean), axes, mode)
        anchor = cls(setup, mode, atlas, resting.stand_in, mean, is_constant=resting.is_constant)
        try:
            located = Located.of(setup, resting)
        except InvalidProblemError as error:
            if error.code != "no_cycle" or mode == "branch":
                raise
            return anchor
        anchor = replace(anchor, is_constant=not located.point.cycles)
        own, near = located.point, list(resting.near.items()) if located.is_from_path else []
        if mode != "branch" or kind_of(setup.model) != "periodic":
            return replace(anchor, near=near, own=own)
        ((column,),) = axes
        cycle = own.cycles.get(0) or Cycle.resting(setup.model, setup.parameters, own.states[0])
        return replace(anchor, cycles=CycleBranch(cycle, column), own=own)

    def as_json(self) -> dict[str, Any]:
        """Return what `from_json` needs besides the problem."""
        fields = [self.mode, self.stand_in, self.mean, list(self.near), self.is_constant]
        return {"atlas": self.atlas.as_json(), "fields": fields}

    @classmethod
    def from_json(cls, setup: Setup, saved: dict[str, Any]) -> Anchor:
        """Return the anchor of a grid or a table again."""
        mode, stand_in, mean, near, is_constant = saved["fields"]
        atlas = Atlas.from_json(_constant(setup, stand_in, mean), saved["atlas"])
        return cls(setup, mode, atlas, stand_in, mean, near, is_constant)

    @property
    def follows_each_path(self) -> bool:
        """Whether each row's point is found by following its forced path from `initial`."""
        is_named = self.setup.problem.equilibrium == "initial" and self.mode != "branch"
        return is_named and kind_of(self.setup.model) == "periodic"

    @np.errstate(all="ignore")
    def locate(self, parameters: Floats, most_searches: float = np.inf) -> Points:
        """Return the point of each row. If they need more than `most_searches`, those rows have none."""
        points = Points.at(parameters, np.full((len(parameters), len(self.setup.model.states)), np.nan))
        in_range = self.setup.admissible(parameters)
        points.remove(~in_range, Stage.OUT_OF_RANGE)
        rows, forcing = np.flatnonzero(in_range), None
        if kind_of(self.setup.model) == "periodic":
            points.remove(rows, Stage.NOT_PERIODIC)
            rows, forcing = self._repeating(parameters, rows)
        if len(rows):
            points.put(rows, self._located(parameters[rows], forcing, most_searches))
        return replace(points, forcing=forcing if len(rows) == len(points) else None)

    def _repeating(self, parameters: Floats, rows: Indices) -> tuple[Indices, Forcing | None]:
        """Return those of some rows in which the model has its period, and their forcing."""
        model, periods = self.setup.model, periods_of(self.setup.model, parameters[rows])
        if not len(rows := rows[is_usable(periods) & fit_period(model, parameters[rows])]):
            return rows, None
        forcing = forcing_of(model, parameters[rows])
        # Where the period is neither proved nor refuted, the judge says so.
        premises = unproved_premises(self.setup, parameters[rows])
        kept = np.isfinite(forcing.density) & [not (p and p.code == "not_periodic") for p in premises]
        return rows[kept], forcing.take(kept)

    def _located(self, parameters: Floats, forcing: Forcing | None, most_searches: float) -> Points:
        """Return the points of rows that are in range and have their period."""
        chosen, model = choose_rows(self.atlas, parameters, most_searches), self.setup.model
        points = Points.at(parameters, chosen.states)
        points.remove(chosen.unsure, Stage.ABSENT)
        points.remove(chosen.several, Stage.AMBIGUOUS)
        for rows, equilibrium in chosen.searched:
            _note(points, rows, equilibrium)
        if kind_of(model) == "constant":
            return points
        moves = np.zeros(len(points), dtype=np.bool_)
        if len(rows := np.flatnonzero(points.exists)):
            moves[rows] = moving_states(model, points.states[rows], parameters[rows]).any(axis=1)
            moves[rows] |= bool(model.events and self.near)
        if self.cycles is not None:
            for row in np.flatnonzero(moves | (not self.is_constant)).tolist():
                _put_cycle(points, row, self.cycles.at(parameters[row]))
            return points
        is_alone = self._are_asked_alone(points, moves)
        for row in np.flatnonzero(moves | is_alone).tolist():
            checkpoint()
            if is_alone[row] and self._ask_alone(points, row):
                continue
            if moves[row] and forcing is not None:
                near, averaged = dict(self.near), self.atlas.rule.asked.model
                own = forcing.take(np.array([row]))
                found = cycle_from(
                    model, parameters[row], averaged, points.states[row], own, near, bool(near)
                )
                _put_cycle(points, row, found[0])
            elif moves[row]:
                _put_cycle(points, row, None)
        return points

    def _are_asked_alone(self, points: Points, moves: Mask) -> Mask:
        """Return the rows in which the atlas may not lead to what a single request finds.

        That is so where the request would go on to another constant model than the atlas has, or follow a
        path. A cycle costs as much as a search, so among cycles no row is spared.
        """
        is_periodic, compares = kind_of(self.setup.model) == "periodic", self.atlas.rule.compares
        if self.follows_each_path or self.mode == "branch" or (compares and self.mode == "grid"):
            return np.full(len(points), self.follows_each_path)
        if not is_periodic:
            return np.asarray((moves | ~points.exists) & self.atlas.is_searched)
        lacks = ~points.exists & (self.atlas.is_searched or not self.is_constant)
        return np.asarray(lacks | (moves & (compares or self.stand_in > 0)))

    def _ask_alone(self, points: Points, row: int) -> bool:
        """Find a row's point as a single request does. Return False if a grid's branch must stand in."""
        own, rows = replace(self.setup, parameters=points.parameters[row]), np.array([row])
        try:
            located = Located.of(own)
        except LimitExceededError:
            raise
        except InvalidProblemError as error:
            is_ambiguous = error.code == "ambiguous_equilibrium"
            if self.mode == "grid" and (is_ambiguous or self.follows_each_path):
                return False
            points.remove(rows, Stage.AMBIGUOUS if is_ambiguous else Stage.ABSENT)
        else:
            points.put(rows, located.point)
            _note(points, rows, located.equilibrium(own))
        return True


def _constant(setup: Setup, stand_in: int, mean: dict[str, float] | None) -> Setup:
    if kind_of(setup.model) == "constant":
        return setup
    constant = constant_setup(setup, stand_ins(setup)[stand_in])
    return with_near(constant, mean) if mean else constant


def _note(points: Points, rows: Indices, equilibrium: Equilibrium) -> None:
    points.isolated[rows], every = equilibrium.isolated, np.ones(len(rows), dtype=np.bool_)
    notices = (Notice(code_of(warning), warning) for warning in equilibrium.warnings)
    mark(points.warnings, dict.fromkeys(notices, every), rows, (len(points),))


def _put_cycle(points: Points, row: int, cycle: Cycle | None) -> None:
    if cycle is None:
        points.remove(np.array([row]), Stage.ABSENT)
    else:
        points.cycles[row], points.states[row], points.stage[row] = cycle, cycle.start, Stage.NO_LINEAR_PART
