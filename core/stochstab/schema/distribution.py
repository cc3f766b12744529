"""Probability distributions, for the sizes of jumps and for uncertain parameters."""

from math import exp, expm1, log
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from stochstab.schema.base import NonNegative, Number, Positive, Request, number

# The second moment of a lognormal variable grows as exp(2σ²), which must stay within floating point.
_WIDEST_LOGNORMAL = 10


class Normal(Request):
    """The normal distribution."""

    kind: Literal["normal"]
    mean: Number
    std: NonNegative

    def moments(self) -> tuple[float, float]:
        """Return E X and E X²."""
        return self.mean, self.mean * self.mean + self.std * self.std


class Lognormal(Request):
    """median·exp(sigma·Z), for a standard normal Z."""

    kind: Literal["lognormal"]
    median: Positive
    sigma: Annotated[float, number(ge=0, le=_WIDEST_LOGNORMAL)]

    def moments(self) -> tuple[float, float]:
        """Return E X and E X²."""
        return self.median * exp(self.sigma**2 / 2), self.median * self.median * exp(2 * self.sigma**2)


class _Interval(Request):
    low: Number
    high: Number

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.high < self.low:
            raise ValueError("`high` is below `low`. Swap them.")
        return self


class Uniform(_Interval):
    """Every value between `low` and `high` alike."""

    kind: Literal["uniform"]

    def moments(self) -> tuple[float, float]:
        """Return E X and E X²."""
        low, high = self.low, self.high
        return (low + high) / 2, (low * low + low * high + high * high) / 3


class Loguniform(_Interval):
    """Every order of magnitude between `low` and `high` alike."""

    kind: Literal["loguniform"]
    low: Positive
    high: Positive

    def moments(self) -> tuple[float, float]:
        """Return E X and E X²."""
        span = log(self.high) - log(self.low)
        mean = self.high * (-expm1(-span) / span if span else 1)
        return mean, mean * (self.low + self.high) / 2


class Exponential(Request):
    """The exponential distribution."""

    kind: Literal["exponential"]
    mean: Positive

    def moments(self) -> tuple[float, float]:
        """Return E X and E X²."""
        return self.mean, 2 * self.mean * self.mean


class Gamma(Request):
    """The gamma distribution."""

    kind: Literal["gamma"]
    shape: Positive
    mean: Positive

    def moments(self) -> tuple[float, float]:
        """Return E X and E X²."""
        return self.mean, self.mean * self.mean * (1 + 1 / self.shape)


class Discrete(Request):
    """One of `values`, with chances in proportion to `weights`."""

    kind: Literal["discrete"]
    values: list[Number] = Field(min_length=1, max_length=1000)
    weights: list[NonNegative]

    @model_validator(mode="after")
    def _has_a_weight_a_value(self) -> Self:
        if len(self.weights) != len(self.values):
            counts = f"{len(self.values)} values and {len(self.weights)} weights"
            raise ValueError(f"There are {counts}. Give a weight a value.")
        if not any(self.weights):
            raise ValueError("Every weight is 0. Give some value a positive one.")
        return self

    def chances(self) -> list[float]:
        """Return the weights, scaled to sum to 1."""
        largest = max(self.weights)
        whole = sum(weight / largest for weight in self.weights)
        return [weight / largest / whole for weight in self.weights]

    def moments(self) -> tuple[float, float]:
        """Return E X and E X²."""
        pairs = list(zip(self.chances(), self.values, strict=True))
        return sum(p * x for p, x in pairs), sum(p * x * x for p, x in pairs)


Distribution = Annotated[
    Normal | Lognormal | Uniform | Loguniform | Exponential | Gamma | Discrete, Field(discriminator="kind")
]
