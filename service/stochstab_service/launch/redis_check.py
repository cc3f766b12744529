"""The check, at start, of a Redis that the operator names."""

import logging
import ssl

from redis.exceptions import AuthenticationError, NoPermissionError, RedisError

from stochstab_service.settings import StartupError
from stochstab_worker.connections import rights
from stochstab_worker.connections.clients import cause, connect, is_understood

log = logging.getLogger(__name__)


def check_redis(url: str) -> None:
    """Refuse a Redis that can never work. One that is only away is waited for."""
    if not is_understood(url):
        raise StartupError("The Redis URL has an option that redis-py does not know. Remove it.")
    try:
        with connect(url, seconds=2) as redis:
            about = redis.info()
            _check_version(str(about.get("redis_version", "7")), bool(about.get("cluster_enabled")))
            denied = rights.missing(redis)
    except AuthenticationError:
        raise StartupError(
            "Redis refused the password. Give it in the URL: redis://:PASSWORD@host."
        ) from None
    except NoPermissionError:
        denied = ["INFO"]
    except RedisError as error:
        if isinstance(refusal := error.__context__, ssl.SSLCertVerificationError):
            raise StartupError(
                f"Redis's TLS certificate was refused: {refusal.verify_message}. To trust a private "
                "authority, add ?ssl_ca_certs=/path/ca.pem to the URL."
            ) from None
        log.warning("Could not check Redis", extra={"cause": cause(error)})
        return
    if denied:
        raise StartupError(
            f"The Redis user may not run {', '.join(denied)} as stochstab needs to. Grant it: {rights.RULE}"
        )
    if not about.get("aof_enabled", 1):
        log.warning("This Redis loses jobs if it restarts. Set appendonly yes and appendfsync always")
    if about.get("maxmemory") and about.get("maxmemory_policy", "noeviction") != "noeviction":
        log.warning("This Redis may evict keys, so jobs are refused. Set maxmemory-policy noeviction")


def _check_version(version: str, cluster: bool) -> None:
    if int(version.partition(".")[0]) < 7 or cluster:
        raise StartupError(
            f"This needs Redis 7 or later, or Valkey, and not a cluster. It found Redis {version}."
        )
