"""An answer as a table or a picture.

A question that is listed here takes `?format=` and `stochstab run -o`. The entries name their functions, so
that the API and the client can read them without loading Matplotlib.
"""

from collections.abc import Iterator
from pkgutil import resolve_name
from typing import Any, Literal

from pydantic_core import from_json

Format = Literal["json", "csv", "png", "svg"]

TABLES = {
    "fluctuations": "tables:fluctuations_columns",
    "margins": "tables:margins_columns",
    "outbreak": "tables:outbreak_columns",
    "passage": "tables:passage_columns",
    "sweep": "tables:sweep_columns",
    "simulation": "tables:simulation_columns",
    "exponent": "tables:exponent_columns",
}
"""By question, as `module:function` within this package: from the JSON answer to its `tables.Columns`."""

PLOTS = {
    "fluctuations": "figures.fluctuations:draw_fluctuations",
    "margins": "figures.margins:draw_margins",
    "outbreak": "figures.counts:draw_outbreak",
    "passage": "figures.counts:draw_passage",
    "sweep": "figures.sweep:draw_sweep",
    "simulation": "figures.simulation:draw_simulation",
    "exponent": "figures.exponent:draw_exponent",
}
"""Likewise, from the JSON answer to its Matplotlib figure."""


def formats_of(kind: str) -> list[Format]:
    """Return the formats in which a question can be answered."""
    table: list[Format] = ["csv"] if kind in TABLES else []
    pictures: list[Format] = ["png", "svg"] if kind in PLOTS else []
    return ["json", *table, *pictures]


def load(entry: str) -> Any:
    """Return the function that an entry of `TABLES` or `PLOTS` names."""
    return resolve_name(f"{__name__}.{entry}")


def render(kind: str, result_json: bytes, format: Literal["csv", "png", "svg"]) -> bytes:
    """Return a JSON answer in another format.

    The same result always gives the same bytes. Several threads may call this at once.
    """
    return b"".join(render_pieces(kind, result_json, format))


def render_pieces(kind: str, result_json: bytes, format: Literal["csv", "png", "svg"]) -> Iterator[bytes]:
    """Yield the same a piece at a time."""
    result = from_json(result_json)
    if format == "csv":
        from stochstab_service.formats.tables import to_csv

        yield from to_csv(load(TABLES[kind])(result))
    else:
        from stochstab_service.formats.pictures import to_picture

        yield to_picture(kind, result, format)
