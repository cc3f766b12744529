"""Refusals that are the service's own. `api.problems` gives each its HTTP status."""

from stochstab.errors import InvalidProblemError, StochstabError


class UnreadableBodyError(InvalidProblemError):
    """The body is not JSON, or could be read in more than one way."""


class BodyTooLargeError(StochstabError):
    """The body is past `max_body_bytes`."""


class KeyRequiredError(StochstabError):
    """The request has no valid bearer key."""


class ForeignOriginError(StochstabError):
    """The request comes from a web page that is not allowed to call this server."""


class UnknownModelError(StochstabError):
    """The catalogue has no such model."""


class NoResultError(StochstabError):
    """The job has not succeeded. `pending` says whether it still may."""

    def __init__(self, detail: str, *, pending: bool) -> None:
        super().__init__(detail)
        self.pending = pending


class BusyError(StochstabError):
    """Every process that answers requests is taken."""


class InternalError(StochstabError):
    """A computation failed for a reason that is in the log and is not the client's to see."""


class CrashError(InternalError):
    """A computation killed its process, twice."""
