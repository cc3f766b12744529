"""Making a job of a request."""

from contextlib import suppress
from typing import Annotated

from fastapi import Header, Query, Request, Response

from stochstab_service.api.context import compute_on_json, parts
from stochstab_service.api.describe import answer
from stochstab_service.api.routes import jobs
from stochstab_service.api.routes.parameters import refuse_or_warn
from stochstab_service.api.schemas import Job, JobLinks
from stochstab_service.api.transport.headers import items, joined
from stochstab_service.formats import Format
from stochstab_worker.errors import StoreUnavailableError, UnknownJobError

Label = Annotated[
    str | None, Query(max_length=jobs.LABEL_LENGTH, description="Free text, which the job keeps.")
]
Once = Annotated[
    str | None,
    Header(
        alias="Idempotency-Key",
        max_length=255,
        description="Makes it safe to send again: the same key and body return the first job.",
    ),
]
Prefer = Annotated[
    str | None,
    Header(alias="Prefer", description="`respond-async` makes a job of any question (RFC 7240)."),
]

ACCEPTED = {
    202: answer("The job is stored.", Job, Location="The job's path.", Retry_After=jobs.RETRY),
    303: answer("The job succeeded within `wait`.", Job, Location="The path of its result."),
}


def preferences(request: Request) -> tuple[bool, float]:
    """Return whether the `Prefer` headers have `respond-async`, and their `wait` in seconds (RFC 7240)."""
    # Of two with one name, the first counts.
    stated = dict(item[0] for item in reversed(items(joined(request, "prefer"))))
    wait = stated.get("wait", "")
    return "respond-async" in stated, float(wait) if wait.isdecimal() else 0


async def submit(
    request: Request, kind: str, wait: float, form: Format | None, label: str | None, once: str | None
) -> Response:
    """Store a job of the request's body, and wait for it if asked to."""
    if form is not None and not wait:
        refuse_or_warn(request, "format", "Without `wait` there is no result yet for `format` to apply to.")
    draft = await compute_on_json(request, "draft", kind)
    record = await parts(request).store.submit(draft, request.state.owner, once, label)
    if wait and not record.ended:
        # The job was accepted, so the client must learn its id whatever happens next.
        with suppress(StoreUnavailableError, UnknownJobError):
            record = await jobs.find(request, record.id, wait)
    links = JobLinks.of(record.id, request.scope["root_path"])
    if wait and record.status == "succeeded":
        return jobs.show(
            request, record, 303, {"Location": links.result + (f"?format={form}" if form else "")}
        )
    return jobs.show(request, record, 202, {"Location": links.self})
