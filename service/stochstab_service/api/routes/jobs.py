"""The routes that look after jobs."""

from contextlib import nullcontext
from time import monotonic
from typing import Annotated

from fastapi import APIRouter, Path, Query, Request, Response

from stochstab_service.api.context import parts, while_connected
from stochstab_service.api.describe import answer, operation
from stochstab_service.api.schemas import Job, JobPage, KindName
from stochstab_service.errors import NoResultError
from stochstab_worker.records import JobStatus, Record

router = APIRouter(prefix="/v1", tags=["jobs"])

JobId = Annotated[str, Path(alias="id")]
Wait = Annotated[float, Query(ge=0, le=60, description="Seconds to hold the answer until the job ends.")]

LABEL_LENGTH = 200
RETRY = "Seconds to leave before asking again, while the job has not ended."
_REQUEST = {
    "description": "The request, with its seed filled in.",
    "content": {"application/json": {"schema": {"type": "object"}}},
}


@router.get("/jobs", **operation({200: answer("A page of jobs.", JobPage)}, 422, 503))
async def list_jobs(
    request: Request,
    status: JobStatus | None = None,
    kind: KindName | None = None,
    label: Annotated[str | None, Query(max_length=LABEL_LENGTH, description="The whole label.")] = None,
    limit: Annotated[int, Query(ge=1, le=500)] = 50,
    cursor: Annotated[
        str | None, Query(pattern="^[0-9]{1,18}$", description="A page's `next_cursor`.")
    ] = None,
) -> Response:
    """List your jobs, newest first."""
    store, owner = parts(request).store, request.state.owner
    records, following = await store.page(
        owner, status=status, kind=kind, limit=limit, cursor=cursor, label=label
    )
    page = JobPage(
        jobs=[Job.of(record, request.scope["root_path"]) for record in records], next_cursor=following
    )
    return Response(page.model_dump_json(), media_type="application/json")


@router.get("/jobs/{id}", **operation({200: answer("The job.", Job, Retry_After=RETRY)}, 404, 422, 503))
async def get_job(request: Request, job_id: JobId, wait: Wait = 0) -> Response:
    """Show a job's status and progress."""
    return show(request, await find(request, job_id, wait))


@router.get("/jobs/{id}/request", **operation({200: _REQUEST}, 404, 409, 422, 503))
async def get_request(request: Request, job_id: JobId) -> Response:
    """Give the request that made a job, in any status. Posting it again repeats the job."""
    content = await parts(request).store.request(await find(request, job_id))
    if content is None:
        raise NoResultError(
            "This job ended under a release that did not keep its request.", "request_not_kept"
        )
    return Response(content, media_type="application/json")


@router.post("/jobs/{id}/cancel", **operation({200: answer("The job.", Job)}, 404, 503))
async def cancel_job(request: Request, job_id: JobId) -> Response:
    """Stop a job. One that has already ended stays as it is."""
    return show(request, await parts(request).store.cancel(job_id, request.state.owner))


@router.delete("/jobs/{id}", **operation({204: answer("The job is gone.")}, 404, 503))
async def delete_job(request: Request, job_id: JobId) -> Response:
    """Stop a job, and remove it and its result."""
    await parts(request).store.delete(job_id, request.state.owner)
    request.state.job_id = job_id
    return Response(status_code=204)


async def find(request: Request, job_id: str, wait: float = 0) -> Record:
    """Return one of the caller's jobs, once it has ended or `wait` has passed."""
    server = parts(request)
    # A proxy's patience runs from the request's arrival.
    wait = min(wait, request.state.arrived + server.settings.max_wait_seconds - monotonic())
    async with while_connected(request) if wait > 0 else nullcontext():
        record = await server.store.get(job_id, request.state.owner, wait)
    request.state.job_id = record.id
    return record


def show(
    request: Request, record: Record, status: int = 200, headers: dict[str, str] | None = None
) -> Response:
    """Return a job as an answer."""
    request.state.job_id = record.id
    headers = (headers or {}) | ({} if record.ended else {"Retry-After": "1"})
    job = Job.of(record, request.scope["root_path"])
    return Response(job.model_dump_json(), status, headers, "application/json")
