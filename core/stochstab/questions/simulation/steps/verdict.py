"""What a result says of its steps."""

from dataclasses import dataclass
from math import inf, isnan, nan

from stochstab.schema.routes.simulation import SimulationRequest

WILD = 2.0
"""A bias above this is outside the range where it goes as a power of the step."""


@dataclass(frozen=True)
class Verdict:
    """The steps' bias is about `error` up to the time `until`, and surely too large from the time `missed`.

    For a given `dt`, `advice` is then a smaller one. It `is_tested` if it passed the same check.
    """

    error: float = nan
    until: float = 0.0
    missed: float = inf
    advice: float = nan
    is_tested: bool = False

    @property
    def is_obscured(self) -> bool:
        """Whether a few paths differ so much between the two steps that they hide the bias."""
        return self.missed == inf and self.error > WILD


def accuracy_warnings(request: SimulationRequest, verdict: Verdict) -> list[str]:
    """Return a warning if the steps miss `accuracy`, or were not checked to the end."""
    size = f"about {100 * verdict.error:.2g}%" if verdict.error < 1 else "more than its own size"
    missed = (
        f"From t = {verdict.missed:.6g}, some mean or spread is off by more than the `accuracy` of "
        f"{request.accuracy:g}, and at worst by {size}."
    )
    if verdict.is_obscured:
        return [
            "The bias of the steps could not be measured: on a few paths, halving them changes the outcome "
            "entirely. Trust the quantiles more than `mean` and `std`."
        ]
    if request.dt is None:
        cause = "Shorter steps did not mend that, or passed a limit. Chaos does this, and so does a blow-up."
        return [f"The chosen steps are not accurate enough. {missed} {cause}"] if verdict.missed < inf else []
    if verdict.missed < inf:
        if isnan(verdict.advice):
            mend = "Use a much smaller one"
        else:
            mend = f"The step dt = {verdict.advice:g} " + (
                "is accurate enough" if verdict.is_tested else "may do"
            )
        fault = "unstable or far too long" if verdict.error > WILD else "too long"
        return [
            f"The step dt = {request.dt:g} is {fault}. {missed} {mend}. Or leave `dt` out, to have it chosen."
        ]
    if verdict.until >= request.t_end * (1 - 1e-9):
        return []
    extent = f"only up to t = {verdict.until:.6g}" if verdict.until else "at no time"
    return [
        f"The accuracy of `dt` was checked {extent}, since more would cost too much beside the run. Compare "
        "with a run at half the step, or leave `dt` out."
    ]
