"""The one interface of every sufficient condition."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import Any

from numpy.typing import NDArray

from stochstab.arrays import Floats, Indices, Mask
from stochstab.linear.system import LinearSystem
from stochstab.model.setup import Setup
from stochstab.schema.problem import CriterionName

type Certificate = dict[str, NDArray[Any]]
"""Matrices by name, each with a leading axis of cells."""


@dataclass(frozen=True)
class Question:
    """Cells to judge. Each has a linear system and a row of `parameters`, `states` and `added`.

    `added` is intensity on top of the system's diagonal one, which is how a sweep varies the papers' noise.
    """

    setup: Setup
    parameters: Floats
    states: Floats
    system: LinearSystem
    added: Floats

    def pick(self, cells: Indices, added: Floats) -> Question:
        """Return some of the cells, with other noise added."""
        return replace(
            self,
            parameters=self.parameters[cells],
            states=self.states[cells],
            system=self.system.take(cells),
            added=added,
        )


@dataclass(frozen=True)
class Finding:
    """By cell, whether the condition was proved, and with what margin.

    `why_undecided` covers the cells that were not proved. Without it, the condition fails in them.
    """

    proved: Mask
    margin: Floats
    certificate: Certificate = field(default_factory=dict)
    why_undecided: str | None = None


class Criterion(ABC):
    """A condition that implies mean-square stability, and that only gets harder as any intensity rises."""

    name: CriterionName
    needs_solver = False
    """If so, `decide` takes one cell at a time."""

    @abstractmethod
    def why_not_applicable(self, setup: Setup, system: LinearSystem) -> str | None:
        """Return why the condition does not apply to systems of this form, or None if it does."""

    @abstractmethod
    def decide(self, question: Question, hint: Certificate | None = None) -> Finding:
        """Judge each cell. `hint` is a certificate of a similar cell, which may save a search."""
