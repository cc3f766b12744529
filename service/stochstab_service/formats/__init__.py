"""A job's result as a table or a picture."""

from typing import Literal

from pydantic_core import from_json


def render(kind: str, result_json: bytes, format: Literal["csv", "png", "svg"]) -> bytes:
    """Return the JSON result of a sweep, simulation or exponent in another format.

    The same result always gives the same bytes. Several threads may call this at once.
    """
    result = from_json(result_json)
    if format == "csv":
        from stochstab_service.formats.tables import to_csv

        return to_csv(kind, result)

    from stochstab_service.formats.pictures import to_picture

    return to_picture(kind, result, format)
