"""What an attempt at a proof comes to."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Literal

from stochstab.expressions.graph import Expr


@dataclass(frozen=True)
class Outcome:
    """A claim is proved, refuted or unknown. `point` has the value of each leaf where it was seen to fail."""

    status: Literal["proved", "refuted", "unknown"]
    point: Mapping[Expr, float] = field(default_factory=dict)

    @property
    def proved(self) -> bool:
        """Whether the claim surely holds."""
        return self.status == "proved"

    @property
    def refuted(self) -> bool:
        """Whether the claim surely fails."""
        return self.status == "refuted"


PROVED, UNKNOWN = Outcome("proved"), Outcome("unknown")


def all_of(outcomes: Iterable[Outcome]) -> Outcome:
    """Return the outcome of several claims together. It reads no further than the first that is refuted."""
    result = PROVED
    for outcome in outcomes:
        if outcome.refuted:
            return outcome
        if not outcome.proved:
            result = outcome
    return result
