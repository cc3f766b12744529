"""Answers that wait for their readers in temporary files, so that slow ones hold no memory or process."""

import asyncio
import logging
from collections.abc import AsyncIterator, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from tempfile import SpooledTemporaryFile

from fastapi.responses import StreamingResponse
from starlette.types import Receive, Scope, Send

from stochstab_service.errors import BusyError

log = logging.getLogger(__name__)

_PIECE_BYTES = 2**18
# Room for five of the largest tables that the default limits allow. An answer that is alone may be larger.
_ROOM_BYTES = 2**31
_NO_ROOM = "The server has no room to hold this answer while it is read. Try again shortly, or ask for JSON."


class Spools:
    """The files of one server. They have no names, so none outlasts it."""

    def __init__(self) -> None:
        self.held_bytes = 0

    @contextmanager
    def open(self) -> Iterator[Spool]:
        """Yield an empty file."""
        with SpooledTemporaryFile(_PIECE_BYTES) as file:
            spool = Spool(self, file)
            try:
                yield spool
            finally:
                self.held_bytes -= spool.size
                # A file whose last write failed fails again as it closes.
                with suppress(OSError):
                    file.close()


class Spool:
    """One answer, which is written whole and then read."""

    def __init__(self, spools: Spools, file: SpooledTemporaryFile[bytes]) -> None:
        self._spools, self._file, self.size = spools, file, 0

    def write(self, piece: bytes) -> None:
        """Add a piece, or raise `BusyError`."""
        if self._spools.held_bytes > self.size and self._spools.held_bytes + len(piece) > _ROOM_BYTES:
            raise BusyError(_NO_ROOM)
        try:
            self._file.write(piece)
            self._file.flush()
        except OSError as error:
            log.error("An answer could not be written to a temporary file", extra={"cause": str(error)})
            raise BusyError(_NO_ROOM) from None
        self.size += len(piece)
        self._spools.held_bytes += len(piece)

    def clear(self) -> None:
        """Drop what has been written."""
        self._file.seek(0)
        self._file.truncate()
        self._spools.held_bytes -= self.size
        self.size = 0

    async def pieces(self) -> AsyncIterator[bytes]:
        """Yield what was written."""
        self._file.seek(0)
        while piece := self._file.read(_PIECE_BYTES):
            yield piece
            await asyncio.sleep(0)  # A fast reader must not keep the server to itself.


class SpooledResponse(StreamingResponse):
    """A response that takes over the open files in `stack`, and closes them however it ends."""

    def __init__(
        self, body: AsyncIterator[bytes], headers: Mapping[str, str], media_type: str, stack: ExitStack
    ) -> None:
        super().__init__(body, headers=headers, media_type=media_type)
        self._stack = stack.pop_all()

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        with self._stack:
            await super().__call__(scope, receive, send)
