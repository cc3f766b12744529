"""The formats of an answer over HTTP: which one a request wants, and the headers that go with it."""

from collections.abc import Sequence
from typing import Annotated, Any

from fastapi import Query, Request

from stochstab.errors import InvalidProblemError
from stochstab_service.api.transport.headers import joined, ratings
from stochstab_service.formats import Format, formats_of

TYPES: dict[Format, str] = {
    "json": "application/json",
    "csv": "text/csv",
    "png": "image/png",
    "svg": "image/svg+xml",
}

AskedFormat = Annotated[Format | None, Query(alias="format", description="Default: by `Accept`, else JSON.")]


def choose(request: Request, kind: str, asked: Format | None) -> Format:
    """Return the format in which to answer a question of this kind."""
    offered = formats_of(kind)
    if asked is not None and asked not in offered:
        raise InvalidProblemError(
            f"An answer of the kind `{kind}` has no {asked} form. Ask for {' or '.join(offered)}.", "/format"
        )
    return asked or negotiate(joined(request, "accept"), offered)


def negotiate(accept: str, offered: Sequence[Format] = tuple(TYPES)) -> Format:
    """Return the format that an `Accept` header rates highest. JSON wins ties, and when none is rated."""
    qualities = ratings(accept)

    def rating(form: Format) -> tuple[float, int]:
        ranges = (TYPES[form], TYPES[form].partition("/")[0] + "/*", "*/*")
        rated = ((qualities[media], -rank) for rank, media in enumerate(ranges) if media in qualities)
        quality, precision = next(rated, (0, 0))
        return (quality, precision) if quality > 0 else (0, 0)

    return max(offered, key=rating)


def takes_gzip(request: Request) -> bool:
    """Return whether `Accept-Encoding` allows gzip."""
    qualities = ratings(joined(request, "accept-encoding"))
    return qualities.get("gzip", qualities.get("*", 0)) > 0


def headers(stem: str, form: Format) -> dict[str, str]:
    """Return the headers of an answer that a browser would save as `stem`."""
    found = {"Vary": "Accept", "Content-Disposition": f'inline; filename="{stem}.{form}"'}
    if form != "json":
        found["Content-Security-Policy"] = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"
    return found


def content(offered: Sequence[Format], json_schema: dict[str, Any]) -> dict[str, Any]:
    """Describe an answer's formats for the spec."""
    schemas = {"json": json_schema, "png": {"type": "string", "format": "binary"}}
    return {TYPES[form]: {"schema": schemas.get(form, {"type": "string"})} for form in offered}
