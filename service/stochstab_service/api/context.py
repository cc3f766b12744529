"""What routes share: the server's parts, and the way to a computing process."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import ExitStack, asynccontextmanager
from dataclasses import dataclass
from typing import Any

from fastapi import Request
from starlette.requests import ClientDisconnect

from stochstab_service.api.metrics import Metrics
from stochstab_service.api.transport.bodies import Bodies
from stochstab_service.api.transport.spool import Spool, Spools
from stochstab_service.compute.pool import Pool
from stochstab_service.decoding import Bounds
from stochstab_service.settings import Settings
from stochstab_worker.store import JobStore


@dataclass(frozen=True)
class Parts:
    """The long-lived parts of a running API."""

    settings: Settings
    store: JobStore
    bodies: Bodies
    computing: Pool
    drawing: Pool
    metrics: Metrics
    spools: Spools


def parts(request: Request) -> Parts:
    """Return the parts of the server that took `request`."""
    found: Parts = request.app.state.parts
    return found


async def compute(request: Request, operation: str, *arguments: object) -> Any:
    """Return what a function of `compute.operations` makes of the request's body, in another process."""
    server = parts(request)
    async with (
        server.bodies.read(request) as body,
        while_connected(request),
        server.computing.place() as call,
    ):
        return await call(operation, body, *arguments, request_id=request.state.request_id)


async def compute_on_json(request: Request, operation: str, what: str) -> Any:
    """Do the same for an operation that reads the body as JSON."""
    settings = parts(request).settings
    return await compute(request, operation, what, Bounds(settings.max_body_depth, settings.max_body_values))


async def draw(
    request: Request, kind: str, form: str, answer: bytes | AsyncIterator[bytes], stack: ExitStack
) -> Spool:
    """Return a JSON answer in another format, written by another process to a file that `stack` closes."""
    spool = stack.enter_context(parts(request).spools.open())
    async with while_connected(request), parts(request).drawing.place() as call:
        # A stored result is fetched only once a process is free, so that waiting requests hold no memory.
        whole = answer if isinstance(answer, bytes) else b"".join([piece async for piece in answer])
        await call("render_pieces", kind, whole, form, request_id=request.state.request_id, sink=spool)
    return spool


@asynccontextmanager
async def while_connected(request: Request) -> AsyncIterator[None]:
    """Break off a block when the client goes. Whatever is left of the request's body is dropped."""

    async def watch(stop: asyncio.Timeout) -> None:
        while (await request.receive())["type"] != "http.disconnect":
            pass
        stop.reschedule(0)

    try:
        async with asyncio.timeout(None) as stop:
            watcher = asyncio.create_task(watch(stop))
            try:
                yield
            finally:
                watcher.cancel()
    except TimeoutError:
        if stop.expired():
            raise ClientDisconnect from None
        raise
