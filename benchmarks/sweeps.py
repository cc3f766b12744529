"""Sweeps over HTTP, beside a parametrised CVXPY + SCS solve for each cell.

Run as `python -m benchmarks.sweeps`. The baseline is timed on a random sample of the cells and scaled. It is
given each cell's matrices for free, is not asked about cells with no equilibrium, runs at SCS's default
tolerance, and checks nothing.
"""

import json
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import cvxpy as cp
import httpx
import numpy as np

import stochstab
from benchmarks.stack import serving
from benchmarks.timing import shortest, stopwatch

EXAMPLES = Path(__file__).parents[1] / "examples"
SAMPLE = 150
Json = dict[str, Any]


def example(name: str, **changes: Any) -> Json:
    """Return a request from examples/, with some fields replaced."""
    return dict(json.loads((EXAMPLES / f"{name}.json").read_text("utf-8"))) | changes


def axis(target: str, start: float, stop: float, points: int) -> Json:
    """Return a linear axis."""
    return {"target": target, "start": start, "stop": stop, "points": points}


class Baseline:
    """One LMI as a CVXPY problem that is compiled once. A, s and any drift-dependent term are parameters."""

    def __init__(self, criterion: str, n: int, delayed: np.ndarray | None, lag: float) -> None:
        self.A, self.B, self.s = cp.Parameter((n, n)), cp.Parameter((n, n)), cp.Parameter(n, nonneg=True)
        P, Q, R, P3 = (cp.Variable((n, n), symmetric=True) for _ in range(4))
        A, noise, zero = self.A, cp.diag(cp.multiply(self.s, cp.diag(P))), np.zeros((n, n))
        positive = [P]
        if criterion == "lyapunov":
            negative = [P @ A + A.T @ P + noise]
        elif criterion == "delay_independent":
            negative = [cp.bmat([[P @ A + A.T @ P + R + noise, P @ self.B], [self.B.T @ P, -R]])]
        elif criterion == "neutral":
            B = delayed  # B′RB cannot take B as a parameter; the noise plane leaves it fixed.
            side = (A + B).T @ P
            corner = side + side.T + lag**2 * B.T @ R @ B + noise
            negative = [cp.bmat([[corner, side], [side.T, -R]]), lag * B.T @ Q @ B - Q / lag]
            positive.append(Q)
        else:
            B, P2 = delayed, cp.Variable((n, n))
            whole, half = P + P2 + P2.T + P3, P @ (A + B) + P2 @ B
            corner, side = half + half.T + B.T @ (Q + lag**2 * R) @ B + noise, A.T @ (P + P2) + B.T @ whole
            negative = [cp.bmat([[corner, side, P2], [side.T, -R, P2 + P3], [P2.T, P2.T + P3, -Q + zero]])]
            positive = [cp.bmat([[P, P + P2], [P + P2.T, whole + Q / lag]])]
        constraints = [m >> np.eye(m.shape[0]) for m in positive] + [
            m << -np.eye(m.shape[0]) for m in negative
        ]
        self.problem = cp.Problem(cp.Minimize(0), constraints)

    def seconds(self, linear: Any) -> float:
        """Return the time of one solve."""
        start = time.perf_counter()
        self.A.value = np.array(linear.A)
        self.B.value = np.array(linear.delayed[0].matrix) if linear.delayed else 0 * self.A.value
        self.s.value = sum(np.diag(term.matrix) ** 2 for term in linear.noise)
        self.problem.solve(solver=cp.SCS)
        return time.perf_counter() - start


def cell(request: Json, result: Json, place: np.ndarray) -> Any:
    """Return the linear system of one cell."""
    single = json.loads(json.dumps({name: value for name, value in request.items() if name != "axes"}))
    for swept, index in zip(result["axes"], place, strict=True):
        *parents, last = swept["target"].split(".")
        field = single
        for name in parents:
            field = field[name]
        field[last] = swept["values"][index]
    return stochstab.linearize(single)


def baseline(request: Json, result: Json, criteria: list[str]) -> Callable[[], float]:
    """Return a function that solves the sample, and gives the time that the whole sweep would take."""
    places = np.argwhere(result["exists"])
    chosen = np.random.default_rng(0).choice(places, SAMPLE, replace=False)
    sample = [cell(request, result, place) for place in chosen]
    first = sample[0]
    delayed = (
        (np.array(first.delayed[0].matrix), first.delayed[0].kernel.lag) if first.delayed else (None, 0.0)
    )
    solvers = [Baseline(criterion, len(first.states), *delayed) for criterion in criteria]
    for solver in solvers:
        solver.seconds(first)
    return lambda: (
        sum(solver.seconds(linear) for solver in solvers for linear in sample) * len(places) / SAMPLE
    )


def sweep(client: httpx.Client, request: Json) -> httpx.Response:
    """Submit a sweep and return the response that holds its result."""
    return client.post("/v1/sweeps?wait=60", json=request, follow_redirects=True).raise_for_status()


def product(client: httpx.Client, request: Json) -> Callable[[], float]:
    """Return a function that gives a sweep's time from submission to result."""
    return stopwatch(lambda: sweep(client, request))


def main() -> None:
    """Print a row for each target."""
    figure = example("sweep/sir-delay-figure-1")
    plane = example("sweep/sairp-parameters")
    lag_axes = [axis("parameters.h", 0.02, 2, 100), axis("parameters.beta", 0.05, 0.5, 100)]
    noise_axes = [axis("noise.sigma.S", 0, 2, 200), axis("noise.sigma.A", 0, 1.2, 200)]
    works = [
        ("200 × 200 noise plane, SAIRP", example("sweep/sairp-noise", axes=noise_axes), ["lyapunov"], 200),
        ("100 × 100 parameter plane, SAIRP", plane, ["lyapunov"], 50),
        ("Figure 1 at 100 × 100, all criteria", figure, ["delay_independent", "neutral", "augmented"], 50),
        (
            "100 × 100 lag and β, exact test",
            example("stability/sir-delay-1", axes=lag_axes, criteria=[]),
            ["delay_independent"],
            10,
        ),
    ]
    with (
        serving(workers=1) as first,
        serving(workers=2) as second,
        httpx.Client(base_url=first.url, timeout=120) as one,
        httpx.Client(base_url=second.url, timeout=120) as two,
    ):
        for title, request, criteria, target in works:
            entry = one.get(f"/v1/models/{request['model']}").json()
            model = {name: entry[name] for name in ("equations", "definitions", "delays", "infected")}
            theirs, ours, own, shared = shortest(
                3,
                baseline(request, sweep(one, request).json(), criteria),
                product(one, request),
                product(one, request | {"model": model}),
                product(two, request),
            )
            print(
                f"{title}: {ours:.2f} s against {theirs:,.0f} s, {theirs / ours:.0f}× (target {target}×); "
                f"as a model object {theirs / own:.0f}×; two workers against one {ours / shared:.2f}×",
                flush=True,
            )
        across, down = plane["axes"]
        sizes = [[across | {"points": rows}, down | {"points": 1000}] for rows in (100, 1000)]
        small, large = shortest(2, *(product(one, plane | {"axes": axes}) for axes in sizes))
    print(f"1,000 × 1,000 parameters: {large:.1f} s, {large / small:.1f}× a tenth of it (target: ≤ 11×)")


if __name__ == "__main__":
    main()
