"""The API's side of the job store: submit, look, wait, cancel and delete."""

import asyncio
import hashlib
import json
from collections import defaultdict
from collections.abc import AsyncGenerator, Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from time import monotonic
from typing import Any, Self
from uuid import uuid4

from stochstab.errors import InvalidProblemError
from stochstab_worker import scripts
from stochstab_worker.connections.link import Link, News
from stochstab_worker.errors import QueueFullError, StoreFullError, StoreUnavailableError, UnknownJobError
from stochstab_worker.records import Draft, Record, new_ending, request_in_result

# A waiter looks this often even without news, which a subscription to a former primary may never bring.
_LOOK_SECONDS = 15
# A search for a label holds Redis up for a few milliseconds at a time.
_JOBS_A_SCAN = 2000

_UNFIT = {
    b"evicts": "Redis is set to evict keys when it is full, so it could lose a job. "
    "Set its maxmemory-policy to noeviction.",
    b"no info": "The Redis user may not run INFO, so there is no telling whether Redis could evict a job. "
    "Grant it +info.",
}
_DISK_FULL = (
    "The job store's disk is nearly full. Delete jobs whose results you have fetched, or free some space."
)


@dataclass(frozen=True)
class Census:
    """The state of the whole queue.

    `durations` holds, by kind and final status, a cumulative histogram of seconds from submission to end:
    the count under each bound, and `sum`.
    """

    worker_processes: int
    queued: int
    running: int
    oldest_queued_seconds: float
    store_bytes: int | None
    retries: dict[str, int]
    durations: dict[tuple[str, str], dict[str, float]]


class JobStore:
    """The jobs in one Redis. A job is visible only to the `owner` that submitted it.

    Use it as an async context manager. Every method answers or raises `StoreUnavailableError` promptly.
    """

    def __init__(
        self, url: str, *, keep_seconds: float, max_unfinished: int, max_per_owner: int | None = None
    ) -> None:
        self._link = Link(url)
        self._redis = self._link.redis
        self._news = News(self._redis)
        self._admission, self._fitness, self._jobs = (
            self._redis.register_script(source)
            for source in (scripts.ADMISSION, scripts.FITNESS, scripts.JOBS)
        )
        self._keep_ms = round(keep_seconds * 1000)
        self._max_unfinished, self._max_per_owner = max_unfinished, max_per_owner
        self._holding = True

    async def __aenter__(self) -> Self:
        self._listener = asyncio.create_task(self._news.listen())
        return self

    async def __aexit__(self, *_: object) -> None:
        # A cancellation that lands while redis-py handles a timeout can be swallowed.
        while self._listener.cancel():
            await asyncio.wait([self._listener], timeout=0.1)
        await self._redis.aclose()

    async def submit(
        self, draft: Draft, owner: str, idempotency_key: str | None = None, label: str | None = None
    ) -> Record:
        """Store a job and call a worker, in one transaction. A repeated key returns its first job."""
        once = hashlib.sha256(idempotency_key.encode()).hexdigest() if idempotency_key else ""
        work = (draft.kind, draft.revision, draft.chunks, draft.plan, draft.request, draft.fingerprint)
        terms = (self._keep_ms, self._max_unfinished, self._max_per_owner or "")
        outcome, stored = await self._run(
            self._admission, "submit", uuid4().hex, owner, *work, label or "", once, *terms
        )
        if outcome == b"conflict":
            raise InvalidProblemError(
                f"This Idempotency-Key was used for job {stored.decode()}, which has another body. "
                "Send the same body, or a new key.",
                code="idempotency_conflict",
            )
        if outcome == b"full":
            raise QueueFullError(
                f"The queue is at the limit max_queued_jobs, which is {self._max_unfinished:,}. "
                "Try again when some jobs have ended, or cancel some."
            )
        if outcome == b"share":
            raise QueueFullError(
                f"Your jobs are at the limit max_queued_jobs_per_key, which is {self._max_per_owner:,}. "
                "Try again when some have ended, or cancel some."
            )
        _raise_if_unfit(outcome)
        return Record.read(stored)

    async def check_fitness(self) -> int:
        """Raise what any new job would meet, a full queue aside. Return the worker processes alive."""
        _raise_if_unfit(await self._run(self._fitness, "fitness"))
        return int(await self._run(self._jobs, "workers"))

    async def get(self, job_id: str, owner: str, wait: float = 0) -> Record:
        """Return a job, as soon as it has ended or `wait` seconds have passed."""
        deadline = monotonic() + wait
        with self._news.of(job_id) as woken:
            while True:
                record = Record.read(await self._about("get", job_id, owner))
                if record.ended or monotonic() >= deadline or not self._holding:
                    return record
                with suppress(TimeoutError):
                    async with asyncio.timeout(min(deadline - monotonic(), _LOOK_SECONDS)):
                        await woken.wait()
                woken.clear()

    async def page(
        self,
        owner: str,
        *,
        status: str | None,
        kind: str | None,
        limit: int,
        cursor: str | None,
        label: str | None = None,
    ) -> tuple[list[Record], str | None]:
        """Return jobs, newest first, and the cursor of the next page if there may be one."""
        filters = (owner, status or "", kind or "", label or "")
        records: list[Record] = []
        while True:
            extent = (f"({cursor}" if cursor else "+inf", limit - len(records), _JOBS_A_SCAN)
            following, *stored = await self._run(self._jobs, "page", *filters, *extent)
            records += [Record.read(fields) for fields in stored]
            cursor = following.decode() or None
            if cursor is None or len(records) == limit:
                return records, cursor

    async def request(self, record: Record) -> bytes | None:
        """Return the JSON of a job's request. Release 0.1.0 kept none of a failed or cancelled job."""
        key = scripts.job_key(record.id)
        request, plan = await self._link.ask(partial(self._redis.hmget, key, ["request", "plan"]))
        if request or plan:
            return bytes(request) if request else json.dumps(json.loads(plan)["request"]).encode()
        return await self._search_end(record, request_in_result)

    async def result(self, record: Record) -> AsyncGenerator[bytes]:
        """Yield the JSON of a job that succeeded, piece by piece and in the present format."""
        ending, index, sent = await self._ending(record), 0, 0
        while sent < record.result_bytes:
            piece = await self._piece(record, index)
            index, sent = index + 1, sent + len(piece)
            yield piece[:-1] + ending if sent >= record.result_bytes and ending else piece

    async def result_size(self, record: Record) -> int:
        """Return the number of bytes that `result` yields."""
        ending = await self._ending(record)
        return record.result_bytes + (len(ending) - 1 if ending else 0)

    async def cancel(self, job_id: str, owner: str) -> Record:
        """Stop a job unless it has ended, and return it."""
        return Record.read(await self._about("cancel", job_id, owner))

    async def delete(self, job_id: str, owner: str) -> None:
        """Stop a job and remove every trace of it."""
        await self._about("delete", job_id, owner)

    async def census(self) -> Census:
        """Return the state of the whole queue."""
        processes, queued, running, waited_us, used, retries, totals = await self._run(self._jobs, "census")
        durations: dict[tuple[str, str], dict[str, float]] = defaultdict(dict)
        for field, value in _pairs(totals):
            kind, status, bound = field.split(":")
            durations[kind, status][bound] = float(value)
        by_cause = {cause: int(count) for cause, count in _pairs(retries)}
        return Census(
            processes, queued, running, waited_us / 1e6, used and int(used), by_cause, dict(durations)
        )

    def stop_holding(self) -> None:
        """End every wait, now and from now on, so that a shutdown need not sit them out."""
        self._holding = False
        self._news.wake_all()

    async def _ending(self, record: Record) -> bytes | None:
        is_old = record.result_format < scripts.RESULT_FORMAT
        return await self._search_end(record, new_ending) if is_old else None

    async def _search_end(self, record: Record, find: Callable[[bytes], bytes | None]) -> bytes | None:
        """Return what `find` makes of the end of a result, giving it more until it has enough."""
        tail, index, found = b"", -1, None
        while len(tail) < record.result_bytes and found is None:
            tail, index = await self._piece(record, index) + tail, index - 1
            found = find(tail)
        return found

    async def _piece(self, record: Record, index: int) -> bytes:
        key = scripts.job_key(record.id, "result")
        piece: bytes | None = await self._link.ask(partial(self._redis.lindex, key, index))
        if piece is None:
            raise UnknownJobError
        return piece

    async def _about(self, operation: str, job_id: str, owner: str) -> Any:
        # Anything but an id could name one of a job's other keys.
        is_id = len(job_id) == 32 and job_id.isascii() and job_id.isalnum()
        answer = await self._run(self._jobs, operation, job_id, owner) if is_id else None
        if answer is None:
            raise UnknownJobError
        return answer

    async def _run(self, script: Any, *arguments: object) -> Any:
        return await self._link.ask(partial(script, args=arguments))


def _raise_if_unfit(reason: bytes | None) -> None:
    if reason == b"disk":
        raise StoreFullError(_DISK_FULL)
    if reason in _UNFIT:
        raise StoreUnavailableError(_UNFIT[reason])


def _pairs(flat: list[bytes]) -> list[tuple[str, bytes]]:
    return [(name.decode(), value) for name, value in zip(flat[::2], flat[1::2], strict=True)]
