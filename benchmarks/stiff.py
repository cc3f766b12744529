"""Stiff equations with default settings, beside SciPy's LSODA: `python -m benchmarks.stiff`.

Each side is timed warm, in processor time. The product's time includes its choice of steps and their check.
LSODA calls Python for the drift, and runs at a relative tolerance of 1e-6. Errors are from LSODA at 1e-11.
"""

from collections.abc import Callable
from itertools import count
from time import process_time
from typing import Any

import numpy as np
from scipy.integrate import odeint

from benchmarks.timing import shortest
from stochstab import run_simulation
from stochstab.arrays import Floats

# From Hairer and Wanner (1996), section IV.10, and an epidemic that is stiff at rest: equations, start,
# horizon.
_PROBLEMS: dict[str, tuple[dict[str, str], list[float], float]] = {
    "Robertson": (
        {"a": "-0.04*a + 1e4*b*c", "b": "0.04*a - 1e4*b*c - 3e7*b*b", "c": "3e7*b*b"},
        [1, 0, 0],
        1e5,
    ),
    "HIRES": (
        {
            "a": "-1.71*a + 0.43*b + 8.32*c + 0.0007",
            "b": "1.71*a - 8.75*b",
            "c": "-10.03*c + 0.43*d + 0.035*e",
            "d": "8.32*b + 1.71*c - 1.12*d",
            "e": "-1.745*e + 0.43*f + 0.43*g",
            "f": "-280*f*h + 0.69*d + 1.71*e - 0.43*f + 0.69*g",
            "g": "280*f*h - 1.81*g",
            "h": "-280*f*h + 1.81*g",
        },
        [1, 0, 0, 0, 0, 0, 0, 0.0057],
        321.8122,
    ),
    "Oregonator": (
        {"x": "77.27*(y + x*(1 - 8.375e-6*x - y))", "y": "(z - (1 + x)*y)/77.27", "z": "0.161*(x - z)"},
        [1, 2, 3],
        360,
    ),
    "van der Pol, μ = 1,000": ({"x": "v", "v": "1000*(1 - x*x)*v - x"}, [2, 0], 3000),
    "SEIRS from one case in two million, ten years": (
        {"S": "-0.8*S*I/2e6 + R/300", "E": "0.8*S*I/2e6 - E/2", "I": "E/2 - I/4", "R": "I/4 - R/300"},
        [1_999_999, 0, 1, 0],
        3650,
    ),
}


def _timer(call: Callable[[], Any]) -> Callable[[], float]:
    def run() -> float:
        started = process_time()
        call()
        return process_time() - started

    return run


def _compare(name: str, equations: dict[str, str], start: list[float], t_end: float) -> None:
    model = {"equations": equations, "domain": "real" if "Pol" in name else "nonnegative"}
    body = {"model": model, "initial": dict(zip(equations, start, strict=True)), "t_end": t_end, "paths": 1}
    drift = eval(f"lambda {', '.join(equations)}: [{', '.join(equations.values())}]")
    result, seeds = run_simulation(body), count()

    def lsoda(rtol: float) -> Floats:
        return np.asarray(
            odeint(lambda x, t: drift(*x), start, result.times, rtol=rtol, atol=1e-8 * rtol, mxstep=10**6)
        )

    exact = lsoda(1e-11)
    peak = abs(exact).max(axis=0)
    size = np.where(exact.min(axis=0) < 0, peak, np.maximum(exact, 1e-10 * peak))
    error = (abs(np.array([*result.mean.values()]).T - exact) / size).max()
    # A new seed keeps the process from reusing the steps that it chose.
    ours, theirs = shortest(
        5, _timer(lambda: run_simulation(body | {"seed": next(seeds)})), _timer(lambda: lsoda(1e-6))
    )
    print(
        f"{name}: {result.steps:,} steps of {result.scheme}, off by {error:.2g}; {1e3 * ours:.0f} ms, "
        f"{ours / theirs:.1f} times LSODA's {1e3 * theirs:.1f} ms",
        flush=True,
    )


def main() -> None:
    """Run every comparison."""
    for name, problem in _PROBLEMS.items():
        _compare(name, *problem)


if __name__ == "__main__":
    main()
