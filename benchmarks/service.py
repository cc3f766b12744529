"""What the service adds to the mathematics: `python -m benchmarks.service`.

Times requests beside /healthz on one connection, and measures Redis's load for each chunk.
"""

import json
import os
import platform
from collections.abc import Callable
from contextlib import closing
from http.client import HTTPConnection
from itertools import count
from statistics import median, quantiles
from time import perf_counter, sleep
from typing import Any
from urllib.parse import urlsplit

import httpx
from redis import Redis

import stochstab
from benchmarks.stack import serving
from benchmarks.timing import stopwatch, turns
from stochstab_service.api.examples import PROBLEMS, SIMULATIONS

PROBLEM = PROBLEMS["A catalogue model"]
SIMULATION = SIMULATIONS["A thousand paths"] | {"output_points": 101, "keep_paths": 50}
SMALL = SIMULATION | {"paths": 50, "t_end": 10}
LARGE = SIMULATION | {"paths": 400_000, "t_end": 50}
ENDLESS = SIMULATION | {"paths": 10**7, "t_end": 50}
GRID = PROBLEM | {
    "axes": [{"target": f"noise.sigma.{state}", "start": 0, "stop": 2, "points": 1000} for state in "SA"]
}

_serial = count(1)


def fresh(body: dict[str, Any]) -> dict[str, Any]:
    """Return `body` with parameter values that the server has not seen."""
    return body | {"parameters": body["parameters"] | {"beta": 2 + next(_serial) * 1e-6}}


def side_by_side(rounds: int, *calls: Callable[[], object]) -> list[tuple[float, ...]]:
    """Return each call's times, after five rounds to warm up."""
    return [times[5:] for times in turns(rounds + 5, *map(stopwatch, calls))]


def verdicts(
    label: str, send: Callable[[str, str, object], object], problem: dict[str, Any] = PROBLEM
) -> None:
    """Print /v1/stability beside /healthz, taking turns call by call, and then in runs of their own."""
    calls = (lambda: send("GET", "/healthz", None), lambda: send("POST", "/v1/stability", fresh(problem)))
    health, verdict = side_by_side(300, *calls)
    apart = [median(side_by_side(300, call)[0]) for call in calls]
    print(
        f"/v1/stability, {label}: median {median(verdict) * 1e3:.2f} ms, 99th percentile "
        f"{quantiles(verdict, n=100)[98] * 1e3:.2f} ms; /healthz {median(health) * 1e3:.2f} ms; "
        f"ratio {median(verdict) / median(health):.1f}, and {apart[1] / apart[0]:.1f} in separate runs "
        "(target: at most 5)"
    )


def small_job(client: httpx.Client) -> None:
    """Print what the queue adds to a small simulation, in /healthz calls."""
    health, served, computed = map(
        median,
        side_by_side(
            100,
            lambda: client.get("/healthz"),
            lambda: client.post("/v1/simulations?wait=60", json=fresh(SMALL)).raise_for_status(),
            lambda: stochstab.run_simulation(fresh(SMALL)).model_dump_json(),
        ),
    )
    print(
        f"50 paths with wait: {served * 1e3:.1f} ms, of which computing {computed * 1e3:.1f} ms; "
        f"the rest is {(served - computed) / health:.1f} /healthz calls (target: about 20)"
    )


def run_job(client: httpx.Client, route: str, body: object) -> tuple[dict[str, Any], bytes]:
    """Return a job and its result, once it has succeeded."""
    job = client.post(route, json=body).raise_for_status().json()
    for _ in range(30):
        job = client.get(job["links"]["self"], params={"wait": 60}).json()
        if job["finished_at"]:
            break
    return job, client.get(job["links"]["result"]).raise_for_status().content


def redis_load(label: str, client: httpx.Client, redis: Redis, route: str, body: object) -> float:
    """Print Redis's load for each chunk of a job, its merge and download included. Return the job's time."""

    def reading() -> list[float]:
        info = redis.info()
        traffic = info["total_net_input_bytes"] + info["total_net_output_bytes"]
        cpu = info["used_cpu_sys"] + info["used_cpu_user"]
        # The event loop's time includes waiting for fsync. CPU time does not.
        return [
            info["total_commands_processed"],
            traffic,
            cpu,
            info["eventloop_duration_sum"] / 1e6,
            perf_counter(),
        ]

    before = reading()
    job, result = run_job(client, route, body)
    commands, traffic, cpu, busy, seconds = (new - old for new, old in zip(reading(), before, strict=True))
    chunks, worked = map(float, redis.hmget(f"stochstab:job:{job['id']}", "chunks", "seconds"))
    print(
        f"{label}: {seconds:.1f} s, {len(result) / 1e6:.1f} MB, {chunks:.0f} chunks of "
        f"{worked / chunks:.2f} s. For each, Redis ran {commands / chunks:.0f} commands, moved "
        f"{traffic / chunks / 1e3:.0f} kB and was busy {busy / chunks * 1e3:.1f} ms "
        f"({cpu / chunks * 1e3:.1f} ms of CPU). One Redis would be fully busy at about "
        f"{worked / max(busy, cpu):.0f} workers"
    )
    return seconds


def main() -> None:
    """Run every measurement."""
    print(f"{platform.platform()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    seconds = {}
    for workers in (2, 1):
        with (
            serving(workers) as stack,
            httpx.Client(base_url=stack.url, timeout=90, follow_redirects=True, trust_env=False) as client,
            closing(HTTPConnection(urlsplit(stack.url).netloc)) as bare,
            Redis.from_url(stack.redis_url) as redis,
        ):

            def by_httpx(method: str, path: str, body: object) -> None:
                client.request(method, path, json=body).raise_for_status()

            def by_http_client(method: str, path: str, body: object) -> None:
                bare.request(method, path, json.dumps(body).encode() if body else None)
                response = bare.getresponse()
                answer = response.read()
                assert response.status == 200, answer

            if workers == 2:
                verdicts("httpx", by_httpx)
                verdicts("http.client", by_http_client)
                entry = client.get(f"/v1/models/{PROBLEM['model']}").json()
                model = {
                    name: entry[name] for name in ("equations", "definitions", "infected", "new_infections")
                }
                verdicts("httpx, a model object", by_httpx, PROBLEM | {"model": model})
                small_job(client)
                endless = client.post("/v1/simulations", json=ENDLESS).raise_for_status().json()
                sleep(2)
                verdicts("httpx, both workers busy", by_httpx)
                client.delete(endless["links"]["self"])
                redis_load("1,000 x 1,000 sweep", client, redis, "/v1/sweeps", GRID)
            run_job(client, "/v1/simulations", LARGE | {"paths": 50_000})
            seconds[workers] = redis_load(
                f"Simulation, workers: {workers}", client, redis, "/v1/simulations", LARGE
            )
    print(f"Two workers against one: {seconds[1] / seconds[2]:.2f}x (target: 1.7)")


if __name__ == "__main__":
    main()
