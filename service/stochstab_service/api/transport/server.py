"""The HTTP server: uvicorn, with the limits that it lacks."""

import socket

import uvicorn

from stochstab import __version__
from stochstab_service.api.app import create_app
from stochstab_service.api.transport.protocol import BoundedProtocol
from stochstab_service.settings import Settings


def run(settings: Settings, listener: socket.socket) -> None:
    """Serve the API on a socket that is already listening, until SIGTERM."""
    app = create_app(settings)

    class Protocol(BoundedProtocol):
        patience_seconds = settings.max_request_seconds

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
        headers=[("Stochstab-Version", __version__)],
        proxy_headers=False,
        timeout_keep_alive=75,
        timeout_graceful_shutdown=3,
    )
    Server(config).run([listener])
