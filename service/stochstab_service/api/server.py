"""The HTTP server: uvicorn, with the limits that it lacks."""

import asyncio
import socket

import uvicorn
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

from stochstab_service.api.app import create_app
from stochstab_service.settings import Settings

_HEAD_BYTES = 2**16


def run(settings: Settings, listener: socket.socket) -> None:
    """Serve the API on a socket that is already listening, until SIGTERM."""
    app = create_app(settings)

    class Protocol(_BoundedProtocol):
        head_seconds = settings.max_request_seconds

    class Server(uvicorn.Server):
        async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
            app.state.parts.store.stop_holding()
            await super().shutdown(sockets)

    config = uvicorn.Config(
        app,
        http=Protocol,
        ws="none",
        lifespan="on",
        log_config=None,
        access_log=False,
        server_header=False,
        proxy_headers=False,
        timeout_keep_alive=75,
        timeout_graceful_shutdown=3,
    )
    Server(config).run([listener])


class _BoundedProtocol(HttpToolsProtocol):
    """Bounds the size of headers and the time they take. uvicorn would wait and buffer for ever."""

    head_seconds: float
    _buffered = 0
    _late: asyncio.TimerHandle | None = None

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        self._expect_head()

    def connection_lost(self, exc: Exception | None) -> None:
        self._head_arrived()
        super().connection_lost(exc)

    def data_received(self, data: bytes) -> None:
        self._buffered += len(data)
        if self.cycle is None or self.cycle.response_complete:
            self._expect_head()
        super().data_received(data)
        if self._buffered > _HEAD_BYTES and not self.transport.is_closing():
            self.send_400_response("The request's headers are larger than 64 KiB.")

    def on_headers_complete(self) -> None:
        self._buffered = 0
        self._head_arrived()
        super().on_headers_complete()

    def on_body(self, body: bytes) -> None:
        self._buffered = 0
        super().on_body(body)

    def _expect_head(self) -> None:
        self._late = self._late or self.loop.call_later(self.head_seconds, self.transport.close)

    def _head_arrived(self) -> None:
        if self._late is not None:
            self._late.cancel()
            self._late = None
