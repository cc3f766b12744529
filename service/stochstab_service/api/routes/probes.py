"""The routes for whoever runs the service."""

from fastapi import APIRouter, Request, Response
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4

from stochstab_service.api.context import parts
from stochstab_service.api.describe import answer, operation
from stochstab_service.api.schemas import Health
from stochstab_service.errors import NotReadyError
from stochstab_worker.errors import QueueFullError, StoreUnavailableError

router = APIRouter(tags=["operation"])

_OK = Health().model_dump_json()
_TEXT = {
    "description": "Prometheus's text format.",
    "content": {"text/plain": {"schema": {"type": "string"}}},
}


@router.get("/healthz", **operation({200: answer("Alive.", Health)}))
async def check_alive() -> Response:
    """Say that the API is alive."""
    return Response(_OK, media_type="application/json")


@router.get("/readyz", **operation({200: answer("Ready.", Health)}, 503))
async def check_ready(request: Request) -> Response:
    """Say whether Redis would take a job and, unless this server is API only, a worker is alive."""
    server = parts(request)
    try:
        worker_processes = await server.store.check_fitness()
    except QueueFullError as error:
        raise NotReadyError(str(error), error.code) from None
    if server.settings.workers and not worker_processes:
        raise NotReadyError("No worker is alive. Jobs are accepted, and wait until one is.", "no_worker")
    return Response(_OK, media_type="application/json")


@router.get("/metrics", **operation({200: _TEXT}))
async def get_metrics(request: Request) -> Response:
    """Give request latency, queue depth and age, store size, retries, and job counts and durations."""
    server = parts(request)
    try:
        census = await server.store.census()
    except StoreUnavailableError:
        census = None
    return Response(server.metrics.render(census), media_type=CONTENT_TYPE_PLAIN_0_0_4)
