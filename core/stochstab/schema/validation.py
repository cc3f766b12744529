"""The boundary at which pydantic's errors become ours."""

from collections.abc import Mapping

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from stochstab.errors import Fault, InvalidProblemError, pointer_to, quote

_OBJECT = "Expected an object in braces."
_WORDING = {
    "missing": "This field is required.",
    "model_type": _OBJECT,
    "model_attributes_type": _OBJECT,
    "dict_type": _OBJECT,
    "list_type": "Expected a list in square brackets.",
    "finite_number": "Expected a finite number.",
    "union_tag_not_found": "This needs a field `kind`.",
}
_CODES = {
    "missing": "missing_field",
    "union_tag_not_found": "missing_field",
    "unknown_field": "unknown_field",
}


def validate[Schema: BaseModel](schema: type[Schema], data: object) -> Schema:
    """Return `data` as a `schema`, or raise `InvalidProblemError` with a pointer to each wrong field."""
    if isinstance(data, BaseModel) and not isinstance(data, schema):
        data = data.model_dump(exclude_unset=True)
    try:
        return schema.model_validate(data)
    except ValidationError as error:
        first, *others = [_fault(item, data) for item in error.errors(include_url=False)[:20]]
        raise InvalidProblemError(first.detail, first.pointer, tuple(others), code=first.code) from None


def _fault(error: ErrorDetails, data: object) -> Fault:
    path = _path_in(data, error["loc"])
    kind, context = error["type"], error.get("ctx", {})
    if kind == "missing":
        path = [*_path_in(data, error["loc"][:-1]), error["loc"][-1]]
    elif kind == "unknown_field":
        path.append(context["field"])

    if kind in _WORDING:
        detail = _WORDING[kind]
    elif kind == "value_error":
        detail = str(context["error"])
    elif kind == "union_tag_invalid":
        path.append("kind")
        detail = f"Unknown kind {quote(context['tag'])}. Use one of {context['expected_tags']}."
    else:
        detail = error["msg"].rstrip(".") + "."
        if isinstance(error["input"], str | float):
            detail += f" Got {quote(error['input'])}."
    return Fault(pointer_to(*path), detail, _CODES.get(kind, "invalid_value"))


def _path_in(data: object, location: tuple[int | str, ...]) -> list[int | str]:
    """Follow `location` through `data`, leaving out the steps that only name a branch of a union."""
    path = []
    for step in location:
        children = dict(enumerate(data)) if isinstance(data, list | tuple) else data
        if isinstance(children, Mapping) and step in children:
            data = children[step]
            path.append(step)
    return path
