"""Simulation over HTTP, beside what a modeller would otherwise run: `python -m benchmarks.simulation`.

The product is timed warm, from submission to result. A baseline runs on one core and on a sample of the
paths; its time is scaled up, and its mean path must agree with the product's. `--quick` runs a tenth as much.
"""

import json
import os
import subprocess
import sys
from argparse import ArgumentParser
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from importlib.util import find_spec
from itertools import product
from pathlib import Path
from time import perf_counter
from typing import Any, TypeVar

import httpx
import numpy as np

from benchmarks.simulation_peers import Body, with_diffrax, with_numpy
from benchmarks.stack import Stack, serving
from stochstab.arrays import Floats

Value = TypeVar("Value")
_EXAMPLES = Path(__file__).parent.parent / "examples" / "simulation"


def _problem(example: str, **changes: Any) -> Body:
    body = json.loads((_EXAMPLES / f"{example}.json").read_text("utf-8"))
    usual = {"t_end": 10, "dt": 0.002, "output_points": 101, "keep_paths": 50, "jump_sampling": "poisson"}
    return body | usual | changes


# The papers' noise is at or past the edge of stability, where two sample means need not agree.
_SIGMA = [0.75, 0.4, 0.6, 0.65, 0.65]
WHITE = _problem("sairp-white-noise-2", noise={"sigma": _SIGMA})
JUMPS = _problem(
    "sairp-jumps-2", noise={"sigma": _SIGMA, "jumps": {s: {"rate": 1.1, "size": 0.3} for s in "SAIRP"}}
)
LAGGED = _problem("sir-delay-figure-2", noise={"sigma": [0.7, 0.28, 0.47]})
UNSEEN = {
    "model": {
        "equations": {
            "S": "1 - force*S + 0.1*R - 0.1*S",
            "E": "force*S - 0.6*E",
            "I": "0.5*E - 0.4*I",
            "R": "0.3*I - 0.2*R",
        },
        "definitions": {"force": "0.9*I(t - 0.5)*exp(-0.1*I)/(S + E + I + R)"},
    },
    "equilibrium": {"near": {"S": 5, "I": 1}},
    "noise": {"sigma": {"S": 0.2, "I": 0.2}},
    "initial": {"S": 9, "E": 0, "I": 1, "R": 0},
    **{"t_end": 10, "dt": 0.01, "paths": 50},
}


def timed(call: Callable[[], Value]) -> tuple[float, Value]:
    """Return how long a call takes, and what it returns."""
    started = perf_counter()
    value = call()
    return perf_counter() - started, value


def fastest(rounds: int, call: Callable[[], Value]) -> tuple[float, Value]:
    """Return the shortest of several runs, since whatever else the machine does can only slow one."""
    return min((timed(call) for _ in range(rounds)), key=lambda run: run[0])


def simulate(client: httpx.Client, body: Body, paths: int) -> Any:
    """Submit a simulation and return its result."""
    response = client.post("/v1/simulations?wait=60", json=body | {"paths": paths}).raise_for_status()
    if response.status_code == 202:
        response = client.get(f"{response.headers['Location']}/result?wait=60").raise_for_status()
    return response.json()


@contextmanager
def warm_server(workers: int) -> Iterator[tuple[Stack, httpx.Client]]:
    """Yield a server whose workers have each done some work, and a client of it."""
    with (
        serving(workers) as stack,
        httpx.Client(base_url=stack.url, timeout=90, follow_redirects=True) as client,
    ):
        simulate(client, WHITE, 20_000 * workers)
        yield stack, client


@contextmanager
def one_core() -> Iterator[None]:
    """Keep this thread, and the threads that it starts, on one core where the system allows that."""
    if not hasattr(os, "sched_setaffinity"):
        yield
        return
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {max(cores)})
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)


def compare(
    label: str, target: int, ours: float, result: Any, sample: int, peer: Callable[[], Floats]
) -> None:
    """Time a baseline on `sample` paths, check its answer against the product's, and print the ratio."""
    seconds, means = fastest(2, peer)
    mean, std = (np.array([*result[name].values()]).T[1:30] for name in ("mean", "std"))
    error = std * np.sqrt(1 / sample + 1 / result["paths"])
    if not (abs(means[1:30] - mean) < 6 * error).all():
        raise SystemExit(f"{label}: the baseline and the product disagree.")
    theirs = seconds * result["paths"] / sample
    print(
        f"{label}: {ours:.2f} s against {theirs:.1f} s (scaled from {sample:,} paths), "
        f"{theirs / ours:.1f}× (target {target}×)",
        flush=True,
    )


def against_peers(
    label: str, target: int, body: Body, client: httpx.Client, paths: int, quick: bool
) -> float:
    """Print the ratios of one problem, and return the product's time."""
    ours, result = fastest(1 if quick else 2, partial(simulate, client, body, paths))
    centre = np.array([*result["equilibrium"]["state"].values()])
    with one_core():
        short = body | {"t_end": 200 * body["dt"]}
        block, precision = min(
            product((1024, 2048, 4096, 8192), (np.float64, np.float32)),
            key=lambda choice: fastest(2, partial(with_numpy, short, centre, 8192, *choice))[0],
        )
        sample = block if quick else 8192
        peer = partial(with_numpy, body, centre, sample, block, precision)
        compare(
            f"{label}, NumPy (blocks of {block}, {precision.__name__} normals)",
            target,
            ours,
            result,
            sample,
            peer,
        )
        if body is WHITE and find_spec("diffrax"):
            sample = 512 if quick else 2048
            compare(f"{label}, diffrax", 30, ours, result, sample, with_diffrax(body, centre, sample))
        elif body is WHITE:
            print('diffrax is not installed: pip install ".[bench]"')
    return ours


def peak_megabytes(stack: Stack) -> float | None:
    """Return the largest peak resident size among the worker's processes, where /proc has it."""
    parent = stack.pid("worker")
    table = subprocess.check_output(["ps", "-A", "-o", "pid=,ppid="], text=True).splitlines()
    files = [Path(f"/proc/{line.split()[0]}/status") for line in table if str(parent) in line.split()]
    lines = [line for file in files if file.exists() for line in file.read_text().splitlines()]
    return max(
        (int(line.split()[1]) * 1024 / 1e6 for line in lines if line.startswith("VmHWM")), default=None
    )


def main() -> None:
    """Run every comparison."""
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a tenth of the paths, each run once")
    quick = parser.parse_args().quick
    paths, many = (20_000, 10**6) if quick else (200_000, 10**7)
    print(
        f"{paths:,} paths × 5,000 steps, one worker, on {sys.platform} with {os.cpu_count()} cores",
        flush=True,
    )
    with warm_server(1) as (stack, client):
        unseen, _ = timed(partial(simulate, client, UNSEEN, 50))
        alone = against_peers("SAIRP, white noise", 12, WHITE, client, paths, quick)
        against_peers("SAIRP, white noise and jumps", 10, JUMPS, client, paths, quick)
        against_peers("sir_delay, discrete lag", 10, LAGGED, client, paths, quick)
        tenth, _ = fastest(3, partial(simulate, client, WHITE, paths // 10))
        print(f"Ten times the paths: {alone / tenth:.1f}× the time (target at most 11×)")
        print(f"A model never seen before, 50 paths: {unseen:.2f} s (target about 3 s)")
        seconds, _ = timed(partial(simulate, client, WHITE | {"dt": 0.01, "t_end": 1}, many))
        peak = peak_megabytes(stack)
        size = "unknown" if peak is None else f"{peak:.0f} MB"
        print(
            f"{many:,} paths × 100 steps: {seconds:.1f} s, worker's peak {size} (target under 600 MB)",
            flush=True,
        )
    with warm_server(2) as (_, client):
        shared, _ = fastest(3, partial(simulate, client, WHITE, paths))
        print(f"Two workers: {shared:.2f} s against {alone:.2f} s, {alone / shared:.2f}× (target 1.7×)")


if __name__ == "__main__":
    main()
