"""Values for a name that has entries: one for all, nested lists, or objects by label.

Code below `model.indices` meets only single values, so that is what the type checker is told.
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Any

from pydantic import Discriminator, Tag

from stochstab.schema.base import Expression, NonNegative, Number


def _form(value: object) -> str:
    if isinstance(value, list | tuple):
        return "<list>"
    return "<object>" if isinstance(value, Mapping) else "<one>"


def _one_or_many(one: Any, inner: Any) -> Any:
    return Annotated[
        Annotated[one, Tag("<one>")]
        | Annotated[list[inner], Tag("<list>")]
        | Annotated[dict[str, inner], Tag("<object>")],
        Discriminator(_form),
    ]


def one_or_list(one: Any) -> Any:
    """Return the type of an object, or of a list of them in the order of a name's entries."""
    return Annotated[
        Annotated[one, Tag("<one>")] | Annotated[list[one], Tag("<list>")],
        Discriminator(lambda value: "<list>" if isinstance(value, list | tuple) else "<one>"),
    ]


if TYPE_CHECKING:
    Numbers = float
    NonNegatives = float
    Expressions = str | float
    ParameterValue = float
else:
    type Numbers = _one_or_many(Number, "Numbers")
    type NonNegatives = _one_or_many(NonNegative, "NonNegatives")
    type Expressions = _one_or_many(Expression, "Expressions")
    ParameterValue = _one_or_many(Number, Expressions)
