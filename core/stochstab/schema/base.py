"""Field types and base classes of every schema."""

import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from difflib import get_close_matches
from math import isfinite
from typing import Annotated, Any

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Discriminator, Field, model_validator
from pydantic_core import PydanticCustomError

from stochstab.errors import InvalidProblemError, code_of, quote
from stochstab.expressions.arithmetic import calculate
from stochstab.schema.labelled import TABLE_SUFFIXES

_COMMA_NUMBER = re.compile(r"\s*[-+]?[\d.]*,[\d,.]+(e[-+]?\d+)?\s*", re.IGNORECASE)


def _read_number(value: object) -> object:
    if type(value) is float:
        return value
    value = _read_literal(value)
    if not isinstance(value, str):
        return value
    with suppress(ValueError):
        return float(value)
    if value.strip().lower().endswith(TABLE_SUFFIXES):
        raise ValueError(
            f"Give the numbers of {quote(value)} as lists. Only `stochstab run` reads a file for them."
        )
    try:
        result = calculate(value)
    except InvalidProblemError as error:
        raise ValueError(error.faults[0].detail) from None
    if not isfinite(result):
        raise ValueError(f"{quote(value)} does not come to a finite number.")
    return result


def as_number(value: str | float) -> float:
    """Return a number, which may be arithmetic in quotes, or raise `ValueError`."""
    number = _read_number(value)
    if not (isinstance(number, float) and isfinite(number)):
        raise ValueError("Expected a finite number.")
    return number


def _read_literal(value: object) -> object:
    if isinstance(value, bool):
        raise ValueError("Expected a number, not true or false.")
    if isinstance(value, str):
        if len(value) < 100 and _COMMA_NUMBER.fullmatch(value):
            raise ValueError(
                f"{quote(value)} has a comma, which could be a decimal comma or a thousands separator. "
                "Write a decimal point and no separators, as in 1500.25."
            )
        return value.replace("−", "-")
    return value


def _read_integer(value: object) -> object:
    value = _read_literal(value)
    if isinstance(value, str) and re.fullmatch(r"\s*[\d.]{1,20}[eE]\+?\d{1,2}\s*", value):
        return float(value)
    return value


def _read_expression(value: object) -> object:
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        raise ValueError("Expected a number, or an expression in quotes.")
    if not isinstance(value, str) and not (abs(value) < 1e308 and isfinite(value)):
        raise ValueError("Expected a finite number.")
    return value


# A constraint must precede the validator to appear in the JSON schema, so ranges are built by these two.
def number(**bounds: Any) -> Any:
    """Return annotation metadata for a finite number within `bounds`; it may be arithmetic in quotes."""
    return _Bounded(Field(allow_inf_nan=False, **bounds), BeforeValidator(_read_number))


def integer(**bounds: Any) -> Any:
    """Return annotation metadata for a whole number within `bounds`; it may arrive in quotes or as 1e5."""
    return _Bounded(Field(**bounds), BeforeValidator(_read_integer))


class _Bounded:
    """Several pieces of metadata as one, by the `annotated_types.GroupedMetadata` protocol."""

    __is_annotated_types_grouped_metadata__ = True

    def __init__(self, field: Any, reader: BeforeValidator) -> None:
        self._parts = (*field.metadata, reader)

    def __iter__(self) -> Iterator[object]:
        return iter(self._parts)


Number = Annotated[float, number()]
NonNegative = Annotated[float, number(ge=0)]
Positive = Annotated[float, number(gt=0)]
Expression = Annotated[str | float, BeforeValidator(_read_expression)]
Matrix = list[list[float]]


def _shape(value: object) -> str | None:
    if isinstance(value, str):
        return "<text>"
    if isinstance(value, Mapping | BaseModel):
        return "<object>"
    return "<list>" if isinstance(value, list | tuple) else None


def by_shape(message: str) -> Discriminator:
    """Pick a union's branch by the JSON type, so that an error speaks of that branch alone."""
    return Discriminator(_shape, custom_error_type="shape", custom_error_message=message)


class Request(BaseModel):
    """A part of a request: immutable, and closed to unknown fields."""

    model_config = ConfigDict(extra="forbid", frozen=True, use_attribute_docstrings=True)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_fields(cls, data: object) -> object:
        fields = cls.__pydantic_fields__
        if isinstance(data, Mapping) and not data.keys() <= fields.keys():
            name = next(str(key) for key in data if key not in fields)
            near = get_close_matches(name[:100].casefold(), fields, n=1)
            hint = f" Did you mean '{near[0]}'?" if near else ""
            detail = f"Unknown field {quote(name)}.{hint} The fields here are: {', '.join(fields)}."
            raise PydanticCustomError("unknown_field", "{detail}", {"field": name, "detail": detail})
        return data


class Result(BaseModel):
    """A part of an answer. Every field is always present; a value that does not exist is null."""

    model_config = ConfigDict(use_attribute_docstrings=True, json_schema_serialization_defaults_required=True)


WarningCodes = Annotated[
    list[str], Field(description="A stable name for each of `warnings`, in the same order.")
]


class Answer(Result):
    """A whole answer. It ends with `warnings` and `warning_codes`, and the second follows from the first."""

    @model_validator(mode="before")
    @classmethod
    def _add_codes(cls, data: object) -> object:
        return _with_codes(data) if isinstance(data, Mapping) else data

    def model_post_init(self, context: object) -> None:
        """Add the codes after `model_construct` too, which skips validators."""
        if "warning_codes" not in self.model_fields_set:
            vars(self).update(_with_codes({"warnings": vars(self)["warnings"]}))


def _with_codes(fields: Mapping[str, Any]) -> dict[str, Any]:
    warnings = fields.get("warnings")
    if "warning_codes" in fields or not isinstance(warnings, list | tuple):
        return dict(fields)
    texts = [str(warning) if isinstance(warning, str) else warning for warning in warnings]
    return {**fields, "warnings": texts, "warning_codes": [code_of(warning) for warning in warnings]}


def finite_or_none(values: Any) -> Any:
    """Return an array as nested lists, or a number as a float, with None for NaN and infinities."""
    array = np.asarray(values, dtype=np.float64)
    finite = np.isfinite(array)
    if finite.all():
        return array.tolist()
    boxed = array.astype(object)
    boxed[~finite] = None
    return boxed.tolist()
