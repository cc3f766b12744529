"""What routes share: the server's parts, and the reading of a body."""

import asyncio
from dataclasses import dataclass
from typing import Any

from fastapi import Request

from stochstab_service.api.metrics import Metrics
from stochstab_service.compute.pool import Pool
from stochstab_service.errors import BodyTooLargeError, UnreadableBodyError
from stochstab_service.settings import Settings
from stochstab_worker.store import JobStore


@dataclass(frozen=True)
class Parts:
    """The long-lived parts of a running API."""

    settings: Settings
    store: JobStore
    computing: Pool
    drawing: Pool
    metrics: Metrics


def parts(request: Request) -> Parts:
    """Return the parts of the server that took `request`."""
    found: Parts = request.app.state.parts
    return found


async def read_body(request: Request) -> bytes:
    """Return the body, reading no more of it than the limit and waiting no longer than a request may take."""
    settings = parts(request).settings
    declared = request.headers.get("content-length", "")
    size = int(declared) if declared.isdecimal() else 0
    pieces: list[bytes] = []
    try:
        if size <= settings.max_body_bytes:
            size = 0
            async with asyncio.timeout(settings.max_request_seconds):
                async for piece in request.stream():
                    pieces.append(piece)
                    if (size := size + len(piece)) > settings.max_body_bytes:
                        break
    except TimeoutError:
        raise UnreadableBodyError(
            f"The body did not arrive within the limit max_request_seconds, which is "
            f"{settings.max_request_seconds:g}. Check that Content-Length is right."
        ) from None
    if size > settings.max_body_bytes:
        raise BodyTooLargeError(
            f"The body is larger than the limit max_body_bytes, which is {settings.max_body_bytes:,}. "
            "Send a smaller one."
        )
    return b"".join(pieces)


async def compute(request: Request, operation: str, *arguments: object) -> Any:
    """Return what a function of `compute.operations` returns, having run it in another process."""
    async with parts(request).computing.place() as call:
        return await call(operation, *arguments, request_id=request.state.request_id)


async def compute_on_json(request: Request, operation: str, what: str) -> Any:
    """Return what an operation makes of the request's JSON body."""
    depth = parts(request).settings.max_body_depth
    return await compute(request, operation, what, await read_body(request), depth)
