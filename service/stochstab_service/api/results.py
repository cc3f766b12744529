"""The route that gives a job's result, in any of its formats."""

from collections.abc import AsyncIterator
from typing import Annotated, Any, Literal, TypeAlias

from fastapi import APIRouter, Query, Request, Response
from fastapi.responses import StreamingResponse

from stochstab_service.api import schemas
from stochstab_service.api.context import parts
from stochstab_service.api.describe import operation, reference
from stochstab_service.api.jobs import JobId, Wait
from stochstab_service.errors import NoResultError
from stochstab_worker.records import Record

router = APIRouter(prefix="/v1", tags=["jobs"])

Format: TypeAlias = Literal["json", "csv", "png", "svg"]

_MEDIA: dict[Format, str] = {
    "json": "application/json",
    "csv": "text/csv",
    "png": "image/png",
    "svg": "image/svg+xml",
}
_RESULTS = (schemas.SweepJobResult, schemas.SimulationJobResult, schemas.ExponentJobResult)
_ANSWER: dict[str, Any] = {
    "description": "The result.",
    "content": {
        "application/json": {"schema": {"oneOf": [reference(result) for result in _RESULTS]}},
        "text/csv": {"schema": {"type": "string"}},
        "image/png": {"schema": {"type": "string", "format": "binary"}},
        "image/svg+xml": {"schema": {"type": "string"}},
    },
}


@router.get("/jobs/{id}/result", **operation({200: _ANSWER}, 404, 409, 422, 429, 503))
async def get_result(
    request: Request,
    job_id: JobId,
    form: Annotated[
        Format | None, Query(alias="format", description="Default: by `Accept`, else JSON.")
    ] = None,
    wait: Wait = 0,
) -> Response:
    """Fetch the result of a job that succeeded."""
    server = parts(request)
    record = await server.store.get(job_id, request.state.owner, wait)
    request.state.job_id = record.id
    if record.status != "succeeded":
        raise NoResultError(_why_not(record), pending=not record.ended)

    form = form or negotiate(request.headers.get("accept", ""))
    headers = {
        "Vary": "Accept",
        "Content-Disposition": f'inline; filename="{record.kind}-{record.id}.{form}"',
    }
    pieces = server.store.result(record)
    if form != "json":
        # The result is fetched only once a process is free, so that waiting requests hold no memory.
        async with server.drawing.place() as call:
            stored = b"".join([piece async for piece in pieces])
            content = await call("render", record.kind, stored, form, request_id=request.state.request_id)
        headers["Content-Security-Policy"] = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"
        return Response(content, headers=headers, media_type=_MEDIA[form])

    first = await anext(pieces)
    if len(first) == record.result_bytes:
        await pieces.aclose()
        return Response(first, headers=headers, media_type=_MEDIA[form])
    headers["Content-Length"] = str(record.result_bytes)
    return StreamingResponse(_chain(first, pieces), headers=headers, media_type=_MEDIA[form])


def negotiate(accept: str) -> Format:
    """Return the format that an `Accept` header rates highest. JSON wins ties, and when none is rated."""
    ratings = {}
    for item in accept.lower().replace(" ", "").split(","):
        media, _, quality = item.partition(";q=")
        try:
            ratings[media.partition(";")[0]] = float(quality or 1)
        except ValueError:
            continue

    def rating(form: Format) -> tuple[float, int]:
        ranges = (_MEDIA[form], _MEDIA[form].partition("/")[0] + "/*", "*/*")
        rated = ((ratings[media], -rank) for rank, media in enumerate(ranges) if media in ratings)
        quality, precision = next(rated, (0, 0))
        return (quality, precision) if quality > 0 else (0, 0)

    return max(_MEDIA, key=rating)


def _why_not(record: Record) -> str:
    if record.error is not None:
        return f"The job failed, so it has no result. {record.error['detail']}"
    if record.ended:
        return "The job was cancelled, so it has no result. Submit it again."
    return f"The job is {record.status}, at {record.progress:.0%}. Add ?wait=60 to wait for it."


async def _chain(first: bytes, rest: AsyncIterator[bytes]) -> AsyncIterator[bytes]:
    yield first
    async for piece in rest:
        yield piece
