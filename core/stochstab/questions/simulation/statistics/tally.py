"""Everything that is kept of the paths. Its size does not grow with their number."""

from collections.abc import Iterable

import numpy as np

from stochstab.questions.chunked import Part, under, within
from stochstab.questions.simulation.run import Run
from stochstab.questions.simulation.statistics.final import Ending
from stochstab.questions.simulation.statistics.quantiles import Pool, Sketch
from stochstab.schema.routes.simulation import SimulationRequest
from stochstab.stepping.moments import Moments

MEDIAN = np.array([0.5])


def few(paths: int) -> int:
    """Return how many paths count as a few, when asking whether a few carry most of a mean."""
    return max(1, min(paths // 20, max(10, paths // 1000), 100))


def levels_of(request: SimulationRequest) -> list[float]:
    """Return the quantile levels asked for, each once."""
    return list(dict.fromkeys(level + 0.0 for level in request.quantiles))


class Tally:
    """The running sum of parts. A part, of a batch or of a chunk, has:

    - `paths`, and the `counts` of those that went negative, diverged, converged and stayed within tolerance;
    - `moments` (3, times, states + 1) of the states and of the squared distance from the equilibrium;
    - `order_statistics` (times·states, any), the values of a `Sketch`;
    - `largest` (times, any), the `few` largest squared distances;
    - `samples` (times, states, any), those of its paths that are kept whole;
    - `passed` (firsts, times), how many had met each passage or event, and `passage_times`, a `Sketch` of
      when;
    - `happened`, how often each event did on all paths, and if it has path 0 the `log` of when on that;
    - `failure`, the time at which a term first had no value, or ∞, and its number;
    - an `Ending` under `final`. A chunk's also says under `steps` what was run, and the first one's is kept.

    The states include what is reported, except in the `Ending`.
    """

    def __init__(self, run: Run) -> None:
        times, states = len(run.times), len(run.series)
        self._few = few(run.request.paths)
        self.moments = Moments(*np.zeros((3, times, states + 1)))
        self.pool, self.passage_times = Pool(np.array(levels_of(run.request))), Pool(MEDIAN)
        self.counts = np.zeros(4, np.int64)
        self.largest = np.zeros((times, 0))
        self.samples = [np.empty((times, states, 0))]
        self.passed = np.zeros((len(run.firsts), times))
        self.happened = np.zeros(len(run.setup.model.events))
        self.log = np.empty((len(self.happened), 0))
        self.ending = Ending.of(np.empty((len(run.initial), 0)))
        self.failure = (np.inf, -1.0)
        self.steps: Part = {}

    @classmethod
    def of(cls, run: Run, parts: Iterable[Part]) -> Tally:
        """Return the sum of parts."""
        tally = cls(run)
        for part in parts:
            tally._add(part)
        return tally

    def _add(self, part: Part) -> None:
        paths = int(part["paths"][0])
        self.moments += Moments(*part["moments"])
        self.pool.add(Sketch(part["order_statistics"], part["moments"][0, :, :-1].ravel(), paths))
        self.counts += part["counts"]
        self.largest = np.sort(np.hstack([self.largest, part["largest"]]), axis=1)[:, -self._few :]
        if part["samples"].size:
            self.samples.append(part["samples"])
        self.passed += part["passed"]
        self.happened += part["happened"]
        self.log = np.hstack([self.log, part["log"]])
        self.passage_times.add(Sketch(part["passage_times"], part["passed"][:, -1], paths))
        self.ending += Ending.unpacked(within("final", part))
        self.failure = min(self.failure, tuple(part["failure"].tolist()))
        self.steps = self.steps or within("steps", part)

    def part(self) -> Part:
        """Return the tally as arrays."""
        sketch = self.pool.sketch()
        return under("final", self.ending.packed()) | {
            "paths": np.array([sketch.paths]),
            "moments": self.moments.packed(),
            "order_statistics": sketch.values,
            "counts": self.counts,
            "largest": self.largest,
            "samples": np.concatenate(self.samples, axis=2),
            "failure": np.array(self.failure),
            "passed": self.passed,
            "happened": self.happened,
            "log": self.log,
            "passage_times": self.passage_times.sketch().values,
        }
