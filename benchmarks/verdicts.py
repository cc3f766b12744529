"""100,000 ill-conditioned systems with exact answers: how many verdicts are wrong, and how many marginal?

Run as `python -m benchmarks.verdicts [systems]`. They go through the exact test in stacks, as a sweep's do.
"""

import sys
from time import process_time

import numpy as np

from stochstab.linear.drift import MARGINAL, judge_drifts
from stochstab.moments.constant.bracket import ACCURACY
from stochstab.moments.constant.gain import exact_test
from tests.core.moments.constant.families import draw

SHARES = {"sheared": 0.4, "defective": 0.3, "badly scaled": 0.29, "sheared and delayed": 0.01}
SIZES = (2, 3, 4)
STACK = 500


@np.errstate(all="ignore")
def main(systems: int = 100_000) -> None:
    """Print a row for each family, and fail if anything is wrong."""
    rng, failures = np.random.default_rng(0), 0
    for family, share in SHARES.items():
        count, started = round(share * systems), process_time()
        totals = np.zeros(4, dtype=int)
        stack = min(STACK, max(1, count // len(SIZES)))
        for number, start in enumerate(range(0, count, stack)):
            sample = draw(family, rng, min(stack, count - start), SIZES[number % len(SIZES)])
            system = sample.system()
            test = exact_test(system, judge_drifts(system))
            verdict, low, high = test.verdict[:, 0], test.low[:, 0], test.high[:, 0]
            totals += [
                ((verdict != MARGINAL) & (verdict != sample.verdict)).sum(),
                ((sample.gain < low) | (sample.gain > high)).sum(),
                (verdict == MARGINAL).sum(),
                (np.isfinite(sample.gain) & (test.width[:, 0] > ACCURACY)).sum(),
            ]
        wrong, outside, marginal, wide = totals
        failures += wrong + outside
        print(
            f"{family}: {count:,} systems, {wrong} wrong, {outside} gains outside their bracket, "
            f"{marginal / count:.2%} marginal (target: at most 15 %), {wide / count:.1%} bracketed wider "
            f"than {ACCURACY:g}, {process_time() - started:.1f} s",
            flush=True,
        )
    sys.exit(int(failures > 0))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
