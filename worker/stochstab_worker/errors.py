"""What can go wrong between a caller and the job store."""

from stochstab.errors import StochstabError


class StoreUnavailableError(StochstabError):
    """Redis is away, too slow, or unfit to keep jobs."""

    code = "store_unavailable"


class QueueFullError(StochstabError):
    """There is no room for another job."""

    code = "queue_full"


class StoreFullError(QueueFullError):
    """The store has no memory or disk for another job."""

    code = "store_full"


class UnknownJobError(StochstabError):
    """The job never existed, has expired, was deleted, or belongs to another key."""

    code = "unknown_job"

    def __init__(self) -> None:
        super().__init__(
            "There is no such job. It may have expired or been deleted. /v1/jobs lists your jobs."
        )
