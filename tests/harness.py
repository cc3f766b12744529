"""Helpers for tests that run real processes."""

import socket
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import httpx
import psutil
from redis import Redis
from redis.exceptions import RedisError

from stochstab_service.api import examples
from stochstab_service.launch.valkey import embedded

ROOT = Path(__file__).parent.parent
PROBLEM = examples.PROBLEMS["A catalogue model"]
SWEEP = examples.SWEEPS["A plane of two noise levels"]
SIMULATION = examples.SIMULATIONS["A thousand paths"]
ENDLESS = SIMULATION | {"paths": 2 * 10**7, "t_end": 50}
"""Keeps a worker busy for over ten minutes."""

_RING = [f"x{n}" for n in range(40)]
SLOW_PROBLEM = {
    "model": {
        "equations": {x: f"-3*{x} + {_RING[n - 1]}(t - 1) + 0.5*{_RING[n - 2]}" for n, x in enumerate(_RING)},
        "domain": "real",
    },
    "equilibrium": {"near": dict.fromkeys(_RING, 0)},
    "noise": {"sigma": dict.fromkeys(_RING, 0.5)},
}
"""Its LMIs take minutes, on a server whose max_lmi_states allows them."""

# The keys that describe the queue and not any one job.
STANDING_KEYS = {b"stochstab:totals", b"stochstab:workers", b"stochstab:retries", b"stochstab:disk"}


def plane(points):
    axes = [{"target": f"noise.sigma.{state}", "start": 0, "stop": 2, "points": points} for state in "SA"]
    return PROBLEM | {"axes": axes}


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def until(condition, seconds=60):
    """Return the first true value of `condition`. A server or a file that is away counts as false."""
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        with suppress(RedisError, httpx.TransportError, FileNotFoundError):
            if value := condition():
                return value
        time.sleep(0.02)
    raise AssertionError(f"Still not true after {seconds} s: line {condition.__code__.co_firstlineno}")


def connect(url, key=None):
    headers = {"Authorization": f"Bearer {key}"} if key else {}
    return httpx.Client(base_url=url, headers=headers, timeout=90, trust_env=False)


def submit(client, route, body, **options):
    response = client.post(f"/v1/{route}", json=body, **options)
    assert response.status_code == 202, response.text
    return response.json()


def show(client, job):
    """Return the job as it is now, or the problem document if it cannot be had."""
    return client.get(job["links"]["self"]).json()


def result_of(client, job):
    """Return the bytes of a job's result, riding out restarts."""

    def fetch():
        response = client.get(job["links"]["result"], params={"wait": 10})
        assert response.status_code == 200 or "Retry-After" in response.headers, response.text
        return response.status_code == 200 and response.content

    return until(fetch, 180)


def problem(response, status):
    """Return the detail of a response that must be a problem document with this status."""
    assert response.status_code == status, response.text
    assert response.headers["Content-Type"] == "application/problem+json"
    document = response.json()
    assert document["status"] == status
    assert document["request_id"] == response.headers["X-Request-ID"]
    assert document["code"] not in ("", "unspecified")
    assert all(fault["code"] not in ("", "unspecified") for fault in document["errors"])
    assert "Traceback" not in response.text
    return document["detail"]


def family(pid):
    """Return a process and all that descend from it."""
    root = psutil.Process(pid)
    return [root, *root.children(recursive=True)]


def living(processes):
    alive = []
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            if process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                alive.append(process)
    return alive


@contextmanager
def valkey(folder):
    """Yield a client of a new embedded Valkey, and its URL."""
    with embedded(folder, 2**30) as (server, url), Redis.from_url(url, retry=None) as redis:
        server.keep_running()
        try:
            until(redis.ping)
            yield redis, url
        finally:
            server.kill()
