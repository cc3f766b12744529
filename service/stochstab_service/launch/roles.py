"""The entry point of a supervised process: `api SOCKET_FD` or `worker NAME`. Settings are in the environment.

Computing processes import this module again as they start, so it imports the rest only when run.
"""

import socket
import sys


def run_api(listener: socket.socket) -> None:
    """Serve the API on a socket that is already listening."""
    from stochstab_service.api.transport import server
    from stochstab_service.settings import load
    from stochstab_worker import logs

    settings = load()
    logs.configure(settings.log_level, settings.secrets)
    server.run(settings, listener)


def run_workers(holder: str) -> None:
    """Run a Celery worker with as many processes as the settings ask for."""
    from stochstab_service.settings import load
    from stochstab_worker.app import run_worker
    from stochstab_worker.processes.config import WorkerConfig

    settings = load()
    run_worker(
        WorkerConfig(
            settings.store_url,
            settings.workers,
            settings.runtime,
            settings.lease_seconds,
            settings.max_job_seconds,
            settings.log_level,
            holder,
            settings.max_job_bytes,
        )
    )


if __name__ == "__main__":
    if sys.argv[1] == "api":
        run_api(socket.socket(fileno=int(sys.argv[2])))
    else:
        run_workers(sys.argv[2])
