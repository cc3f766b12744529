"""What routes share: the server's parts, and the way to a computing process."""

from dataclasses import dataclass
from typing import Any

from fastapi import Request

from stochstab_service.api.bodies import Bodies
from stochstab_service.api.metrics import Metrics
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


def parts(request: Request) -> Parts:
    """Return the parts of the server that took `request`."""
    found: Parts = request.app.state.parts
    return found


async def compute(request: Request, operation: str, *arguments: object) -> Any:
    """Return what a function of `compute.operations` makes of the request's body, in another process."""
    server = parts(request)
    async with server.bodies.read(request) as body, server.computing.place() as call:
        return await call(operation, body, *arguments, request_id=request.state.request_id)


async def compute_on_json(request: Request, operation: str, what: str) -> Any:
    """Do the same for an operation that reads the body as JSON."""
    settings = parts(request).settings
    return await compute(request, operation, what, Bounds(settings.max_body_depth, settings.max_body_values))
