"""uvicorn's HTTP/1.1, with the limits that it lacks, and without its loss of a body under `Upgrade`."""

import asyncio
import fcntl
import os
import sys
import termios
from contextlib import suppress
from typing import Any

import httptools
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

from stochstab_service.api import problems
from stochstab_service.errors import MalformedRequestError

_HEAD_BYTES = 2**16


class _Parser(httptools.HttpRequestParser):
    """Keeps what follows a request to change protocol, which httptools takes to be in the new one."""

    rest = b""

    def __init__(self, protocol: Any) -> None:
        super().__init__(protocol)
        self.set_dangerous_leniencies(lenient_data_after_close=True)  # As uvicorn does.

    def feed_data(self, data: Any) -> None:
        try:
            super().feed_data(data)
        except httptools.HttpParserUpgrade as upgrade:
            self.rest = data[upgrade.args[0] :]


class BoundedProtocol(HttpToolsProtocol):
    """Bounds the size of headers, and the time for which a client may send no headers or take no answer.

    An offer to change protocol is declined by ignoring it (RFC 9110, section 7.8). Java's client and
    `curl --http2` make one with each request.
    """

    patience_seconds: float
    parser: _Parser
    _buffered = 0
    _late: asyncio.TimerHandle | None = None
    _stalled: asyncio.TimerHandle | None = None
    _head_without_offer = b""

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        self.parser = _Parser(self)
        self._expect_head()

    def connection_lost(self, exc: Exception | None) -> None:
        self._head_arrived()
        self._stop_watching_reader()
        super().connection_lost(exc)

    def data_received(self, data: bytes | memoryview) -> None:
        self._buffered += len(data)
        if self.cycle is None or self.cycle.response_complete:
            self._expect_head()
        super().data_received(data)
        while self._head_without_offer and not self.transport.is_closing():
            data, self._head_without_offer = self._head_without_offer + self.parser.rest, b""
            self.parser = _Parser(self)
            super().data_received(data)
        if self._buffered > _HEAD_BYTES and not self.transport.is_closing():
            self.send_400_response("The request's headers are larger than 64 KiB.")

    def on_headers_complete(self) -> None:
        self._buffered = 0
        self._head_arrived()
        if self.parser.should_upgrade() and any(name == b"upgrade" for name, _ in self.headers):
            version = self.parser.get_http_version().encode()
            lines = [b"%s %s HTTP/%s" % (self.parser.get_method(), self.url, version)]
            lines += [b"%s: %s" % header for header in self.headers if header[0] != b"upgrade"]
            self._head_without_offer = b"\r\n".join([*lines, b"", b""])
        else:
            super().on_headers_complete()

    def on_body(self, body: bytes) -> None:
        self._buffered = 0
        super().on_body(body)

    def on_message_complete(self) -> None:
        if not self._head_without_offer:
            super().on_message_complete()

    def on_response_complete(self) -> None:
        # The end of an answer can be too short to pause writing, and still never be taken.
        if self.transport.get_write_buffer_size():
            self._watch_reader()
        super().on_response_complete()

    def pause_writing(self) -> None:
        super().pause_writing()
        self._watch_reader()

    def send_400_response(self, msg: str) -> None:
        request_id = os.urandom(8).hex()
        response = problems.respond(MalformedRequestError(msg), request_id)
        closing = [(b"x-request-id", request_id.encode()), (b"connection", b"close")]
        headers = [*self.server_state.default_headers, *response.raw_headers, *closing]
        lines = [b"HTTP/1.1 400 Bad Request", *(b"%s: %s" % header for header in headers), b"", response.body]
        self.transport.write(b"\r\n".join(lines))
        self.transport.close()

    def _expect_head(self) -> None:
        self._late = self._late or self.loop.call_later(self.patience_seconds, self.transport.close)

    def _head_arrived(self) -> None:
        if self._late is not None:
            self._late.cancel()
            self._late = None

    def _watch_reader(self) -> None:
        self._stop_watching_reader()
        self._stalled = self.loop.call_later(self.patience_seconds, self._drop_if_stalled, self._unread())

    def _stop_watching_reader(self) -> None:
        if self._stalled is not None:
            self._stalled.cancel()

    def _drop_if_stalled(self, unread_before: int) -> None:
        if not self.transport.get_write_buffer_size():
            return
        if self._unread() == unread_before:
            self.transport.abort()
        else:
            self._watch_reader()

    def _unread(self) -> int:
        """Return the bytes still to go. The kernel's count too, since it takes more only in megabytes."""
        in_kernel = b""
        with suppress(OSError, ValueError):
            descriptor = self.transport.get_extra_info("socket").fileno()
            in_kernel = fcntl.ioctl(descriptor, termios.TIOCOUTQ, bytes(4))
        return self.transport.get_write_buffer_size() + int.from_bytes(in_kernel, sys.byteorder)
