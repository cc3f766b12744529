"""Run differential trials on any seed: `make differential ARGS="paths --seed 7 --count 3000"`."""

import argparse
import json
import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial

from tests.differential.trials import attempt

SUITES = ("paths", "verdicts", "indexed", "counts")
# The share of trials that may have a warning.
MOST_WARNED = 0.01


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suite", choices=SUITES)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--count", type=int, default=300)
    parser.add_argument("--only", type=int, nargs="+", help="run these trials, and print their requests")
    parser.add_argument("--processes", type=int, default=None)
    parser.add_argument("--slow", type=float, default=20, help="list trials that take this many CPU seconds")
    given = parser.parse_args()
    numbers, tally = given.only or range(given.count), Counter()
    with ProcessPoolExecutor(given.processes) as pool:
        for number, trial, seconds in pool.map(partial(attempt, given.suite, given.seed), numbers):
            tally.update(wrong=trial.is_silently_wrong, warned=trial.is_warned, sensitive=trial.is_sensitive)
            tally.update(seconds=seconds)
            if trial.is_silently_wrong or trial.is_warned or seconds > given.slow or given.only:
                label = "WRONG" if trial.is_silently_wrong else "warned" if trial.is_warned else "right"
                print(
                    number,
                    label,
                    f"({trial.name}; {seconds:.1f} s)",
                    trial.error,
                    *trial.warnings,
                    flush=True,
                )
            if given.only:
                print(json.dumps(trial.request), flush=True)
    print(
        f"Seed {given.seed}, {len(numbers):,} trials in {tally['seconds']:.0f} CPU seconds: {tally['wrong']} "
        f"wrong in silence, {tally['warned']} with a warning or stopped, "
        f"{tally['sensitive']} chaotic or nearly so."
    )
    return bool(tally["wrong"]) or tally["warned"] > max(1, MOST_WARNED * len(numbers))


if __name__ == "__main__":
    sys.exit(main())
