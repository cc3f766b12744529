"""What a result says of its steps."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from math import inf, isnan, nan

import numpy as np
from numpy.typing import NDArray

from stochstab.errors import Notice
from stochstab.questions.chunked import Part
from stochstab.schema.routes.simulation import SimulationRequest

WILD = 2.0
"""A bias above this is outside the range where it goes as a power of the step."""


@dataclass(frozen=True)
class Verdict:
    """The steps' bias is about `error` up to the time `until`, and surely too large from the time `missed`.

    For a given `dt`, `advice` is then a smaller one. It `is_tested` if it passed the same check. The
    `warnings` are of faults that the bias does not show.
    """

    error: float = nan
    until: float = 0.0
    missed: float = inf
    advice: float = nan
    is_tested: bool = False
    warnings: tuple[Notice, ...] = ()

    @property
    def is_obscured(self) -> bool:
        """Whether a few paths differ so much between the two steps that they hide the bias."""
        return self.missed == inf and self.error > WILD

    def part(self, request: SimulationRequest) -> Part:
        """Return the result's `step_error`, and every warning."""
        warnings = [*_accuracy_warnings(request, self), *self.warnings]
        return {"error": np.array([nan if self.is_obscured else self.error]), "warnings": packed(warnings)}


def packed(warnings: Sequence[Notice]) -> NDArray[np.uint8]:
    """Return warnings as an array, for a part."""
    return np.frombuffer(json.dumps([warning.to_json() for warning in warnings]).encode(), np.uint8)


def unpacked(array: NDArray[np.uint8]) -> list[Notice]:
    """Return the warnings that were `packed`."""
    return [Notice.from_json(stored) for stored in json.loads(array.tobytes())]


def _accuracy_warnings(request: SimulationRequest, verdict: Verdict) -> list[Notice]:
    """Return a warning if the steps miss `accuracy`, or may, or were not checked to the end."""
    size = f"about {100 * verdict.error:.2g}%" if verdict.error < 1 else "more than its own size"
    if verdict.is_obscured:
        text = (
            "The bias of the steps could not be measured: on a few paths, halving them changes the outcome "
            "entirely. Trust the quantiles more than `mean` and `std`."
        )
        return [Notice("accuracy_unmeasured", text)]
    if verdict.missed < inf:
        missed = (
            f"From t = {request.t_start + verdict.missed:.6g}, some mean or spread is off by more than the "
            f"`accuracy` of {request.accuracy:g}, and at worst by {size}."
        )
        return [_missed(request, verdict, missed)]
    warnings = []
    if verdict.error > request.accuracy:
        mend = "Compare with a run at " + (
            "a smaller `accuracy`." if request.dt is None else "half the step."
        )
        text = (
            f"The `accuracy` of {request.accuracy:g} could not be confirmed. No bias beyond it was seen, but "
            f"the comparison of two steps leaves room for one of {size}. {mend}"
        )
        warnings.append(Notice("accuracy_unconfirmed", text))
    if verdict.until < request.span * (1 - 1e-9):
        extent = f"only up to t = {request.t_start + verdict.until:.6g}" if verdict.until else "at no time"
        text = (
            f"The accuracy of `dt` was checked {extent}, since more would cost too much beside the run. "
            "Compare with a run at half the step, or leave `dt` out."
        )
        warnings.append(Notice("accuracy_partly_checked", text))
    return warnings


def _missed(request: SimulationRequest, verdict: Verdict, missed: str) -> Notice:
    if request.dt is None:
        cause = "Shorter steps did not mend that, or passed a limit. Chaos does this, and so does a blow-up."
        return Notice("accuracy_missed", f"The chosen steps are not accurate enough. {missed} {cause}")
    mend = f"The step dt = {verdict.advice:g} " + ("is accurate enough" if verdict.is_tested else "may do")
    if isnan(verdict.advice):
        mend = "Use a much smaller one"
    fault = "unstable or far too long" if verdict.error > WILD else "too long"
    text = f"The step dt = {request.dt:g} is {fault}. {missed} {mend}. Or leave `dt` out, to have it chosen."
    return Notice("step_too_long", text)
