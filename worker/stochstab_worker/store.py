"""The API's side of the job store: submit, look, wait, cancel and delete."""

import asyncio
import hashlib
import logging
from collections import defaultdict
from collections.abc import AsyncGenerator, Awaitable
from contextlib import suppress
from dataclasses import dataclass
from time import monotonic
from typing import Any, Self
from uuid import uuid4

from redis.asyncio import BlockingConnectionPool, Redis
from redis.asyncio.retry import Retry
from redis.backoff import NoBackoff
from redis.exceptions import ConnectionError as RedisConnectionError
from redis.exceptions import OutOfMemoryError, RedisError

from stochstab.errors import InvalidProblemError
from stochstab_worker import scripts
from stochstab_worker.errors import QueueFullError, StoreUnavailableError, UnknownJobError
from stochstab_worker.records import Draft, Record

log = logging.getLogger(__name__)

_TIMEOUT = 1.5


@dataclass(frozen=True)
class Census:
    """The state of the whole queue.

    `durations` holds, by kind and final status, a cumulative histogram of seconds from submission to end:
    the count under each bound, and `sum`.
    """

    worker_processes: int
    queued: int
    running: int
    durations: dict[tuple[str, str], dict[str, float]]


class JobStore:
    """The jobs in one Redis. A job is visible only to the `owner` that submitted it.

    Use it as an async context manager. Every method answers or raises `StoreUnavailableError` promptly.
    """

    def __init__(self, url: str, *, keep_seconds: float, max_unfinished: int) -> None:
        pool = BlockingConnectionPool.from_url(
            url,
            protocol=2,
            max_connections=64,
            socket_timeout=None,
            retry=Retry(NoBackoff(), 1, (RedisConnectionError,)),
        )
        self._redis = Redis.from_pool(pool)
        self._admission = self._redis.register_script(scripts.ADMISSION)
        self._jobs = self._redis.register_script(scripts.JOBS)
        self._keep_ms = round(keep_seconds * 1000)
        self._max_unfinished = max_unfinished
        self._waiters: dict[str, set[asyncio.Event]] = defaultdict(set)
        self._holding = True
        self._reachable = True

    async def __aenter__(self) -> Self:
        self._listener = asyncio.create_task(self._listen())
        return self

    async def __aexit__(self, *_: object) -> None:
        # A cancellation that lands while redis-py handles a timeout can be swallowed.
        while self._listener.cancel():
            await asyncio.wait([self._listener], timeout=0.1)
        await self._redis.aclose()

    async def submit(self, draft: Draft, owner: str, idempotency_key: str | None = None) -> Record:
        """Store a job and call a worker, in one transaction. A repeated key returns its first job."""
        once = hashlib.sha256(idempotency_key.encode()).hexdigest() if idempotency_key else ""
        job = (uuid4().hex, owner, draft.kind, draft.revision, draft.chunks, draft.plan, draft.fingerprint)
        arguments = ("submit", *job, once, self._keep_ms, self._max_unfinished)
        outcome, stored = await self._ask(self._admission(args=arguments))
        if outcome == b"conflict":
            raise InvalidProblemError(
                f"This Idempotency-Key was used for job {stored.decode()}, which has another body. "
                "Send the same body, or a new key."
            )
        if outcome == b"full":
            raise QueueFullError(
                f"The queue is at the limit max_queued_jobs, which is {self._max_unfinished:,}. "
                "Try again when some jobs have ended, or cancel some."
            )
        if outcome == b"evicts":
            raise StoreUnavailableError(
                "Redis is set to evict keys when it is full, so it could lose this job. "
                "Set its maxmemory-policy to noeviction."
            )
        return Record.read(stored)

    async def get(self, job_id: str, owner: str, wait: float = 0) -> Record:
        """Return a job, as soon as it has ended or `wait` seconds have passed."""
        deadline = monotonic() + wait
        woken = asyncio.Event()
        self._waiters[job_id].add(woken)
        try:
            while True:
                record = Record.read(await self._about("get", job_id, owner))
                if record.ended or monotonic() >= deadline or not self._holding:
                    return record
                with suppress(TimeoutError):
                    async with asyncio.timeout(deadline - monotonic()):
                        await woken.wait()
                woken.clear()
        finally:
            self._waiters[job_id].discard(woken)
            if not self._waiters[job_id]:
                del self._waiters[job_id]

    async def page(
        self, owner: str, *, status: str | None, kind: str | None, limit: int, cursor: str | None
    ) -> tuple[list[Record], str | None]:
        """Return jobs, newest first, and the cursor of the next page if there is one."""
        arguments = ("page", owner, status or "", kind or "", f"({cursor}" if cursor else "+inf", limit)
        following, *stored = await self._ask(self._jobs(args=arguments))
        return [Record.read(fields) for fields in stored], following.decode() or None

    async def result(self, record: Record) -> AsyncGenerator[bytes, None]:
        """Yield the JSON of a job that succeeded, piece by piece."""
        index = sent = 0
        while sent < record.result_bytes:
            piece = await self._ask(self._redis.lindex(scripts.job_key(record.id, "result"), index))
            if piece is None:
                raise UnknownJobError
            yield piece
            index, sent = index + 1, sent + len(piece)

    async def cancel(self, job_id: str, owner: str) -> Record:
        """Stop a job unless it has ended, and return it."""
        return Record.read(await self._about("cancel", job_id, owner))

    async def delete(self, job_id: str, owner: str) -> None:
        """Stop a job and remove every trace of it."""
        await self._about("delete", job_id, owner)

    async def census(self) -> Census:
        """Return the state of the whole queue."""
        processes, queued, running, totals = await self._ask(self._jobs(args=("census",)))
        durations: dict[tuple[str, str], dict[str, float]] = defaultdict(dict)
        for field, value in zip(totals[::2], totals[1::2], strict=True):
            kind, status, bound = field.decode().split(":")
            durations[kind, status][bound] = float(value)
        return Census(processes, queued, running, dict(durations))

    def stop_holding(self) -> None:
        """End every wait, now and from now on, so that a shutdown need not sit them out."""
        self._holding = False
        self._wake_all()

    async def _about(self, operation: str, job_id: str, owner: str) -> Any:
        # Anything but an id could name one of a job's other keys.
        is_id = len(job_id) == 32 and job_id.isascii() and job_id.isalnum()
        answer = await self._ask(self._jobs(args=(operation, job_id, owner))) if is_id else None
        if answer is None:
            raise UnknownJobError
        return answer

    async def _ask(self, command: Awaitable[Any]) -> Any:
        try:
            async with asyncio.timeout(_TIMEOUT):
                answer = await command
        except OutOfMemoryError:
            raise QueueFullError(
                "The job store is out of memory (the limit max_store_bytes, or Redis's own maxmemory). "
                "Delete jobs whose results you have fetched, or try again when some have expired."
            ) from None
        except (RedisError, OSError) as error:
            if self._reachable:
                log.warning("Redis is unavailable", extra={"cause": repr(error)})
            self._reachable = False
            raise StoreUnavailableError(
                "The job store is not answering. Accepted jobs are kept; try again in a moment."
            ) from None
        self._reachable = True
        return answer

    async def _listen(self) -> None:
        """Wake the waiters of each job that ends, and all of them whenever news may have been missed."""
        while True:
            with suppress(RedisError, OSError):
                async with self._redis.pubsub() as channel:
                    async with asyncio.timeout(_TIMEOUT):
                        await channel.subscribe(scripts.ENDED)
                    await self._relay(channel)
            self._wake_all()
            await asyncio.sleep(0.25)

    async def _relay(self, channel: Any) -> None:
        """Pass news on until Redis fails to answer a ping."""
        pinged = False
        while True:
            async with asyncio.timeout(2 * _TIMEOUT):
                message = await channel.get_message(timeout=1.0)
                if message is None and pinged:
                    return
                if pinged := message is None:
                    await channel.ping()
                elif message["type"] == "subscribe":
                    self._wake_all()
                elif message["type"] == "message":
                    for waiter in self._waiters.get(message["data"].decode(errors="replace"), ()):
                        waiter.set()

    def _wake_all(self) -> None:
        for waiters in self._waiters.values():
            for waiter in waiters:
                waiter.set()
