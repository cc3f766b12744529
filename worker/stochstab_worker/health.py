"""A health check: `python -m stochstab_worker.health` fails unless a worker on this host is alive."""

import os
import socket
import sys
from uuid import uuid4

from redis import Redis
from redis.exceptions import RedisError

from stochstab_worker.scripts import WORKERS


def new_worker_name() -> str:
    """Return a name that is unique, and says which host it is on."""
    return f"{uuid4().hex}@{socket.gethostname()}"


def complaint(url: str) -> str | None:
    """Return what is wrong, or None if Redis has a fresh heartbeat from this host."""
    try:
        with Redis.from_url(url, protocol=2, socket_timeout=2, socket_connect_timeout=2, retry=None) as redis:
            alive = redis.zrangebyscore(WORKERS, redis.time()[0] * 1000, "+inf")
    except RedisError as error:
        return f"Redis does not answer: {type(error).__name__}."
    here = f"@{socket.gethostname()}".encode()
    return None if any(name.endswith(here) for name in alive) else "No worker on this host is alive."


if __name__ == "__main__":
    sys.exit(complaint(os.environ["STOCHSTAB_REDIS_URL"]))
