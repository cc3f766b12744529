"""What every request passes through: an id, the access rules, a log line and a latency sample."""

import json
import logging
import os
import re
from time import monotonic
from urllib.parse import parse_qsl

from starlette.requests import ClientDisconnect
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from stochstab.errors import StochstabError
from stochstab_service.api import problems
from stochstab_service.api.metrics import Metrics
from stochstab_service.api.transport.access import Access

log = logging.getLogger(__name__)

_REQUEST_ID = re.compile(rb"[\w.:-]{1,64}")
_PROBES = ("/healthz", "/readyz", "/metrics")
# Enough of a key's SHA-256 to tell it from the others.
_KEY_DIGITS = 8


class Gate:
    """ASGI middleware.

    It leaves `request_id`, `arrived`, `query_names`, `route_path` and `owner` in the request's state.
    From there it sends any `warning`, and logs any `job_id`.
    """

    def __init__(self, app: ASGIApp, access: Access, metrics: Metrics, root_path: str = "") -> None:
        self._app = app
        self._access = access
        self._metrics = metrics
        self._root_path = root_path

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            await self._app(scope, receive, send)
            return
        started, status = monotonic(), 0
        query = parse_qsl(scope["query_string"].decode("latin-1"), keep_blank_values=True)
        scope = _tidied(scope)
        headers = dict(scope["headers"])
        offered = headers.get(b"x-request-id", b"")
        request_id = offered.decode() if _REQUEST_ID.fullmatch(offered) else os.urandom(8).hex()
        state = scope.setdefault("state", {})
        state["request_id"], state["query_names"] = request_id, [name for name, _ in query]
        # A proxy may take its prefix off, or leave it on.
        path = scope["path"]
        path = path.removeprefix(self._root_path) if f"{path}/".startswith(f"{self._root_path}/") else path
        state["arrived"], state["route_path"] = started, path or "/"
        scope["root_path"], scope["path"] = self._root_path, self._root_path + state["route_path"]
        ours = [(b"x-request-id", request_id.encode()), (b"x-content-type-options", b"nosniff")]

        async def send_marked(message: Message) -> None:
            nonlocal status
            if message["type"] == "http.response.start":
                status = message["status"]
                message["headers"] = [*message["headers"], *ours]
                if "warning" in state:
                    message["headers"].append((b"warning", _warning(state["warning"])))
            await send(message)

        try:
            state["owner"] = self._access.admit(state["route_path"], headers)
            await self._app(scope, receive, send_marked)
        except ClientDisconnect:
            status = 499
        except Exception as error:
            if status or not isinstance(error, StochstabError):
                log.exception("A request failed", extra={"request_id": request_id})
            # Once an answer has begun, it can only be cut short. The server then closes the connection.
            if not status:
                await problems.respond(error, request_id)(scope, receive, send_marked)
        self._record(scope, status, monotonic() - started)

    def _record(self, scope: Scope, status: int, seconds: float) -> None:
        state = scope["state"]
        path = state["route_path"]
        self._metrics.observe(scope["method"], getattr(scope.get("route"), "path", ""), status, seconds)
        level = logging.DEBUG if path in _PROBES and status in (200, 503) else logging.INFO
        if log.isEnabledFor(level):
            fields = {
                "method": scope["method"],
                "path": path[:200],
                "status": status,
                "seconds": round(seconds, 5),
            }
            fields |= {name: state[name] for name in ("request_id", "job_id") if name in state}
            if state.get("owner"):
                fields["key"] = state["owner"][:_KEY_DIGITS]
            log.log(level, "Request", extra=fields)


def _tidied(scope: Scope) -> Scope:
    """Return a request with HEAD as GET, whose body the server then drops, and `?cursor=` as no cursor."""
    if scope["method"] == "HEAD":
        scope = {**scope, "method": "GET"}
    if query := scope["query_string"]:
        scope["query_string"] = b"&".join(pair for pair in query.split(b"&") if pair.partition(b"=")[2])
    return scope


def _warning(text: str) -> bytes:
    """Return a `Warning` header (RFC 7234, section 5.5). JSON's quoting leaves only printable ASCII."""
    return f"299 stochstab {json.dumps(text)}".encode()
