"""Reads request bodies in bounded time and memory."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from fastapi import Request

from stochstab_service.errors import BodyTooLargeError, BusyError, UnreadableBodyError
from stochstab_service.settings import Settings

# A body this small is never refused for lack of room, so large ones cannot crowd out the usual requests.
_SMALL_BYTES = 2**16


class Bodies:
    """Holds the bodies of the requests in hand: as many large ones as could be computed on, twice over."""

    def __init__(self, settings: Settings) -> None:
        self._most = settings.max_body_bytes
        self._seconds = settings.max_request_seconds
        self._room = 2 * settings.max_concurrent_requests * settings.max_body_bytes

    @asynccontextmanager
    async def read(self, request: Request) -> AsyncIterator[bytes]:
        """Yield a request's body, which takes up room until the block ends."""
        declared = request.headers.get("content-length", "")
        self._check(int(declared) if declared.isdecimal() else 0)
        body = bytearray()
        try:
            await self._fill(body, request)
            yield bytes(body)
        finally:
            self._room += len(body)

    async def _fill(self, body: bytearray, request: Request) -> None:
        try:
            async with asyncio.timeout(self._seconds):
                async for piece in request.stream():
                    body += piece
                    self._room -= len(piece)
                    self._check(len(body))
                    if self._room < 0 and len(body) > _SMALL_BYTES:
                        raise BusyError(
                            "The server holds as many large bodies as the limit max_concurrent_requests "
                            "allows. Try again shortly."
                        )
        except TimeoutError:
            raise UnreadableBodyError(
                f"The body did not arrive within the limit max_request_seconds, which is {self._seconds:g}. "
                "Check that Content-Length is right."
            ) from None

    def _check(self, size: int) -> None:
        if size > self._most:
            raise BodyTooLargeError(
                f"The body is larger than the limit max_body_bytes, which is {self._most:,}. "
                "Send a smaller one."
            )
