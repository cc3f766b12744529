"""Does an expression repeat when t becomes t + T? Its structure says so, for all t at once.

Each node u is shown to obey u(t + T) = s·u(t) + d, with s = ±1 and a constant d. It repeats if (s, d) = (1,
0).

    t                              (1, T)
    sin, cos, tan of (1, kπ)       (±1, 0), by the half turn of each
    floor, ceil of (1, k)          (1, k)
    (−1)^(1, k)                    ((−1)ᵏ, 0)
    odd or even f of (−1, 0)       (−1, 0) or (1, 0)
    sums, multiples, min and max   add up, where the signs agree
    products of (±1, 0)            multiply
    any f of nodes that repeat     (1, 0)

A node whose enclosure over all t > 0 is one number is a constant, as a wave of amplitude 0 is. Where
the rules stop short, as in exp(sin(πt)) + exp(−sin(πt)), what they give is put in and left to the normal
form.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from stochstab.arrays import Floats, Mask, batches
from stochstab.expressions.graph import TIME, Expr, constant, substitute, walk
from stochstab.expressions.intervals import Enclosure
from stochstab.expressions.operations import gap, traits
from stochstab.proofs.enclosure import variables_of
from stochstab.proofs.zero import are_zero
from stochstab.runtime import checkpoint

# A frequency within this share of a harmonic is that harmonic, so that seven digits will do for 2π. A wave
# may not slip by more than the second share of a half turn in one period.
MISMATCH, _LARGEST_SLIP = 5e-7, 0.01
# Two shifts cancel if they do so to this share.
_ROUNDING = 1e-12


@dataclass(frozen=True)
class _Shift:
    """s and d by row, both NaN where no rule gives them. `value` is NaN unless the node is a constant."""

    sign: Any
    offset: Any
    value: Any = np.nan

    @property
    def repeats(self) -> Any:
        return (self.sign == 1) & (self.offset == 0)

    @property
    def flips(self) -> Any:
        return (self.sign == -1) & (self.offset == 0)

    def times(self, factor: Any) -> _Shift:
        return _Shift(self.sign, self.offset * factor, self.value * factor)

    def where(self, condition: Any, other: _Shift) -> _Shift:
        """Return this shift where a condition holds, and the other elsewhere."""
        return _Shift(
            np.where(condition, self.sign, other.sign), np.where(condition, self.offset, other.offset)
        )

    def __add__(self, other: _Shift) -> _Shift:
        # A constant c is also −c + 2c, so it goes with either sign.
        sign = np.where(np.isnan(self.value), self.sign, other.sign)
        a, b = (np.where(np.isnan(u.value), u.offset, (1 - sign) * u.value) for u in (self, other))
        offset = np.where(abs(a + b) <= _ROUNDING * abs(a), 0.0, a + b)
        return _Shift(sign, offset).where((sign == other.sign) | ~np.isnan(other.value), _UNKNOWN)


_REPEATS, _UNKNOWN = _Shift(1.0, 0.0), _Shift(np.nan, np.nan)


class Periodicity:
    """The claim that expressions repeat in time, whatever their other leaves are."""

    def __init__(self, roots: Sequence[Expr]) -> None:
        self.roots = [root for root in dict.fromkeys(roots) if "time" in root.leaves]
        self.nodes = [node for node in walk(self.roots) if "time" in node.leaves]
        gaps = [gap(node) for node in self.nodes if traits(node).kinks]
        self._asked = list(
            dict.fromkeys([*self.nodes, *(a for node in self.nodes for a in node.args), *gaps])
        )
        self._variables = [v for v in variables_of(self.roots) if v.op != "parameter"]
        self._bounds = Enclosure(self._asked, self._variables)

    def holds(self, parameters: Floats, periods: Floats) -> Mask:
        """Return for which rows it is proved."""
        proved = np.ones(len(periods), dtype=np.bool_)
        for at in batches(len(periods), 4 * len(self._asked)):
            shifts = self._shifts(parameters[at], periods[at])
            for root in self.roots:
                proved[at] &= shifts[root].repeats
            if len(rest := np.flatnonzero(~proved[at])):
                known = np.stack(
                    [
                        np.broadcast_arrays(shifts[n].sign, shifts[n].offset, periods[at])[:2]
                        for n in self.nodes
                    ]
                )
                kinds, labels = np.unique(np.nan_to_num(known[..., rest], nan=0), axis=2, return_inverse=True)
                holds = [self._cancels(kinds[..., k]) for k in range(kinds.shape[2])]
                proved[at.start + rest] = np.array(holds)[labels.ravel()]
        return proved

    def _cancels(self, shifts: Floats) -> bool:
        """Return whether u(t + T) − u(t) is identically 0, given (s, d) of each node, with s = 0 for none."""
        checkpoint()
        later = {
            node: constant(sign) * node + constant(offset)
            for node, (sign, offset) in zip(self.nodes, shifts.tolist(), strict=True)
            if sign
        }
        return all(are_zero([b - a for a, b in zip(self.roots, substitute(self.roots, later), strict=True)]))

    def suspects(self, parameters: Floats, period: float) -> list[Expr]:
        """Return the nodes that are not shown to repeat, each after its arguments."""
        shifts = self._shifts(parameters[None], np.array([period]))
        reached = set(self.roots)
        for node in reversed(self.nodes):
            if node in reached and not np.all(shifts[node].repeats):
                reached.update(node.args)
            else:
                reached.discard(node)
        return [node for node in self.nodes if node in reached]

    @np.errstate(all="ignore")
    def _shifts(self, parameters: Floats, periods: Floats) -> dict[Expr, _Shift]:
        checkpoint()
        low = np.tile([5e-324 if v is TIME else -np.inf for v in self._variables], (len(periods), 1))
        bounds = self._bounds(low, np.full(low.shape, np.inf), parameters)
        ends = dict(zip(self._asked, zip(bounds.low.T, bounds.high.T, strict=True), strict=True))
        values = {node: np.where(least == most, least, np.nan) for node, (least, most) in ends.items()}
        shifts = {node: _Shift(1.0, 0.0, values[node]) for node in self._asked}
        for node in self.nodes:
            args = [shifts[arg] for arg in node.args]
            shift = _rule(node, args) if args else _Shift(1.0, periods)
            if traits(node).kinks:  # One that stays on one side of its corner, as max(t, 0) does.
                least, most = ends[gap(node)]
                first, last = (args[0], args[0].times(-1)) if len(args) == 1 else args
                greater, lesser = (last, first) if node.op == "min" else (first, last)
                shift = greater.where(least >= 0, lesser.where(most <= 0, shift))
            shift = shift.where(np.isnan(values[node]), _REPEATS)
            shifts[node] = _Shift(shift.sign, shift.offset, values[node])
        return shifts


def _rule(node: Expr, args: list[_Shift]) -> _Shift:
    op, first, last = node.op, args[0], args[-1]
    if op in ("add", "sub", "neg"):
        return last.times(-1) if op == "neg" else first + last.times(1 if op == "add" else -1)
    if op in ("mul", "scale", "div"):
        product = _Shift(first.sign * last.sign, 0.0).where(
            (first.offset == 0) & (last.offset == 0), _UNKNOWN
        )
        if op != "div":
            product = product.where(np.isnan(first.value), last.times(first.value))
        return product.where(np.isnan(last.value), first.times(last.value ** (-1.0 if op == "div" else 1.0)))
    if op == "select":
        agree = (args[1].sign == last.sign) & (
            abs(args[1].offset - last.offset) <= _ROUNDING * abs(last.offset)
        )
        either = last.where(first.repeats & agree, _UNKNOWN)
        return either.where(np.isnan(first.value), args[1].where(first.value != 0, last))
    if op in ("min", "max"):  # Each is (a + b ± |a − b|)/2.
        lead = first + last.times(-1)
        return ((first + last) + _REPEATS.where(lead.repeats | lead.flips, _UNKNOWN)).times(0.5)
    if traits(node).compares:
        return _REPEATS.where((first + last.times(-1)).repeats, _UNKNOWN)
    return _REPEATS.where(reduce(np.logical_and, (arg.repeats for arg in args)), _function(node, first, last))


def _function(node: Expr, first: _Shift, last: _Shift) -> _Shift:
    """Return the shift of a function whose argument does not repeat."""
    operation = traits(node)
    if node.op == "pow":
        of_flipping = _Shift((-1.0) ** last.value, 0.0).where(first.flips, _UNKNOWN)
        return _Shift((-1.0) ** _whole(last, 1), 0.0).where(first.value == -1, of_flipping)
    if operation.rounds:
        # The offset stays as it is, so that t − floor(t) cancels for a period that was rounded.
        return first.where(~np.isnan(_whole(first, 1)), _UNKNOWN)
    shift = _Shift(float(operation.parity or np.nan), 0.0).where(first.flips, _UNKNOWN)
    if operation.half_turn:
        turns = _whole(first, np.pi)
        shift = shift.where(np.isnan(turns), _Shift(float(operation.half_turn) ** turns, 0.0))
    return shift


def _whole(shift: _Shift, unit: float) -> Any:
    """Return k where a node gains k units in a period, and else NaN."""
    gain = shift.offset / unit
    whole = np.round(gain)
    is_whole = abs(gain - whole) <= np.minimum(MISMATCH * abs(whole), _LARGEST_SLIP)
    return np.where(is_whole & (shift.sign == 1), whole, np.nan)
