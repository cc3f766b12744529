"""The workers' side of the job store: lease a step, and hand in what came of it."""

import json
import logging
import os
from collections.abc import Callable, Iterator, Mapping
from dataclasses import asdict, dataclass
from time import sleep
from typing import TYPE_CHECKING, Any, Literal
from uuid import uuid4

from redis import Redis
from redis.exceptions import ConnectionError as RedisConnectionError
from redis.exceptions import ReadOnlyError, RedisError
from redis.exceptions import TimeoutError as RedisTimeoutError

from stochstab.errors import InvalidProblemError
from stochstab_worker import scripts
from stochstab_worker.connections.clients import cause, connect

if TYPE_CHECKING:
    from stochstab_worker.records import Draft

log = logging.getLogger(__name__)

# Redis is given so long for a command. One that has timed out is given longer, in case the link is only slow.
_SECONDS, _SECONDS_AFTER_A_TIMEOUT = 5, 60
_PIECE_BYTES = 2**20
_OUTAGE = (RedisConnectionError, RedisTimeoutError, ReadOnlyError)
# Errors that pass: a full disk, as our scripts and as Redis report it, too few replicas, a switchover.
_PASSING = ("NOROOM", "MISCONF", "NOREPLICAS", "UNBLOCKED")


class NotWanted(BaseException):
    """The step's job has ended, or the step has been done or given to another worker.

    Like `KeyboardInterrupt`, it must pass through code that handles `Exception`.
    """


@dataclass(frozen=True)
class Step:
    """A leased piece of a job: one of its chunks or, when `index` equals `chunks`, their merge."""

    job_id: str
    kind: str
    revision: int
    chunks: int
    index: int
    token: str
    paused: bool = False
    """Whether it was begun before, and has a state to carry on from."""


class Ledger:
    """One process's link to the jobs in Redis.

    The methods that read or write a step's work wait for a Redis that is away, so that finished work is not
    thrown away. The others raise `RedisError`. `holder` names the worker in its leases.
    """

    def __init__(self, url: str, *, lease_seconds: float, max_job_seconds: float, holder: str = "") -> None:
        self._redis = connect(url, _SECONDS)
        self._patient = connect(url, _SECONDS_AFTER_A_TIMEOUT)
        self._holder = holder
        self._script = self._redis.register_script(scripts.STEPS)
        self.lease_seconds = lease_seconds
        self._lease_ms = round(lease_seconds * 1000)
        self._job_seconds = f"{max_job_seconds:g}"

    def close(self) -> None:
        """Close the connections."""
        self._redis.close()
        self._patient.close()

    def claim(self, revisions: Mapping[str, int]) -> Step | None:
        """Lease the step whose turn it is, among jobs of these kinds at these revisions or older ones."""
        return self._claim("claim", json.dumps(revisions))

    def is_held_up(self, revisions: Mapping[str, int], processes: int, *, takes_long: bool) -> bool:
        """Return whether a job waits while all of this worker's `processes` overrun their turns.

        A job whose step has had to `make_way` counts only if `takes_long`.
        """
        arguments = (self._holder, processes, json.dumps(revisions), int(takes_long))
        return bool(self._script(args=("is_held_up", *arguments)))

    def claim_held_up(
        self, revisions: Mapping[str, int], processes: int, *, takes_long: bool, newest_first: bool
    ) -> Step | None:
        """Lease a step of a job that `is_held_up`: the newest such job, or else the one whose turn it is."""
        choice = (json.dumps(revisions), int(takes_long), int(newest_first))
        return self._claim("claim_held_up", self._holder, processes, *choice)

    def make_way(self, process_id: int) -> None:
        """Offer again, at no cost to its job, the step of a process that was ended for another job's sake."""
        self._script(args=("make_way", self._holder, process_id))

    def renew(self, step: Step, seconds: float) -> bool:
        """Extend the lease of a step that has run for `seconds`, and return whether it is still wanted."""
        return bool(self._run("renew", step, self._lease_ms, seconds, self._job_seconds))

    def plan(self, job_id: str) -> bytes:
        """Return a job's stored plan."""
        return self._fields(scripts.job_key(job_id), "plan")[0]

    def parts(self, step: Step) -> Iterator[bytes]:
        """Yield a job's stored parts in order, fetching each when it is asked for."""
        for index in range(step.chunks):
            yield self._download(step, str(index))

    def state(self, step: Step) -> bytes:
        """Return the state in which a step was paused."""
        return self._download(step, f"state:{step.index}")

    def pause(self, step: Step, state: bytes, done: float, seconds: float) -> None:
        """End a turn that took `seconds` and left the share `done` of the step done."""
        share = round(scripts.WHOLE_SHARE * min(1.0, max(0.0, done)))
        self._insist("pause", step, *self._upload(step, state), share, seconds, self._job_seconds)

    def store_part(self, step: Step, part: bytes, seconds: float) -> None:
        """Hand in a chunk that took `seconds`. Only the first to be handed in counts."""
        self._insist("store_part", step, *self._upload(step, part), seconds, self._job_seconds)

    def store_result(self, step: Step, result: bytes) -> None:
        """Hand in the result. The job succeeds with its last piece."""
        for index, start in enumerate(range(0, len(result), _PIECE_BYTES)):
            end = start + _PIECE_BYTES
            closing = [len(result), scripts.RESULT_FORMAT] if end >= len(result) else []
            if not self._insist("store_result", step, index, result[start:end], *closing):
                raise NotWanted

    def replan(self, step: Step, draft: Draft) -> None:
        """Start a job again from a new plan, dropping the parts of the old one."""
        self._insist("replan", step, draft.revision, draft.chunks, draft.plan)

    def refuse(self, step: Step, error: InvalidProblemError, *, insist: bool = True) -> None:
        """Fail the job for a fault in its request. Without `insist`, an outage raises `RedisError`."""
        faults = [asdict(fault) for fault in error.faults if fault.pointer]
        stored = json.dumps({"detail": str(error), "code": error.code, "errors": faults})
        (self._insist if insist else self._run)("refuse", step, stored)

    def give_back(self, step: Step, cause: Literal["error", "memory"] = "error") -> None:
        """Count a failed attempt, and offer the step again unless that was its last."""
        self._insist("give_back", step, cause)

    def tend(self, worker: str, processes: int, alive_seconds: float, *, reap: bool) -> list[str]:
        """Say that a worker is alive, and call workers to what is waiting.

        With `reap`, also offer again the steps whose leases have lapsed, and return them as `job:step`.
        """
        arguments = ("tend", f"{processes}:{worker}", round(alive_seconds * 1000), int(reap))
        return [lease.decode() for lease in self._script(args=arguments)]

    def leave(self, worker: str, processes: int) -> None:
        """Say that a worker has stopped."""
        self._script(args=("leave", f"{processes}:{worker}"))

    def _claim(self, operation: str, *arguments: str | int) -> Step | None:
        token = f"{self._holder}:{os.getpid()}:{uuid4().hex}"
        found = self._script(args=(operation, token, self._lease_ms, *arguments))
        if found is None:
            return None
        job_id, kind, revision, chunks, index, leased, paused = found
        return Step(
            job_id.decode(),
            kind.decode(),
            int(revision),
            int(chunks),
            int(index),
            leased.decode(),
            bool(paused),
        )

    def _upload(self, step: Step, value: bytes) -> tuple[int, bytes]:
        """Send all of a value's pieces but the last. Return how many were sent, and the last."""
        count = max(0, len(value) - 1) // _PIECE_BYTES
        for index in range(count):
            piece = value[index * _PIECE_BYTES : (index + 1) * _PIECE_BYTES]
            if not self._insist("store_piece", step, index, piece):
                raise NotWanted
        return count, value[count * _PIECE_BYTES :]

    def _download(self, step: Step, field: str) -> bytes:
        key = scripts.job_key(step.job_id, "parts")
        last, earlier = self._fields(key, field, f"pieces:{field}")
        token, _, count = (earlier or b"0").decode().rpartition(" ")
        return b"".join([*(self._fields(key, f"piece:{token}:{n}")[0] for n in range(int(count))), last])

    def _fields(self, key: str, needed: str, *optional: str) -> list[bytes]:
        values: list[bytes] = self._outlast_outage(lambda redis: redis.hmget(key, [needed, *optional]))
        if values[0] is None:
            raise NotWanted
        return values

    def _run(
        self, operation: str, step: Step, *arguments: bytes | str | float, redis: Redis | None = None
    ) -> Any:
        about = (step.job_id, step.revision, step.index, step.token)
        return self._script(args=(operation, *about, *arguments), client=redis)

    def _insist(self, operation: str, step: Step, *arguments: bytes | str | float) -> Any:
        return self._outlast_outage(lambda redis: self._run(operation, step, *arguments, redis=redis))

    def _outlast_outage(self, command: Callable[[Redis], Any]) -> Any:
        redis, is_logged = self._redis, False
        while True:
            try:
                return command(redis)
            except RedisError as error:
                if str(error).startswith("GIVEWAY"):
                    raise NotWanted from None
                if not (isinstance(error, _OUTAGE) or str(error).startswith(_PASSING)):
                    raise
                if not is_logged:
                    log.warning("Waiting for Redis", extra={"cause": cause(error)})
                is_logged = True
                redis = self._patient if isinstance(error, RedisTimeoutError) else self._redis
                sleep(0.25)


def hand_back(url: str, holder: str) -> None:
    """Offer again the steps of a worker whose processes were stopped on purpose."""
    with connect(url, seconds=1) as redis:
        redis.register_script(scripts.STEPS)(args=("hand_back", holder))
