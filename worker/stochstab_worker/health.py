"""A health check: `python -m stochstab_worker.health` fails unless a worker on this host is alive."""

import os
import socket
import sys
from uuid import uuid4

from redis.exceptions import RedisError

from stochstab_worker.connections.clients import cause, connect
from stochstab_worker.scripts import WORKERS


def new_worker_name() -> str:
    """Return a name that is unique, and says which host it is on."""
    return f"{uuid4().hex}@{socket.gethostname()}"


def complaint(url: str) -> str | None:
    """Return what is wrong, or None if Redis has a fresh heartbeat from this host."""
    try:
        with connect(url, seconds=2) as redis:
            alive = redis.zrange(WORKERS, redis.time()[0] * 1000, 2**53, byscore=True)
    except RedisError as error:
        return f"Redis does not answer: {cause(error)}"
    here = f"@{socket.gethostname()}".encode()
    return None if any(name.endswith(here) for name in alive) else "No worker on this host is alive."


if __name__ == "__main__":
    sys.exit(complaint(os.environ["STOCHSTAB_REDIS_URL"]))
