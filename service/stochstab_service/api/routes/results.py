"""The route that gives a job's result, in any of its formats."""

import asyncio
import zlib
from collections.abc import AsyncIterator
from contextlib import ExitStack

from fastapi import APIRouter, Request, Response

from stochstab import __version__
from stochstab_service.api import media, schemas
from stochstab_service.api.context import draw, parts
from stochstab_service.api.describe import answer, operation, reference
from stochstab_service.api.media import AskedFormat
from stochstab_service.api.routes.jobs import JobId, Wait, find
from stochstab_service.api.transport.headers import joined
from stochstab_service.api.transport.spool import SpooledResponse
from stochstab_service.errors import NoResultError
from stochstab_worker.records import Record

router = APIRouter(prefix="/v1", tags=["jobs"])

_JSON = {"oneOf": [reference(result) for result in schemas.JOB_RESULTS]}
_ANSWERS = {
    200: {"description": "The result.", "content": media.content(list(media.TYPES), _JSON)},
    304: answer("The result is the one whose ETag is in `If-None-Match`."),
}

# A smaller answer fits one packet as it is.
_WORTH_COMPRESSING_BYTES = 1400
# Digits leave little for the slower levels to find.
_GZIP_LEVEL = 1
_GZIP_WINDOW = 16 + zlib.MAX_WBITS


@router.get("/jobs/{id}/result", **operation(_ANSWERS, 404, 409, 422, 429, 503))
async def get_result(request: Request, job_id: JobId, form: AskedFormat = None, wait: Wait = 0) -> Response:
    """Fetch the result of a job that succeeded."""
    record = await find(request, job_id, wait)
    if record.status != "succeeded":
        raise NoResultError(
            _why_not(record), "job_unfinished" if not record.ended else f"job_{record.status}"
        )

    form = media.choose(request, record.kind, form)
    # A result never changes, but another release may draw it differently. The tag is weak, since it holds
    # with gzip and without.
    tag = f'"{record.id}-{form}-{__version__}"'
    headers = media.headers(f"{record.kind}-{record.id}", form)
    headers |= {"ETag": f"W/{tag}", "Cache-Control": "private, no-cache", "Vary": "Accept, Accept-Encoding"}
    held = joined(request, "if-none-match")
    if tag in held or held == "*":
        return Response(status_code=304, headers=headers)

    server = parts(request)
    with ExitStack() as stack:
        pieces = server.store.result(record)
        if form == "json":
            size: int | None = await server.store.result_size(record)
            # The first piece is fetched before the answer begins, while a failure can have its own status.
            body = _chain(await anext(pieces), pieces)
        else:
            spool = await draw(request, record.kind, form, pieces, stack)
            body, size = spool.pieces(), spool.size
        if form != "png" and (size or 0) >= _WORTH_COMPRESSING_BYTES and media.takes_gzip(request):
            body, size, headers["Content-Encoding"] = _compressed(body), None, "gzip"
        # HTTP/1.0, which nginx speaks to a server by default, has no chunks. So the length must be known.
        if size is None and request.scope["http_version"] == "1.0":
            spool = stack.enter_context(server.spools.open())
            async for piece in body:
                spool.write(piece)
            body, size = spool.pieces(), spool.size
        if size is not None:
            headers["Content-Length"] = str(size)
        return SpooledResponse(body, headers, media.TYPES[form], stack)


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


async def _compressed(pieces: AsyncIterator[bytes]) -> AsyncIterator[bytes]:
    gzip = zlib.compressobj(_GZIP_LEVEL, wbits=_GZIP_WINDOW)
    async for piece in pieces:
        yield await asyncio.to_thread(gzip.compress, piece)
    yield gzip.flush()
