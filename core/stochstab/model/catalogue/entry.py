"""What the catalogue knows of a model beyond its equations."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from math import inf
from typing import Any

from stochstab.arrays import Floats
from stochstab.schema.model import ModelSpec
from stochstab.schema.problem import Label

type Values = Mapping[str, Floats]
"""Parameter values by name, one entry a cell."""


@dataclass(frozen=True)
class Parameter:
    """A parameter's meaning and range. It may equal `high` if that is finite."""

    meaning: str
    may_be_zero: bool = True
    high: float = inf

    @property
    def range(self) -> str:
        """The range in interval notation."""
        return f"{'[' if self.may_be_zero else '('}0, {self.high:g}{']' if self.high < inf else ')'}"

    def admits(self, value: Any) -> Any:
        """Return whether a number, or each number of an array, is in range."""
        return (value >= 0 if self.may_be_zero else value > 0) & (value <= self.high)

    def refusal(self, name: str, value: float) -> str:
        """Say that a value is out of range."""
        return f"'{name}' ({self.meaning}) must be in {self.range}. Got {value:g}."


@dataclass(frozen=True)
class Entry:
    """A model object with closed forms.

    `r0` is the paper's formula. `disease_free` and `endemic` return a column for each state; the endemic
    equilibrium exists exactly where R₀ > 1, and its columns mean nothing elsewhere. `closed_form` returns,
    from the label and δ = s/2 (cells, states), the relative margin left in the paper's own sufficient
    condition, positive where it holds.
    """

    name: str
    title: str
    source: str
    spec: ModelSpec
    parameters: dict[str, Parameter]
    r0: Callable[[Values], Floats]
    disease_free: Callable[[Values], list[Floats]]
    endemic: Callable[[Values], list[Floats]]
    examples: dict[str, dict[str, Any]]
    closed_form: Callable[[Values, Label, Floats], Floats] | None = None
