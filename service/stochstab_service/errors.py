"""Refusals that are the service's own. `api.problems` gives each its HTTP status."""

from stochstab.errors import InvalidProblemError, StochstabError


class MalformedRequestError(StochstabError):
    """What arrived is not HTTP, or its headers are too large."""

    code = "malformed_request"


class UnreadableBodyError(InvalidProblemError):
    """The body is not JSON, or could be read in more than one way."""

    code = "unreadable_body"


class BodyTooLargeError(StochstabError):
    """The body is past `max_body_bytes`."""

    code = "body_too_large"


class KeyRequiredError(StochstabError):
    """The request has no valid bearer key."""

    code = "key_required"


class ForeignOriginError(StochstabError):
    """The request comes from a web page that is not allowed to call this server."""

    code = "origin_not_allowed"


class RefusedPreflightError(ForeignOriginError):
    """A browser asked whether a page may make a request, and it may not."""


class NotReadyError(StochstabError):
    """A new job would not be taken or not be run, for the reason that `code` names."""

    def __init__(self, detail: str, code: str) -> None:
        super().__init__(detail)
        self.code = code


class UnknownModelError(StochstabError):
    """The catalogue has no such model."""

    code = "unknown_model"


class NoResultError(StochstabError):
    """The job does not have what was asked for, for the reason that `code` names."""

    def __init__(self, detail: str, code: str) -> None:
        super().__init__(detail)
        self.code = code


class BusyError(StochstabError):
    """Every process that answers requests is taken."""

    code = "server_busy"


class InternalError(StochstabError):
    """A computation failed for a reason that is in the log and is not the client's to see."""


class CrashError(InternalError):
    """A computation killed its process, twice."""
