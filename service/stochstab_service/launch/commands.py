"""What `stochstab serve` and `stochstab worker` do."""

import errno
import logging
import os
import resource
import socket
import sys
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from http.client import HTTPConnection, HTTPException
from ipaddress import ip_address
from time import monotonic
from typing import Any

from redis import Redis
from redis.exceptions import AuthenticationError, RedisError

from stochstab.errors import quote
from stochstab_service.launch import roles, valkey
from stochstab_service.launch.supervisor import Child, supervise
from stochstab_service.settings import PREFIX, Settings, StartupError, load
from stochstab_worker import logs

log = logging.getLogger(__name__)

# There is a process for each core, so no library may start a thread for each core too.
_THREAD_COUNTS = ("OMP", "OPENBLAS", "MKL", "NUMBA", "RAYON")
_ONE_THREAD = {f"{name}_NUM_THREADS": "1" for name in _THREAD_COUNTS} | {"VECLIB_MAXIMUM_THREADS": "1"}
_PATIENCE_SECONDS = 30


def serve(**flags: Any) -> None:
    """Run the API, the workers and, without a Redis URL, the embedded Valkey."""
    settings = _prepare(flags)
    with ExitStack() as stack:
        listener = stack.enter_context(_listen(settings))
        stores = []
        if settings.redis_url is None:
            store, flags["redis_url"] = stack.enter_context(
                valkey.embedded(settings.data_dir, settings.max_store_bytes)
            )
            stores.append(store)
            log.info("Jobs are kept in an embedded Valkey", extra={"redis_url": flags["redis_url"]})
        api = _role("api", flags, listener.fileno())
        workers = [_role("worker", flags)] if settings.workers else []
        supervise([stores, [api, *workers]], _announcer(listener))


def work(**flags: Any) -> None:
    """Run workers alone."""
    settings = _prepare(flags)
    if not (settings.store_url and settings.workers):
        raise StartupError("A worker needs at least one process. Give --workers 1 or more.")
    started = monotonic()
    supervise([[_role("worker", flags)]], lambda: monotonic() - started > _PATIENCE_SECONDS)


def _prepare(flags: dict[str, Any]) -> Settings:
    settings = load(**flags)
    logs.configure(settings.log_level, settings.secrets)
    known = {PREFIX + name.upper() for name in (*Settings.model_fields, "url", "api_key")}
    for name in os.environ:
        if name.startswith(PREFIX) and name not in known:
            log.warning("There is no such setting, so it has no effect", extra={"variable": name})
    # Each waiting client holds a socket, and the usual soft limit is only 256 or 1,024.
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with suppress(ValueError, OSError):
        resource.setrlimit(
            resource.RLIMIT_NOFILE, (max(soft, min(10_240, hard if hard > 0 else 10_240)), hard)
        )
    if settings.redis_url is not None:
        _check_redis(settings.store_url)
    return settings


def _check_redis(url: str) -> None:
    """Refuse a Redis that can never work. One that is only away is waited for."""
    try:
        with Redis.from_url(url, protocol=2, socket_timeout=2, socket_connect_timeout=2, retry=None) as redis:
            about = redis.info()
    except AuthenticationError:
        raise StartupError(
            "Redis refused the password. Give it in the URL: redis://:PASSWORD@host."
        ) from None
    except TypeError:
        raise StartupError("The Redis URL has an option that redis-py does not know. Remove it.") from None
    except RedisError as error:
        log.warning("Could not check Redis", extra={"cause": repr(error)})
        return
    version = str(about.get("redis_version", "7"))
    if int(version.partition(".")[0]) < 7 or about.get("cluster_enabled"):
        raise StartupError(
            f"This needs Redis 7 or later, or Valkey, and not a cluster. It found Redis {version}."
        )
    if not about.get("aof_enabled", 1):
        log.warning("This Redis loses jobs if it restarts. Set appendonly yes and appendfsync always")


def _role(name: str, flags: dict[str, Any], *descriptors: int) -> Child:
    # Flags travel in the environment, where other users cannot read a Redis password.
    given = {PREFIX + flag.upper(): str(value) for flag, value in flags.items() if value is not None}
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("CELERY_")}
    # With -P, a file in the working directory cannot shadow a module.
    command = [sys.executable, "-P", "-m", roles.__name__, name, *map(str, descriptors)]
    return Child(name, command, inherited | _ONE_THREAD | given, descriptors)


def _listen(settings: Settings) -> socket.socket:
    """Return the listening socket. Held here, it keeps connections waiting while the API restarts."""
    host, port = settings.host.strip("[]"), settings.port
    try:
        found = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
        family, _, _, _, address = min(found, key=lambda entry: entry[0] != socket.AF_INET)
        if not (ip_address(address[0]).is_loopback or settings.api_keys or settings.allow_anonymous):
            raise StartupError(
                f"Anyone who can reach {host} could use this server and read its jobs. Set {PREFIX}API_KEYS, "
                "or pass --allow-anonymous if that is what you want."
            )
        return socket.create_server(address, family=family, backlog=2048)
    except (OSError, UnicodeError) as error:
        if getattr(error, "errno", None) == errno.EADDRINUSE:
            raise StartupError(
                f"Port {port} is taken. Stop what is using it, or choose another with --port."
            ) from None
        reason = str(getattr(error, "strerror", None) or error).partition(" (while")[0]
        raise StartupError(
            f"Cannot listen on {quote(host)}, port {port}: {reason}. Mend --host or --port."
        ) from None


def _announcer(listener: socket.socket) -> Callable[[], bool]:
    """Return a function that prints the server's URL if it is ready, and says whether it did."""
    host, port = listener.getsockname()[:2]
    host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
    url = f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"
    started = monotonic()

    def announce() -> bool:
        try:
            with closing(HTTPConnection(host, port, timeout=2)) as connection:
                connection.request("GET", "/readyz")
                ready = connection.getresponse().status == 200
        except (OSError, HTTPException):
            return False
        if ready:
            print(f"stochstab is ready at {url} (try {url}/docs; Ctrl-C stops it)", flush=True)
        elif monotonic() - started > _PATIENCE_SECONDS:
            print(
                f"stochstab is listening at {url} but jobs cannot run yet; {url}/readyz says why", flush=True
            )
        else:
            return False
        return True

    return announce
