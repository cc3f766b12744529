"""Time and memory for sixteen ages in ten patches: an SEIR model of 640 states.

Run as `python -m benchmarks.indexed`, with `--simulate` for a stiff path too. Each answer starts from the
request's text in a new process. The yardstick is one of SciPy's Lyapunov solves of that size.
"""

import resource
import sys
from concurrent.futures import ProcessPoolExecutor
from time import monotonic, process_time
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import solve_continuous_lyapunov

import stochstab
from stochstab.arrays import Floats
from stochstab.runtime import Runtime, using

AGES, PATCHES = 16, 10
_RANDOM = np.random.default_rng(0)
CONTACTS = _RANDOM.uniform(0, 3, (AGES, AGES))
TRAVEL = _RANDOM.uniform(0, 0.1, (PATCHES, PATCHES)) + np.eye(PATCHES)
MODEL: dict[str, Any] = {
    "indices": {"a": AGES, "b": "a", "p": PATCHES, "r": "p"},
    "equations": {
        "S[a,p]": "0.01*(1 - S[a,p]) - force[a,p]*S[a,p]",
        "E[a,p]": "force[a,p]*S[a,p] - k*E[a,p]",
        "I[a,p]": "k*E[a,p] - 0.2*I[a,p]",
        "R[a,p]": "0.19*I[a,p] - 0.01*R[a,p]",
    },
    "definitions": {"local[a,p]": "sum(b, C[a,b]*I[b,p])", "force[a,p]": "beta*sum(r, M[p,r]*local[a,r])"},
    "parameters": {"beta": 0.012, "k": 0.5, "C": CONTACTS, "M": TRAVEL},
    "infected": ["E", "I"],
}
STIFF_RATE = 5e4
# The equilibrium, β, and the seconds allowed: a request's default, or as a job.
ROWS = [
    ("disease_free", 0.012, 30),
    ("disease_free", 0.004, 30),
    ("disease_free", 0.004, 3600),
    ("endemic", 0.012, 3600),
]


def jacobian(x: Floats, k: float, beta: float = 0.012) -> Floats:
    """Return the model's Jacobian, written by hand."""
    mixing, (S, _, infected, _) = beta * np.kron(CONTACTS, TRAVEL), x.reshape(4, -1)
    force, spread, one = np.diag(mixing @ infected), S[:, None] * mixing, np.eye(len(S))
    return np.block(
        [
            [-0.01 * one - force, 0 * one, -spread, 0 * one],
            [force, -k * one, spread, 0 * one],
            [0 * one, k * one, -0.2 * one, 0 * one],
            [0 * one, 0 * one, 0.19 * one, -0.01 * one],
        ]
    )


def peak_megabytes() -> float:
    """Return the most memory that this process has held."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6


def verdict(label: str, beta: float, budget: float) -> str:
    """Return the row for a whole answer of /v1/stability."""
    stochstab.assess_stability({"model": {"equations": {"x": "-x"}}})  # Imports are not part of the answer.
    started = process_time()
    request = {"model": MODEL, "parameters": {"beta": beta}, "equilibrium": label}
    with using(Runtime(deadline=monotonic() + budget)):
        answer = stochstab.assess_stability(request | {"noise": {"sigma": {"I": 0.05}}})
    seconds, peak = process_time() - started, peak_megabytes()
    A = jacobian(np.array(list(answer.equilibrium.state.values())), 0.5, beta)
    started = process_time()
    solve_continuous_lyapunov(A, -np.eye(len(A)))
    solves = seconds / (process_time() - started)
    miss = (
        abs(answer.drift.rightmost_root.re - np.linalg.eigvals(A).real.max())
        if answer.drift.rightmost_root
        else 1
    )
    return (
        f"{label}, within {budget} s: {answer.mean_square}, R₀ {answer.r0}, gain {answer.noise_gain}, "
        f"root off by {miss:.1g}; {seconds:.1f} s, "
        f"{solves:.0f} Lyapunov solves (target: 30), {peak:.0f} MB (target: 1,000); {answer.warning_codes}"
    )


def path() -> str:
    """Return the row for an epidemic whose latent stage is very short, beside SciPy's BDF."""
    start = {"S": 1, "E": 0, "I": 0, "R": 0, "I[1,1]": 1e-4}
    started = process_time()
    result = stochstab.run_simulation(
        {"model": MODEL, "parameters": {"k": STIFF_RATE}, "initial": start, "t_end": 60, "paths": 1}
    )
    seconds, found = process_time() - started, np.array([result.mean[x] for x in result.states], np.float64)
    mixing = 0.012 * np.kron(CONTACTS, TRAVEL)

    def drift(t: float, x: Floats) -> Floats:
        S, E, infected, R = x.reshape(4, -1)
        cases, onsets = S * (mixing @ infected), STIFF_RATE * E
        return np.r_[
            0.01 * (1 - S) - cases, cases - onsets, onsets - 0.2 * infected, 0.19 * infected - 0.01 * R
        ]

    started = process_time()
    exact = solve_ivp(
        drift,
        (0, 60),
        found[:, 0],
        "BDF",
        result.times,
        jac=lambda t, x: jacobian(x, STIFF_RATE),
        rtol=1e-7,
        atol=1e-18,
    ).y
    error = (abs(found - exact)[:, 1:] / exact[:, 1:]).max()
    return (
        f"A stiff path: {result.steps:,} steps of {result.scheme}, off by {error:.2g}; {seconds:.0f} s, "
        f"{seconds / (process_time() - started):.0f} times BDF's, "
        f"{peak_megabytes():.0f} MB; {result.warning_codes}"
    )


def main() -> None:
    """Print a row for each answer."""
    with ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:
        for row in ROWS:
            print(pool.submit(verdict, *row).result(), flush=True)
        if "--simulate" in sys.argv:
            print(pool.submit(path).result())


if __name__ == "__main__":
    main()
