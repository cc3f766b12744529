"""What can go wrong between a caller and the job store."""

from stochstab.errors import StochstabError


class StoreUnavailableError(StochstabError):
    """Redis is away, too slow, or unfit to keep jobs."""


class QueueFullError(StochstabError):
    """There is no room for another job."""


class UnknownJobError(StochstabError):
    """The job never existed, has expired, was deleted, or belongs to another key."""

    def __init__(self) -> None:
        super().__init__(
            "There is no such job. It may have expired or been deleted. /v1/jobs lists your jobs."
        )
