"""The verdict on one problem at its own parameters, or the reason that it has none."""

from dataclasses import dataclass, replace

import numpy as np

from stochstab.environments.following import Located
from stochstab.environments.kinds import kind_of
from stochstab.equilibria import Equilibrium
from stochstab.linear.drift import STABLE
from stochstab.model.setup import Setup
from stochstab.moments.judge import PARTS, Verdicts, judge
from stochstab.moments.protocol import Aims, LinearPart


@dataclass(frozen=True)
class Assessment:
    """`verdicts` has one row. If the point is a cycle, `equilibrium` is its state at t = 0."""

    located: Located
    equilibrium: Equilibrium
    verdicts: Verdicts

    @property
    def verdict(self) -> int:
        """`STABLE`, `MARGINAL` or `UNSTABLE`."""
        return int(self.verdicts.verdict[0, 0])

    @property
    def drift(self) -> int:
        """The verdict without noise."""
        return int(self.verdicts.drift[0])

    @property
    def part(self) -> LinearPart:
        """The linear part."""
        return self.verdicts.parts[0][1]

    @property
    def warnings(self) -> list[str]:
        """Those on the equilibrium, and then those on the verdict."""
        return list(dict.fromkeys([*self.equilibrium.warnings, *self.verdicts.warnings]))

    @property
    def is_drift_stable(self) -> bool | None:
        """Whether it is stable without noise, or None if that could not be computed."""
        return self.drift == STABLE if self.part.resolved[0] and self.verdicts.proved[0] else None


@np.errstate(all="ignore")
def assess(setup: Setup, aims: Aims | None = None, located: Located | None = None) -> Assessment:
    """Judge a `classified` problem at the point that it names, or at one that has been `located`."""
    located = located or Located.of(setup)
    verdicts = judge(setup, located.point, replace(aims or Aims(), thorough=True))
    if not verdicts.parts:
        PARTS[kind_of(setup.model)].require(setup, located.point)
    return Assessment(located, located.equilibrium(setup, verdicts.states[0]), verdicts)
