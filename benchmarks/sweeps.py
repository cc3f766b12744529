"""Sweeps over HTTP, beside a parametrised CVXPY + SCS solve for each cell.

Run as `python -m benchmarks.sweeps`. The baseline is timed on a random sample of the cells and scaled. It is
given each cell's matrices for free, is not asked about cells with no equilibrium, runs at SCS's default
tolerance, and checks nothing.
"""

import json
import statistics
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import cvxpy as cp
import httpx
import numpy as np

import stochstab
from benchmarks.stack import serving

EXAMPLES = Path(__file__).parents[1] / "examples"
SAMPLE = 120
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


def baseline_seconds(request: Json, result: Json, criteria: list[str]) -> tuple[float, float]:
    """Return the baseline's time for the whole sweep, from the mean and from the median solve."""
    places = np.argwhere(result["exists"])
    sample = [
        cell(request, result, place)
        for place in np.random.default_rng(0).choice(places, SAMPLE, replace=False)
    ]
    first, mean, median = sample[0], 0.0, 0.0
    delayed = (
        (np.array(first.delayed[0].matrix), first.delayed[0].kernel.lag) if first.delayed else (None, 0.0)
    )
    for criterion in criteria:
        baseline = Baseline(criterion, len(first.states), *delayed)
        baseline.seconds(first)
        times = [baseline.seconds(linear) for linear in sample]
        mean, median = mean + statistics.mean(times), median + statistics.median(times)
    return mean * len(places), median * len(places)


def timer(url: str) -> Callable[..., tuple[float, Json]]:
    """Return a function that gives a sweep's median time from submission to result, after one warm-up."""

    def run(request: Json, repeats: int = 3) -> tuple[float, Json]:
        times = []
        with httpx.Client(base_url=url, follow_redirects=True, timeout=120) as client:
            for _ in range(1 + repeats):
                start = time.perf_counter()
                answer = client.post("/v1/sweeps?wait=60", json=request).raise_for_status()
                times.append(time.perf_counter() - start)
        return statistics.median(times[1:]), answer.json()

    return run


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
    print("| Sweep, one worker | stochstab | Baseline | Ratio | By median solve | Model object | Target |")
    print("|---|---|---|---|---|---|---|")
    with serving(workers=1) as stack:
        run, alone = timer(stack.url), {}
        for title, request, criteria, target in works:
            alone[title], result = run(request)
            entry = httpx.get(f"{stack.url}/v1/models/{request['model']}").json()
            model = {name: entry[name] for name in ("equations", "definitions", "delays", "infected")}
            own, _ = run(request | {"model": model})
            mean, median = baseline_seconds(request, result, criteria)
            ratios = " | ".join(
                f"{ratio:,.0f}×" for ratio in (mean / alone[title], median / alone[title], mean / own)
            )
            print(f"| {title} | {alone[title]:.2f} s | {mean:,.0f} s | {ratios} | {target}× |", flush=True)
        sizes = [
            [{**plane["axes"][0], "points": rows}, {**plane["axes"][1], "points": 1000}]
            for rows in (100, 1000)
        ]
        small, large = (run(plane | {"axes": axes}, 1)[0] for axes in sizes)
    with serving(workers=2) as stack:
        shared, _ = timer(stack.url)(figure)
    print(f"\n1,000 × 1,000 parameters: {large:.1f} s, {large / small:.1f}× a tenth of it (target: ≤ 11×).")
    print(f"Figure 1 on two workers against one: {alone[works[2][0]] / shared:.2f}× (target: 1.7×).")


if __name__ == "__main__":
    main()
