"""The one reading of a Redis URL, and what every connection to Redis has in common."""

from typing import Any
from urllib.parse import unquote, unquote_plus, urlsplit

from redis import ConnectionPool, Redis
from redis import asyncio as aio
from redis.asyncio.retry import Retry as AsyncRetry
from redis.backoff import NoBackoff
from redis.connection import Connection, SSLConnection, UnixDomainSocketConnection, parse_url
from redis.exceptions import ConnectionError as RedisConnectionError
from redis.exceptions import ReadOnlyError
from redis.retry import Retry

# A URL says where Redis is and how to log in. How long to wait, when to try again and how to read an answer
# are part of the guarantees, so these options of redis-py are ignored.
_NOT_THE_URLS = frozenset(
    {
        *("socket_timeout", "socket_connect_timeout", "timeout", "health_check_interval", "max_connections"),
        *("retry_on_timeout", "retry_on_error"),
        *("protocol", "legacy_responses", "decode_responses", "encoding", "encoding_errors"),
    }
)
_ASYNC = {
    Connection: aio.Connection,
    SSLConnection: aio.SSLConnection,
    UnixDomainSocketConnection: aio.UnixDomainSocketConnection,
}
# After a switchover the address leads to the new primary, but an open connection still leads to the old one,
# which has become a replica. Such a connection is opened anew, as a broken one is.
_STALE = (RedisConnectionError, ReadOnlyError)


def address(url: str) -> dict[str, Any]:
    """Return a URL as the arguments of redis-py's `ConnectionPool`. Every client is made from these."""
    given = {name: value for name, value in parse_url(url).items() if name not in _NOT_THE_URLS}
    return {"connection_class": Connection, "db": 0, "protocol": 2} | given


def is_understood(url: str) -> bool:
    """Return whether both of redis-py's clients know every option of a URL. Nothing is connected to."""
    try:
        connect(url, seconds=1).connection_pool.make_connection()
        connect_async(url).connection_pool.make_connection()
    except TypeError, AttributeError:
        return False
    return True


def passwords_in(url: str) -> list[str]:
    """Return a URL's passwords, Redis's and that of a TLS key, in each spelling that could reach a log."""
    parts = urlsplit(url)
    pairs = (pair.partition("=") for pair in parts.query.split("&"))
    written = [parts.password or "", *(value for name, _, value in pairs if name.endswith("password"))]
    return [spelling(text) for text in written for spelling in (str, unquote, unquote_plus)]


def connect(url: str, seconds: float) -> Redis:
    """Return a blocking client that waits so long for an answer."""
    waits: dict[str, Any] = {"socket_timeout": seconds, "socket_connect_timeout": min(seconds, 2)}
    return Redis.from_pool(ConnectionPool(**address(url), **waits, **_reconnecting(Retry)))


def connect_async(url: str) -> aio.Redis:
    """Return a client for asyncio, whose caller decides how long to wait."""
    given = address(url)
    given["connection_class"] = _ASYNC[given["connection_class"]]
    return aio.Redis.from_pool(aio.ConnectionPool(**given, socket_timeout=None, **_reconnecting(AsyncRetry)))


def _reconnecting(retry: type[Any]) -> dict[str, Any]:
    return {"retry": retry(NoBackoff(), 1, _STALE), "retry_on_error": list(_STALE)}


def cause(error: BaseException) -> str:
    """Return an error's class and text, for a log. The `repr` of redis-py's errors leaves the text out."""
    return f"{type(error).__name__}: {error}".removesuffix(": ")
