"""The API's connections to Redis: prompt errors when it is away, and none when the API is merely busy."""

import asyncio
import logging
from collections import defaultdict
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress
from typing import Any

from redis.asyncio import Redis
from redis.exceptions import OutOfMemoryError, RedisError, ResponseError

from stochstab_worker import scripts
from stochstab_worker.connections.clients import cause, connect_async
from stochstab_worker.errors import StoreFullError, StoreUnavailableError

log = logging.getLogger(__name__)

_COMMANDS_AT_ONCE = 32
# Redis has 1.5 s to answer, counted in ticks of the event loop. A busy loop stretches the ticks, so the time
# for which an answer lies unread is not held against Redis.
_TICK_SECONDS = 0.1
_TICKS = 15
_PING_SECONDS = 1.0
_RESUBSCRIBE_SECONDS = 0.25

_SILENT = "The job store is not answering. Accepted jobs are kept; try again in a moment."
_REFUSED = "The job store refused a command. Accepted jobs are kept, and the server's log has the cause."


class Link:
    """Sends commands, a few at a time."""

    def __init__(self, url: str) -> None:
        self.redis = connect_async(url)
        self._turns = asyncio.Semaphore(_COMMANDS_AT_ONCE)
        self._timeouts = 0
        self._trouble: str | None = None

    async def ask(self, command: Callable[[], Awaitable[Any]]) -> Any:
        """Return a command's answer, or raise `StoreUnavailableError` or `StoreFullError`."""
        timeouts_before = self._timeouts
        async with self._turns:
            # If a command ahead of this one went unanswered, this one has waited long enough.
            if self._timeouts > timeouts_before:
                raise StoreUnavailableError(_SILENT)
            try:
                async with _patience():
                    answer = await command()
            except OutOfMemoryError:
                raise StoreFullError(
                    "The job store is out of memory (the limit max_store_bytes, or Redis's own maxmemory). "
                    "Delete jobs whose results you have fetched, or try again when some have expired."
                ) from None
            except (RedisError, OSError) as error:
                self._timeouts += isinstance(error, TimeoutError)
                if (trouble := cause(error)) != self._trouble:
                    log.warning("Redis is unavailable", extra={"cause": trouble})
                self._trouble = trouble
                refused = isinstance(error, ResponseError)
                raise StoreUnavailableError(_REFUSED if refused else _SILENT) from None
        self._trouble = None
        return answer


class News:
    """Wakes those who wait for a job when it ends, and all of them whenever news may have been missed."""

    def __init__(self, redis: Redis) -> None:
        self._redis = redis
        self._waiters: dict[str, set[asyncio.Event]] = defaultdict(set)

    @contextmanager
    def of(self, job_id: str) -> Iterator[asyncio.Event]:
        """Yield an event that is set when the job is worth another look."""
        woken = asyncio.Event()
        self._waiters[job_id].add(woken)
        try:
            yield woken
        finally:
            self._waiters[job_id].discard(woken)
            if not self._waiters[job_id]:
                del self._waiters[job_id]

    def wake_all(self) -> None:
        """Have every waiter look again."""
        for waiters in self._waiters.values():
            for waiter in waiters:
                waiter.set()

    async def listen(self) -> None:
        """Stay subscribed until cancelled."""
        while True:
            with suppress(RedisError, OSError):
                async with self._redis.pubsub() as channel:
                    async with _patience():
                        await channel.subscribe(scripts.ENDED)
                    await self._relay(channel)
            self.wake_all()
            await asyncio.sleep(_RESUBSCRIBE_SECONDS)

    async def _relay(self, channel: Any) -> None:
        """Pass news on until Redis fails to answer a ping."""
        pinged = False
        while True:
            async with _patience(2 * _TICKS):
                message = await channel.get_message(timeout=_PING_SECONDS)
                if message is None and pinged:
                    return
                if pinged := message is None:
                    await channel.ping()
                elif message["type"] == "subscribe":
                    self.wake_all()
                elif message["type"] == "message":
                    for waiter in self._waiters.get(message["data"].decode(errors="replace"), ()):
                        waiter.set()


@asynccontextmanager
async def _patience(ticks: int = _TICKS) -> AsyncIterator[None]:
    """Raise `TimeoutError` from a block that outlasts so many ticks."""
    loop = asyncio.get_running_loop()

    timer: asyncio.TimerHandle

    def tick(left: int) -> None:
        nonlocal timer
        if left:
            timer = loop.call_later(_TICK_SECONDS, tick, left - 1)
        else:
            limit.reschedule(0)

    async with asyncio.timeout(None) as limit:
        timer = loop.call_later(_TICK_SECONDS, tick, ticks - 1)
        try:
            yield
        finally:
            timer.cancel()
