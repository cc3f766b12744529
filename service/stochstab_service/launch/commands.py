"""What `stochstab serve` and `stochstab worker` do."""

import errno
import logging
import os
import resource
import secrets
import socket
import sys
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing, suppress
from http.client import HTTPConnection, HTTPException
from ipaddress import ip_address
from time import monotonic
from typing import Any
from uuid import uuid4

from redis.exceptions import RedisError

from stochstab.errors import quote
from stochstab_service.launch import roles, valkey
from stochstab_service.launch.redis_check import check_redis
from stochstab_service.launch.supervisor import Child, supervise
from stochstab_service.settings import PREFIX, Settings, StartupError, load
from stochstab_worker import logs
from stochstab_worker.ledger import hand_back

log = logging.getLogger(__name__)

# There is a process for each core, so no library may start a thread for each core too.
_THREAD_COUNTS = ("OMP", "OPENBLAS", "MKL", "NUMBA", "RAYON")
_ONE_THREAD = {f"{name}_NUM_THREADS": "1" for name in _THREAD_COUNTS} | {"VECLIB_MAXIMUM_THREADS": "1"}
_PATIENCE_SECONDS = 30
_KEY_BYTES = 24


def serve(**flags: Any) -> None:
    """Run the API, the workers and, without a Redis URL, the embedded Valkey."""
    settings = _prepare(flags)
    if settings.make_key and not (settings.api_keys or settings.allow_anonymous):
        settings = _with_own_key(settings, flags)
    with ExitStack() as stack:
        listener = stack.enter_context(_listen(settings))
        stores = []
        if settings.redis_url is None:
            store, flags["redis_url"] = stack.enter_context(
                valkey.embedded(settings.data_dir, settings.max_store_bytes)
            )
            stores.append(store)
            log.info("Jobs are kept in an embedded Valkey", extra={"redis_url": flags["redis_url"]})
        api = _Role("api", str(listener.fileno()), flags, [listener.fileno()])
        workers = [_Workers(flags)] if settings.workers else []
        supervise([stores, [api, *workers]], _announcer(listener))


def work(**flags: Any) -> None:
    """Run workers alone."""
    settings = _prepare(flags)
    if not (settings.store_url and settings.workers):
        raise StartupError("A worker needs at least one process. Give --workers 1 or more.")
    started = monotonic()
    supervise([[_Workers(flags)]], lambda: monotonic() - started > _PATIENCE_SECONDS)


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
        check_redis(settings.store_url)
    return settings


def _with_own_key(settings: Settings, flags: dict[str, Any]) -> Settings:
    """Return the settings with the key that is kept in the data folder, making it if there is none."""
    file = settings.data_dir.expanduser().absolute() / "api-key"
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        file.touch(0o600)
        if not file.read_text().strip():
            file.write_text(secrets.token_hex(_KEY_BYTES) + "\n")
        flags["api_keys"] = file.read_text().strip()
    except (OSError, UnicodeError) as error:
        raise StartupError(f"Cannot keep a key in {file}: {error}. Choose another --data-dir.") from None
    log.info("Requests need the key in this file", extra={"file": str(file)})
    return load(**flags)


class _Role(Child):
    """One of the entry points in `roles`."""

    def __init__(self, name: str, argument: str, flags: dict[str, Any], inherit: Sequence[int] = ()) -> None:
        # Flags travel in the environment, where other users cannot read a Redis password.
        given = {PREFIX + flag.upper(): str(value) for flag, value in flags.items() if value is not None}
        inherited = {name: value for name, value in os.environ.items() if not name.startswith("CELERY_")}
        # With -P, a file in the working directory cannot shadow a module.
        command = [sys.executable, "-P", "-m", roles.__name__, name, argument]
        super().__init__(name, command, inherited | _ONE_THREAD | given, inherit)


class _Workers(_Role):
    """Worker processes, whose unfinished steps are handed back once they have been stopped."""

    def __init__(self, flags: dict[str, Any]) -> None:
        self._holder, self._settings = uuid4().hex, load(**flags)
        super().__init__("worker", self._holder, flags)

    def after_stop(self) -> None:
        # If Redis is away, the leases lapse instead.
        with suppress(RedisError):
            hand_back(self._settings.store_url, self._holder)


def _listen(settings: Settings) -> socket.socket:
    """Return the listening socket. Held here, it keeps connections waiting while the API restarts."""
    host, port = settings.host.strip("[]"), settings.port
    try:
        found = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
        family, _, _, _, address = min(found, key=lambda entry: entry[0] != socket.AF_INET)
        if not (ip_address(address[0]).is_loopback or settings.api_keys or settings.allow_anonymous):
            raise StartupError(
                f"Anyone who can reach {host} could use this server and read its jobs. Set {PREFIX}API_KEYS, "
                "pass --make-key, or pass --allow-anonymous if that is what you want."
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
        except OSError, HTTPException:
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
