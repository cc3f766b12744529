"""A pool of computing processes, any one of which can be killed without troubling the others.

`concurrent.futures` cannot do that, and its two helper threads cost more than a typical verdict does.
"""

import asyncio
import logging
import multiprocessing
import os
import pickle
import socket
import sys
import tempfile
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import asynccontextmanager, suppress
from multiprocessing.process import BaseProcess
from multiprocessing.util import get_temp_dir
from time import monotonic
from typing import Any, Protocol, Self

import psutil

from stochstab.errors import LimitExceededError
from stochstab_service.compute import process
from stochstab_service.compute.wire import HEADER, pack
from stochstab_service.errors import BusyError, CrashError, InternalError

log = logging.getLogger(__name__)

# A process that has handled this much keeps the memory that it took, so it is replaced.
_BULKY_BYTES = 2 * 2**20
_QUEUE_SECONDS = 10
# Starting a process again costs far less than holding its memory for this long.
_IDLE_SECONDS = 30
# Memory is watched from outside. A limit set in the process would crash native code, with no word of why.
_MEMORY_LOOK_SECONDS = 0.05
# A socket's path has 103 bytes on macOS, and `multiprocessing` adds 32 to that of the temporary folder.
_LONGEST_TEMP_DIR = 70


class Sink(Protocol):
    """Where the pieces of a reply go."""

    def write(self, piece: bytes) -> None:
        """Add a piece."""

    def clear(self) -> None:
        """Drop the pieces so far."""


def preload(modules: Sequence[str]) -> None:
    """Have modules imported once, in the clean process that all the pools' processes are forked from."""
    multiprocessing.set_forkserver_preload([process.__name__, *modules])
    if len(os.fsencode(usual := tempfile.gettempdir())) > _LONGEST_TEMP_DIR:
        # This makes the folder for that process's socket, and remembers it.
        tempfile.tempdir = "/tmp"
        try:
            get_temp_dir()
        finally:
            tempfile.tempdir = usual


class _OverweightError(Exception):
    """A process has passed its limit on memory."""


class _Link(asyncio.Protocol):
    """One process, and the socket to it."""

    def __init__(self, child: BaseProcess, memory_bytes: float) -> None:
        self.child = child
        self._memory_bytes = memory_bytes
        self._sink: Sink | None = None
        self.alive = True
        self.bulky = False
        self.last_used = monotonic()
        self._received = bytearray()
        self._reply: asyncio.Future[bytes | None] = asyncio.get_running_loop().create_future()

    def connection_made(self, transport: Any) -> None:
        self._transport: asyncio.Transport = transport

    def data_received(self, data: bytes) -> None:
        self._received += data
        while len(self._received) >= HEADER.size:
            size, is_piece = HEADER.unpack_from(self._received)
            if len(self._received) < HEADER.size + size:
                return
            payload = bytes(memoryview(self._received)[HEADER.size : HEADER.size + size])
            self._received = self._received[HEADER.size + size :]
            if not is_piece:
                self._settle(payload)
            elif self._sink is not None and not self._reply.done():
                try:
                    self._sink.write(payload)
                except Exception as error:
                    self._reply.set_exception(error)

    def connection_lost(self, exc: Exception | None) -> None:
        self.alive = False
        self._settle(None)

    async def ready(self) -> bool:
        """Wait until the process has loaded its module, and return whether it did."""
        return await self._reply is not None

    async def ask(self, call: bytes, seconds: float, sink: Sink | None) -> bytes | None:
        """Return the reply, or None if the process died or took longer than `seconds`."""
        loop = asyncio.get_running_loop()
        self._reply, self._sink = loop.create_future(), sink
        self.bulky |= len(call) > _BULKY_BYTES
        self._transport.write(call)
        timer = loop.call_later(seconds, self._settle, None)
        self._watch = loop.call_later(_MEMORY_LOOK_SECONDS, self._watch_memory)
        try:
            return await self._reply
        finally:
            timer.cancel()
            self._watch.cancel()
            self._sink = None

    def _watch_memory(self) -> None:
        with suppress(psutil.Error):
            held = psutil.Process(self.child.pid).memory_info().rss
            # What one call leaves behind must not count against the next.
            self.bulky |= held > self._memory_bytes / 2
            if held > self._memory_bytes and not self._reply.done():
                self._reply.set_exception(_OverweightError())
        self._watch = asyncio.get_running_loop().call_later(_MEMORY_LOOK_SECONDS, self._watch_memory)

    def kill(self) -> None:
        """End the process, whatever it is doing."""
        if self.alive:
            self.child.kill()
            self._transport.abort()
        self.alive = False

    def _settle(self, reply: bytes | None) -> None:
        if not self._reply.done():
            self._reply.set_result(reply)


class Pool:
    """Up to `size` calls at once, each in a process of its own. Use it as an async context manager.

    It starts with `warm` processes and grows on demand, so a slow call delays no other until `size` are slow.
    It shrinks again as processes stand idle. `busy`, `overrun` and `overweight` are what a caller is told
    when there is no place, and when a call passes the time or the memory in `terms`.
    """

    def __init__(
        self, terms: process.Terms, *, size: int, warm: int, busy: str, overrun: str, overweight: str = ""
    ) -> None:
        self._terms = terms
        self._warm = min(warm, size)
        self._busy, self._overrun, self._overweight = busy, overrun, overweight
        self._places = asyncio.Semaphore(size)
        self._idle: list[_Link] = []
        self._starting = asyncio.Lock()

    async def __aenter__(self) -> Self:
        self._idle = [await self._start() for _ in range(self._warm)]
        self._shrinker = asyncio.create_task(self._shrink())
        return self

    async def __aexit__(self, *_: object) -> None:
        self._shrinker.cancel()
        while self._idle:
            self._idle.pop().kill()

    async def _shrink(self) -> None:
        while True:
            await asyncio.sleep(_IDLE_SECONDS / 4)
            # The process used least lately is first.
            while len(self._idle) > self._warm and monotonic() - self._idle[0].last_used > _IDLE_SECONDS:
                self._idle.pop(0).kill()

    @asynccontextmanager
    async def place(self) -> AsyncIterator[Callable[..., Awaitable[Any]]]:
        """Wait for a place, and yield the function that makes a call in it."""
        try:
            async with asyncio.timeout(
                min(_QUEUE_SECONDS, self._terms.seconds) if self._places.locked() else None
            ):
                await self._places.acquire()
        except TimeoutError:
            raise BusyError(self._busy) from None
        try:
            yield self._call
        finally:
            self._places.release()

    async def _call(
        self, function: str, *arguments: object, request_id: str = "", sink: Sink | None = None
    ) -> Any:
        """Return what a function of the pool's module returns, or raise its `InvalidProblemError`.

        What a generator yields goes to `sink`.
        """
        call = pack((function, arguments, request_id))
        # Calls are pure, so one whose process was killed from outside can be made again.
        for _ in range(2):
            link = await self._take()
            deadline = monotonic() + self._terms.seconds
            reply = await self._ask(link, call, self._terms.seconds + process.GRACE_SECONDS, sink)
            outcome = None if reply is None else pickle.loads(reply)
            if monotonic() >= deadline and (reply is None or isinstance(outcome, LimitExceededError)):
                raise LimitExceededError(self._overrun)
            if isinstance(outcome, Exception):
                raise outcome
            if reply is not None:
                return outcome
            log.error("A computing process died", extra={"request_id": request_id})
            if sink is not None:
                sink.clear()
        raise CrashError

    async def _ask(self, link: _Link, call: bytes, seconds: float, sink: Sink | None) -> bytes | None:
        reply = None
        try:
            reply = await link.ask(call, seconds, sink)
        except _OverweightError:
            raise LimitExceededError(self._overweight) from None
        finally:
            if reply is None or link.bulky:
                link.kill()
            else:
                link.last_used = monotonic()
                self._idle.append(link)
        return reply

    async def _take(self) -> _Link:
        # The process used last has the warmest caches.
        while self._idle:
            if (link := self._idle.pop()).alive:
                return link
        starting = asyncio.create_task(self._start())
        try:
            return await asyncio.shield(starting)
        except asyncio.CancelledError:
            starting.add_done_callback(self._keep_unclaimed)
            raise

    def _keep_unclaimed(self, starting: asyncio.Task[_Link]) -> None:
        if not starting.cancelled() and starting.exception() is None:
            self._idle.append(starting.result())

    async def _start(self) -> _Link:
        ours, theirs = socket.socketpair()
        context: Any = multiprocessing.get_context("spawn" if sys.platform == "darwin" else "forkserver")
        child = context.Process(target=process.serve, args=(theirs, self._terms), daemon=True)
        with theirs:
            async with self._starting:
                await asyncio.to_thread(child.start)
        _, link = await asyncio.get_running_loop().create_unix_connection(
            lambda: _Link(child, self._terms.memory_bytes), sock=ours
        )
        if not await link.ready():
            raise InternalError("A computing process did not start.")
        return link
