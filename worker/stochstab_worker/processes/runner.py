"""Runs one step of a job: a chunk, a turn of a long chunk, or the merge."""

import logging
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from time import monotonic
from typing import Any

from redis.exceptions import RedisError

from stochstab.errors import InvalidProblemError
from stochstab.questions.chunked import Part, Paused, Plan
from stochstab.runtime import Runtime, checkpoint, using
from stochstab_worker import records
from stochstab_worker.ledger import Ledger, NotWanted, Step
from stochstab_worker.processes.lease import Lease
from stochstab_worker.records import AnyKind, Draft

log = logging.getLogger(__name__)

# Storing a state and reading it back takes time too, and most of a chunk's should go to computing. So it
# keeps its turn for a second for each so many bytes of state, and so many times as long as that took to read.
_STATE_BYTES_A_SECOND = 16 * 2**20
_TURN_OVER_READING = 8
# Any more seconds than these were an outage.
_LONGEST_READING = 60


def revisions_of(kinds: Mapping[str, AnyKind]) -> dict[str, int]:
    """Return what a worker can run, as `Ledger` wants it."""
    return {name: kind.revision for name, kind in kinds.items()}


class Runner:
    """What one worker process does each time it is called. A step may take `max_bytes` of memory."""

    def __init__(
        self, ledger: Ledger, kinds: Mapping[str, AnyKind], runtime: Runtime, max_bytes: int
    ) -> None:
        self._ledger = ledger
        self._kinds = kinds
        self._runtime = runtime
        self._max_bytes = max_bytes
        self._plan = lru_cache(maxsize=16)(self._fetch_plan)

    def run_next_step(self, claim: Callable[[Ledger, Mapping[str, int]], Step | None] = Ledger.claim) -> bool:
        """Lease a step, by default the one whose turn it is, and see it through. Say if there was any."""
        try:
            step = claim(self._ledger, revisions_of(self._kinds))
        except RedisError:
            return False  # A worker is called again once Redis is back.
        if step is None:
            return False
        about = {"job_id": step.job_id, "kind": step.kind, "step": step.index, "chunks": step.chunks}
        with Lease(self._ledger, step, self._max_bytes) as lease:
            try:
                with using(replace(self._runtime, interrupt=lease.interrupt)):
                    ended = self._run(step, lease)
            except NotWanted:
                log.info("Step dropped", extra=about)
                # This calls a worker to the next job. It counts no attempt once the step is done or gone.
                self._ledger.give_back(step)
            except InvalidProblemError as error:
                log.info("Job refused", extra=about | {"cause": str(error)})
                self._ledger.refuse(step, error)
            except Exception as error:
                log.exception("Step failed", extra=about)
                with suppress(RedisError):
                    self._ledger.give_back(step, "memory" if isinstance(error, MemoryError) else "error")
            else:
                level = logging.INFO if ended and step.index == step.chunks else logging.DEBUG
                message = "Step done" if ended else "Step paused"
                log.log(level, message, extra=about | {"seconds": round(lease.seconds, 4)})
        return True

    def _run(self, step: Step, lease: Lease) -> bool:
        """Run a step, and return whether it ended and was not paused."""
        kind = self._kinds[step.kind]
        plan = self._plan(step.job_id, step.kind, step.revision)
        if step.revision != kind.revision:
            self._ledger.replan(step, Draft.of(kind, plan.request))
            return True

        parts: Iterable[Part] = self._stored_parts(step)
        # A lone chunk is computed within the merge step.
        if step.index < step.chunks or step.chunks == 1:
            outcome = self._take_turn(kind, plan, step, lease)
            if isinstance(outcome, Paused):
                self._ledger.pause(step, records.write_state(outcome.state), outcome.done, lease.seconds)
                return False
            if step.index < step.chunks:
                self._ledger.store_part(step, records.write_part(outcome), lease.seconds)
                return True
            parts = iter([outcome])
        self._ledger.store_result(step, records.write_result(kind.merge(plan, parts), plan.request))
        return True

    def _take_turn(self, kind: AnyKind, plan: Plan[Any], step: Step, lease: Lease) -> Part | Paused:
        index = min(step.index, step.chunks - 1)
        began = monotonic()
        state = records.read_part(self._ledger.state(step)) if step.paused else None
        shortest = _TURN_OVER_READING * min(monotonic() - began, _LONGEST_READING)
        outcome = kind.advance(plan, index, state)
        del state
        while isinstance(outcome, Paused):
            state_bytes = sum(array.nbytes for array in outcome.state.values())
            if monotonic() - began >= max(shortest, state_bytes / _STATE_BYTES_A_SECOND):
                break
            outcome = kind.advance(plan, index, outcome.state)
        return outcome

    def _stored_parts(self, step: Step) -> Iterator[Part]:
        for stored in self._ledger.parts(step):
            checkpoint()
            yield records.read_part(stored)

    def _fetch_plan(self, job_id: str, kind: str, revision: int) -> Plan[Any]:
        """Return a job's plan. `revision` is here to key the cache."""
        return records.read_plan(self._kinds[kind], self._ledger.plan(job_id))
