"""Mixed jobs from many clients while processes are killed at random: `python -m benchmarks.soak`.

Every accepted job must end with the bytes that an undisturbed run gave, and no status may move backwards.
It runs against a server of its own on loopback, and stops by itself.
"""

import argparse
import random
import sys
from collections import Counter
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from time import monotonic, sleep
from typing import Any

import httpx
import psutil
from redis import Redis

from benchmarks.stack import Stack, serving
from stochstab_service.api.examples import (
    BY_QUESTION,
    CERTIFICATES,
    EXPONENTS,
    FLUCTUATIONS,
    MARGINS,
    OUTBREAKS,
    PASSAGES,
    PROBLEMS,
    SIMULATIONS,
    SWEEPS,
)

PROBLEM, DELAYED = PROBLEMS["A catalogue model"], PROBLEMS["Your own model, with a delay"]
SIMULATION, EXPONENT = SIMULATIONS["A thousand paths"], EXPONENTS["A catalogue model"]
SEASONS, REGIMES = (BY_QUESTION["stability"][title] for title in ("Seasons", "Regimes"))
# One path with a long past, so that its paused state takes several pieces.
LONG_PAST = {
    "model": {"equations": {"x": "1 - x - 0.5*x(t - 40)"}},
    "noise": {"proportional": {"x": 0.1}},
    "initial": {"x": 1},
    "t_end": 60_000,
    "dt": 0.004,
    "paths": 1,
    "seed": 5,
}
# One verdict that takes several turns and cannot pause, so that others pass it in spare processes.
LONG_VERDICT = {
    "model": {"equations": {"x": "-x - 0.999*x(t - 4000)"}, "domain": "real"},
    "noise": {"sigma": {"x": 0.01}},
}
ORDER = {"queued": 0, "running": 1, "succeeded": 2, "failed": 2, "cancelled": 2}


def plane(problem: dict[str, Any], states: str, points: int) -> dict[str, Any]:
    """Return a sweep of two noise levels."""
    axes = [{"target": f"noise.sigma.{state}", "start": 0, "stop": 2, "points": points} for state in states]
    return problem | {"axes": axes}


# Each with how often it is drawn. The rare ones have several chunks, long chunks that pause, or a
# result in several pieces. Every one is sent with `Prefer: respond-async`.
MENU = [
    (30, "sweeps", plane(PROBLEM, "SA", 30)),
    (3, "sweeps", plane(PROBLEM, "SA", 300)),
    (10, "sweeps", plane(DELAYED, "SI", 6)),
    (30, "simulations", SIMULATION),
    (15, "simulations", SIMULATION | {"paths": 10_000, "seed": 2}),
    (3, "simulations", SIMULATION | {"paths": 150_000, "seed": 3}),
    (2, "simulations", SIMULATION | {"paths": 1, "keep_paths": 1, "t_end": 400_000, "seed": 4}),
    (10, "stability", DELAYED),
    (5, "equilibria", PROBLEM),
    (9, "exponents", EXPONENT | {"paths": 16, "t_end": 50}),
    (4, "exponents", EXPONENTS["Does a rare species die out?"] | {"paths": 16, "t_end": 50}),
    (4, "simulations", SIMULATIONS["When does an outbreak die out? With the steps chosen for you"]),
    (4, "sweeps", SWEEPS["An uncertain contact rate"]),
    (4, "margins", MARGINS["Every parameter of a catalogue model"]),
    (4, "fluctuations", FLUCTUATIONS["Demographic noise in a closed population"]),
    (3, "outbreaks", OUTBREAKS["Three cases in a closed population"]),
    (3, "passages", PASSAGES["How long does an infection last among 100?"]),
    (3, "linearization", DELAYED),
    (3, "certificates/check", CERTIFICATES["P = 1 for x' = -x with noise"]),
    (3, "stability", SEASONS),
    (3, "stability", REGIMES),
    (2, "margins", SEASONS),
    (2, "sweeps", plane(SEASONS, "x", 20)),
    (1, "sweeps", plane(PROBLEM, "S", 3) | {"quantities": ["exponent"], "seed": 6}),
    (1, "simulations", LONG_PAST),
    (2, "stability", LONG_VERDICT),
]


class Client:
    """Repeats a request until the server answers it, as a careful client would."""

    def __init__(self, url: str, deadline: float) -> None:
        self.http = httpx.Client(base_url=url, timeout=60, trust_env=False)
        self.deadline = deadline

    def send(self, method: str, path: str, **options: Any) -> httpx.Response:
        while monotonic() < self.deadline:
            with suppress(httpx.TransportError):
                response = self.http.request(method, path, **options)
                if response.status_code not in (429, 503):
                    return response.raise_for_status()
            sleep(0.3)
        raise TimeoutError("not finished in the time allowed")

    def run(self, name: str, route: str, body: object) -> bytes:
        """Return a job's result."""
        headers = {"Idempotency-Key": name, "Prefer": "respond-async"}
        job = self.send("POST", f"/v1/{route}", json=body, params={"label": name}, headers=headers).json()
        while not job["finished_at"]:
            before, job = job, self.send("GET", job["links"]["self"], params={"wait": 2}).json()
            if ORDER[job["status"]] < ORDER[before["status"]] or job["progress"] < before["progress"]:
                raise ValueError(f"moved backwards: {before} to {job}")
        return self.send("GET", job["links"]["result"]).content


def kill_one(stack: Stack, rng: random.Random) -> str:
    """Kill a part of the server that this script started, and return which."""
    role = rng.choice(["worker's child", "worker's child", "worker", "api", "api's child", "valkey"])
    with suppress(psutil.NoSuchProcess, IndexError):
        started = {child.pid: child for child in psutil.Process(stack.process.pid).children()}
        if process := started.get(stack.pid(role.removesuffix("'s child"))):
            (rng.choice(process.children(recursive=True)) if role.endswith("child") else process).kill()
            return role
    return "none"


def main() -> int:
    """Run the soak, and return 0 if no job was lost, corrupted or made twice."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", type=int, default=500)
    parser.add_argument("--clients", type=int, default=20)
    parser.add_argument("--minutes", type=float, default=20, help="the longest that it may run")
    parser.add_argument("--calm", type=float, default=3, help="mean seconds between kills")
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    rng = random.Random(options.seed)
    # However short the run, it has each job of the menu once.
    drawn = rng.choices(range(len(MENU)), [weight for weight, *_ in MENU], k=options.jobs)
    orders = [*range(len(MENU)), *drawn][: options.jobs]
    started = monotonic()

    with (
        serving(workers=2, settings={"log_level": "debug"}) as stack,
        ThreadPoolExecutor(options.clients) as threads,
    ):
        client = Client(stack.url, started + 60 * options.minutes)
        expected = [client.run(f"calm-{n}", route, body) for n, (_, route, body) in enumerate(MENU)]

        def check(number: int, order: int) -> str:
            try:
                return (
                    "intact"
                    if client.run(f"job-{number}", *MENU[order][1:]) == expected[order]
                    else "corrupted"
                )
            except (httpx.HTTPStatusError, TimeoutError, ValueError) as error:
                print(f"Job {number}: {error}")
                return "lost"

        futures = [threads.submit(check, number, order) for number, order in enumerate(orders)]
        kills: Counter[str] = Counter()
        while wait(futures, timeout=options.calm * rng.uniform(1 / 3, 5 / 3)).not_done:
            kills[kill_one(stack, rng)] += 1
        outcomes = Counter(future.result() for future in futures)

        client.deadline = monotonic() + 120
        stored = 0
        while jobs := client.send("GET", "/v1/jobs?limit=500").json()["jobs"]:
            stored += len([client.send("DELETE", job["links"]["self"]) for job in jobs])
        with Redis.from_url(stack.redis_url) as redis:
            left = set(redis.keys()) - {b"stochstab:totals", b"stochstab:workers", b"stochstab:retries"}
        client.http.close()
        logged = Counter(line["message"] for line in stack.log())

    del kills["none"]
    seconds = monotonic() - started
    extra = stored - options.jobs - len(MENU)
    print(f"{options.jobs} jobs from {options.clients} clients in {seconds:.0f} s: {dict(outcomes)}")
    print(f"{kills.total()} kills: {dict(kills)}.")
    print(f"Chunks paused {logged['Step paused']} times. {logged['A spare process started']} spares started.")
    print(f"Jobs made twice: {extra}. Keys left after deleting every job: {len(left)}.")
    return int(outcomes["intact"] != options.jobs or bool(extra or left))


if __name__ == "__main__":
    sys.exit(main())
