"""The documents that the service adds to the core's: jobs, problems and health."""

from datetime import datetime
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import Field, create_model

from stochstab.errors import UNSPECIFIED
from stochstab.questions import QUESTIONS
from stochstab.schema.base import Result
from stochstab_worker.records import JobStatus, Record

if TYPE_CHECKING:
    KindName = str
else:
    KindName = Literal[tuple(QUESTIONS)]

Code = Annotated[str, Field(description="A stable name for the cause, for programs.")]


class FieldError(Result):
    """One field that is at fault."""

    pointer: str
    """A JSON Pointer into the body. For a query parameter or a header, a slash and its name."""
    detail: str
    code: Code = UNSPECIFIED


class ProblemDocument(Result):
    """An error, as RFC 9457 lays it out."""

    type: str = "about:blank"
    title: str
    status: int
    code: Code
    detail: str
    """What is wrong, and what would work."""
    errors: list[FieldError] = []
    request_id: str
    """Finds this request in the server's log."""


class JobError(Result):
    """Why a job failed."""

    code: Code = UNSPECIFIED
    detail: str
    errors: list[FieldError] = []


class JobLinks(Result):
    """The paths that belong to a job."""

    self: str
    result: str
    cancel: str
    request: str

    @classmethod
    def of(cls, job_id: str, root_path: str) -> Self:
        """Return the paths as a client sees them, who reaches the API under `root_path`."""
        path = f"{root_path}/v1/jobs/{job_id}"
        return cls(self=path, result=f"{path}/result", cancel=f"{path}/cancel", request=f"{path}/request")


class Job(Result):
    """A queued computation."""

    id: str
    kind: KindName
    label: str | None
    """The text that was given as `?label=`."""
    status: JobStatus
    """Moves only forward: `queued`, `running`, then one of the other three."""
    progress: float
    """From 0 to 1."""
    created_at: datetime
    started_at: datetime | None
    finished_at: datetime | None
    expires_at: datetime | None
    """When the job and its result will be removed. Null until it has ended."""
    error: JobError | None
    links: JobLinks

    @classmethod
    def of(cls, record: Record, root_path: str = "") -> Self:
        """Return a record as clients see it."""
        return cls.model_validate(vars(record) | {"links": JobLinks.of(record.id, root_path)})


class JobPage(Result):
    """Some jobs, newest first."""

    jobs: list[Job]
    next_cursor: str | None
    """Pass it as `cursor` for the next page. Null on the last."""


class _Origin(Result):
    request: dict[str, Any]
    """The request, with its seed filled in. Posting it again gives the same result."""
    version: str
    """The release that computed the result."""


JOB_RESULTS = [
    create_model(
        f"{name.capitalize()}JobResult",
        __base__=(_Origin, question.answer_class),
        __doc__=f"The result of a job of the kind `{name}`.",
    )
    for name, question in QUESTIONS.items()
]


class Health(Result):
    """The answer of a probe that passed."""

    status: Literal["ok"] = "ok"
