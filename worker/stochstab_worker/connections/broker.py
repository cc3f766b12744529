"""Celery's way to Redis. kombu reads a URL otherwise than redis-py does, so it is never shown one."""

from typing import Any

from kombu.transport import redis as transport

from stochstab_worker.connections.clients import address

_WAITS = {"socket_timeout": 5, "socket_connect_timeout": 2, "health_check_interval": 5}


def broker_settings(url: str) -> dict[str, Any]:
    """Return the settings by which Celery reaches the database that every other client of `url` does."""
    return {
        "broker_read_url": "redis://job-store",  # Only a name for Celery's logs.
        "broker_transport": f"{__name__}:Transport",
        "broker_transport_options": {"address": address(url), "ack_emulation": False, "priority_steps": [0]},
    }


class _Channel(transport.Channel):
    def _connparams(self, asynchronous: bool = False) -> dict[str, Any]:
        given: dict[str, Any] = self.connection.client.transport_options["address"]
        # kombu derives from this the class that tells its event loop of a lost connection.
        self.connection_class = given["connection_class"]
        derived = super()._connparams(asynchronous)["connection_class"]  # type: ignore[no-untyped-call]
        keepalive = {} if "path" in given else {"socket_keepalive": True}
        return keepalive | given | _WAITS | {"connection_class": derived}


class Transport(transport.Transport):
    """kombu's Redis transport, with the connection's arguments given as the option `address`."""

    Channel = _Channel
