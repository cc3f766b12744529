"""Exact paths beside rebop, and the chain of a million states: `python -m benchmarks.counts [chain]`.

Each side is timed warm, in processor time on one core, for 101 times on each path. The product's time is
that of the whole request, with its statistics. rebop's is that of its compiled runs alone, without the
dataset that it would build for each.
"""

import resource
import sys
from collections.abc import Callable
from time import process_time
from typing import Any

import numpy as np

from benchmarks.timing import shortest
from stochstab import find_passage, run_simulation

type Reactions = list[tuple[float, list[str], list[str]]]


def _sir(people: int, paths: int) -> tuple[Reactions, dict[str, int], float, int]:
    reactions = [(0.3 / people, ["S", "I"], ["I", "I"]), (0.1, ["I"], ["R"])]
    return reactions, {"S": people - people // 100, "I": people // 100, "R": 0}, 150, paths


# The dimerisation is that of Gillespie (2001), J. Chem. Phys. 115, 1716, with its exchange made fast.
_DIMERS = [(1.0, ["A"], []), (5.0, ["A", "A"], ["B"]), (1000.0, ["B"], ["A", "A"]), (0.1, ["B"], ["C"])]
_PROBLEMS: dict[str, tuple[Reactions, dict[str, int], float, int]] = {
    "SIR, 1,000 people": _sir(1000, 10_240),
    "SIR, 1,000,000 people": _sir(10**6, 64),
    "Stiff dimerisation": (_DIMERS, {"A": 400, "B": 798, "C": 0}, 0.2, 128),
}


def _ours(reactions: Reactions, start: dict[str, int], t_end: float, paths: int) -> Callable[[], float]:
    written = {
        f"r{k}": {
            "rate": "*".join([repr(rate), *(f"({x} - {taken[:j].count(x)})" for j, x in enumerate(taken))]),
            "change": {x: made.count(x) - taken.count(x) for x in start},
            "reversible": False,
        }
        for k, (rate, taken, made) in enumerate(reactions)
    }
    request = {
        "model": {"reactions": written, "initial": start},
        "noise": {"demographic": {"kind": "counts"}},
    }
    fields: dict[str, Any] = {"scheme": "gillespie", "t_end": t_end, "paths": paths, "seed": 1}
    return lambda: run_simulation(request | fields).mean[[*start][-1]][-1] or 0.0


def _theirs(reactions: Reactions, start: dict[str, int], t_end: float, paths: int) -> Callable[[], float]:
    import rebop

    network = rebop.Gillespie()
    for rate, taken, made in reactions:
        network.add_reaction(rate, taken, made)
    network.gillespie.set_init(start)

    def end(seed: int) -> float:
        _, states = network.gillespie.run(t_end, 100, params={}, seed=seed, sparse=None, var_names=None)
        return float(states[[*start][-1]][-1])

    return lambda: float(np.mean([end(seed) for seed in range(paths)]))


def _timed(work: Callable[[], object]) -> Callable[[], float]:
    def timer() -> float:
        began = process_time()
        work()
        return process_time() - began

    return timer


def chain() -> None:
    """Print the cost of the mean time to extinction in an SIRS model with a million states."""
    people = 1420
    reactions = {
        "infection": {"rate": f"2*S*I/{people}", "change": {"S": -1, "I": 1}},
        "recovery": {"rate": "I", "change": {"I": -1, "R": 1}},
        "waning": {"rate": "R", "change": {"R": -1, "S": 1}},
    }
    model = {"reactions": reactions, "infected": ["I"], "initial": {"S": 710, "I": 355, "R": 355}}
    began = process_time()
    found = find_passage({"model": model})
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(
        f"{found.states_used:,} states in {process_time() - began:.0f} s and {peak:.2f} GB: {found.summary}"
    )


def main() -> None:
    """Print each side's time and mean of the last state."""
    for name, problem in _PROBLEMS.items():
        ours, theirs = _ours(*problem), _theirs(*problem)
        means = f"means {ours():.6g} and {theirs():.6g}"
        mine, other = shortest(3, _timed(ours), _timed(theirs))
        print(
            f"{name}, {problem[-1]:,} paths: {mine:.3f} s, rebop {other:.3f} s, {other / mine:.1f} times; "
            f"{means}"
        )


if __name__ == "__main__":
    (chain if "chain" in sys.argv else main)()
